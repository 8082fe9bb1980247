"""A preconditioner that factorises the Newton system in ``dy`` and in the ``xi`` of some nodes, or of all.

A few nodes make a system of sparse counts hard. A handful of cells that count mostly towards each other leave ``A``
nearly singular. A cell with little ``x`` can tie its ``y`` far more stiffly than the Laplacian shows. Such *hard* nodes
form *patches*. Their part of the Schur complement never exceeds the whole.
"""

import numpy as np

from ...linalg.costs import product_cost
from ...linalg.elimination import Plan, plan_elimination
from ...numerics.arrays import Floats, Mask, Operator, sum_by
from ...numerics.graph import Graph
from ..program import Program
from .preconditioners import Inverse, Laplacian
from .system import NewtonSystem

# A node is hard if its neighbours can cancel this part of its diagonal, or if it adds this much to the stiffness of
# the y around it.
_SOFT = 0.3
_STIFF = 1.0
# In products with the Newton matrix: the most that a factor with patches may cost, for each iteration that the plain
# preconditioner was allowed. It saves no more in a step.
_DEAREST = 15


class _Entries:
    """Where the system in some nodes has entries. Each ``y`` comes just before its nodes, which keeps a band."""

    def __init__(self, program: Program, is_chosen: Mask) -> None:
        graph = program.graph
        y_graph = program.y_graph
        self.nodes = np.flatnonzero(is_chosen)
        self.at_tail = np.flatnonzero(is_chosen[graph.tail])
        self.at_head = np.flatnonzero(is_chosen[graph.head])
        self.inside = self.at_tail[is_chosen[graph.head[self.at_tail]]]

        y_rank = np.arange(program.n_y) if program.groups is None else program.groups
        #: The unknown at each place in the factor, and each unknown's place.
        self.order = np.argsort(np.concatenate((2 * y_rank[program.owner[self.nodes]] + 1, 2 * y_rank)), kind="stable")
        self.place = np.empty(self.order.size, dtype=np.intp)
        self.place[self.order] = np.arange(self.order.size)
        of_node = np.zeros(graph.size, dtype=np.intp)
        of_node[self.nodes] = self.place[: self.nodes.size]
        of_y = self.place[self.nodes.size :]
        of_owner = of_y[program.owner]

        pairs = (  # in the order in which values() lists them
            (of_node[graph.tail[self.inside]], of_node[graph.head[self.inside]]),  # A
            (of_node[graph.tail[self.at_tail]], of_owner[graph.head[self.at_tail]]),  # L E, above the diagonal of L
            (of_node[graph.head[self.at_head]], of_owner[graph.tail[self.at_head]]),  # below it
            (of_node[self.nodes], of_owner[self.nodes]),  # on it
            (of_y[y_graph.tail], of_y[y_graph.head]),  # E' L E
        )
        self.graph, self._edge = Graph.from_pairs(self.order.size, *map(np.concatenate, zip(*pairs, strict=True)))

    def values(self, system: NewtonSystem) -> Floats:
        """On the edges of :attr:`graph`."""
        weights = system.weights
        parts = weights[self.inside], -weights[self.at_tail], -weights[self.at_head], system.degree[self.nodes]
        return sum_by(self._edge, np.concatenate((*parts, system.y_weights)), self.graph.n_edges)


class Factorised:
    """Exact on some nodes. The matrix is quasi-definite, and so has a factor in any order (Vanderbei, 1995)."""

    safety = 1.0

    def __init__(self, entries: _Entries, plan: Plan) -> None:
        self.nodes = entries.nodes
        self.cost = plan.size.cost
        self._entries = entries
        self._plan = plan

    @classmethod
    def within(
        cls, program: Program, seconds: float, n_solves: int = 1, is_chosen: Mask | None = None
    ) -> "Factorised | None":
        """On the chosen nodes, or on all. None if a factor and its solves would take longer, or too much memory."""
        entries = _Entries(program, np.ones(program.graph.size, dtype=bool) if is_chosen is None else is_chosen)
        plan = plan_elimination(entries.graph, seconds, n_solves)
        return None if plan is None else cls(entries, plan)

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        entries = self._entries
        diagonal = np.concatenate((system.x_diagonal[self.nodes], -system.y_diagonal()))
        inverse = self._plan.inverse(diagonal[entries.order], entries.values(system), definite=False)
        return Inverse(self.nodes, lambda r: inverse(r[entries.order])[entries.place])


class Patched:
    """Exact on the nodes that are hard. If those are too many to factorise, it is the plain preconditioner."""

    safety = 1.0

    def __init__(self, program: Program, plain_limit: int) -> None:
        self._program = program
        self._affordable = _DEAREST * plain_limit * product_cost(program.graph)
        self._current: Factorised | Laplacian | None = None

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        current = self._current
        if not isinstance(current, Laplacian):
            is_hard = _is_hard(system)
            # A plan serves for as long as it has all hard nodes.
            if current is None or np.count_nonzero(is_hard[current.nodes]) < np.count_nonzero(is_hard):
                patched = Factorised.within(self._program, self._affordable, is_chosen=is_hard)
                current = patched or Laplacian(self._program)
        self._current = current
        return current.prepare(system, multiply)


def stiffness(system: NewtonSystem, compliance: Floats) -> Floats:
    """What each node of the first term adds to the stiffness of the ``y`` around it, relative to what they have.

    ``compliance`` is about how far a unit force moves each ``y``.
    """
    graph = system.program.terms[0].graph
    squares = graph.symmetric(system.weights[: graph.n_edges] ** 2, system.degree[: graph.size] ** 2)
    added: Floats = squares(compliance[system.program.owner[: graph.size]]) / system.x_diagonal[: graph.size]
    return added


def _is_hard(system: NewtonSystem) -> Mask:
    """For each node. Only those of the first term can be."""
    graph = system.program.terms[0].graph
    inverse_diagonal = 1.0 / system.x_diagonal[: graph.size]
    # The sum of a node's squared correlations in A.
    softness = inverse_diagonal * graph.symmetric(system.weights[: graph.n_edges] ** 2)(inverse_diagonal)
    is_hard = np.zeros(system.x_diagonal.size, dtype=bool)
    is_hard[: graph.size] = (softness > _SOFT) | (stiffness(system, 1.0 / system.y_diagonal()) > _STIFF)
    return is_hard
