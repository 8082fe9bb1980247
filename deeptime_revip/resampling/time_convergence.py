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
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import TINY, Floats, Ints, Mask
from ..numerics.sparsity import indicator
from .blocks import first_assigned
from .linearity import STRAY_ENTRIES
from .measurements import Measurement, stacked
from .protocol import LinearFits, prepare_fit
from .result import standard_errors
from .study import Study

# They give a standard error to a tenth, which is as well as the blocks can tell it.
_RESAMPLES = 50
# Refits cost far more, and so many give it to a sixth.
_REFITS = 20
# There is a warning if a part lacks states that hold this share of all frames.
_MANY_FRAMES = 0.01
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
        Of each trajectory's frames, from its first assigned one on. The last is 1.
    forward, backward : (points, ...) ndarray
        The statistic from that fraction at the start of each trajectory, and from that at its end. It is NaN where
        the fit or the statistic failed, or where it depends on states that the part lacks.
    forward_std, backward_std : (points, ...) ndarray
        The standard errors that so many settled frames have. A drift does not widen them, and so stands out.
    discard : (trajectories,) ndarray
        How many first frames of each trajectory to leave out. It is 0 for one that has settled, and at most half
        of the run. Half means that it may not have settled at all.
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
    parts = _Parts(prepared.timeseries().trajectories, n_points)
    study = Study(prepared, statistic, cuts=[parts.cuts.ravel()] if parts.are_stepped_to else [])

    std, doubts = _settled_error(study)
    errors = np.multiply.outer(fractions**-0.5, std)
    steps = parts.linear_steps(study)
    curves = {side: _curve(study, parts, side, steps, errors) for side in _SIDES}
    _warn_of_losses(curves, fractions, study)
    for doubt in study.scheme.doubts():
        warn(BootstrapWarning(doubt))

    forward, backward = (stacked(curve, study.estimate.shape)[0] for curve in curves.values())
    forward_std, backward_std = (np.where(np.isfinite(values), errors, np.nan) for values in (forward, backward))
    return TimeConvergence(fractions, forward, backward, forward_std, backward_std, study.discard, tuple(doubts))


class _Parts:
    """All but the whole. They are numbered by side, and then by their length."""

    def __init__(self, trajectories: Trajectories, n_points: int) -> None:
        self.bounds = bounds = trajectories.bounds
        firsts = first_assigned(trajectories)
        self.per_side = n_points - 1
        n_kept = np.outer(np.arange(1, n_points), bounds[1:] - firsts) // n_points
        self.cuts = np.vstack((firsts + n_kept, bounds[1:] - n_kept))  #: (parts, trajectories)
        self.are_stepped_to = 0 < self.cuts.size <= _MOST_CUTS

    def frames(self, part: int) -> Mask:
        before_and_after = np.column_stack((self.cuts[part] - self.bounds[:-1], self.bounds[1:] - self.cuts[part]))
        is_first = part < self.per_side
        return np.repeat(np.tile([is_first, not is_first], len(before_and_after)), before_and_after.ravel())

    def linear_steps(self, study: Study) -> LinearFits | None:
        # Where events can be counted, it matters which of them a part holds, and no step follows that.
        if not self.are_stepped_to or study.scheme.n_events is not None:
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

    Once a linear step has given the same as such a fit, the longer parts take steps, whose errors are smaller still.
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
        # A step does not notice that a part lacks states.
        is_linear = stepped is not None and _agree(stepped, fitted, errors[point]) and not _lacks_much(fitted, study)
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
    strata = study.strata
    is_settled = pieces.piece_bounds[:-1] >= np.maximum(strata.bounds[:-1] + study.discard, strata.firsts)[pieces.run]
    by_stratum = indicator(pieces.stratum).multiply(is_settled)
    frames = pieces.frames[:, None]
    settled_frames = np.maximum(by_stratum @ frames, TINY)

    # 1. Blocks that suit the settled pieces. The others are given the mean influence of those.
    means = (by_stratum @ study.influences) / settled_frames
    blocking = scheme.blocking(np.where(is_settled[:, None], study.influences, frames * means[pieces.stratum]))

    # 2. Only the settled pieces vary, and so they must vary more.
    shares = settled_frames[:, 0] / np.bincount(strata.of_trajectory, strata.bounds[1:] - strata.firsts)
    weights = scheme.draw(blocking.inflated(1.0 / shares), np.random.default_rng(0), _RESAMPLES, is_widened=False)
    weights /= ((by_stratum @ (frames * weights)) / settled_frames)[pieces.stratum]
    weights[~is_settled] = 1.0
    measurements = study.linear_if_right(weights)
    if not measurements:
        measurements = study.measure(weights[:, :_REFITS], "refit", lambda _: None).measurements
    samples, _ = stacked(measurements, study.estimate.shape)
    if scheme.has_few_events:  # a single sample can make their standard deviation
        samples = np.clip(samples, *np.sort(samples, axis=0)[[1, -2]])
    return standard_errors(samples), scheme.doubts() + blocking.doubts()


def _lacks_much(measurement: Measurement, study: Study) -> bool:
    """Whether a part lacks the states of many frames, or states on which the user's own statistic depends."""
    if not measurement.lost.size:
        return False
    if study.shares_of_frames[measurement.lost].sum() >= _MANY_FRAMES:
        return True
    if measurement.value is None or study.statistic.function is None:
        return False
    return bool(np.isnan(measurement.value).sum() > np.isnan(study.estimate).sum())


def _warn_of_losses(curves: dict[str, list[Measurement]], fractions: Floats, study: Study) -> None:
    failed = []
    lacking = []
    for side, measurements in curves.items():
        _, failures = stacked(measurements, study.estimate.shape)
        failed += [f"the {side} {fractions[index]:.0%} with: {failure}" for index, failure in failures.items()]
        for fraction, measurement in zip(fractions, measurements, strict=True):
            if _lacks_much(measurement, study):
                lacking.append((fraction, f"The {side} {fraction:.0%}", listing(measurement.lost, FEW_LABELS)))
    if failed:
        warn(BootstrapWarning(f"{len(failed)} part(s) of the runs failed, and are NaN; for one, {failed[0]}"))
    if lacking:
        _, part, states = max(lacking)
        message = (
            f"{part} of the runs lack the states {states}, or leave them undetermined. In all, {len(lacking)} part(s) "
            "lack states that matter. What depends on those is NaN, or may be further off than its error says."
        )
        warn(BootstrapWarning(message))
