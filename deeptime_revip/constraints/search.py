"""The search for the most likely model under constraints, for ``SolverOptions(search=True)`` and for a fit that stalls.

Local optima differ in where the population goes that a constraint adds to a set. So the distant starts put it into one
state each, or into one region each.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ..likelihood.transitions import TransitionTerm
from ..linalg.laplacian import LaplacianInverse
from ..numerics.arrays import HUGE, MAX_EXPONENT, TINY, Floats, Mask, logsumexp
from ..solver.constraints import Constraints, Linearised
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program

# The further starts have about so many edges together, so large problems get fewer of them...
_SEARCH_EDGES = 15_000
# ...within these limits, for starts in single states and in regions.
_SINGLE_STATE_STARTS = (3, 8)
_REGION_STARTS = (1, 12)
# A further start may take so many iterations. On a large problem that has an answer, only so many more than that took.
_SEARCH_ITERATIONS = 100
_EXTRA_ITERATIONS = 20
_LARGE_PROBLEM = _SEARCH_EDGES // 10
# An answer is better only if it gains this much log-likelihood for each count. Less is rounding.
_LEAST_GAIN = 1e-11

# Single states are tried in the sets that are pushed up the hardest, up to so many.
_MOST_SETS = 4
# The state takes at least this fraction of its set's weight in addition.
_LEAST_ADDED = 0.1
# A state is not tried if its estimated loss of likelihood is so many times that of the best answer so far. The
# estimate is never that far off.
_MAX_LOSS_RATIO = 3.0
# In kT. A start is new only if its state lies this much higher than in the best answer so far.
_LEAST_RISE = 1.0
# The barrier at which a start's multipliers are judged: so small that it changes none.
_NO_BARRIER = 1e-12

# In kT: how far a region is raised above the most populated state.
_TILT = 6.0
# In observations: the least curvature of a link when a region is pulled up.
_LEAST_CURVATURE = 1e-6
# A shift of y that spreads by less than this has no shape.
_NO_SPREAD = 1e-9


def is_certified(solution: Solution, constraints: Constraints) -> bool:
    return solution.report.converged and constraints.certifies(solution.point.nu)


def log_likelihood(program: Program, point: Point) -> float:
    return transitions_of(program).fixed_probabilities(program.argument(point.x, point.y), point.x).log_likelihood()


def more_likely(program: Program, best: Solution, found: Solution) -> Solution:
    """``best``, unless the other has converged and is clearly better."""
    gain = log_likelihood(program, found.point) - log_likelihood(program, best.point)
    is_better = not best.report.converged or gain > _LEAST_GAIN * program.volume.sum()
    return found if found.report.converged and is_better else best


def best_of_distant_starts(program: Program, constraints: Constraints, settings: Settings, free: Point) -> Solution:
    """For a program of one transition term, whose optimum without constraints is ``free``."""
    best = solve(program, Point(free.x, constraints.clipped(free.y)), settings, constraints)
    limit = _SEARCH_ITERATIONS
    if best.report.converged and program.graph.n_edges >= _LARGE_PROBLEM:
        limit = best.report.iterations + _EXTRA_ITERATIONS
    settings = replace(settings, maxiter=min(settings.maxiter, limit))

    single_states = _single_state_starts(program, free, best, on_best=False)
    regions = _region_starts(program, free, best.point.y)
    best = _best_of(program, constraints, settings, best, chain(single_states, regions))
    # Each constraint may want a state of its own, so further states are raised on top of the best answer.
    before = None
    while constraints.bound.size > 1 and best is not before:
        before = best
        best = _best_of(program, constraints, settings, best, _single_state_starts(program, free, best, on_best=True))
    return best


def _best_of(
    program: Program, constraints: Constraints, settings: Settings, best: Solution, starts: Iterable[Point]
) -> Solution:
    for start in starts:
        if is_certified(best, constraints):
            break
        found = solve(program, replace(start, y=constraints.clipped(start.y)), settings, constraints)
        best = more_likely(program, best, found)
    return best


def transitions_of(program: Program) -> TransitionTerm:
    (term,) = program.terms
    assert isinstance(term, TransitionTerm)
    return term


def _n_starts(program: Program, limits: tuple[int, int]) -> int:
    return int(np.clip(_SEARCH_EDGES // (program.graph.n_edges + 1), *limits))


def _single_state_starts(program: Program, free: Point, best: Solution, on_best: bool) -> list[Point]:
    """Starts in which one state takes all the population that the constraints ask to be added, cheapest first.

    The other states are as in the free optimum, or with ``on_best`` as in the best answer so far.
    """
    linearised = best.conditions.linearised
    assert linearised is not None
    pushed_up = linearised.force(linearised.nu) < 0
    if pushed_up.all() or not pushed_up.any():
        return []
    # The answer and the free optimum differ by a constant too, which the states that are not pushed up show.
    offset = float(logsumexp(best.point.y[~pushed_up]) - logsumexp(free.y[~pushed_up]))
    rises, losses = _rises_and_losses(program, linearised, pushed_up, free.y, best.point.y - free.y, offset)

    best_loss = np.inf
    if best.report.converged:
        best_loss = abs(log_likelihood(program, free) - log_likelihood(program, best.point))
    candidates = np.argsort(losses, kind="stable")[: _n_starts(program, _SINGLE_STATE_STARTS)]
    candidates = candidates[losses[candidates] < min(_MAX_LOSS_RATIO * best_loss, HUGE)]

    starts = []
    for state in candidates:
        y = best.point.y - offset if on_best else free.y.copy()
        y[state] = free.y[state] + rises[state]
        start = Point(free.x, linearised.constraints.clipped(y), nu=linearised.nu)
        moved = start.y - best.point.y
        # Otherwise the state's own bound forbids the rise, or the answer has it there already.
        if moved[state] - np.median(moved) > _LEAST_RISE:
            starts.append(_scale_multipliers(program, linearised.constraints, start, state))
    return starts


def _rises_and_losses(
    program: Program, linearised: Linearised, pushed_up: Mask, free_y: Floats, shift: Floats, offset: float
) -> tuple[Floats, Floats]:
    """For each state: by how many kT it must rise to take all that its set gained, and the likelihood that this costs.

    Raising a state by ``t`` kT slows its exits by as much, and costs ``t - 1 + exp(-t)`` for each count that leaves it.
    """
    term = transitions_of(program)
    leaving = program.sum_nodes(term.counts - term.self_counts)
    rises = np.zeros(free_y.size)
    losses = np.full(free_y.size, np.inf)
    for index in np.argsort(linearised.set_forces)[:_MOST_SETS]:
        members, set_shift = linearised.constraints.sets[index]
        log_weights = (free_y[members] + set_shift)[pushed_up[members]]
        members = members[pushed_up[members]]
        if not (linearised.set_forces[index] < 0 and members.size):
            continue
        log_total = logsumexp(log_weights)
        log_growth = float(logsumexp(log_weights + shift[members]) - log_total - offset)
        added_fraction = max(np.expm1(min(log_growth, MAX_EXPONENT)), _LEAST_ADDED)
        rise = np.logaddexp(0.0, log_total + np.log(added_fraction) - log_weights)
        loss = leaving[members] * (rise + np.expm1(-rise))
        cheaper = loss < losses[members]
        rises[members[cheaper]] = rise[cheaper]
        losses[members[cheaper]] = loss[cheaper]
    return rises, losses


def _scale_multipliers(program: Program, constraints: Constraints, point: Point, state: int) -> Point:
    """Make them bear the likelihood's pull on a raised state. Without any, the first step would let it fall."""
    pull = program.sum_nodes(program.derivatives(point.x, point.y).net)[state]
    force = Linearised(constraints, point, _NO_BARRIER).force(point.nu)[state]
    factor = pull / force if pull * force > 0 else 0.0
    return replace(point, nu=point.nu * factor)


def _region_starts(program: Program, free: Point, found: Floats) -> Iterator[Point]:
    """Starts that favour one region each.

    A region is what rises with a state that is pulled up, against the bulk. Each next state is the one that has
    risen least so far, in the answer ``found`` and in the earlier starts, weighted by population.
    """
    graph = program.y_graph
    volume = program.y_volume
    weights = program.sum_edges(program.derivatives(free.x, free.y).weights) + _LEAST_CURVATURE * program.unit
    inverse = LaplacianInverse(graph).prepare(weights, program.anchor_excess)

    shift = found - free.y
    priority = free.y - free.y.max() - _TILT * (shift - shift.min()) / max(np.ptp(shift), _NO_SPREAD)
    for _ in range(min(graph.size, _n_starts(program, _REGION_STARTS))):
        state = int(np.argmax(priority))
        pull = -volume / volume.sum()
        pull[state] += 1.0
        rise = inverse(pull)
        region = (rise - rise.min()) / max(np.ptp(rise), TINY)  # from 0 far away to 1 at the state
        priority -= 2.0 * _TILT * region
        priority[state] = -np.inf
        yield Point(free.x, free.y + (_TILT + free.y.max() - free.y[state]) * region)
