"""MINRES on the whole symmetric Newton system."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..program import Program
from .krylov import Accuracy, minres
from .laplacian import LaplacianInverse
from .system import LinearStep, NewtonSystem

#: A diagonal preconditioner understates the error of slow modes, so its iterations go this much further.
DIAGONAL_SAFETY = 1e-8


class Minres:
    """Preconditioned by the diagonal of ``A``, and on ``y`` by the diagonal or by the inverse of the Laplacian."""

    name = "minres"

    def __init__(self, program: Program, diagonal: bool, limit: int) -> None:
        self.inverse = None if diagonal else LaplacianInverse(program.y_graph, share=10.0)
        self.limit = limit

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        nodes = system.b_x.size
        # Sparse counts leave A nearly singular in many places, so it gets a proximal term that fades in the end.
        system = replace(system, x_diagonal=system.x_diagonal * (1.0 + min(0.02, 0.003 * accuracy.scale)))
        if self.inverse is None:
            diagonal = np.concatenate((system.x_diagonal, system.y_degree + system.y_excess))
            accuracy = accuracy.stricter(DIAGONAL_SAFETY)

            def preconditioner(r: Floats) -> Floats:
                return r / diagonal
        else:
            inverse = self.inverse.prepare(system.y_weights, system.y_excess, system.y_degree)
            accuracy = accuracy.stricter(0.1)

            def preconditioner(r: Floats) -> Floats:
                return np.concatenate((r[:nodes] / system.x_diagonal, inverse(r[nodes:])))

        b = np.concatenate((system.b_x, system.b_y))
        step, iterations = minres(system.multiply, preconditioner, b, accuracy, self.limit)
        return LinearStep(step[:nodes], step[nodes:], iterations)
