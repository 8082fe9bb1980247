"""Error bars by the block bootstrap."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
from deeptime.util.callbacks import ProgressCallback

from .._messages import listing, quiet, warn
from .._public import public
from ..estimation.free_energies import free_energies
from ..exceptions import BootstrapWarning
from ..inputs.checks import whole_number
from ..numerics.arrays import Floats, Ints
from ..solver.options import SolverOptions
from .block_length import FEW_BLOCKS, default_length, short_length
from .blocks import Blocks
from .protocol import Fitted, Resamples, study_of
from .result import BootstrapResult

_ROUNDS = 10  # of work for each worker; the progress bar moves between them


class _Outcome(NamedTuple):
    value: Floats | None
    lost: Ints
    failure: str = ""


@dataclass(frozen=True)
class _Statistic:
    function: Callable[[Any], Any] | None
    present: Callable[[Any], Any]
    determined: Ints  #: the states whose free energy the fit to all the data fixes

    def of(self, fit: Callable[[], Fitted]) -> _Outcome:
        lost = self.determined[:0]
        try:
            with quiet():
                model, undetermined = fit()
                energies = free_energies(model).copy()
                if undetermined:
                    energies[np.intersect1d(undetermined, self.determined)] = np.nan
                lost = self.determined[~np.isfinite(energies[self.determined])]
                value = energies if self.function is None else self.function(self.present(model))
            return _Outcome(np.array(value, dtype=np.float64), lost)
        except (ValueError, ArithmeticError, LookupError, RuntimeError, AssertionError) as error:
            return _Outcome(None, lost, f"{type(error).__name__}: {error}")


def _refit(resamples: Resamples, statistic: _Statistic, weights: Floats, options: SolverOptions) -> list[_Outcome]:
    return [statistic.of(partial(resamples.refit, column, options)) for column in weights.T]


@public
def bootstrap(
    estimator: Any,
    data: Any,
    n_samples: int = 100,
    statistic: Callable[[Any], Any] | None = None,
    block_length: int | None = None,
    n_jobs: int | None = None,
    seed: int | None = None,
    progress: Callable[..., object] | None = None,
    method: str = "refit",
) -> BootstrapResult:
    """Error bars for any function of a model, from random weights on blocks of trajectory.

    The weights are positive, so no resample loses a state. Each ensemble keeps its number of frames, and replicas that
    exchange share the weight of each stretch of time.

    Parameters
    ----------
    estimator
        An MSM, dTRAM, TRAM or MBAR estimator: ours, deeptime's, the PyEMMA layer's, or a subclass. It is left as it is.
        An MSM estimator needs its ``lagtime``.
    data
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
    study = study_of(estimator, data)
    trajectories, lagtime, options = study.frames()
    if block_length is not None:
        block_length = whole_number(block_length, "block_length, which must exceed the lag,", lagtime + 1)
    blocks = short = Blocks.cut(trajectories, block_length or short_length(trajectories, lagtime))
    resamples = study.resamples(short)
    model, undetermined = resamples.fitted
    study.check_reference(model)
    estimate = np.array(
        free_energies(model) if statistic is None else statistic(study.present(model)), dtype=np.float64
    )
    if block_length is None:
        blocks = Blocks.cut(trajectories, default_length(trajectories, lagtime, short, resamples.influences()))
    sizes = np.bincount(blocks.stratum)
    if sizes.min() < FEW_BLOCKS:
        warn(
            BootstrapWarning(
                f"Too few blocks remain: an ensemble has only {sizes.min()} of {blocks.length} frames, so the error "
                "bars will be rough, and may be too small. Simulate for longer, or pass a shorter block_length."
            )
        )

    weights = blocks.draw(np.random.default_rng(seed), n_samples)[short.within(blocks)]
    measure = _Statistic(
        statistic, study.present, np.setdiff1d(np.flatnonzero(np.isfinite(free_energies(model))), undetermined)
    )
    outcomes: list[_Outcome] = []
    with ProgressCallback(progress, "Bootstrap", n_samples) as bar:
        for done in (
            _linear(resamples, measure, weights)
            if method == "linear"
            else _refits(resamples, measure, weights, options, n_jobs)
        ):
            outcomes += done
            bar(len(done))
    # A statistic may draw on one ensemble or on all, and this lies between the two.
    freedom = max(float(np.sqrt((sizes - 1).sum() * np.median(sizes - 1))), 1.0)
    return replace(_collect(estimate, outcomes, blocks.length, int(sizes.min())), degrees_of_freedom=freedom)


def _linear(resamples: Resamples, statistic: _Statistic, weights: Floats) -> Iterator[list[_Outcome]]:
    fits, doubt = resamples.linear(weights)
    if doubt:
        warn(BootstrapWarning(f"The steps to the resamples are too long to be linear: {doubt}. Use method='refit'."))
    for index in range(weights.shape[1]):
        yield [statistic.of(partial(fits, index))]


def _refits(
    resamples: Resamples, statistic: _Statistic, weights: Floats, options: SolverOptions, n_jobs: int | None
) -> Iterator[list[_Outcome]]:
    workers, n_samples = joblib.effective_n_jobs(n_jobs), weights.shape[1]
    options = replace(options, on_failure="raise", n_threads=1 if workers > 1 else options.n_threads)
    size = 1 if workers == 1 else -(-n_samples // (_ROUNDS * workers))
    batches = [weights[:, first : first + size] for first in range(0, n_samples, size)]
    with joblib.Parallel(n_jobs, require=None if resamples.portable else "sharedmem") as parallel:
        for first in range(0, len(batches), workers):
            yield from parallel(
                joblib.delayed(_refit)(resamples, statistic, batch, options)
                for batch in batches[first : first + workers]
            )


def _collect(estimate: Floats, outcomes: list[_Outcome], block_length: int, n_blocks: int) -> BootstrapResult:
    samples, failures = np.full((len(outcomes), *estimate.shape), np.nan), {}
    for index, (value, _, failure) in enumerate(outcomes):
        if value is not None and value.shape == estimate.shape:
            samples[index] = value
        else:
            failures[index] = failure if value is None else f"The statistic has the shape {value.shape}."
    lost = dict(sorted(Counter(state for outcome in outcomes for state in outcome.lost.tolist()).items()))
    notes = []
    if failures:
        notes.append(f"{len(failures)} failed, the first with: {next(iter(failures.values()))}")
    if lost:
        notes.append(
            f"{sum(outcome.lost.size > 0 for outcome in outcomes)} lost some of the states {listing(list(lost))}"
        )
    if notes:
        warn(
            BootstrapWarning(
                f"Of {len(outcomes)} resamples, {' and '.join(notes)}. The error bars use the finite samples only; see "
                "failures, lost_states and n_finite on the result."
            )
        )
    return BootstrapResult(estimate[()], samples, block_length, n_blocks, lost, failures)
