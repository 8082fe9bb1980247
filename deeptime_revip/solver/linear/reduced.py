"""Newton systems in one set of variables: ``y`` alone, which is a Laplacian, or ``x`` alone, which is ``A``."""

import numpy as np

from ...exceptions import NotSolvedError
from ...linalg.krylov import Accuracy, KrylovMethod, conjugate_gradients
from ...linalg.laplacian import LaplacianInverse
from ...numerics.arrays import Floats
from ..program import Program
from .blocks import BlockInverse
from .system import LinearStep, NewtonSystem, Solve

_NO_STEP = np.empty(0)
# Conjugate gradients get so many iterations before the Laplacian is factorised, and so many where it cannot be.
_LIMIT = 150
_LAST_LIMIT = 15_000


class LaplacianSolver:
    """For a free stationary vector, and for MBAR. Iterates, or reuses a factorisation, where factorising is dear."""

    def __init__(self, program: Program) -> None:
        self.inverse = LaplacianInverse(program.y_graph)
        self.limit = _LIMIT

    @property
    def name(self) -> str:
        return "laplacian-direct" if self.inverse.factorised else "laplacian-cg"

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.inverse.prepare(system.weights, system.y_excess, system.degree)
        if self.inverse.exact:
            return lambda b_x, b_y, accuracy: LinearStep(_NO_STEP, inverse(-b_y), 0)
        matrix = self.inverse.graph.laplacian(system.weights, system.y_excess)
        safety = self.inverse.safety

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            try:
                dy, iterations = conjugate_gradients(matrix, inverse, -b_y, accuracy.stricter(safety), self.limit)
            except NotSolvedError:
                if not self._try_harder():
                    raise
                return self.prepare(system)(b_x, b_y, accuracy)
            return LinearStep(_NO_STEP, dy, iterations)

        return solve

    def _try_harder(self) -> bool:
        """Factorise from now on, or else iterate for longer. Returns False if both have been tried."""
        if self.inverse.improve():
            return True
        if self.limit == _LAST_LIMIT:
            return False
        self.limit = _LAST_LIMIT
        return True


class FactorisedA:
    """For a fixed stationary vector: a factorisation of ``A``."""

    name = "direct"

    def __init__(self, blocks: BlockInverse) -> None:
        self.blocks = blocks

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.blocks.factor(system.x_diagonal, system.weights)
        return lambda b_x, b_y, accuracy: LinearStep(inverse(b_x), _NO_STEP, 0)


class IteratedA:
    """For the same: an iteration that is preconditioned by the diagonal of ``A``."""

    def __init__(self, name: str, iterate: KrylovMethod, limit: int) -> None:
        self.name = name
        self.iterate = iterate
        self.limit = limit

    def prepare(self, system: NewtonSystem) -> Solve:
        diagonal = system.x_diagonal

        def matrix(v: Floats) -> Floats:
            product: Floats = diagonal * v + system.adjacency(v)
            return product

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            xi, iterations = self.iterate(matrix, lambda r: r / diagonal, b_x, accuracy, self.limit)
            return LinearStep(xi, _NO_STEP, iterations)

        return solve
