"""Newton systems in one set of variables: ``y`` alone (a Laplacian), or ``x`` alone (the block ``A``)."""

import numpy as np

from ...exceptions import NotSolvedError
from ...numerics.arrays import Floats
from ..program import Program
from .blocks import BlockInverse
from .krylov import Accuracy, conjugate_gradients, minres
from .laplacian import LaplacianInverse
from .system import LinearStep, NewtonSystem, Solve

_NO_STEP = np.empty(0)


class LaplacianSolver:
    """For a free stationary vector, and for MBAR. Iterates, or reuses a factorisation, where factorising is dear."""

    def __init__(self, program: Program) -> None:
        self.inverse = LaplacianInverse(program.y_graph)
        self.limit = 150

    @property
    def name(self) -> str:
        return "laplacian-direct" if self.inverse.factorised else "laplacian-cg"

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse, exact = self.inverse.prepare(system.weights, system.y_excess, system.degree), self.inverse.exact
        diagonal = system.degree + system.y_excess

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            if exact:
                return LinearStep(_NO_STEP, inverse(-b_y), 0)
            # The larger the graph, the more the aggregates understate its slowest modes.
            stricter = accuracy.stricter(min(1.0, max(1000 / b_y.size, 0.05)))
            try:
                found = conjugate_gradients(
                    lambda v: diagonal * v - system.adjacency(v), inverse, -b_y, stricter, self.limit
                )
            except NotSolvedError:
                if not self.inverse.improve():
                    if self.limit > 10_000:
                        raise
                    self.limit *= 100
                return self.prepare(system)(b_x, b_y, accuracy)
            return LinearStep(_NO_STEP, *found)

        return solve


class BlockSolver:
    """For a fixed stationary vector: a factorisation of ``A``, or an iteration preconditioned by its diagonal."""

    def __init__(self, name: str, blocks: BlockInverse | None, limit: int = 0) -> None:
        self.name, self.blocks, self.limit = name, blocks, limit

    def prepare(self, system: NewtonSystem) -> Solve:
        diagonal, iterate = system.x_diagonal, minres if self.name == "minres" else conjugate_gradients
        inverse = None if self.blocks is None else self.blocks.factor(diagonal, system.weights)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            if inverse is not None:
                return LinearStep(inverse(b_x), _NO_STEP, 0)
            xi, iterations = iterate(
                lambda v: diagonal * v + system.adjacency(v), lambda r: r / diagonal, b_x, accuracy, self.limit
            )
            return LinearStep(xi, _NO_STEP, iterations)

        return solve
