"""Error bars by the block bootstrap.

The estimator is met only through ``protocol.py``. All its fits use one set of short blocks. Longer blocks, once their
length is known, are simply runs of short ones with equal weights, so the data are passed over only once.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
from deeptime.base import Estimator
from deeptime.util.callbacks import ProgressCallback
from numpy.typing import ArrayLike

from .._messages import listing, quiet, warn
from .._public import public
from ..ensembles.data import BinnedInput, FrameInput
from ..estimation.free_energies import free_energies
from ..exceptions import BootstrapWarning
from ..inputs.aliases import PerTrajectory, Progress
from ..inputs.checks import whole_number
from ..numerics.arrays import Floats, Ints
from ..solver.options import SolverOptions
from .block_length import FEW_BLOCKS, default_length, short_length
from .blocks import TimeBlocks
from .protocol import Fitted, LinearFits, Resampler, prepare_fit
from .result import BootstrapResult

# Each worker gets its resamples in so many rounds. The progress bar moves between them.
_ROUNDS = 10
# What a resample's fit or statistic may raise without ending the bootstrap.
_RESAMPLE_ERRORS = (ValueError, ArithmeticError, LookupError, RuntimeError, AssertionError)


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
) -> BootstrapResult:
    """Error bars for any function of a model, from random weights on blocks of trajectory.

    The weights are positive, so no resample loses a state. Each ensemble keeps its number of frames, and replicas that
    exchange share the weight of each stretch of time.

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
        ``compute_observable`` give the frames the resample's weights.
    block_length : int, optional
        In frames. The default follows the slowest of all that enters the estimate.
    n_jobs : int, optional
        For refits, as for ``joblib.Parallel``, whose backend may be a Dask cluster. Biases in HDF5, Zarr or Dask arrays
        are served by threads.
    seed : int, optional
        One seed gives the same weights for any number of workers, and for both methods.
    progress : callable, optional
        A progress bar class such as ``tqdm``.
    method : str, default="refit"
        ``"refit"`` solves each resample. ``"linear"`` takes one Newton step from the fit to all the data, and warns if
        those steps are too long.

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
    short = TimeBlocks.cut(trajectories, block_length or short_length(trajectories, lagtime))
    resampler = prepared.resampler(short)
    model, undetermined = resampler.fitted
    prepared.check_reference(model)
    determined = np.setdiff1d(np.flatnonzero(np.isfinite(free_energies(model))), undetermined)
    measure = _Statistic(statistic, prepared.present, determined)
    estimate = measure.value(model, free_energies(model))

    # 2. The blocks and their weights. The statistic had to run first, since what it averages has a memory too.
    blocks = short
    if block_length is None:
        blocks = TimeBlocks.cut(trajectories, default_length(trajectories, lagtime, short, resampler.influences()))
    blocks_per_stratum = np.bincount(blocks.stratum)
    _warn_of_few_blocks(int(blocks_per_stratum.min()), blocks.length)
    weights = blocks.draw(np.random.default_rng(seed), n_samples)[short.within(blocks)]

    # 3. The statistic of each resample.
    measurements: list[_Measurement] = []
    nonlinearity = ""
    with ProgressCallback(progress, "Bootstrap", n_samples) as bar:
        if method == "linear":
            fits = resampler.linear(weights)
            nonlinearity = fits.nonlinearity
            batches = _linear_steps(fits, measure, n_samples)
        else:
            batches = _refits(resampler, measure, weights, n_jobs)
        for batch in batches:
            measurements += batch
            bar(len(batch))

    samples, failures = _stacked(measurements, estimate.shape)
    lost_states = Counter(state for measurement in measurements for state in measurement.lost.tolist())
    result = BootstrapResult(
        estimate=estimate[()],
        samples=samples,
        block_length=blocks.length,
        n_blocks=int(blocks_per_stratum.min()),
        lost_states=dict(sorted(lost_states.items())),
        failures=failures,
        degrees_of_freedom=_degrees_of_freedom(blocks_per_stratum),
        nonlinearity=nonlinearity,
    )
    _warn_of_losses(result, n_with_losses=sum(measurement.lost.size > 0 for measurement in measurements))
    return result


