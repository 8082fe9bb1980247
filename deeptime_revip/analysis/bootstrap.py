"""Error bars by the block bootstrap."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import joblib
import numpy as np
from deeptime.util.callbacks import ProgressCallback

from ..estimators import reporting
from ..estimators.checks import listing, whole_number
from ..solver.arrays import Floats, Ints
from ..solver.options import SolverOptions
from .blocks import Blocks, default_length
from .refit import Refit, free_energies

_FEW_BLOCKS = 10
_ROUNDS = 10  # of work for each worker; the progress bar moves between them


class BootstrapWarning(UserWarning):
    """The error bars rest on few blocks, or some resamples lost states or failed."""


@dataclass(frozen=True)
class BootstrapResult:
    """A statistic and its scatter over resamples.

    ``std`` and :meth:`interval` use, for each entry, the samples in which it is finite.

    Attributes
    ----------
    estimate : ndarray
        The statistic of the fit to all the data.
    samples : ndarray
        The statistic of each resample, along the first axis. A failed resample is all NaN.
    block_length : int
        In frames.
    n_blocks : int
        The fewest blocks among which an ensemble's data were drawn.
    lost_states : dict
        For each state of the full fit that a resample dropped or left undetermined, how many did.
    failures : dict
        For each resample whose fit or statistic failed, the reason.
    """

    estimate: Any
    samples: Floats = field(repr=False)
    block_length: int
    n_blocks: int
    lost_states: dict[int, int]
    failures: dict[int, str]

    @property
    def n_failed(self) -> int:
        """The number of failed resamples."""
        return len(self.failures)

    @property
    def n_finite(self) -> Any:
        """For each entry of the statistic, the number of samples in which it is finite."""
        return np.isfinite(self.samples).sum(axis=0)

    def _over_finite(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        enough = self.n_finite > 1
        samples = np.where(enough, np.where(np.isfinite(self.samples), self.samples, np.nan), 0.0)
        return np.where(enough, function(samples, *args, axis=0, **kwargs), np.nan)[()]

    @property
    def std(self) -> Any:
        """The standard error. It is NaN where fewer than two samples are finite."""
        return self._over_finite(np.nanstd, ddof=1)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The lower and the upper end of the percentile interval."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        # Of the definitions of a sample quantile, this one has the right coverage for few samples.
        lower, upper = self._over_finite(np.nanquantile, [0.5 - confidence / 2, 0.5 + confidence / 2], method="weibull")
        return lower, upper


class _Outcome(NamedTuple):
    value: Floats | None
    lost: Ints
    failure: str = ""


@dataclass(frozen=True)
class _Job:
    refit: Refit
    blocks: Blocks
    model: Any
    determined: Ints
    statistic: Callable[[Any], Any] | None
    options: SolverOptions

    def run(self, seeds: Sequence[np.random.SeedSequence]) -> list[_Outcome]:
        with reporting.quiet():
            return [self._one(np.random.default_rng(seed)) for seed in seeds]

    def _one(self, rng: np.random.Generator) -> _Outcome:
        lost = self.determined[:0]
        try:
            estimator = self.refit.fit_resample(
                self.blocks.resample(self.refit.trajectories, rng), self.model, self.options
            )
            energies = free_energies(estimator.fetch_model()).copy()
            open_states = np.intersect1d(np.array(estimator.report.undetermined_states, dtype=np.intp), self.determined)
            energies[open_states] = np.nan
            lost = self.determined[~np.isfinite(energies[self.determined])]
            value = energies if self.statistic is None else self.statistic(estimator.fetch_model())
            return _Outcome(np.asarray(value, dtype=np.float64), lost)
        except (ValueError, ArithmeticError, LookupError, RuntimeError, AssertionError) as error:
            return _Outcome(None, lost, f"{type(error).__name__}: {error}")


def bootstrap(
    estimator: Any,
    data: Any,
    n_samples: int = 100,
    statistic: Callable[[Any], Any] | None = None,
    block_length: int | None = None,
    n_jobs: int | None = None,
    seed: int | None = None,
    progress: Any = None,
) -> BootstrapResult:
    """Error bars for any function of a model, by refitting on resampled blocks of trajectory.

    Blocks are drawn within each ensemble. Replicas that exchange give up the same stretches of time. Each fit starts
    from the fit to all the data.

    Parameters
    ----------
    estimator : MaximumLikelihoodMSM, DTRAM or TRAM
        Ours or deeptime's. It is left as it is. An MSM estimator needs its ``lagtime``.
    data
        Trajectories, as for the estimator's ``fit``.
    n_samples : int, default=100
        The number of resamples.
    statistic : callable, optional
        From a model to a number or an array. The default is each state's free energy in kT, over all labels.
        Every model that it gets has the states of the full fit, in the same order.
    block_length : int, optional
        In frames. The default follows from the data's correlation time.
    n_jobs : int, optional
        As for ``joblib.Parallel``, whose backend may be a Dask cluster.
    seed : int, optional
        One seed gives the same samples for any number of workers.
    progress : callable, optional
        A progress bar class such as ``tqdm``.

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
    refit = Refit(estimator, data)
    full = refit.fit_all()
    model, lagtime = full.fetch_model(), int(refit.lagtime)
    estimate = np.array((statistic or free_energies)(model), dtype=np.float64)
    if block_length is None:
        block_length = default_length(refit.trajectories, lagtime)
    block_length = whole_number(block_length, "block_length, which must exceed the lag,", lagtime + 1)
    blocks = Blocks.cut(refit.trajectories, block_length)
    n_blocks = min(stratum.size for stratum in blocks.strata)
    if n_blocks < _FEW_BLOCKS:
        reporting.warn(
            f"Too few blocks remain: an ensemble has only {n_blocks} of {block_length} frames, so the error bars will "
            "be rough and too small. Simulate for longer, or pass a shorter block_length.",
            BootstrapWarning,
        )

    workers = joblib.effective_n_jobs(n_jobs)
    options = replace(full.solver, on_failure="raise", n_threads=1 if workers > 1 else full.solver.n_threads)
    determined = np.setdiff1d(np.flatnonzero(np.isfinite(free_energies(model))), full.report.undetermined_states)
    job = _Job(refit, blocks, model, determined, statistic, options)
    seeds = np.random.SeedSequence(seed).spawn(n_samples)
    size = 1 if workers == 1 else -(-n_samples // (_ROUNDS * workers))
    batches = [seeds[first : first + size] for first in range(0, n_samples, size)]
    outcomes: list[_Outcome] = []
    with joblib.Parallel(n_jobs) as parallel, ProgressCallback(progress, "Bootstrap", n_samples) as bar:
        for first in range(0, len(batches), workers):
            for done in parallel(joblib.delayed(job.run)(batch) for batch in batches[first : first + workers]):
                outcomes += done
                bar(len(done))
    return _collect(estimate, outcomes, block_length, n_blocks)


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
        reporting.warn(
            f"Of {len(outcomes)} resamples, {' and '.join(notes)}. The error bars use the finite samples only; see "
            "failures, lost_states and n_finite on the result.",
            BootstrapWarning,
        )
    return BootstrapResult(estimate[()], samples, block_length, n_blocks, lost, failures)
