"""MINRES for sparse counts, with a preconditioner that is exact on the few nodes that make the system hard.

A handful of cells that count mostly towards each other leave ``A`` nearly singular. A cell with little ``x`` can
tie its ``y`` far more stiffly than the Laplacian shows. Such nodes and their close neighbours form *patches*.
The preconditioner inverts ``A`` on the patches and its diagonal elsewhere, and adds the patches' part of the Schur
complement to the Laplacian. That sum never exceeds the whole complement, so it does not understate the error.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import EPS, Floats, Ints, offsets, ranges
from ..graph import Graph
from ..program import Program
from .factor import Factoriser
from .krylov import Accuracy, NotSolvedError, minres
from .system import LinearStep, NewtonSystem

# Squared correlations in A: their sum over a node's edges that makes it soft, and one that ties in a neighbour.
_SOFT, _TIED = 0.3, 0.01
_RIDGE = 1e-7  # a stiffer patch would drown the weak links beside it in rounding
_MAX_ENTRIES = 5e6


class PatchedMinres:
    name = "minres"

    def __init__(self, program: Program, limit: int) -> None:
        graph = program.y_graph
        plain = Factoriser(graph.size, graph.tail, graph.head, definite=True)
        self.position, self.cost, self.limit = plain.position, plain.cost if plain.feasible else np.inf, limit

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        program, size = system.program, system.b_x.size
        diagonal = system.x_diagonal * (1.0 + _RIDGE)
        nodes = _hard_nodes(system)
        x_inverse, coupling = _on_patches(system, diagonal, nodes)
        added = sparse.triu(coupling.T @ (x_inverse @ coupling), format="coo")
        off, graph = added.row != added.col, program.y_graph
        rows, columns = np.concatenate((graph.tail, added.row[off])), np.concatenate((graph.head, added.col[off]))
        factoriser = Factoriser(graph.size, rows, columns, True, self.position, search=False)
        if not factoriser.feasible:
            raise NotSolvedError
        y_inverse = factoriser.factor(
            (system.y_degree + system.y_excess + added.diagonal()) * (1.0 + 50 * EPS),
            np.concatenate((-system.y_weights, added.data[off])),
        )

        def preconditioner(r: Floats) -> Floats:
            z = np.concatenate((r[:size] / diagonal, y_inverse(r[size:])))
            z[nodes] = x_inverse @ r[nodes]
            return z

        b, volume = np.concatenate((system.b_x, system.b_y)), np.concatenate((program.volume, program.y_volume))
        step, iterations = minres(system.multiply, preconditioner, b, accuracy.stricter(0.1), self.limit, volume=volume)
        return LinearStep(step[:size], step[size:], iterations)


def _hard_nodes(system: NewtonSystem) -> Ints:
    """The soft nodes, two rings of nodes that are tied to them, and those that more than double a ``y``'s stiffness."""
    graph, diagonal, squares = system.program.graph, system.x_diagonal, system.weights**2
    correlations = squares / (diagonal[graph.tail] * diagonal[graph.head])
    give = 1.0 / (system.y_degree + system.y_excess)[system.program.owner]
    stiff = system.degree**2 * give + graph.adjacency(squares)(give) > diagonal
    hard = graph.gather(correlations, correlations) > _SOFT
    tied = np.flatnonzero(correlations > _TIED)
    ends = np.array([graph.tail[tied], graph.head[tied]])
    for _ in range(2):
        hard[ends[:, hard[ends].any(axis=0)]] = True
        hard |= stiff
    return np.flatnonzero(hard)


def _on_patches(system: NewtonSystem, diagonal: Floats, nodes: Ints) -> tuple[Any, Any]:
    """As sparse matrices: the inverse of the part of ``A`` on some nodes, and their rows of ``L E``."""
    program, graph, size = system.program, system.program.graph, nodes.size
    place = np.full(graph.size, -1)
    place[nodes] = np.arange(size)
    at_tail, at_head = np.flatnonzero(place[graph.tail] >= 0), np.flatnonzero(place[graph.head] >= 0)
    rows = place[np.concatenate((graph.tail[at_tail], graph.head[at_head], nodes))]
    others = np.concatenate((graph.head[at_tail], graph.tail[at_head], nodes))
    entries = np.concatenate((-system.weights[at_tail], -system.weights[at_head], system.degree[nodes]))
    coupling = sparse.csr_array((entries, (rows, program.owner[others])), shape=(size, program.n_y))
    inside = at_tail[place[graph.head[at_tail]] >= 0]
    patches = Graph(size, place[graph.tail[inside]], place[graph.head[inside]])
    return _inverse(patches, diagonal[nodes], system.weights[inside]), coupling


def _inverse(graph: Graph, diagonal: Floats, weights: Floats) -> Any:
    """The inverse of a matrix whose graph falls into small components. One solve finds a column of each."""
    if not graph.n_edges:
        return sparse.diags_array(1.0 / diagonal, shape=(graph.size, graph.size))
    label = graph.components()[1]
    sizes, order = np.bincount(label), np.argsort(label, kind="stable")
    if graph.size * sizes.max() > _MAX_ENTRIES:
        raise NotSolvedError
    first, width = offsets(sizes)[label], sizes[label]
    probes = np.zeros((graph.size, sizes.max()))
    probes[order, ranges(0 * sizes, sizes)] = 1.0
    solved = Factoriser(graph.size, graph.tail, graph.head, definite=True).factor(diagonal, weights)(probes)
    arrays = solved[np.arange(sizes.max()) < width[:, None]], order[ranges(first, width)], offsets(width)
    return sparse.csr_array(arrays, shape=(graph.size, graph.size))
