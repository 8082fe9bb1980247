"""The few nodes that make a Newton system of sparse counts hard, so that a preconditioner can treat them exactly.

A handful of cells that count mostly towards each other leave ``A`` nearly singular. A cell with little ``x`` can
tie its ``y`` far more stiffly than the Laplacian shows. Such nodes and their close neighbours form *patches*.
Their part of the Schur complement, ``coupling.T @ inv(block) @ coupling``, never exceeds the whole.
"""

import numpy as np
from scipy import sparse

from ...exceptions import NotSolvedError
from ...numerics.arrays import Floats, Ints, Mask, offsets, ranges
from ...numerics.graph import Graph
from ...numerics.sparsity import Sparse
from .factor import Factoriser
from .system import NewtonSystem

#: Preconditioners add this much of its diagonal to ``A``. Stiffer ties would drown the weak links in rounding.
RIDGE = 1e-7
_MOST_PER_EDGE = 30  # entries of the inverse; if patches are this large, the hard nodes are not few


class Hardness:
    """How hard each node of the program's first term is. ``give`` is about how far a unit force moves each ``y``."""

    def __init__(self, system: NewtonSystem, give: Floats) -> None:
        self.graph = graph = system.program.terms[0].graph
        diagonal, squares = system.x_diagonal[: graph.size], system.weights[: graph.n_edges] ** 2
        give = give[system.program.owner[: graph.size]]
        #: For each edge, its squared correlation in ``A``.
        self.ties = squares / (diagonal[graph.tail] * diagonal[graph.head])
        #: The part of a node's diagonal that its neighbours can cancel.
        self.softness = graph.gather(self.ties, self.ties)
        #: What a node adds to the stiffness of the ``y`` around it, relative to what they have.
        self.stiffness = (system.degree[: graph.size] ** 2 * give + graph.adjacency(squares)(give)) / diagonal

    def widened(self, chosen: Mask, tie: float) -> Mask:
        """Some nodes, and their neighbours along the edges with at least this squared correlation."""
        tied = np.flatnonzero(self.ties > tie)
        ends, result = np.array([self.graph.tail[tied], self.graph.head[tied]]), chosen.copy()
        result[ends[:, chosen[ends].any(axis=0)]] = True
        return result


class Patches:
    """The part of ``A`` on some nodes of the first term, and their rows of ``L E`` as the sparse ``coupling``."""

    def __init__(self, system: NewtonSystem, nodes: Ints) -> None:
        program, graph, size = system.program, system.program.terms[0].graph, nodes.size
        place = np.full(graph.size, -1)
        place[nodes] = np.arange(size)
        at_tail, at_head = np.flatnonzero(place[graph.tail] >= 0), np.flatnonzero(place[graph.head] >= 0)
        rows = place[np.concatenate((graph.tail[at_tail], graph.head[at_head], nodes))]
        others = np.concatenate((graph.head[at_tail], graph.tail[at_head], nodes))
        entries = np.concatenate((-system.weights[at_tail], -system.weights[at_head], system.degree[nodes]))
        self.coupling = sparse.csr_array((entries, (rows, program.owner[others])), shape=(size, program.n_y))
        inside = at_tail[place[graph.head[at_tail]] >= 0]
        self.graph = Graph(size, place[graph.tail[inside]], place[graph.head[inside]])
        self.diagonal, self.weights = system.x_diagonal[nodes] * (1.0 + RIDGE), system.weights[inside]
        self._most_entries = _MOST_PER_EDGE * graph.n_edges + 10_000

    def block(self) -> Floats:
        """As a dense matrix."""
        matrix, graph = np.diag(self.diagonal), self.graph
        matrix[graph.tail, graph.head] = matrix[graph.head, graph.tail] = self.weights
        return matrix

    def inverse(self) -> Sparse:
        """As a sparse matrix. One solve finds a column of every patch."""
        graph = self.graph
        if not graph.n_edges:
            return sparse.csr_array(
                (1.0 / self.diagonal, np.arange(graph.size), np.arange(graph.size + 1)), shape=(graph.size, graph.size)
            )
        label = graph.components()[1]
        sizes, order = np.bincount(label), np.argsort(label, kind="stable")
        if graph.size * sizes.max() > self._most_entries:
            raise NotSolvedError
        first, width = offsets(sizes)[label], sizes[label]
        probes = np.zeros((graph.size, sizes.max()))
        probes[order, ranges(0 * sizes, sizes)] = 1.0
        solved = Factoriser(graph.size, graph.tail, graph.head, True).factor(self.diagonal, self.weights)(probes)
        arrays = solved[np.arange(sizes.max()) < width[:, None]], order[ranges(first, width)], offsets(width)
        return sparse.csr_array(arrays, shape=(graph.size, graph.size))
