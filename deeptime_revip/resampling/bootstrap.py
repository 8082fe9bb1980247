"""Error bars by the block bootstrap.

The estimator is met only through ``protocol.py``. All its fits use one set of short blocks. Longer blocks, once their
length is known, are simply runs of short ones with equal weights, so the data are passed over only once.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from deeptime.base import Estimator
from deeptime.util.callbacks import ProgressCallback
from numpy.typing import ArrayLike

from .._messages import listing, warn
from .._public import public
from ..ensembles.data import BinnedInput, FrameInput
from ..estimation.free_energies import free_energies
from ..exceptions import BootstrapWarning
from ..inputs.aliases import PerTrajectory, Progress
from ..inputs.checks import whole_number
from ..numerics.arrays import Floats
from .block_length import default_blocking, given_blocking, short_lengths
from .blocks import Strata
from .contributions import Trials
from .linearity import statistic_nonlinearity
from .measurements import Measurement, Statistic, linear_steps, refits, stacked
from .memory import Influences
from .protocol import Resampler, prepare_fit
from .result import BootstrapResult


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
    method: str = "refit",
    contributions: bool = False,
) -> BootstrapResult:
    """Error bars for any function of a model, from random weights on blocks of trajectory.

    The weights are positive, so no resample loses a state. Each ensemble that has trajectories of its own keeps its
    number of frames. Pass trajectories that change ensemble as continuous replicas.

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
        Every model that it gets has the states of the full fit, in the same order. Its ``compute_PMF`` and
        ``compute_observable`` give the frames the resample's weights. They take only whole fitted trajectories; mask
        the values to leave out.
    block_length : int, optional
        In frames. By default each ensemble gets its own, from the slowest of all that enters the estimate.
    n_jobs : int, optional
        For refits, as for ``joblib.Parallel``, whose backend may be a Dask cluster. Biases in HDF5, Zarr or Dask arrays
        are served by threads.
    seed : int, optional
        One seed gives the same weights for any number of workers, and for both methods.
    progress : callable, optional
        A progress bar class such as ``tqdm``.
    method : str, default="refit"
        ``"refit"`` solves each resample. ``"linear"`` takes one Newton step from the fit to all the data, and warns if
        those steps are too long, or if refits of the most extreme resamples give another statistic.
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
    if method not in ("refit", "linear"):
        raise ValueError(f"method must be 'refit' or 'linear', not {method!r}.")
    prepared = prepare_fit(estimator, data)
    trajectories, lagtime = prepared.timeseries()
    if block_length is not None:
        block_length = whole_number(block_length, "block_length, which must exceed the lag,", lagtime + 1)

    # 1. The fit to all the data, and its statistic.
    strata = Strata(trajectories)
    lengths = short_lengths(strata, lagtime, block_length)
    short = strata.cut(lengths)
    if short.size == strata.size:
        raise ValueError("Each ensemble has a single frame, which shows no scatter and so gives no error bar.")
    resampler = prepared.resampler(short)
    model, undetermined = resampler.fitted
    prepared.check_reference(model)
    determined = np.setdiff1d(np.flatnonzero(np.isfinite(free_energies(model))), undetermined)
    measurer = _Measurer(resampler, Statistic(statistic, prepared.present, determined), method, n_jobs)
    estimate = measurer.statistic.value(model, free_energies(model))

    # 2. The blocks and their weights. The statistic had to run first, since what it averages has a memory too.
    influences = Influences(strata, lengths, short, np.nan_to_num(resampler.influences().T, posinf=0.0, neginf=0.0))
    blocking = default_blocking(influences, lagtime) if block_length is None else given_blocking(influences)
    for doubt in blocking.doubts():
        warn(BootstrapWarning(doubt))
    rng = np.random.default_rng(seed)
    weights = blocking.on_short_blocks(blocking.blocks.draw(rng, n_samples, blocking.inflation))
    trials = Trials(blocking, n_samples, rng) if contributions else None

    # 3. The statistic of each resample, and of each trial.
    shares = None
    n_trials = 0 if trials is None else trials.weights.shape[1]
    with ProgressCallback(progress, "Bootstrap", n_samples + n_trials) as bar:
        measurements, nonlinearity = measurer.measure(weights, bar)
        if trials is not None:
            of_trials, _ = measurer.measure(trials.weights, bar)
            shares = _contributions(trials, of_trials, estimate)

    samples, failures = stacked(measurements, estimate.shape)
    lost_states = Counter(state for measurement in measurements for state in measurement.lost.tolist())
    result = BootstrapResult(
        estimate=estimate[()],
        samples=samples,
        block_length=int(blocking.lengths.max()),
        n_blocks=int(blocking.n_blocks.min()),
        lost_states=dict(sorted(lost_states.items())),
        failures=failures,
        degrees_of_freedom=blocking.degrees_of_freedom(),
        nonlinearity=nonlinearity,
        block_lengths=blocking.lengths[strata.of_trajectory],
        blocks_correlated=bool(blocking.is_correlated.any()),
        contributions=shares,
    )
    if method == "linear":
        result = _checked_by_refits(result, measurer, weights)
    _warn_of_losses(result, n_with_losses=sum(measurement.lost.size > 0 for measurement in measurements))
    return result


class _Measurer:
    """The statistic under weights on the short blocks, by one of the two methods."""

    def __init__(self, resampler: Resampler, statistic: Statistic, method: str, n_jobs: int | None) -> None:
        self.resampler = resampler
        self.statistic = statistic
        self.method = method
        self.n_jobs = n_jobs

    def measure(self, weights: Floats, advance: Callable[[int], object]) -> tuple[list[Measurement], str]:
        """For each column of weights. Also returns why linear steps to them are too long, if they are."""
        nonlinearity = ""
        if self.method == "linear":
            fits = self.resampler.linear(weights)
            nonlinearity = fits.nonlinearity
            batches = linear_steps(fits, self.statistic, weights.shape[1])
        else:
            batches = refits(self.resampler, self.statistic, weights, self.n_jobs)
        measurements: list[Measurement] = []
        for batch in batches:
            measurements += batch
            advance(len(batch))
        return measurements, nonlinearity


def _checked_by_refits(result: BootstrapResult, measurer: _Measurer, weights: Floats) -> BootstrapResult:
    def refit(index: int) -> Floats:
        (batch,) = refits(measurer.resampler, measurer.statistic, weights[:, [index]], n_jobs=1)
        values, _ = stacked(batch, np.shape(result.estimate))
        return values

    reason = result.nonlinearity or statistic_nonlinearity(result.estimate, result.samples, result.std, refit)
    if reason:
        warn(BootstrapWarning(f"The steps to the resamples are too long to be linear: {reason}. Use method='refit'."))
    return replace(result, nonlinearity=reason)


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
