"""A statistic from ever longer first and last parts of the runs, which shows whether they have settled."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from deeptime.base import Estimator
from numpy.typing import ArrayLike

from .._messages import FEW_LABELS, listing, warn
from .._public import public
from ..ensembles.data import BinnedInput, FrameInput
from ..exceptions import BootstrapWarning
from ..inputs.aliases import PerTrajectory
from ..inputs.checks import whole_number
from ..numerics.arrays import TINY, Floats, Ints, Mask, distribution_of
from ..numerics.sparsity import indicator
from .linearity import STRAY_ENTRIES
from .measurements import Measurement, stacked
from .protocol import LinearFits, prepare_fit
from .result import standard_errors
from .study import Study

# They give a standard error to a tenth, which is as well as the blocks can tell it.
_RESAMPLES = 50
# There is a warning if a part lacks states that hold this much of the population.
_MUCH_POPULATION = 0.01
# A linear step gives the same as a fit if they differ by fewer standard errors. A few entries may differ by up to one.
_TOLERATED_MISS = 0.2
_ROUNDING = 1e-8
# For a linear step, that of the frames outside a part. With 0, the counts would change their pattern.
_NO_WEIGHT = 1e-12
# With more cuts than this, as in very many runs, the pieces would cost more than the steps save.
_MOST_CUTS = 20_000
_SIDES = ("first", "last")


@public
@dataclass(frozen=True, repr=False)
class TimeConvergence:
    """A statistic from the first and from the last parts of the runs, as :func:`time_convergence` returns it.

    Attributes
    ----------
    fractions : (points,) ndarray
        Of each trajectory's frames. The last is 1.
    forward, backward : (points, ...) ndarray
        The statistic from that fraction at the start of each trajectory, and from that at its end. It is NaN where
        the fit or the statistic failed.
    forward_std, backward_std : (points, ...) ndarray
        The standard errors that so many settled frames have. A drift does not widen them, and so stands out.
    discard : (trajectories,) ndarray
        How many first frames of each trajectory to leave out. It is 0 for one that has settled, and at most half.
    doubts : tuple of str
        Why the errors are rough, as :func:`bootstrap` would warn.
    """

    fractions: Floats
    forward: Floats
    backward: Floats
    forward_std: Floats
    backward_std: Floats
    discard: Ints
    doubts: tuple[str, ...] = ()

    def __repr__(self) -> str:
        verdict = "no run drifts by more than its scatter explains"
        if self.discard.any():
            runs = listing(np.flatnonzero(self.discard), FEW_LABELS)
            verdict = f"NOT SETTLED: discard up to {self.discard.max():,} first frames of the runs {runs}"
        lines = "\n".join([verdict, *self.doubts])
        return f"TimeConvergence at {self.fractions.size} fractions of the runs\n{textwrap.indent(lines, '  ')}"


@public
def time_convergence(
    estimator: Estimator,
    data: PerTrajectory | FrameInput | BinnedInput,
    statistic: Callable[[Any], ArrayLike] | None = None,
    n_points: int = 10,
) -> TimeConvergence:
    """A statistic from ever longer first and last parts of each trajectory, and how many first frames to discard.

    Runs that have settled give two curves that agree within their errors well before they meet. The shortest parts are
    fitted, and the longer ones take a linear step from the full fit as soon as that has met such a fit within 0.2
    standard errors. :func:`plot_convergence` draws the result.

    Parameters
    ----------
    estimator, data, statistic
        As for :func:`bootstrap`, and the same statistic serves. Every model has the states of the full fit. One that
        a part lacks has no population there.
    n_points : int, default=10
        The fractions are the multiples of ``1 / n_points``.

    Returns
    -------
    TimeConvergence

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> data = revip.datasets.three_well(n_bins=4, n_frames=100_000)
    >>> estimator = revip.MaximumLikelihoodMSM(lagtime=2)
    >>> result = revip.time_convergence(estimator, data.dtrajs, lambda model: model.timescales(1)[0], n_points=4)
    >>> result.fractions.tolist(), bool(result.discard.any())
    ([0.25, 0.5, 0.75, 1.0], False)
    """
    n_points = whole_number(n_points, "n_points", 1)
    prepared = prepare_fit(estimator, data)
    fractions = np.arange(1, n_points + 1) / n_points
    parts = _Parts(prepared.timeseries().trajectories.bounds, n_points)
    study = Study(prepared, statistic, cuts=[parts.cuts.ravel()] if parts.are_stepped_to else [])

    std, doubts = _settled_error(study)
    errors = np.multiply.outer(fractions**-0.5, std)
    steps = parts.linear_steps(study)
    curves = {side: _curve(study, parts, side, steps, errors) for side in _SIDES}
    _warn_of_losses(curves, fractions, study)

    forward, backward = (stacked(curve, study.estimate.shape)[0] for curve in curves.values())
    forward_std, backward_std = (np.where(np.isfinite(values), errors, np.nan) for values in (forward, backward))
    return TimeConvergence(fractions, forward, backward, forward_std, backward_std, study.discard, tuple(doubts))


class _Parts:
    """All but the whole. They are numbered by side, and then by their length."""

    def __init__(self, bounds: Ints, n_points: int) -> None:
        self.bounds = bounds
        self.per_side = n_points - 1
        n_kept = np.outer(np.arange(1, n_points), np.diff(bounds)) // n_points
        self.cuts = np.vstack((bounds[:-1] + n_kept, bounds[1:] - n_kept))  #: (parts, trajectories)
        self.are_stepped_to = 0 < self.cuts.size <= _MOST_CUTS

    def frames(self, part: int) -> Mask:
        before_and_after = np.column_stack((self.cuts[part] - self.bounds[:-1], self.bounds[1:] - self.cuts[part]))
        is_first = part < self.per_side
        return np.repeat(np.tile([is_first, not is_first], len(before_and_after)), before_and_after.ravel())

    def linear_steps(self, study: Study) -> LinearFits | None:
        if not self.are_stepped_to:
            return None
        pieces = study.scheme.pieces
        is_before = pieces.piece_bounds[:-1] < self.cuts[:, pieces.run]
        is_kept = np.vstack((is_before[: self.per_side], ~is_before[self.per_side :]))
        try:
            with np.errstate(all="ignore"):
                return study.resampler.linear(pieces.normalised(np.where(is_kept, 1.0, _NO_WEIGHT).T))
        except (ValueError, ArithmeticError):  # each part is then fitted
            return None


def _curve(study: Study, parts: _Parts, side: str, steps: LinearFits | None, errors: Floats) -> list[Measurement]:
    """The parts are fitted from the shortest on, which costs least and is farthest from the whole.

    Once a linear step has given the same as such a fit, the steps to the longer parts are nearer still, and will do.
    """
    first = _SIDES.index(side) * parts.per_side
    curve = []
    is_linear = False
    for point, part in enumerate(range(first, first + parts.per_side)):
        stepped = None if steps is None else study.tried(partial(steps.fit, part))
        if is_linear and stepped is not None:
            curve.append(stepped)
            continue
        fitted = study.statistic.measure(partial(study.resampler.part, parts.frames(part)))
        curve.append(fitted)
        is_linear = stepped is not None and _agree(stepped, fitted, errors[point])
    return [*curve, Measurement(study.estimate, np.zeros(0, dtype=np.intp))]


def _agree(stepped: Measurement, fitted: Measurement, errors: Floats) -> bool:
    if stepped.value is None or fitted.value is None or fitted.value.shape != stepped.value.shape:
        return False
    is_same = np.isclose(stepped.value, fitted.value, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True)
    with np.errstate(all="ignore"):
        misses = np.where(is_same, 0.0, np.abs(stepped.value - fitted.value) / errors)
    return bool((misses < 1.0).all() and np.mean(misses > _TOLERATED_MISS) <= STRAY_ENTRIES)


def _settled_error(study: Study) -> tuple[Floats, list[str]]:
    """The standard error that all the frames would have if they scattered like the settled ones, and the doubts."""
    scheme = study.scheme
    pieces = scheme.pieces
    is_settled = pieces.piece_bounds[:-1] >= (study.strata.bounds[:-1] + study.discard)[pieces.run]
    by_stratum = indicator(pieces.stratum).multiply(is_settled)
    frames = pieces.frames[:, None]
    settled_frames = np.maximum(by_stratum @ frames, TINY)

    # 1. Blocks that suit the settled pieces. The others are given the mean influence of those.
    means = (by_stratum @ study.influences) / settled_frames
    blocking = scheme.blocking(np.where(is_settled[:, None], study.influences, frames * means[pieces.stratum]))

    # 2. Only the settled pieces vary, and so they must vary more.
    shares = settled_frames[:, 0] / study.strata.frames
    weights = scheme.draw(blocking.inflated(1.0 / shares), np.random.default_rng(0), _RESAMPLES, is_widened=False)
    weights /= ((by_stratum @ (frames * weights)) / settled_frames)[pieces.stratum]
    weights[~is_settled] = 1.0
    samples, _ = stacked(study.measure(weights, "auto", lambda _: None).measurements, study.estimate.shape)
    return standard_errors(samples), scheme.doubts() + blocking.doubts()


def _warn_of_losses(curves: dict[str, list[Measurement]], fractions: Floats, study: Study) -> None:
    populations = distribution_of(-study.energies)
    failed = []
    lacking = []
    for side, measurements in curves.items():
        _, failures = stacked(measurements, study.estimate.shape)
        failed += [f"the {side} {fractions[index]:.0%} with: {failure}" for index, failure in failures.items()]
        for fraction, (_, lost, _) in zip(fractions, measurements, strict=True):
            if populations[lost].sum() >= _MUCH_POPULATION:
                lacking.append((fraction, f"The {side} {fraction:.0%}", listing(lost, FEW_LABELS)))
    if failed:
        warn(BootstrapWarning(f"{len(failed)} parts of the runs failed, and are NaN; for one, {failed[0]}"))
    if lacking:
        _, part, states = max(lacking)
        message = (
            f"{part} of the runs lack the states {states}, or leave them undetermined. In all, {len(lacking)} parts "
            f"lack {_MUCH_POPULATION:.0%} of the population or more, and may be further off than their errors say."
        )
        warn(BootstrapWarning(message))
