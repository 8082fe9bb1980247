"""Which method solves the Newton systems of a program, and which follows if it fails.

:data:`PLANS` is the whole answer. Below it stand how a program is classed, and how each entry is set up.
"""

import logging
from collections.abc import Callable

import numpy as np

from ...exceptions import NotSolvedError
from ...numerics.arrays import Floats
from ...numerics.caching import cached_property
from ...numerics.threads import thread_count
from ..options import SolverOptions
from ..program import Program
from .blocks import BlockInverse
from .bordered import Bordered
from .direct import Direct
from .factor import product_cost
from .groups import Groups
from .iterative import Schur, Whole
from .krylov import Accuracy
from .preconditioners import Assembled, Diagonal, Factorised, Laplacian, Patched, Preconditioner
from .reduced import BlockSolver, LaplacianSolver
from .system import LinearStep, Method, NewtonSystem, Solve

log = logging.getLogger("deeptime_revip")

#: For each kind of problem, and each solver that can be asked for by name: the methods, in the order of their turns.
#: One that would be too large is skipped. A "patient" one goes on for as long as a factorisation would take.
PLANS = {
    "y alone": ("laplacian",),  # a free MSM, and MBAR
    "x alone": ("blocks", "patient x"),  # a fixed stationary distribution
    "x alone, many neighbours": ("x", "blocks", "patient x"),
    "small or thin": ("direct",),
    "cheap blocks": ("schur", "patched schur", "patient schur", "direct"),  # most dTRAM, and all larger TRAM
    "costly blocks": ("minres", "patched minres", "patched schur", "patient minres", "direct"),
    "direct": ("direct",),
    "minres": ("minres", "patched minres", "patient minres", "direct"),
    "schur": ("schur", "patched schur", "patient schur", "direct"),
    "schur-direct": ("assembled", "direct"),
}

# Iterations: before the patches join in, and before the next method's turn.
_PLAIN_LIMIT, _LIMIT = 60, 360
# Costs, in products with the Newton matrix, up to which a factorisation beats iterating.
_CHEAP_DIRECT, _CHEAP_DIRECT_WITH_BORDER, _CHEAP_BLOCKS = 12, 60, 22
_THIN_EDGES = 2000  # beyond two for each node; on more, even planning the whole factorisation is not worth its time
# The more neighbours a node has, the closer A is to its diagonal. Small graphs need more, as their factor is cheap.
_MANY_NEIGHBOURS, _MANY_IF_SMALL, _SMALL_GRAPH, _TINY_GRAPH = 2, 20, 250, 100
_REPEATED_ITERATIONS, _REPEATED_ACCURACY = 40, Accuracy(floor=1e-6, scale=1e-3)


