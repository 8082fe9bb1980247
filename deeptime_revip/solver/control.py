"""Step control: the barrier parameter, the step length, the safeguard and the detection of a stall.

*Fast* steps are full Newton steps in which each variable that would reach its bound is held back on its own.
If they stop making progress, the iteration restarts from the central path with *safe* steps. These shorten the whole
step to stay inside the bounds, and lower the barrier only after a full step. Both kinds cap the change of ``y``
across any edge, which is a trust region in the maximum norm.
"""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Floats, largest
from .newton import NOISE, Conditions, NewtonStep
from .point import Point
from .program import Program
from .tails import Tails

_MU_FLOOR = 1e-300
_SAFE_MU = 1e-2
_FIRST_CAP, _WIDEST_CAP = 3.0, 1e4  # kT
_FAST_PATIENCE, _SAFE_PATIENCE = 12, 60  # iterations without progress
_MAX_RESTARTS = 3


class StepControl:
    def __init__(self, program: Program, mu: float, tolerance: float) -> None:
        self.program, self.mu = program, mu
        # A trace of barrier lets a drifting island feel a bound before it hits it. Without y there are no islands.
        trace = 1e-5 * min(max(tolerance, NOISE), 1e-8) * program.least_count / program.volume.max()
        self._floor = max(trace, _MU_FLOOR) if program.vary_y else _MU_FLOOR
        self.restarts = 0
        self._tails = Tails(program)
        self._reset()

    def _reset(self) -> None:
        self.cap = _FIRST_CAP / 3.0**self.restarts
        self.idle, self.blocked, self._widest = 0, False, self.cap
        self._best = np.full(3, np.inf)
        self._direction: Floats | None = None

    @property
    def safe(self) -> bool:
        return self.restarts > 0

    @property
    def stalled(self) -> bool:
        return self.restarts > _MAX_RESTARTS

    def centred(self, point: Point) -> Point:
        """The point with multipliers of ``x >= 0`` that lie on the central path."""
        if not self.program.vary_x:
            return point
        return replace(point, lam=np.maximum(self.program.self_counts, self.mu * self.program.volume) / point.x)

    def advance(self, conditions: Conditions, step: NewtonStep) -> tuple[Point, float]:
        """The next point, and the length of the step to it."""
        measures = np.array([step.error, conditions.residual, np.abs(conditions.force).sum()])
        improved = measures < 0.7 * self._best
        self._best[improved] = measures[improved]
        self.idle = 0 if improved.any() else self.idle + 1
        if self.idle > (_SAFE_PATIENCE if self.safe else _FAST_PATIENCE):
            return self.restart(conditions), 0.0

        point, change = conditions.point, step.change
        length = self._capped_length(conditions, change.y) if self.program.vary_y else 1.0
        self.blocked = length < (0.9 if self.blocked else 0.02)
        if self.safe:
            length = min(length, 0.95 / max(-change.x.min(initial=-0.5), -(change.lam / point.lam).min(initial=-0.5)))
        keep = min(max(0.1 * conditions.residual, 1e-8), 0.01 if self.safe else 0.1)
        y = point.y + length * change.y if self.program.vary_y else point.y
        if length == 1.0 and not self.safe and conditions.limits is None and largest(change.y) > 0.5:
            y = y + self._tails.extension(conditions.islands, change.y)
        moved = Point(
            point.x * np.maximum(1.0 + length * change.x, keep) if self.program.vary_x else point.x,
            y,
            np.maximum(point.lam + length * change.lam, keep * point.lam),
            point.nu + length * change.nu,
        )
        if length > (0.9 if self.safe else 0.7):
            self._lower_barrier(step.error)
        return moved, length

    def _lower_barrier(self, error: float) -> None:
        mu = self.mu
        lower = min(0.1 * mu, mu**1.2) if self.safe else min(0.03 * mu, max(0.1 * mu**1.5, 1e-4 * min(error, 1.0) ** 2))
        if self.safe and mu > max(1e-14, self._floor):
            self.idle = 0
        self.mu = max(lower, self._floor)

    def _capped_length(self, conditions: Conditions, dy: Floats) -> float:
        """The cap widens while long steps keep their direction, and narrows when they turn back."""
        if dy.max() - dy.min() < 0.5 * self.cap:
            self._direction = None
            return 1.0
        across = self.program.y_graph.differences(dy)
        # Constraints join states that no edge does.
        reach = float(np.ptp(dy)) if self.safe and conditions.limits is not None else largest(across)
        if self._direction is not None and reach > 0.5 * self.cap:
            if across @ self._direction < 0:
                self.cap = max(0.5 * self.cap, 0.5 / 4.0**self.restarts)
            elif reach > self.cap:
                self.cap *= 1.5
                if self._widest < self.cap < _WIDEST_CAP:  # far from the optimum, this is the only sign of progress
                    self.idle, self._widest = 0, self.cap
        self._direction = across
        return min(1.0, self.cap / reach) if reach > 0 else 1.0

    def restart(self, conditions: Conditions) -> Point:
        """Go back to the central path at the current ``y``, and take safer steps from there."""
        self.restarts += 1
        self._reset()
        self.mu = _SAFE_MU
        point, program = conditions.point, self.program
        if program.vary_x:
            point = replace(point, x=conditions.derivatives.share + program.self_counts + self.mu * program.volume)
        return self.centred(replace(point, nu=np.zeros(point.nu.size)))
