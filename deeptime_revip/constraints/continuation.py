"""A fit under constraints: the optimum that is connected to the free fit.

A constraint that pushes a set's population up makes the problem non-concave. The most likely model then often hides the
added population in one rarely visited state, which nobody means. So the constraints move from the free fit's values to
those asked for, in strides so short that the optimum cannot jump to another on the way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..exceptions import TooFarError
from ..numerics.arrays import Floats
from ..numerics.caching import cached_property
from ..solver.loop import COLD_BARRIER, Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from .feasibility import check_feasible
from .path import END, START, Path
from .ratios import Ratios
from .reduced import solve_reduced
from .search import best_of_distant_starts, is_certified, more_likely

# All in kT. A stride moves the bounds so far, at first and at least.
_FIRST_STRIDE = 1.5
_SHORTEST_STRIDE = 0.1
_STRIDE_FACTOR = 3.0
# The optimum may have jumped if y moves by this much more than was expected. Below the second, the stride grows.
_JUMP = 0.75
_SMOOTH = 0.1
# With bounds on every state that are at most this wide, no state has room to take up the population of others.
_NARROW_BOUNDS = 2.0
# If the free fit misses those by more than this, the fast steps would flip from bound to bound.
_NEAR_BOUNDS = 1.0
# If it misses more than so many bounds, and every state has one from above, the states fill up one after another. Each
# ends a branch, so there is none to follow.
_MANY_BOUNDS = 10

# After so many strides the rest of the way is taken at once.
_MOST_STRIDES = 100
# A solve on the way needs only this accuracy. One that takes more iterations than the second started too far away.
_ROUGH = 1e-3
_STRIDE_ITERATIONS = 25
# The constraints are to hold to 1e-9, so a looser maxerr counts as this.
_LOOSEST = 1e-8
# The first barrier of a solve that starts near its optimum, and of one that stays inside all bounds.
_WARM_BARRIER = 1e-5
_INTERIOR_BARRIER = 0.1
# A solve starts with each x at this fraction of its counts or more, well inside its bound.
_LEAST_START_X = 1e-3


class Branch(NamedTuple):
    """What constraints have done to a fit."""

    shift: Floats  #: of ``y``
    nu: Floats
    tau: Floats | None = None  #: as in :class:`Ratios`


class ConstrainedProblem:
    """A program of one transition term under some constraints.

    ``settings`` are the user's, and ``exact`` those for the interior-point loop, if that must go further. If the
    program ``is_markov``, it is an MSM on strongly connected counts.
    """

    def __init__(
        self,
        program: Program,
        ratios: Ratios,
        settings: Settings,
        exact: Settings | None = None,
        is_markov: bool = False,
    ) -> None:
        self.ratios = ratios
        self.settings = settings
        self.exact = exact or settings
        self.is_markov = is_markov
        self.constraints = ratios.constraints(program.y_volume, program.unit)
        self.program = replace(program, links=self.constraints.links)

    @cached_property
    def _infeasibility(self) -> ValueError | None:
        """The error for constraints that probably contradict each other. If that is certain, asking raises it."""
        return check_feasible(self.ratios)

    def _check_feasible(self) -> None:
        """Before any long solve. The check costs more than a short one, which shows the same by converging."""
        _ = self._infeasibility

    def solve(self, start: Point, is_free_optimum: bool = True) -> Solution:
        """The optimum that is connected to the free one, or under ``search`` the most likely that is found."""
        best = self._connected(start) if is_free_optimum else self._at_once(start)
        if not best.report.converged:
            self._check_feasible()
        is_unique = is_certified(best, self.constraints) or self.constraints.leaves_no_freedom()
        ran_out_of_iterations = not best.report.converged and best.report.iterations >= self.settings.maxiter
        wants_search = self.settings.options.search and not is_unique
        if (wants_search or not best.report.converged) and not ran_out_of_iterations:
            found = best_of_distant_starts(self.program, self.constraints, self.exact, self._inside(start))
            best = more_likely(self.program, best, found)
        if not best.report.converged and self._infeasibility is not None:
            raise self._infeasibility
        return self._judged(best)

    def solve_on(self, branch: Branch, free: Point) -> Solution:
        """The optimum on the branch that a fit of similar counts is on.

        The start is this free fit, shifted as that one was. The other optimum itself would not do: a state with far
        fewer counts here would start with far too much population, and might keep it.
        """
        if not self._has_branches(Path(self.ratios, free.y)):
            return self._judged(self._connected(free))
        start = Point(free.x, free.y + branch.shift, nu=branch.nu)
        return self._judged(self._follow(Path(self.ratios, start.y), start))

    @cached_property
    def _is_narrow(self) -> bool:
        """Then the optimum is unique, and the way to it does not matter."""
        return self.constraints.widest_bounds() <= _NARROW_BOUNDS

    def _has_branches(self, path: Path) -> bool:
        return not (self._is_narrow or (path.n_moving > _MANY_BOUNDS and self.constraints.caps_every_state()))

    def _judged(self, solution: Solution) -> Solution:
        is_only_point = solution.report.converged and self.constraints.leaves_no_freedom()
        is_global = is_only_point or is_certified(solution, self.constraints)
        return replace(solution, report=replace(solution.report, global_optimum=is_global))

    def _at_once(self, start: Point) -> Solution:
        self._check_feasible()
        return self._with_all_safeguards(start, self.ratios)

    def _connected(self, free: Point) -> Solution:
        path = Path(self.ratios, free.y)
        distance = path.distance(START, END)
        if not self._has_branches(path):
            self._check_feasible()
            interior_first = self._is_narrow and distance > _NEAR_BOUNDS
            return self._with_all_safeguards(free, self.ratios, interior_first)
        if distance > _FIRST_STRIDE and self.constraints.seems_concave(free.y):
            found = self._at_once(free)
            if is_certified(found, self.constraints):
                return found
        return self._follow(path, free)

    def _follow(self, path: Path, point: Point) -> Solution:
        position = START
        stride = _FIRST_STRIDE
        for attempt in range(_MOST_STRIDES):
            target = path.ahead(position, stride)
            distance = path.distance(position, target)
            shorter = max(min(stride, distance) / _STRIDE_FACTOR, _SHORTEST_STRIDE)
            can_shorten = shorter < min(stride, distance)
            ratios = path.at(target)
            try:
                found = self._by_shortcut(point, ratios, is_last=target == END)
            except TooFarError:
                if can_shorten:  # the loop would take many steps, only to find a distant optimum
                    stride = shorter
                    continue
                found = None
            if found is None:
                if attempt > 0:  # most requests end with the first stride, and need no check
                    self._check_feasible()
                found = self._by_loop(point, ratios, is_last=target == END)
            if not found.report.converged and found.report.iterations >= self.settings.maxiter:
                break

            surprise = _surprise(found, point, distance) if found.report.converged else np.inf
            is_smooth = surprise <= _JUMP
            if not is_smooth and can_shorten:
                stride = shorter
                continue
            # Otherwise the branch ends here, and the fit climbs to the next optimum, as it would after any stride.
            if not found.report.converged:
                found = self._with_all_safeguards(point, ratios)
            if target == END:
                return found
            if not found.report.converged:
                break
            if surprise < _SMOOTH or not is_smooth:
                stride *= _STRIDE_FACTOR
            point = found.point
            position = target
        return self._at_once(point)

    def _by_shortcut(self, start: Point, ratios: Ratios, is_last: bool) -> Solution | None:
        """One stride. See :func:`solve_reduced`."""
        if not self.is_markov:
            return None
        maxerr = min(self.settings.maxerr, _LOOSEST) if is_last else _ROUGH
        return solve_reduced(self.program, start, ratios, replace(self.settings, maxerr=maxerr))

    def _by_loop(self, start: Point, ratios: Ratios, is_last: bool) -> Solution:
        """One stride, by a solve that gives up early."""
        settings = replace(self.exact, maxiter=min(self.exact.maxiter, _STRIDE_ITERATIONS))
        if not is_last:
            settings = replace(settings, maxerr=_ROUGH)
        constraints = ratios.constraints(self.program.y_volume, self.program.unit)
        start = replace(self._inside(start), y=constraints.clipped(start.y))
        return solve(self.program, start, settings, constraints, _WARM_BARRIER)

    def _with_all_safeguards(self, start: Point, ratios: Ratios, interior_first: bool = False) -> Solution:
        """By the fast steps, which may overrun a bound, and by those that keep every multiplier positive."""
        constraints = ratios.constraints(self.program.y_volume, self.program.unit)
        start = Point(self._inside(start).x, constraints.clipped(start.y))
        for is_interior in (interior_first, not interior_first):
            barrier = _INTERIOR_BARRIER if is_interior else COLD_BARRIER
            found = solve(self.program, start, self.exact, replace(constraints, interior=is_interior), barrier)
            if found.report.converged or found.report.iterations >= self.exact.maxiter:
                break
        return found

    def _inside(self, point: Point) -> Point:
        return Point(np.maximum(point.x, _LEAST_START_X * self.program.volume), point.y, nu=point.nu)


def _surprise(found: Solution, before: Point, distance: float) -> float:
    """In kT: how far ``y`` has gone beyond the bounds' own distance, or beyond the first step, which is the tangent."""
    # What the data leave open may drift.
    change = (found.point.y - before.y)[found.islands == 0]
    after_tangent = sum(iteration.error for iteration in found.report.history[1:])
    return min(float(np.ptp(change)) - distance, after_tangent)
