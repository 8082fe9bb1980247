"""One factorisation of the whole Newton system."""

import numpy as np

from ...numerics.arrays import Floats, Operator
from ..program import Program
from .factor import Factoriser
from .krylov import Accuracy
from .system import LinearStep, NewtonSystem, Solve


class Direct:
    """Each ``y`` is ordered next to its nodes, which makes the system banded when the graph of the ``y`` is."""

    name = "direct"

    def __init__(self, program: Program) -> None:
        graph, y_graph, owner = program.graph, program.y_graph, program.owner
        nodes = graph.size
        own = owner + nodes
        self.rows = np.concatenate((graph.tail, graph.tail, graph.head, np.arange(nodes), y_graph.tail + nodes))
        self.columns = np.concatenate((graph.head, own[graph.head], own[graph.tail], own, y_graph.head + nodes))
        rank = np.arange(program.n_y) if program.groups is None else program.groups
        position = np.empty(nodes + program.n_y, dtype=np.intp)
        position[np.argsort(np.concatenate((rank[owner], rank)), kind="stable")] = np.arange(position.size)
        self.factoriser = Factoriser(position.size, self.rows, self.columns, False, position)

    def factor(self, system: NewtonSystem) -> Operator:
        """The inverse of the system, on ``xi`` and ``dy`` joined."""
        weights = system.weights
        diagonal = np.concatenate((system.x_diagonal, -(system.y_degree + system.y_excess)))
        # Pivoting compares entries, so rows whose counts differ by decades are first brought to one scale.
        scale = 1.0 / np.sqrt(np.abs(diagonal))
        entries = np.concatenate((weights, -weights, -weights, system.degree, system.y_weights))
        entries *= scale[self.rows]
        entries *= scale[self.columns]
        solve = self.factoriser.factor(np.sign(diagonal), entries)
        return lambda b: (scale * solve((scale * b.T).T).T).T

    def schur_inverse(self, system: NewtonSystem) -> Operator:
        """The inverse of the Schur complement on ``y``."""
        solve, nodes = self.factor(system), system.x_diagonal.size
        zeros = np.zeros(nodes)

        def apply(r: Floats) -> Floats:
            return -solve(np.concatenate((zeros, r)))[nodes:]

        return apply

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.factor(system)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            step = inverse(np.concatenate((b_x, b_y)))
            return LinearStep(step[: b_x.size], step[b_x.size :], 0)

        return solve
