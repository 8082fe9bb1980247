"""The few nodes that make a Newton system of sparse counts hard, so that a preconditioner can treat them exactly.

A handful of cells that count mostly towards each other leave ``A`` nearly singular. A cell with little ``x`` can
tie its ``y`` far more stiffly than the Laplacian shows. Such nodes and their close neighbours form *patches*.
Their part of the Schur complement, ``coupling.T @ inv(block) @ coupling``, never exceeds the whole.
"""

import numpy as np
from scipy import sparse

from ...exceptions import NotSolvedError
from ...linalg.factor import Factoriser
from ...numerics.arrays import Floats, Ints, Mask, offsets, places_in_runs, ranges
from ...numerics.graph import Graph
from ...numerics.sparsity import Sparse
from .system import NewtonSystem

# This much of its diagonal is added to ``A``. Stiffer ties would drown the weak links in rounding.
_RIDGE = 1e-7
# The most entries of the patches' inverse, for each edge and beyond. If they are more, the hard nodes are not few.
_ENTRIES_PER_EDGE = 30
_FREE_ENTRIES = 10_000


class Hardness:
    """How hard each node of the program's first term is.

    ``compliance`` is about how far a unit force moves each ``y``.
    """

    def __init__(self, system: NewtonSystem, compliance: Floats) -> None:
        graph = system.program.terms[0].graph
        diagonal = system.x_diagonal[: graph.size]
        degree = system.degree[: graph.size]
        squared_weights = system.weights[: graph.n_edges] ** 2
        compliance = compliance[system.program.owner[: graph.size]]
        self.graph = graph
        #: For each edge, its squared correlation in ``A``.
        self.ties = squared_weights / (diagonal[graph.tail] * diagonal[graph.head])
        #: The part of a node's diagonal that its neighbours can cancel.
        self.softness = graph.degrees(self.ties)
        #: What a node adds to the stiffness of the ``y`` around it, relative to what they have.
        self.stiffness = (degree**2 * compliance + graph.adjacency(squared_weights)(compliance)) / diagonal

    def widened(self, chosen: Mask, least_tie: float) -> Mask:
        """Some nodes, and their neighbours along the edges with more than this squared correlation."""
        tied = np.flatnonzero(self.ties > least_tie)
        ends = np.array([self.graph.tail[tied], self.graph.head[tied]])
        result = chosen.copy()
        result[ends[:, chosen[ends].any(axis=0)]] = True
        return result


class Patches:
    """The part of ``A`` on some nodes of the first term, and their rows of ``L E`` as the sparse ``coupling``."""

    def __init__(self, system: NewtonSystem, nodes: Ints) -> None:
        program = system.program
        graph = program.terms[0].graph
        place = np.full(graph.size, -1)
        place[nodes] = np.arange(nodes.size)
        at_tail = np.flatnonzero(place[graph.tail] >= 0)
        at_head = np.flatnonzero(place[graph.head] >= 0)

        rows = place[np.concatenate((graph.tail[at_tail], graph.head[at_head], nodes))]
        columns = program.owner[np.concatenate((graph.head[at_tail], graph.tail[at_head], nodes))]
        entries = np.concatenate((-system.weights[at_tail], -system.weights[at_head], system.degree[nodes]))
        self.coupling = sparse.csr_array((entries, (rows, columns)), shape=(nodes.size, program.n_y))

        inside = at_tail[place[graph.head[at_tail]] >= 0]
        self.graph = Graph(nodes.size, place[graph.tail[inside]], place[graph.head[inside]])
        self.diagonal = system.x_diagonal[nodes] * (1.0 + _RIDGE)
        self.weights = system.weights[inside]
        self._most_entries = _ENTRIES_PER_EDGE * graph.n_edges + _FREE_ENTRIES

    def block(self) -> Floats:
        """Their part of ``A``, as a dense matrix."""
        graph = self.graph
        matrix = np.diag(self.diagonal)
        matrix[graph.tail, graph.head] = matrix[graph.head, graph.tail] = self.weights
        return matrix

    def inverse(self) -> Sparse:
        """Its inverse, as a sparse matrix."""
        graph = self.graph
        shape = (graph.size, graph.size)
        if not graph.n_edges:
            return sparse.csr_array((1.0 / self.diagonal, np.arange(graph.size), np.arange(graph.size + 1)), shape)
        _, patch = graph.components()
        sizes = np.bincount(patch)
        if graph.size * sizes.max() > self._most_entries:
            raise NotSolvedError

        # Patches do not touch, so one solve finds the k-th column of every patch.
        by_patch = np.argsort(patch, kind="stable")
        unit_vectors = np.zeros((graph.size, sizes.max()))
        unit_vectors[by_patch, places_in_runs(sizes)] = 1.0
        solved = Factoriser.of_graph(graph).factor(self.diagonal, self.weights)(unit_vectors)

        row_lengths = sizes[patch]
        values = solved[np.arange(sizes.max()) < row_lengths[:, None]]
        columns = by_patch[ranges(offsets(sizes)[patch], row_lengths)]
        return sparse.csr_array((values, columns, offsets(row_lengths)), shape)
