"""Error bars by the block bootstrap."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from deeptime.base import Estimator
from deeptime.util.callbacks import ProgressCallback
from numpy.typing import ArrayLike

from .._messages import listing, warn
from .._public import public
from ..ensembles.data import BinnedInput, FrameInput
from ..exceptions import BootstrapWarning
from ..inputs.aliases import PerTrajectory, Progress
from ..inputs.checks import whole_number
from ..numerics.arrays import Floats
from .contributions import Trials
from .drift import drift_doubt
from .measurements import Measurement, stacked
from .protocol import prepare_fit
from .result import BootstrapResult
from .study import Study


@public
def bootstrap(
    estimator: Estimator,
    data: PerTrajectory | FrameInput | BinnedInput,
    n_samples: int = 100,
    statistic: Callable[[Any], ArrayLike] | None = None,
    block_length: int | None = None,
    n_jobs: int | None = None,
    seed: int | None = None,
    progress: Progress = None,
    method: str = "auto",
    contributions: bool = False,
) -> BootstrapResult:
    """Error bars for any function of a model, from random weights on blocks of trajectory.

    The weights are positive, so no resample loses a state. Each ensemble that has trajectories of its own keeps its
    number of frames. Pass trajectories that change ensemble as continuous replicas. There is a warning if the blocks
    are few, if the slowest process rests on few events, or if the runs have not settled. Each resample also draws
    every measurement anew, within its error.

    Parameters
    ----------
    estimator : estimator
        An MSM, dTRAM, TRAM or MBAR estimator: ours, deeptime's, the PyEMMA layer's, or a subclass. It is left as it is.
        An MSM estimator needs its ``lagtime``.
    data : list of array_like, or tuple
        Trajectories, as for the estimator's ``fit``.
    n_samples : int, default=100
        The number of resamples.
    statistic : callable, optional
        From a model to a number or an array. The default is each state's free energy in kT, over all labels.
        For MBAR without states it is each ensemble's, minus that of the first.
        Every model that it gets has the states of the full fit, in the same order. Its ``compute_PMF`` and
        ``compute_observable`` give the frames the resample's weights. They take only whole fitted trajectories; mask
        the values to leave out.
    block_length : int, optional
        In frames. By default each ensemble gets its own, from the slowest of all that enters the estimate.
    n_jobs : int, optional
        For refits, as for ``joblib.Parallel``, whose backend may be a Dask cluster. Biases in HDF5, Zarr or Dask arrays
        are served by threads.
    seed : int, optional
        One seed gives the same weights for any number of workers, and for every method.
    progress : callable, optional
        A progress bar class such as ``tqdm``.
    method : str, default="auto"
        ``"refit"`` solves each resample. ``"linear"`` takes one Newton step from the fit to all the data, and warns if
        those steps are too long, or if refits of the most extreme resamples give another statistic. ``"auto"`` takes
        those steps where they pass that check, and refits otherwise. Fits with measurements are always refitted.
    contributions : bool, default=False
        Whether the result also gives each trajectory's share of the variance. That at most doubles the cost.

    Returns
    -------
    BootstrapResult
        The statistic of all the data and of each resample, with ``std`` and ``interval()``.

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> data = revip.datasets.three_well(n_bins=4, n_frames=100_000)
    >>> estimator = revip.MaximumLikelihoodMSM(lagtime=2)
    >>> result = revip.bootstrap(estimator, data.dtrajs, 20, lambda model: model.stationary_distribution.max(), seed=0)
    >>> result.samples.shape
    (20,)
    """
    n_samples = whole_number(n_samples, "n_samples", 2)
    if method not in ("auto", "refit", "linear"):
        raise ValueError(f"method must be 'auto', 'refit' or 'linear', not {method!r}.")
    prepared = prepare_fit(estimator, data)
    study = Study(prepared, statistic, block_length, n_jobs)
    scheme = study.scheme

    # 1. The blocks and their weights.
    blocking = scheme.blocking(study.influences)
    drift = [drift_doubt(study.discard, study.strata.lengths)] if study.discard.any() else []
    for doubt in drift + scheme.doubts() + blocking.doubts():
        warn(BootstrapWarning(doubt))
    rng = np.random.default_rng(seed)
    # Student's t would widen the intervals of rare events too, which need no widening.
    weights = scheme.draw(blocking, rng, n_samples, is_widened=scheme.has_events)
    weights = np.vstack((weights, rng.standard_normal((prepared.n_measured, n_samples))))
    trials = Trials(blocking, scheme.pieces, n_samples, rng) if contributions else None

    # 2. The statistic of each resample, and of each trial.
    shares = None
    n_trials = 0 if trials is None else trials.weights.shape[1]
    with ProgressCallback(progress, "Bootstrap", n_samples + n_trials) as bar:
        measurements, method, nonlinearity = study.measure(weights, method, bar)
        if trials is not None:
            of_trials = study.measure(trials.weights, method, bar, checks=False).measurements
            shares = _contributions(trials, of_trials, study.estimate)

    samples, failures = stacked(measurements, study.estimate.shape)
    lost_states = Counter(state for measurement in measurements for state in measurement.lost.tolist())
    result = BootstrapResult(
        estimate=study.estimate[()],
        samples=samples,
        block_length=int(blocking.lengths.max()),
        n_blocks=int(blocking.n_blocks.min()),
        lost_states=dict(sorted(lost_states.items())),
        failures=failures,
        degrees_of_freedom=blocking.degrees_of_freedom(scheme.has_events),
        nonlinearity=nonlinearity,
        block_lengths=blocking.lengths[study.strata.of_trajectory],
        blocks_correlated=bool(blocking.is_correlated.any()),
        contributions=shares,
        method=method,
        n_events=scheme.n_events,
        discard=study.discard,
    )
    if nonlinearity:
        message = f"The steps to the resamples are too long to be linear: {nonlinearity}. Use method='refit'."
        warn(BootstrapWarning(message))
    _warn_of_losses(result, n_with_losses=sum(measurement.lost.size > 0 for measurement in measurements))
    return result


def _contributions(trials: Trials, measurements: list[Measurement], estimate: Floats) -> Floats:
    values, failures = stacked(measurements, estimate.shape)
    if failures:
        message = f"The contributions are NaN, since a fit or statistic failed with: {next(iter(failures.values()))}"
        warn(BootstrapWarning(message))
    if trials.are_pooled:
        message = (
            f"There are {trials.n_trajectories:,} trajectories but only {len(values):,} resamples, so the smaller "
            "contributions are those of groups of trajectories, divided by estimate. Raise n_samples to that number."
        )
        warn(BootstrapWarning(message))
    return trials.shares(estimate, values)


def _warn_of_losses(result: BootstrapResult, n_with_losses: int) -> None:
    losses = []
    if result.failures:
        losses.append(f"{result.n_failed} failed, the first with: {next(iter(result.failures.values()))}")
    if result.lost_states:
        losses.append(f"{n_with_losses} lost some of the states {listing(list(result.lost_states))}")
    if losses:
        message = (
            f"Of {len(result.samples)} resamples, {' and '.join(losses)}. The error bars use the finite samples only; "
            "see failures, lost_states and n_finite on the result."
        )
        warn(BootstrapWarning(message))
