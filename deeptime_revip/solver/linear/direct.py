"""One factorisation of the whole Newton system."""

import numpy as np

from ..arrays import Floats, Operator
from ..program import Program
from .factor import Factoriser
from .krylov import Accuracy
from .system import LinearStep, NewtonSystem


class Direct:
    """Each ``y`` is ordered next to its nodes, which makes the system banded when the graph of the ``y`` is."""

    name = "direct"

    def __init__(self, program: Program, search: bool = True) -> None:
        graph, y_graph, owner = program.graph, program.y_graph, program.owner
        nodes = graph.size
        own = owner + nodes
        self.rows = np.concatenate((graph.tail, graph.tail, graph.head, np.arange(nodes), y_graph.tail + nodes))
        self.columns = np.concatenate((graph.head, own[graph.head], own[graph.tail], own, y_graph.head + nodes))
        rank = np.arange(program.n_y) if program.groups is None else program.groups
        position = np.empty(nodes + program.n_y, dtype=np.intp)
        position[np.argsort(np.concatenate((rank[owner], rank)), kind="stable")] = np.arange(position.size)
        self.factoriser = Factoriser(position.size, self.rows, self.columns, False, position, search)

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
        return lambda b: scale * solve(scale * b)

    def schur_inverse(self, system: NewtonSystem) -> Operator:
        """The inverse of the Schur complement on ``y``."""
        solve, nodes = self.factor(system), system.x_diagonal.size
        zeros = np.zeros(nodes)

        def apply(r: Floats) -> Floats:
            return -solve(np.concatenate((zeros, r)))[nodes:]

        return apply

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        step = self.factor(system)(np.concatenate((system.b_x, system.b_y)))
        return LinearStep(step[: system.b_x.size], step[system.b_x.size :], 0)
