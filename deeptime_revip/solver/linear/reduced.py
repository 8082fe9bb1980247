"""Newton systems in one set of variables: ``y`` alone, which is a Laplacian, or ``x`` alone, which is ``A``."""

from dataclasses import dataclass

import numpy as np

from ...linalg.elimination import Plan
from ...linalg.krylov import Accuracy, Budget, KrylovMethod
from ...linalg.laplacian import LaplacianSolver
from ...numerics.arrays import Floats
from ..program import Program
from .system import LinearStep, NewtonSystem, Solve

_NO_STEP = np.empty(0)


class OnlyY:
    """For a free stationary vector, and for MBAR."""

    keeps_weak_links = True

    def __init__(self, program: Program) -> None:
        self._solver = LaplacianSolver(program.y_graph)

    @property
    def name(self) -> str:
        return self._solver.inverse.name

    def prepare(self, system: NewtonSystem) -> Solve:
        solve = self._solver.prepare(system.weights, system.y_excess)
        return lambda b_x, b_y, accuracy: LinearStep(_NO_STEP, *solve(-b_y, accuracy))


@dataclass(frozen=True)
class FactorisedX:
    """For a fixed stationary vector."""

    plan: Plan
    name = "direct"
    keeps_weak_links = False

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.plan.inverse(system.x_diagonal, system.weights)
        return lambda b_x, b_y, accuracy: LinearStep(inverse(b_x), _NO_STEP, 0)


@dataclass(frozen=True)
class IteratedX:
    """For the same: an iteration that is preconditioned by the diagonal of ``A``."""

    name: str
    iterate: KrylovMethod
    limit: int
    keeps_weak_links = False

    def prepare(self, system: NewtonSystem) -> Solve:
        diagonal = system.x_diagonal
        matrix = system.program.graph.symmetric(system.weights, diagonal)
        budget = Budget(self.limit, must_progress=False)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            xi, iterations = self.iterate(matrix, lambda r: r / diagonal, b_x, accuracy, budget, None)
            return LinearStep(xi, _NO_STEP, iterations)

        return solve
