"""Step control: the barrier parameter, the step length, the safeguard and the detection of a stall.

*Fast* steps are full Newton steps in which each variable that would reach its bound is held back on its own.
If they stop making progress, the iteration restarts from the central path with *safe* steps. These shorten the whole
step to stay inside the bounds, and lower the barrier only after a full step. Both kinds limit the change of ``y``
across any edge to a *radius*, which is a trust region in the maximum norm.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import TINY, Floats, largest
from .newton import FADED_BARRIER, NOISE, Conditions, NewtonStep
from .point import Point
from .program import Program
from .tails import Tails


class _Pace(NamedTuple):
    """What differs between fast steps and safe ones."""

    patience: int  #: iterations without progress, after which the fit restarts
    least_kept: float  #: far from the optimum, a variable keeps this fraction of its distance from its bound
    nearly_full: float  #: after a step of this length, the barrier falls


_FAST = _Pace(patience=12, least_kept=0.1, nearly_full=0.7)
_SAFE = _Pace(patience=60, least_kept=0.01, nearly_full=0.9)
_MAX_RESTARTS = 3
# A measure of the error has made progress if it falls to this fraction of its best value.
_PROGRESS = 0.7

# A restart raises the barrier to this, which pushes every x well inside its bound.
_RESTART_BARRIER = 1e-2
# The barrier ends at this fraction of what counts as faded.
_BARRIER_TRACE = 1e-5
# Down to this barrier, lowering it counts as progress of safe steps.
_MEANINGFUL_BARRIER = 1e-14
# Down to this barrier, an interior solve lowers it by only this factor, after a step of less than so many kT.
_SLOW_BARRIER = 1e-9
_SLOW_FALL = 0.2
_NEAR_CENTRAL_PATH = 1.0
# In kT, the most by which a step may overrun the bound of a single state, or in an interior solve any inequality.
_OVERRUN = 0.2

# In kT. A link's curvature changes by a factor e for each kT, so a quadratic model holds over only a few.
_FIRST_RADIUS = 3.0
_NARROWEST_RADIUS = 0.5
# Beyond this, a widening trust region is a runaway and no progress.
_WIDEST_RADIUS = 1e4
# Each restart divides the first radius, and the narrowest, by these.
_FIRST_RADIUS_CUT = 3.0
_NARROWEST_RADIUS_CUT = 4.0
_WIDENING = 1.5
_NARROWING = 0.5
# A step that is cut below the first length is blocked. Steps stay so until one reaches the second.
_BLOCKED_LENGTH = 0.02
_UNBLOCKED_LENGTH = 0.9

# The fraction-to-the-boundary rule of safe steps.
_TO_BOUNDARY = 0.95
# Near the optimum a variable may approach its bound as fast as the residual falls, but never quite reach it.
_KEPT_PER_RESIDUAL = 0.1
_LEAST_KEPT = 1e-8
# In kT. A shorter step stretches no link by the 1 kT that marks a tail.
_SHORTEST_TAIL_STEP = 0.5


class StepControl:
    """Decides how far each Newton step is followed, and remembers how the steps before it fared."""

    def __init__(self, program: Program, mu: float, tolerance: float) -> None:
        self.program = program
        self.mu = mu
        self.restarts = 0
        self._least_mu = _least_barrier(program, tolerance)
        self._tails = Tails(program)
        self._reset()

    def _reset(self) -> None:
        self.radius = _FIRST_RADIUS / _FIRST_RADIUS_CUT**self.restarts
        self.idle = 0  #: iterations since the last progress
        self.blocked = False
        self._widest_radius = self.radius
        self._best_measures = [np.inf] * 3
        self._last_direction: Floats | None = None

    @property
    def safe(self) -> bool:
        return self.restarts > 0

    @property
    def stalled(self) -> bool:
        return self.restarts > _MAX_RESTARTS

    @property
    def _pace(self) -> _Pace:
        return _SAFE if self.safe else _FAST

    def centred(self, point: Point) -> Point:
        """The point with multipliers of ``x >= 0`` that lie on the central path."""
        program = self.program
        if not program.vary_x:
            return point
        return replace(point, lam=np.maximum(program.self_counts, self.mu * program.volume) / point.x)

    def advance(self, conditions: Conditions, step: NewtonStep) -> tuple[Point, float]:
        """The next point, and the length of the step to it. A length of 0 is a restart."""
        self._note_progress(conditions, step)
        if self.idle > self._pace.patience:
            return self.restart(conditions), 0.0

        length = 1.0
        if self.program.vary_y:
            length = self._length_in_trust_region(step.change.y)
        self.blocked = length < (_UNBLOCKED_LENGTH if self.blocked else _BLOCKED_LENGTH)
        if self.safe:
            length = min(length, _length_inside_bounds(conditions.point, step.change))
        if _is_interior(conditions):
            length = min(length, _length_near_rows(conditions, step.change))

        moved = self._moved(conditions, step.change, length)
        is_full_fast_step = length == 1.0 and not self.safe and conditions.linearised is None
        if is_full_fast_step and largest(step.change.y) > _SHORTEST_TAIL_STEP:
            moved = replace(moved, y=moved.y + self._tails.extension(conditions.islands, step.change.y))
        if length > self._pace.nearly_full:
            if _is_interior(conditions) and self.mu > _SLOW_BARRIER:
                self._lower_barrier_slowly(step)
            else:
                self._lower_barrier(step.error)
        return moved, length

    def restart(self, conditions: Conditions) -> Point:
        """Go back to the central path at the current ``y``, and take safer steps from there."""
        self.restarts += 1
        self._reset()
        self.mu = _RESTART_BARRIER
        program = self.program
        point = replace(conditions.point, nu=np.zeros(conditions.point.nu.size))
        if program.vary_x:
            point = replace(point, x=conditions.derivatives.expected + program.self_counts + self.mu * program.volume)
        return self.centred(point)

    def _note_progress(self, conditions: Conditions, step: NewtonStep) -> None:
        """No single measure falls all the way, so a fall of any of three counts."""
        measures = (step.error, conditions.residual, float(np.abs(conditions.force).sum()))
        self.idle += 1
        for index, measure in enumerate(measures):
            if measure < _PROGRESS * self._best_measures[index]:
                self._best_measures[index] = measure
                self.idle = 0

    def _length_in_trust_region(self, dy: Floats) -> float:
        """The radius widens while long steps keep their direction, and narrows when they turn back."""
        if dy.max() - dy.min() < 0.5 * self.radius:
            self._last_direction = None
            return 1.0
        direction = self.program.y_graph.differences(dy)
        reach = largest(direction)

        if self._last_direction is not None and reach > 0.5 * self.radius:
            if direction @ self._last_direction < 0:
                self._narrow()
            elif reach > self.radius:
                self._widen()
        self._last_direction = direction
        return min(1.0, self.radius / reach) if reach > 0 else 1.0

    def _narrow(self) -> None:
        narrowest = _NARROWEST_RADIUS / _NARROWEST_RADIUS_CUT**self.restarts
        self.radius = max(_NARROWING * self.radius, narrowest)

    def _widen(self) -> None:
        self.radius *= _WIDENING
        # Far from the optimum, a new record is the only sign of progress.
        if self._widest_radius < self.radius < _WIDEST_RADIUS:
            self._widest_radius = self.radius
            self.idle = 0

    def _moved(self, conditions: Conditions, change: Point, length: float) -> Point:
        """The point after a step, in which each ``x`` and ``lam`` is held back from zero on its own."""
        point = conditions.point
        kept = min(max(_KEPT_PER_RESIDUAL * conditions.residual, _LEAST_KEPT), self._pace.least_kept)
        x = point.x
        if self.program.vary_x:
            x = x * np.maximum(1.0 + length * change.x, kept)
        y = point.y
        if self.program.vary_y:
            y = y + length * change.y
        lam = np.maximum(point.lam + length * change.lam, kept * point.lam)
        nu = point.nu + length * change.nu
        if conditions.linearised is not None:
            constraints = conditions.linearised.constraints
            # A state that has taken nearly all the population no longer feels its bound, and would never come back.
            y = constraints.clipped(y, _OVERRUN)
            if constraints.interior:
                nu = np.where(constraints.equality, nu, np.maximum(nu, kept * point.nu))
        return Point(x, y, lam, nu)

    def _lower_barrier_slowly(self, step: NewtonStep) -> None:
        """Only near the central path, so that the rows find their sides while they are still soft."""
        if np.ptp(step.change.y) < _NEAR_CENTRAL_PATH:
            self.mu *= _SLOW_FALL
            self.idle = 0

    def _lower_barrier(self, error: float) -> None:
        """It falls by a factor at first, and superlinearly later, as in Fiacco and McCormick's rule."""
        mu = self.mu
        if self.safe:
            lower = min(0.1 * mu, mu**1.2)
            if mu > max(_MEANINGFUL_BARRIER, self._least_mu):
                self.idle = 0
        else:
            # A barrier far below the square of the error would let x reach its bound while y is still wrong.
            in_step_with_error = 1e-4 * min(error, 1.0) ** 2
            lower = min(0.03 * mu, max(0.1 * mu**1.5, in_step_with_error))
        self.mu = max(lower, self._least_mu)


