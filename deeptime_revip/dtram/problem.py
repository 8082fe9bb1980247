"""dTRAM: the transition term on all cells, with ``log pi`` of a cell equal to that of its state less its bias."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..constraints.ratios import Ratios
from ..constraints.search import solve_constrained
from ..counting.cells import CellCounts
from ..exceptions import NotSolvedError
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import Floats, Ints, logsumexp, relabel
from ..numerics.threads import serial_blas
from ..solver.linear.krylov import Accuracy, conjugate_gradients
from ..solver.linear.laplacian import LaplacianInverse
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from ..solver.report import SolverReport


@dataclass(frozen=True)
class DTRAMFit:
    energies: Floats  #: of each state, normalised; +inf without transitions
    cells: Ints  #: those with transitions
    multipliers: Floats  #: ``x`` of each of them
    probabilities: Probabilities
    report: SolverReport
    solution: Solution
    shift: Floats | None = None  #: how far constraints moved the ``log pi`` of each state that has transitions


def solve_dtram(
    counts: CellCounts,
    bias: Floats,
    settings: Settings,
    ratios: Callable[[Ints], Ratios] | None = None,
    guess: Floats | None = None,
) -> DTRAMFit:
    """``ratios`` gives the constraints on the states that have transitions. ``guess`` is a start for the energies."""
    cells, term = counts.active_cells, TransitionTerm.from_matrix(counts.active_matrix)
    states, owner = relabel(cells % counts.n_states, counts.n_states)
    offset = bias.ravel()[cells]
    # Each ensemble's constant is free. Without it the differences along edges keep their digits.
    ensemble = cells // counts.n_states
    offset = offset - offset[np.searchsorted(ensemble, ensemble)]
    program = Program([term], owner, offset, states.size)
    known = guess is not None and np.isfinite(guess[states]).all()
    start = Point(term.volume, -guess[states] if guess is not None and known else _start(program, term))
    limits = None if ratios is None else ratios(states)
    solution = free = solve(program, start, settings)
    if limits is not None and not limits.hold(solution.point.y):
        x = np.maximum(solution.point.x, 1e-3 * term.volume)
        solution = solve_constrained(program, Point(x, solution.point.y), limits, settings)

    x, y = solution.point.x, solution.point.y
    energies = np.full(counts.n_states, np.inf)
    energies[states] = logsumexp(y) - y
    report = replace(solution.report, undetermined_states=tuple(states[solution.islands > 0].tolist()))
    probabilities, shift = term.fixed_probabilities(program.argument(x, y), x), y - free.point.y
    return DTRAMFit(energies, cells, x, probabilities, report, solution, None if solution is free else shift)


def fit_at(fit: DTRAMFit, counts: CellCounts, point: Point) -> DTRAMFit:
    """The same for other counts on the same pattern, at a point near the optimum."""
    energies, term = fit.energies.copy(), TransitionTerm.from_matrix(counts.active_matrix)
    energies[np.isfinite(energies)] = logsumexp(point.y) - point.y
    probabilities = term.fixed_probabilities(fit.solution.conditions.program.argument(point.x, point.y), point.x)
    return replace(fit, energies=energies, multipliers=point.x, probabilities=probabilities)


def _start(program: Program, term: TransitionTerm) -> Floats:
    """The ``y`` that best matches each ensemble's histogram, in the norm of the counts' Laplacian."""
    flow = term.both * term.graph.differences(np.log(term.volume) + program.offset)
    b = -program.sum_nodes(term.graph.gather(flow, flow, -1.0))
    graph, weights = program.y_graph, program.sum_edges(term.both)
    excess = np.zeros(graph.size)
    excess[program.anchors] = program.y_volume[program.anchors]
    degree, adjacency = graph.gather(weights, weights), graph.adjacency(weights)
    with serial_blas():
        laplacian = LaplacianInverse(graph, effort=5.0)
        inverse = laplacian.prepare(weights, excess, degree)
        if laplacian.exact:
            return inverse(b)
        try:
            accuracy = Accuracy(floor=1e-3, scale=0.1)
            return conjugate_gradients(lambda v: (degree + excess) * v - adjacency(v), inverse, b, accuracy, 5000)[0]
        except NotSolvedError:
            return inverse(b)
