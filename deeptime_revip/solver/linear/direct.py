"""One factorisation of the whole Newton system, with ``xi`` and ``dy`` joined into one vector."""

import numpy as np

from ...linalg.factor import Factoriser
from ...linalg.krylov import Accuracy
from ...numerics.arrays import Floats, Ints, Operator
from ..program import Program
from .system import LinearStep, NewtonSystem, Solve


class Direct:
    """Each ``y`` is ordered next to its nodes, which makes the system banded when the graph of the ``y`` is."""

    name = "direct"

    def __init__(self, program: Program) -> None:
        graph = program.graph
        y_graph = program.y_graph
        n_nodes = graph.size
        owner = program.owner + n_nodes
        # The entries above the diagonal, in the order in which factor() lists their values.
        places = (
            (graph.tail, graph.head),  # A
            (graph.tail, owner[graph.head]),  # L E, from the upper triangle of L
            (graph.head, owner[graph.tail]),  # from its lower triangle
            (np.arange(n_nodes), owner),  # from its diagonal
            (y_graph.tail + n_nodes, y_graph.head + n_nodes),  # E' L E
        )
        rows = np.concatenate([rows for rows, _ in places])
        columns = np.concatenate([columns for _, columns in places])
        size = n_nodes + program.n_y

        # A held unknown is cut off from all others and gets no force, so its step is zero.
        self._held = np.empty(0, dtype=np.intp)
        self._entries: Ints | slice = slice(None)
        if program.held is not None:
            self._held = np.concatenate((program.held, owner[program.held]))
            is_free = np.ones(size, dtype=bool)
            is_free[self._held] = False
            self._entries = np.flatnonzero(is_free[rows] & is_free[columns])

        y_rank = np.arange(program.n_y) if program.groups is None else program.groups
        order = np.argsort(np.concatenate((y_rank[program.owner], y_rank)), kind="stable")
        position = np.empty(order.size, dtype=np.intp)
        position[order] = np.arange(order.size)
        rows = rows[self._entries]
        columns = columns[self._entries]
        self.factoriser = Factoriser(size, rows, columns, False, position, scattered=program.held is not None)

    def factor(self, system: NewtonSystem) -> Operator:
        """The inverse of the system, for a vector or for each column of a matrix."""
        weights = system.weights
        diagonal = np.concatenate((system.x_diagonal, -system.y_diagonal()))
        entries = np.concatenate((weights, -weights, -weights, system.degree, system.y_weights))
        return self.factoriser.factor(diagonal, entries[self._entries])

    def schur_inverse(self, system: NewtonSystem) -> Operator:
        """The inverse of the Schur complement on ``y``."""
        solve = self.factor(system)
        no_force_on_x = np.zeros(system.x_diagonal.size)

        def apply(r: Floats) -> Floats:
            return -solve(np.concatenate((no_force_on_x, r)))[no_force_on_x.size :]

        return apply

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.factor(system)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b = np.concatenate((b_x, b_y))
            b[self._held] = 0.0
            step = inverse(b)
            return LinearStep(step[: b_x.size], step[b_x.size :], 0)

        return solve
