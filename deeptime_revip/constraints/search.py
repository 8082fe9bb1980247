"""A fit under constraints: one solve, and a search from further starts unless the multipliers certify it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, logsumexp
from ..solver.constraints import Constraints, Linearised
from ..solver.linear.laplacian import LaplacianInverse
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from .feasibility import check_feasible
from .ratios import Ratios

_TILT = 6.0  # kT
_MOST_SETS = 4
_HOPELESS = 3.0  # times the likelihood that the best answer so far has lost; the estimate is never that far off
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
        limit = _SEARCH_ITERATIONS if patient else best.report.iterations + 20
        search = partial(_best_of, program, constraints, replace(settings, maxiter=min(settings.maxiter, limit)))
        best = search(best, chain(_poured(program, start, best, on_best=False), _regions(program, start, best.point.y)))
        before = None
        while constraints.bound.size > 1 and best is not before:  # each constraint may want a state of its own
            before, best = best, search(best, _poured(program, start, best, on_best=True))
    if doubt is not None and not best.report.converged:
        raise doubt
    certified = best.report.converged and constraints.certifies(best.point.nu)
    return replace(best, report=replace(best.report, global_optimum=certified))


def _best_of(
    program: Program, constraints: Constraints, settings: Settings, best: Solution, starts: Iterable[Point]
) -> Solution:
    for start in starts:
        if best.report.converged and constraints.certifies(best.point.nu):
            break
        found = solve(program, replace(start, y=constraints.clipped(start.y)), settings, constraints)
        gain = _log_likelihood(program, found.point) - _log_likelihood(program, best.point)
        if found.report.converged and (not best.report.converged or gain > 1e-11 * program.volume.sum()):
            best = found
    return best


def _leaves_no_freedom(constraints: Constraints) -> bool:
    """Whether the population of every state but one is fixed, which leaves one feasible point."""
    fixed = constraints.equality & (constraints.minus == constraints.gauge) & (constraints.plus < constraints.n_y)
    whole = bool(constraints.sets) and constraints.sets[constraints.gauge - constraints.n_y][0].size == constraints.n_y
    return whole and np.unique(constraints.plus[fixed]).size >= constraints.n_y - 1


def _transitions(program: Program) -> TransitionTerm:
    (term,) = program.terms
    assert isinstance(term, TransitionTerm)
    return term


def _log_likelihood(program: Program, point: Point) -> float:
    return _transitions(program).fixed_probabilities(program.argument(point.x, point.y), point.x).log_likelihood()


def _poured(program: Program, free: Point, best: Solution, on_best: bool) -> list[Point]:
    """Starts in which one state takes all the population that the constraints ask to be added, cheapest first.

    Raising a state by ``t`` kT slows its exits by as much, and costs about ``t`` for each count that leaves it.
    The other states are as in the free optimum, or with ``on_best`` as in the best answer so far.
    """
    limits, term = best.conditions.linearised, _transitions(program)
    assert limits is not None
    wanted, shift = limits.force(limits.nu) < 0, best.point.y - free.y
    if wanted.all() or not wanted.any():
        return []
    leaving, costs, rises = (
        program.sum_nodes(term.counts - term.self_counts),
        np.full(wanted.size, np.inf),
        np.zeros(wanted.size),
    )
    others = logsumexp(best.point.y[~wanted]) - logsumexp(free.y[~wanted])
    for index in np.argsort(limits.set_forces)[:_MOST_SETS]:
        members, bias = limits.constraints.sets[index]
        members, logs = members[wanted[members]], (free.y[members] + bias)[wanted[members]]
        if limits.set_forces[index] < 0 and members.size:
            added = np.log(max(np.expm1(min(logsumexp(logs + shift[members]) - logsumexp(logs) - others, 700.0)), 0.1))
            rise = np.logaddexp(0.0, logsumexp(logs) + added - logs)
            cost = np.minimum(leaving[members] * (rise + np.expm1(-rise)), costs[members])
            rises[members], costs[members] = np.where(cost < costs[members], rise, rises[members]), cost
    loss = _log_likelihood(program, free) - _log_likelihood(program, best.point) if best.report.converged else np.inf
    states = np.argsort(costs, kind="stable")[: int(np.clip(_SEARCH_EDGES // (program.graph.n_edges + 1), 3, 8))]
    level = best.point.y - others if on_best else free.y
    states = states[costs[states] < min(_HOPELESS * abs(loss), 1e300)]
    starts = []
    for state in states:
        y = np.where(np.arange(level.size) == state, free.y + rises, level)
        point = Point(free.x, limits.constraints.clipped(y), nu=limits.nu)
        moved = point.y - best.point.y
        if moved[state] - np.median(moved) > 1.0:  # or else its own bound forbids it, or the answer has it there
            starts.append(_held_up(program, limits.constraints, point, state))
    return starts


def _held_up(program: Program, constraints: Constraints, point: Point, state: int) -> Point:
    """With multipliers scaled to bear the pull on a raised state. Without any, the first step would let it fall."""
    pull = program.sum_nodes(program.derivatives(point.x, point.y).net)[state]
    force = Linearised(constraints, point, 1e-12).force(point.nu)[state]
    return replace(point, nu=point.nu * (pull / force if pull * force > 0 else 0.0))


def _regions(program: Program, start: Point, found: Floats) -> Iterator[Point]:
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
        yield Point(start.x, start.y + (_TILT + start.y.max() - start.y[state]) * rise)