class LinearSolver:
    """Uses the first method of its plan until that fails on a system, and then the next."""

    def __init__(self, program: Program, options: SolverOptions, constrained: bool) -> None:
        self.program, self.options, self.constrained = program, options, constrained
        self._product = product_cost(program.graph)
        self._waiting = list(PLANS[self._kind()])
        self.method: Method = self._next() or self._set_up("direct", forced=True)  # type: ignore[assignment]

    def solve(self, system: NewtonSystem, b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
        return self.prepare(system)(b_x, b_y, accuracy)

    def prepare(self, system: NewtonSystem) -> Solve:
        ready: Solve | None = None

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            nonlocal ready
            while True:
                try:
                    ready = ready or self.method.prepare(system)
                    return ready(b_x, b_y, accuracy)
                except (NotSolvedError, np.linalg.LinAlgError) as error:
                    ready = None
                    if not self.escalate():
                        raise np.linalg.LinAlgError("No method solved the Newton system.") from error

        return solve

    def escalate(self) -> bool:
        """Go on with the next method, if there is one."""
        successor = self._next()
        if successor is not None:
            log.info("%s did not solve the Newton systems; going on with %s.", self.method.name, successor.name)
            self.method = successor
        return successor is not None

    def _next(self) -> Method | None:
        while self._waiting:
            if (method := self._set_up(self._waiting.pop(0))) is not None:
                return method
        return None

    def _kind(self) -> str:
        program, graph, asked = self.program, self.program.graph, self.options.linear_solver
        if not program.vary_x:
            return "y alone"
        if not program.vary_y:
            neighbours = _MANY_NEIGHBOURS if graph.size > _SMALL_GRAPH else _MANY_IF_SMALL
            many = asked == "auto" and graph.size > _TINY_GRAPH and graph.n_edges > neighbours * graph.size
            return "x alone, many neighbours" if many or asked == "minres" else "x alone"
        if asked != "auto":
            return asked
        affordable = 3e-4 + (_CHEAP_DIRECT_WITH_BORDER if self.constrained else _CHEAP_DIRECT) * self._product
        if graph.n_edges < _THIN_EDGES + 2 * graph.size and self.direct.factoriser.cost < affordable:
            return "small or thin"
        cheap = (
            self._blocks.feasible and self._blocks.cost + 8 * self._blocks.solve_cost < _CHEAP_BLOCKS * self._product
        )
        return (
            "cheap blocks"
            if cheap or program.groups is not None or self.options.preconditioner == "probing"
            else "costly blocks"
        )

    @cached_property
    def direct(self) -> Direct:
        return Direct(self.program)

    @cached_property
    def _blocks(self) -> BlockInverse:
        return BlockInverse(self.program, thread_count(self.options.n_threads))

    @cached_property
    def _patched(self) -> Patched:
        return Patched(self.program)

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self.program)

    def _preconditioner(self, on_complement: bool, with_patches: bool) -> Preconditioner:
        program, asked = self.program, self.options.preconditioner
        if program.groups is not None and on_complement and (asked == "auto" or with_patches):
            return self._groups  # which has its patches always
        if with_patches and self._patched.feasible:
            return self._patched
        return Diagonal(program, asked == "probing") if asked in ("diagonal", "probing") else Laplacian(program)

    def _set_up(self, entry: str, forced: bool = False) -> Method | None:
        program, (*manner, name), asked = self.program, entry.split(), self.options.linear_solver
        patience = 300 + min(10 * program.n_y, 50_000)
        if name == "laplacian":
            return LaplacianSolver(program)
        if name == "x":
            return BlockSolver(
                "minres" if asked == "minres" else "cg", None, patience if manner or asked == "minres" else _PLAIN_LIMIT
            )
        if name == "blocks":
            return BlockSolver("direct", self._blocks) if self._blocks.feasible or asked != "auto" else None
        if name == "direct":
            if not (self.direct.factoriser.feasible or forced):
                return None
            return Bordered(name, self._blocks, Factorised(self.direct), patience) if self.constrained else self.direct
        if name == "schur" and asked == "auto" and not self._blocks.feasible:
            return None

        preconditioner: Preconditioner
        if name == "assembled":
            name, preconditioner, limit = (
                "schur-direct",
                Assembled(program, thread_count(self.options.n_threads)),
                patience,
            )
        else:
            preconditioner, limit = (
                self._preconditioner(name == "schur", bool(manner)),
                _LIMIT if manner else _PLAIN_LIMIT,
            )
            if isinstance(preconditioner, Diagonal):  # it is asked for to be studied, and needs its time
                limit = patience
            elif manner == ["patient"]:
                limit = (
                    int(min(self.direct.factoriser.cost / self._product, patience))
                    if self.direct.factoriser.feasible
                    else patience
                )
                if limit <= _LIMIT and self.direct.factoriser.feasible:
                    return None
        blocks = None if name == "minres" else self._blocks
        if self.constrained:
            return Bordered(name, blocks, preconditioner, limit)
        return Whole(preconditioner, limit) if blocks is None else Schur(name, blocks, preconditioner, limit)


def repeated_solver(
    system: NewtonSystem, options: SolverOptions, n_solves: int
) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    """For right-hand sides as columns. With so many, a factorisation may pay where it did not in the fit."""
    program = system.program
    linear = LinearSolver(program, options, system.border is not None)
    if program.vary_x and program.vary_y and system.border is None:
        factoriser, iterating = linear.direct.factoriser, n_solves * _REPEATED_ITERATIONS * product_cost(program.graph)
        if factoriser.feasible and factoriser.cost + n_solves * factoriser.solve_cost < iterating:
            inverse = linear.direct.factor(system)
            return lambda b_x, b_y: tuple(np.vsplit(inverse(np.vstack((b_x, b_y))), [len(b_x)]))  # type: ignore[return-value]
    solve = linear.prepare(system)

    def each(b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        steps = [solve(*pair, _REPEATED_ACCURACY) for pair in zip(b_x.T.copy(), b_y.T.copy(), strict=True)]
        return np.array([step.xi for step in steps]).T, np.array([step.dy for step in steps]).T

    return each