def _is_interior(conditions: Conditions) -> bool:
    return conditions.linearised is not None and conditions.linearised.constraints.interior


def _least_barrier(program: Program, tolerance: float) -> float:
    """A trace of barrier lets a drifting island feel a bound before it hits it. That takes both ``x`` and ``y``."""
    if not (program.vary_x and program.vary_y):
        return TINY
    faded = min(max(tolerance, NOISE), FADED_BARRIER)
    return max(float(_BARRIER_TRACE * faded * program.least_count / program.volume.max()), TINY)


def _length_inside_bounds(point: Point, change: Point) -> float:
    """The length at which the first ``x`` or ``lam`` has gone most of the way to zero. Above 1 if none comes near."""
    x_fall = -change.x.min(initial=-0.5)
    lam_fall = -(change.lam / point.lam).min(initial=-0.5)
    return float(_TO_BOUNDARY / max(x_fall, lam_fall))


def _length_near_rows(conditions: Conditions, change: Point) -> float:
    """The length at which the first inequality is overrun as far as it may be. A weak multiplier would not stop it."""
    rows = conditions.linearised
    assert rows is not None
    allowed = np.maximum(-rows.h, 0.0) + _OVERRUN
    used = np.where(rows.constraints.equality, 0.0, rows.change(change.y) / allowed)
    return 1.0 / float(used.max(initial=1.0))
