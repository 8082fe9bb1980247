"""Newton systems in one set of variables: ``y`` alone (a Laplacian), or ``x`` alone (the block ``A``)."""

import numpy as np

from ..arrays import Floats
from ..program import Program
from .blocks import BlockInverse
from .krylov import Accuracy, NotSolvedError, conjugate_gradients, minres
from .laplacian import LaplacianInverse
from .system import LinearStep, NewtonSystem

_NO_STEP = np.empty(0)


class LaplacianSolver:
    """For a free stationary vector, and for MBAR. Iterates, or reuses a factorisation, where factorising is dear."""

    def __init__(self, program: Program) -> None:
        self.inverse = LaplacianInverse(program.y_graph)
        self.limit = 150

    @property
    def name(self) -> str:
        return "laplacian-direct" if self.inverse.factorised else "laplacian-cg"

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        inverse = self.inverse.prepare(system.weights, system.y_excess, system.degree)
        if self.inverse.exact:
            return LinearStep(_NO_STEP, inverse(-system.b_y), 0)
        # The larger the graph, the more the aggregates understate its slowest modes.
        accuracy = accuracy.stricter(min(1.0, max(1000 / system.b_y.size, 0.05)))
        diagonal, adjacency = system.degree + system.y_excess, system.adjacency

        def matrix(v: Floats) -> Floats:
            return diagonal * v - adjacency(v)

        try:
            return LinearStep(_NO_STEP, *conjugate_gradients(matrix, inverse, -system.b_y, accuracy, self.limit))
        except NotSolvedError:
            if not self.inverse.improve():
                if self.limit > 10_000:
                    raise
                self.limit *= 100
            return self.solve(system, accuracy)


class BlockSolver:
    """For a fixed stationary vector: a factorisation of ``A``, or an iteration preconditioned by its diagonal."""

    def __init__(self, name: str, blocks: BlockInverse | None, limit: int = 0) -> None:
        self.name, self.blocks, self.limit = name, blocks, limit

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        diagonal = system.x_diagonal
        if self.blocks is not None:
            return LinearStep(self.blocks.factor(diagonal, system.weights)(system.b_x), _NO_STEP, 0)
        iterate = minres if self.name == "minres" else conjugate_gradients
        xi, iterations = iterate(
            lambda v: diagonal * v + system.adjacency(v), lambda r: r / diagonal, system.b_x, accuracy, self.limit
        )
        return LinearStep(xi, _NO_STEP, iterations)
