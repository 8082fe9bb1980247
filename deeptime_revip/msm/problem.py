"""The reversible maximum likelihood estimate on one connected set of states."""

from dataclasses import dataclass, replace

import numpy as np

from ..constraints.ratios import Ratios
from ..constraints.search import solve_constrained
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import Floats, distribution_of
from ..solver.loop import ROUND_OFF, Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from ..solver.report import SolverReport, Status


@dataclass(frozen=True)
class ReversibleFit:
    probabilities: Probabilities
    stationary: Floats
    report: SolverReport
    solution: Solution | None = None  #: None for a single state
    shift: Floats | None = None  #: how far constraints moved each ``log pi``


def _program(term: TransitionTerm, vary_x: bool = True, vary_y: bool = True, definite: bool = True) -> Program:
    size = term.graph.size
    return Program([term], np.arange(size), np.zeros(size), size, vary_x, vary_y, definite)


def _one_state(term: TransitionTerm) -> ReversibleFit:
    report = SolverReport(True, Status.CONVERGED, 0, 0.0, 0.0, (), "none", global_optimum=True)
    return ReversibleFit(Probabilities(term, term.forward, term.backward, np.ones(1)), np.ones(1), report)


def _to_round_off(term: TransitionTerm, settings: Settings) -> Settings:
    """A probability of staying that is exactly 0 needs the rest of its row to full precision."""
    return settings if term.self_counts.all() else replace(settings, maxerr=ROUND_OFF)


def fit_free(term: TransitionTerm, settings: Settings, guess: Floats | None = None) -> ReversibleFit:
    """For strongly connected counts. ``guess`` is a start for ``log pi``."""
    if term.graph.size == 1:
        return _one_state(term)
    # At the optimum x equals the row sums, which leaves a convex problem in y. Only the paper's methods vary x.
    program = _program(term, vary_x=settings.options.linear_solver != "auto")
    start = guess if guess is not None and np.isfinite(guess).all() else np.log(term.counts)
    solution = solve(program, Point(term.counts, start), settings, mu=1e-8)
    probabilities, log_weights = term.free_probabilities(program.argument(solution.point.x, solution.point.y))
    return ReversibleFit(probabilities, distribution_of(log_weights), solution.report, solution)


def fit_fixed(term: TransitionTerm, stationary: Floats, settings: Settings) -> ReversibleFit:
    """For weakly connected counts and a positive stationary vector of any scale."""
    if term.graph.size == 1:
        return _one_state(term)
    program = _program(term, vary_y=False)
    solution = solve(program, Point(term.volume, np.log(stationary / stationary.max())), _to_round_off(term, settings))
    x, y = solution.point.x, solution.point.y
    return ReversibleFit(
        term.fixed_probabilities(program.argument(x, y), x), stationary / stationary.sum(), solution.report, solution
    )


def fit_constrained(
    term: TransitionTerm, ratios: Ratios, settings: Settings, strongly_connected: bool, guess: Floats | None = None
) -> ReversibleFit:
    """For counts that are strongly connected, or that become so through states of known population."""
    start = Point(term.volume, np.log(term.volume))
    if strongly_connected:
        free = fit_free(term, settings, guess)
        start = Point(term.counts, np.log(np.maximum(free.stationary, 1e-300)))
        if ratios.hold(start.y):
            return free
    program = _program(term, definite=False)
    solution = solve_constrained(program, start, ratios, _to_round_off(term, settings))
    x, y = solution.point.x, solution.point.y
    report = replace(solution.report, undetermined_states=tuple(np.flatnonzero(solution.islands).tolist()))
    probabilities, shift = term.fixed_probabilities(program.argument(x, y), x), y - start.y
    return ReversibleFit(probabilities, distribution_of(y), report, solution, shift if strongly_connected else None)


def model_at(term: TransitionTerm, fit: ReversibleFit, point: Point) -> tuple[Probabilities, Floats]:
    """The reversible model of other counts at a point near a fit's optimum, and its stationary vector."""
    assert fit.solution is not None
    program = fit.solution.conditions.program
    u = program.argument(point.x, point.y)
    if program.definite and program.vary_y:
        probabilities, log_weights = term.free_probabilities(u)
        return probabilities, distribution_of(log_weights)
    return term.fixed_probabilities(u, point.x), distribution_of(point.y)
