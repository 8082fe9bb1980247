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
from .minres import Minres, PatchedMinres
from .preconditioners import Assembled, Diagonal, Factorised, Laplacian, Preconditioner
from .reduced import BlockSolver, LaplacianSolver
from .schur import Schur
from .system import LinearStep, Method, NewtonSystem

log = logging.getLogger("deeptime_revip")

_SHORT_LIMIT, _FIRST_LIMIT = 60, 120  # iterations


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
                if not self.escalate():
                    raise np.linalg.LinAlgError("No method solved the Newton system.") from error

    def escalate(self) -> bool:
        """Go on with the next method, if there is one."""
        successor = next(self._methods, None)
        if successor is not None:
            log.info("%s did not solve the Newton systems; going on with %s.", self.method.name, successor.name)
            self.method = successor
        return successor is not None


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
        direct = Direct(program)
        if direct.factoriser.feasible or options.linear_solver == "direct":
            yield direct


def preconditioner_for(program: Program, options: SolverOptions) -> Preconditioner:
    if options.linear_solver == "schur-direct":
        return Assembled(program, thread_count(options.n_threads))
    if options.preconditioner in ("diagonal", "probing"):
        return Diagonal(program, probing=options.preconditioner == "probing")
    if options.preconditioner == "auto" and program.groups is not None:
        return Groups(program)
    return Laplacian(program)


def _cheap_direct(program: Program, products: int) -> Direct | None:
    """Setting up the whole system takes several passes over the edges, so it is only tried on small or thin graphs."""
    graph = program.graph
    direct = Direct(program) if graph.n_edges < 2000 + 2 * graph.size else None
    return direct if direct is not None and direct.factoriser.cost < 3e-4 + products * product_cost(graph) else None


def _cheap_blocks(program: Program, blocks: BlockInverse) -> bool:
    return blocks.feasible and blocks.cost + 8 * blocks.solve_cost < 22 * product_cost(program.graph)


def _bordered(program: Program, options: SolverOptions) -> Iterator[Method]:
    blocks, name = BlockInverse(program, thread_count(options.n_threads)), options.linear_solver
    direct = _cheap_direct(program, 60) if name == "auto" else None
    if name == "auto" and direct is None:
        name = "schur" if _cheap_blocks(program, blocks) else "minres"
    if name in ("minres", "schur", "schur-direct"):
        limit = 3 * _FIRST_LIMIT if options.linear_solver == "auto" and blocks.feasible else patience(program)
        probing = options.preconditioner == "probing"
        yield Bordered(
            name, None if name == "minres" and not probing else blocks, preconditioner_for(program, options), limit
        )
    direct = direct or Direct(program)
    if direct.factoriser.feasible or name == "direct":
        yield Bordered("direct", blocks, Factorised(direct), patience(program))


def _x_methods(program: Program, options: SolverOptions) -> Iterator[Method]:
    graph = program.graph
    least_degree = 2 if graph.size > 250 else 20  # the more neighbours, the closer A is to its diagonal
    if options.linear_solver == "minres":
        yield BlockSolver("minres", None, patience(program))
    elif options.linear_solver == "auto" and graph.size > 100 and graph.n_edges > graph.size * least_degree:
        yield BlockSolver("cg", None, 60)
    blocks = BlockInverse(program, thread_count(options.n_threads))
    if options.linear_solver == "auto" and not blocks.feasible:
        yield BlockSolver("cg", None, patience(program))
    else:
        yield BlockSolver("direct", blocks)


def _automatic(program: Program, options: SolverOptions) -> Iterator[Method]:
    direct = _cheap_direct(program, 12)
    if direct is None:
        blocks, product = BlockInverse(program, thread_count(options.n_threads)), product_cost(program.graph)
        iterative: Schur | Minres
        if program.groups is None and options.preconditioner != "probing" and not _cheap_blocks(program, blocks):
            iterative = Minres(program, options.preconditioner == "diagonal", _SHORT_LIMIT)
            limit = int(np.clip(blocks.cost / product, _FIRST_LIMIT, 3 * _FIRST_LIMIT))
        else:
            iterative = Schur("schur", blocks, preconditioner_for(program, options), _SHORT_LIMIT)
            limit = _FIRST_LIMIT
        if program.groups is None and options.preconditioner == "auto":
            yield iterative
            patched = PatchedMinres(program, 3 * _FIRST_LIMIT)
            if patched.cost < blocks.cost + _FIRST_LIMIT * product:
                yield patched
        iterative.limit = limit
        yield iterative
        if isinstance(iterative, Minres) and blocks.feasible and blocks.cost < 20 * _FIRST_LIMIT * product:
            yield (iterative := Schur("schur", blocks, preconditioner_for(program, options), _FIRST_LIMIT))
        # The iteration is slow. It goes on only for as long as a factorisation would take.
        direct = Direct(program)
        iterative.limit = int(min(direct.factoriser.cost / product, patience(program)))
        if iterative.limit > 2 * _FIRST_LIMIT:
            yield iterative
    if direct.factoriser.feasible:
        yield direct
