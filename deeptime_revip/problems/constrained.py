"""A fit under constraints: one solve, and a search from further starts unless the multipliers certify it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..numerics.arrays import Floats
from ..solver.constraints import Constraints
from ..solver.linear.laplacian import LaplacianInverse
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from .feasibility import check_feasible
from .populations import Ratios
from .transitions import TransitionTerm

_TILT = 6.0  # kT
_SEARCH_ITERATIONS = 100
_SEARCH_EDGES = 15_000  # in all further starts together, unless one has more


def solve_constrained(program: Program, start: Point, ratios: Ratios, settings: Settings) -> Solution:
    """Maximise the likelihood of a program of one transition term. ``start`` is its optimum without constraints."""
    doubt = check_feasible(ratios)
    constraints = ratios.constraints(program.y_volume, program.unit)
    program = replace(program, links=constraints.links)
    best = solve(program, Point(start.x, constraints.clipped(start.y)), settings, constraints)
    if best.report.converged and (constraints.certifies(best.point.nu) or _leaves_no_freedom(constraints)):
        return best
    if best.report.converged or best.report.iterations < settings.maxiter:
        patient = not best.report.converged or program.graph.n_edges < _SEARCH_EDGES // 10
        limit = _SEARCH_ITERATIONS if patient else best.report.iterations + 10
        search = replace(settings, maxiter=min(settings.maxiter, limit))
        for other in _other_starts(program, start, best.point.y, constraints):
            found = solve(program, other, search, constraints)
            if found.report.converged and (not best.report.converged or _is_better(program, found, best)):
                best = found
                if constraints.certifies(best.point.nu):
                    return best
    if doubt is not None and not best.report.converged:
        raise doubt
    return replace(best, report=replace(best.report, global_optimum=False))


def _leaves_no_freedom(constraints: Constraints) -> bool:
    """Whether the population of every state but one is fixed, which leaves one feasible point."""
    fixed = constraints.equality & (constraints.minus == constraints.gauge) & (constraints.plus < constraints.n_y)
    whole = bool(constraints.sets) and constraints.sets[constraints.gauge - constraints.n_y][0].size == constraints.n_y
    return whole and np.unique(constraints.plus[fixed]).size >= constraints.n_y - 1


def _is_better(program: Program, found: Solution, best: Solution) -> bool:
    (term,) = program.terms
    assert isinstance(term, TransitionTerm)
    new, old = (
        term.fixed_probabilities(program.argument(point.x, point.y), point.x).log_likelihood()
        for point in (found.point, best.point)
    )
    return new > old + 1e-11 * abs(old)


def _other_starts(program: Program, start: Point, found: Floats, constraints: Constraints) -> Iterator[Point]:
    """Starts that favour one region each, since local optima differ in where displaced population goes.

    A region is what rises with a state that is pulled up, against the bulk. Each next state is the one that has
    risen least so far, weighted by population. Large problems get fewer starts.
    """
    graph, volume = program.y_graph, program.y_volume
    weights = program.sum_edges(program.derivatives(start.x, start.y).weights) + 1e-6 * program.unit
    excess = np.zeros(graph.size)
    excess[program.anchors] = volume[program.anchors]
    inverse = LaplacianInverse(graph).prepare(weights, excess, graph.gather(weights, weights))
    shift = found - start.y
    unexplored = start.y - start.y.max() - _TILT * (shift - shift.min()) / max(np.ptp(shift), 1e-9)
    for _ in range(min(graph.size, int(np.clip(_SEARCH_EDGES // (program.graph.n_edges + 1), 1, 12)))):
        state = int(np.argmax(unexplored))
        pull = -volume / volume.sum()
        pull[state] += 1.0
        rise = inverse(pull)
        rise = (rise - rise.min()) / max(np.ptp(rise), 1e-300)
        unexplored -= 2.0 * _TILT * rise
        unexplored[state] = -np.inf
        yield Point(start.x, constraints.clipped(start.y + (_TILT + start.y.max() - start.y[state]) * rise))