class _Measurement(NamedTuple):
    """Of one resample."""

    value: Floats | None  #: None if it failed
    lost: Ints  #: the states that it leaves undetermined, although all the data do not
    failure: str = ""


@dataclass(frozen=True)
class _Statistic:
    function: Callable[[Any], ArrayLike] | None
    present: Callable[[Any], object]
    determined: Ints  #: the states whose free energy the fit to all the data fixes

    def value(self, model: object, energies: Floats) -> Floats:
        found = energies if self.function is None else self.function(self.present(model))
        return np.array(found, dtype=np.float64)

    def measure(self, fit: Callable[[], Fitted]) -> _Measurement:
        lost = np.zeros(0, dtype=np.intp)
        try:
            with quiet():
                model, undetermined = fit()
                energies = free_energies(model).copy()
                if undetermined:
                    energies[np.intersect1d(undetermined, self.determined)] = np.nan
                lost = self.determined[~np.isfinite(energies[self.determined])]
                return _Measurement(self.value(model, energies), lost)
        except _RESAMPLE_ERRORS as error:
            return _Measurement(None, lost, f"{type(error).__name__}: {error}")


def _linear_steps(fits: LinearFits, statistic: _Statistic, n_samples: int) -> Iterator[list[_Measurement]]:
    if fits.nonlinearity:
        message = f"The steps to the resamples are too long to be linear: {fits.nonlinearity}. Use method='refit'."
        warn(BootstrapWarning(message))
    for index in range(n_samples):
        yield [statistic.measure(partial(fits.fit, index))]


def _refits(
    resampler: Resampler, statistic: _Statistic, weights: Floats, n_jobs: int | None
) -> Iterator[list[_Measurement]]:
    n_workers = joblib.effective_n_jobs(n_jobs)
    n_samples = weights.shape[1]
    options = replace(resampler.options, on_failure="raise")
    batch_size = 1
    if n_workers > 1:
        options = replace(options, n_threads=1)
        batch_size = math.ceil(n_samples / (_ROUNDS * n_workers))
    batches = [weights[:, first : first + batch_size] for first in range(0, n_samples, batch_size)]
    with joblib.Parallel(n_jobs, require=None if resampler.portable else "sharedmem") as parallel:
        for first in range(0, len(batches), n_workers):
            one_round = batches[first : first + n_workers]
            yield from parallel(joblib.delayed(_refit)(resampler, statistic, batch, options) for batch in one_round)


def _refit(resampler: Resampler, statistic: _Statistic, weights: Floats, options: SolverOptions) -> list[_Measurement]:
    return [statistic.measure(partial(resampler.refit, column, options)) for column in weights.T]


def _stacked(measurements: list[_Measurement], shape: tuple[int, ...]) -> tuple[Floats, dict[int, str]]:
    """The samples, and why each one that is NaN failed."""
    samples = np.full((len(measurements), *shape), np.nan)
    failures = {}
    for index, (value, _, failure) in enumerate(measurements):
        if value is None:
            failures[index] = failure
        elif value.shape != shape:
            failures[index] = f"The statistic has the shape {value.shape}."
        else:
            samples[index] = value
    return samples, failures


def _degrees_of_freedom(blocks_per_stratum: Ints) -> float:
    """A statistic may draw on one ensemble or on all, so this is the geometric mean of the two cases."""
    of_each = blocks_per_stratum - 1
    return max(float(np.sqrt(of_each.sum() * np.median(of_each))), 1.0)


def _warn_of_few_blocks(n_blocks: int, length: int) -> None:
    if n_blocks < FEW_BLOCKS:
        message = (
            f"Too few blocks remain: an ensemble has only {n_blocks} of {length} frames, so the error bars will be "
            "rough, and may be too small. Simulate for longer, or pass a shorter block_length."
        )
        warn(BootstrapWarning(message))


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
