"""MINRES on the whole symmetric Newton system."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import EPS, Floats, Operator
from ..program import Program
from .factor import Factoriser
from .krylov import Accuracy, NotSolvedError, minres
from .laplacian import LaplacianInverse
from .patches import Hardness, Patches
from .system import LinearStep, NewtonSystem

#: A diagonal preconditioner understates the error of slow modes, so its iterations go this much further.
DIAGONAL_SAFETY = 1e-8
_SOFT, _TIED = 0.3, 0.01  # see Hardness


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


class PatchedMinres:
    """For sparse counts: ``A`` is inverted on the patches, and their part of the complement joins the Laplacian."""

    name = "minres"

    def __init__(self, program: Program, limit: int) -> None:
        graph = program.y_graph
        plain = Factoriser(graph.size, graph.tail, graph.head, definite=True)
        self.position, self.cost, self.limit = plain.position, plain.cost if plain.feasible else np.inf, limit

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        program, size = system.program, system.b_x.size
        hardness = Hardness(system, 1.0 / (system.y_degree + system.y_excess))
        hard = hardness.widened(hardness.softness > _SOFT, _TIED) | (hardness.stiffness > 1.0)
        nodes = np.flatnonzero(hardness.widened(hard, _TIED))
        patches = Patches(system, nodes)
        x_inverse = patches.inverse()
        y_inverse = self._factor(system, patches.coupling, x_inverse)

        def preconditioner(r: Floats) -> Floats:
            z = np.concatenate((r[:size] / system.x_diagonal, y_inverse(r[size:])))
            z[nodes] = x_inverse @ r[nodes]
            return z

        b, volume = np.concatenate((system.b_x, system.b_y)), np.concatenate((program.volume, program.y_volume))
        step, iterations = minres(system.multiply, preconditioner, b, accuracy.stricter(0.1), self.limit, volume=volume)
        return LinearStep(step[:size], step[size:], iterations)

    def _factor(self, system: NewtonSystem, coupling: Any, x_inverse: Any) -> Operator:
        added = sparse.triu(coupling.T @ (x_inverse @ coupling), format="coo")
        off, graph = added.row != added.col, system.program.y_graph
        rows, columns = np.concatenate((graph.tail, added.row[off])), np.concatenate((graph.head, added.col[off]))
        factoriser = Factoriser(graph.size, rows, columns, True, self.position, search=False)
        if not factoriser.feasible:
            raise NotSolvedError
        rounding = 50 * EPS * (system.y_degree + abs(coupling).T @ (abs(x_inverse) @ abs(coupling).sum(axis=1)))
        diagonal = system.y_degree + system.y_excess + added.diagonal() + rounding
        return factoriser.factor(diagonal, np.concatenate((-system.y_weights, added.data[off])))
