"""Which method solves the Newton systems of a program."""

import logging
from collections.abc import Iterator

import numpy as np

from ..options import SolverOptions
from ..program import Program
from ..threads import thread_count
from .blocks import BlockInverse
from .bordered import Bordered
from .direct import Direct
from .factor import product_cost
from .groups import Groups
from .krylov import Accuracy, NotSolvedError
from .minres import Minres
from .preconditioners import Assembled, Diagonal, Factorised, Laplacian, Preconditioner
from .reduced import BlockSolver, LaplacianSolver
from .schur import Schur
from .system import LinearStep, Method, NewtonSystem

log = logging.getLogger("deeptime_revip")

_FIRST_LIMIT = 120  # iterations


class LinearSolver:
    """Uses the first of some methods until it fails on a system, and then the next."""

    def __init__(self, methods: Iterator[Method]) -> None:
        self._methods = methods
        self.method = next(methods)

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        while True:
            try:
                return self.method.solve(system, accuracy)
            except (NotSolvedError, np.linalg.LinAlgError) as error:
                successor = next(self._methods, None)
                if successor is None:
                    raise np.linalg.LinAlgError("No method solved the Newton system.") from error
                log.info("%s did not solve a Newton system; going on with %s.", self.method.name, successor.name)
                self.method = successor


def patience(program: Program) -> int:
    """The limit of an iteration that was asked for by name, or that has no alternative."""
    return 300 + min(10 * program.n_y, 50_000)


def methods_for(program: Program, options: SolverOptions, constrained: bool) -> Iterator[Method]:
    """The methods to try, best first. Each is set up only when its turn comes."""
    if constrained:
        yield from _bordered(program, options)
    elif not program.vary_x:
        yield LaplacianSolver(program)
    elif not program.vary_y:
        yield from _x_methods(program, options)
    elif options.linear_solver == "auto":
        yield from _automatic(program, options)
    else:
        if options.linear_solver == "minres":
            yield Minres(program, options.preconditioner == "diagonal", patience(program))
        elif options.linear_solver != "direct":
            blocks = BlockInverse(program, thread_count(options.n_threads))
            yield Schur(options.linear_solver, blocks, preconditioner_for(program, options), patience(program))
        yield Direct(program)


def preconditioner_for(program: Program, options: SolverOptions) -> Preconditioner:
    if options.linear_solver == "schur-direct":
        return Assembled(program, thread_count(options.n_threads))
    if options.preconditioner in ("diagonal", "probing"):
        return Diagonal(program, probing=options.preconditioner == "probing")
    if options.preconditioner == "auto" and program.groups is not None:
        return Groups(program)
    return Laplacian(program)


def _bordered(program: Program, options: SolverOptions) -> Iterator[Method]:
    blocks = BlockInverse(program, thread_count(options.n_threads))
    if options.linear_solver != "direct" and (options.linear_solver != "auto" or program.graph.size > 200):
        name = "schur-direct" if options.linear_solver == "schur-direct" else "schur"
        limit = 200 if options.linear_solver == "auto" else patience(program)
        yield Bordered(name, blocks, preconditioner_for(program, options), limit)
    direct = Direct(program)
    exact = Factorised(direct) if direct.factoriser.feasible else Laplacian(program)
    yield Bordered("direct" if direct.factoriser.feasible else "schur", blocks, exact, patience(program))


def _x_methods(program: Program, options: SolverOptions) -> Iterator[Method]:
    if options.linear_solver == "minres":
        yield BlockSolver("minres", None, patience(program))
    elif (
        options.linear_solver == "auto" and program.graph.size > 100 and program.graph.n_edges > 2 * program.graph.size
    ):
        yield BlockSolver("cg", None, 60)
    blocks = BlockInverse(program, thread_count(options.n_threads))
    if options.linear_solver == "auto" and not blocks.feasible:
        yield BlockSolver("cg", None, patience(program))
    else:
        yield BlockSolver("direct", blocks)


def _automatic(program: Program, options: SolverOptions) -> Iterator[Method]:
    graph, product = program.graph, product_cost(program.graph)
    # Setting up the whole system takes several passes over the edges, so it is only tried on small or thin graphs.
    direct = Direct(program) if graph.n_edges < 2000 + 2 * graph.size else None
    if direct is None or direct.factoriser.cost > 3e-4 + 12 * product:
        blocks = BlockInverse(program, thread_count(options.n_threads))
        if blocks.feasible and (blocks.cost + 8 * blocks.solve_cost < 22 * product or program.groups is not None):
            iterative: Schur | Minres = Schur("schur", blocks, preconditioner_for(program, options), _FIRST_LIMIT)
        else:
            iterative = Minres(program, options.preconditioner == "diagonal", 2 * _FIRST_LIMIT)
        yield iterative
        # The iteration is slow. It goes on only for as long as a factorisation would take.
        direct = direct or Direct(program)
        iterative.limit = int(min(direct.factoriser.cost / product, patience(program)))
        if iterative.limit > 3 * _FIRST_LIMIT:
            yield iterative
    if direct.factoriser.feasible:
        yield direct
