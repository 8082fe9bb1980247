"""The reversible maximum likelihood estimate on one connected set of states.

It is the program of ``solver/program.py`` with the transition term alone, a node for each state, and ``y = log pi``.

- With a free ``pi``, the optimal ``x`` are the counts' row sums, which leaves a convex problem in ``y``.
- With a given ``pi``, a convex problem in ``x`` is left.
- Under constraints, both vary.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..constraints.continuation import Branch, ConstrainedProblem
from ..constraints.measurements import Tally, times_counted
from ..constraints.ratios import Ratios
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import TINY, Floats, distribution_of
from ..solver.loop import ROUND_OFF, Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from ..solver.report import SolverReport, converged_report

# With x at its optimum from the start, no barrier has to keep it off its bound.
_FREE_BARRIER = 1e-8
# With a given pi, the first fixed-point sweeps gain as much as Newton steps do, for a tenth of their cost.
_FIXED_SWEEPS = 3


@dataclass(frozen=True)
class ReversibleFit:
    probabilities: Probabilities
    stationary: Floats
    report: SolverReport
    solution: Solution | None = None  #: None for a single state
    shift: Floats | None = None  #: how far constraints moved each ``log pi``
    tau: Floats | None = None  #: as in :class:`Ratios`

    @property
    def branch(self) -> Branch | None:
        if self.shift is None or self.solution is None:
            return None
        return Branch(self.shift, self.solution.point.nu, self.tau)


def fit_free(term: TransitionTerm, settings: Settings, guess: Floats | None = None) -> ReversibleFit:
    """For strongly connected counts. ``guess`` is a start for ``log pi``."""
    if term.graph.size == 1:
        return _one_state(term)
    # A linear solver that is asked for by name is one of the paper's, which all vary x.
    program = _program(term, vary_x=settings.options.linear_solver != "auto")
    if guess is None or not np.isfinite(guess).all():
        guess = np.log(term.counts)
    solution = solve(program, Point(term.counts, guess), settings, mu=_FREE_BARRIER)
    probabilities, log_weights = term.free_probabilities(solution.u)
    return ReversibleFit(probabilities, distribution_of(log_weights), solution.report, solution)


def fit_fixed(term: TransitionTerm, stationary: Floats, settings: Settings) -> ReversibleFit:
    """For weakly connected counts and a positive stationary vector of any scale."""
    if term.graph.size == 1:
        return _one_state(term)
    log_pi = np.log(stationary / stationary.max())
    multipliers = term.volume
    for _ in range(_FIXED_SWEEPS):
        multipliers = term.swept(np.log(multipliers) - log_pi)
    start = Point(multipliers, log_pi)
    solution = solve(_program(term, vary_y=False), start, _exact_where_needed(term, settings))
    probabilities = term.fixed_probabilities(solution.u, solution.point.x)
    return ReversibleFit(probabilities, stationary / stationary.sum(), solution.report, solution)


def fit_constrained(
    term: TransitionTerm,
    ratios: Ratios,
    tally: Tally,
    settings: Settings,
    strongly_connected: bool,
    guess: Floats | None = None,
    branch: Branch | None = None,
) -> ReversibleFit:
    """For counts that are strongly connected, or that become so through states of known population.

    ``branch`` is that of a fit of similar counts under the same constraints, and this one stays on it.
    """
    free = None
    start = Point(term.volume, np.log(term.volume))  # without a free optimum
    if strongly_connected:
        free = fit_free(term, settings, guess)
        start = Point(term.counts, np.log(np.maximum(free.stationary, TINY)))
    if free is not None and ratios.hold(start.y):
        return replace(free, report=replace(free.report, log_likelihood_cost=0.0))

    exact = _exact_where_needed(term, settings)
    program = _program(term, definite=False)
    ratios = replace(ratios, tau=times_counted(program, ratios, start.y, tally) if branch is None else branch.tau)
    problem = ConstrainedProblem(program, ratios, settings, exact, is_markov=strongly_connected)
    if branch is None:
        solution = problem.solve(start, is_free_optimum=strongly_connected)
    else:
        solution = problem.solve_on(branch, start)
    point = solution.point
    probabilities = term.fixed_probabilities(solution.u, point.x)
    cost = None if free is None else max(free.probabilities.log_likelihood() - probabilities.log_likelihood(), 0.0)
    undetermined = tuple(np.flatnonzero(solution.islands).tolist())
    return ReversibleFit(
        probabilities=probabilities,
        stationary=distribution_of(point.y),
        report=replace(solution.report, undetermined_states=undetermined, log_likelihood_cost=cost),
        solution=solution,
        shift=point.y - start.y if strongly_connected else None,
        tau=ratios.tau,
    )


def model_at(term: TransitionTerm, fit: ReversibleFit, point: Point) -> tuple[Probabilities, Floats]:
    """The reversible model of other counts at a point near a fit's optimum, and its stationary vector."""
    assert fit.solution is not None
    program = fit.solution.program
    u = program.argument(point.x, point.y)
    is_free = program.definite and program.vary_y
    if not is_free:
        return term.fixed_probabilities(u, point.x), distribution_of(point.y)
    probabilities, log_weights = term.free_probabilities(u)
    return probabilities, distribution_of(log_weights)


def _program(term: TransitionTerm, vary_x: bool = True, vary_y: bool = True, definite: bool = True) -> Program:
    size = term.graph.size
    return Program([term], np.arange(size), np.zeros(size), size, vary_x, vary_y, definite)


def _one_state(term: TransitionTerm) -> ReversibleFit:
    return ReversibleFit(Probabilities.of_one_state(term), np.ones(1), converged_report([], 0.0))


def _exact_where_needed(term: TransitionTerm, settings: Settings) -> Settings:
    """A probability of staying that is exactly 0 needs the rest of its row to full precision."""
    return settings if term.self_counts.all() else replace(settings, maxerr=ROUND_OFF)
