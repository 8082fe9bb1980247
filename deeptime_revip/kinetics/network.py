"""A transition matrix ``P`` that obeys detailed balance, ``pi_i P_ij = pi_j P_ji``, as a graph.

The fluxes ``pi_i P_ij`` are then the weights of a graph Laplacian, ``diag(pi) (I - P)``. Only the entries off the
diagonal are kept: ``1 - P_ii`` would lose the digits of a state that is rarely left.
"""

import functools
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..numerics.arrays import Floats, Ints, largest, logsumexp, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, for_csgraph, sum_to_root, to_sparse

# Rows must sum to 1 this closely, or the matrix is left to the host.
_ROW_SUM_TOLERANCE = 1e-10
# How closely each edge's two fluxes must agree, relative to their size. Along a spanning tree the errors add up.
_GIVEN_BALANCE = 1e-11
_TREE_BALANCE = 1e-9
#: Populations and fluxes below this have lost their digits to underflow.
UNDERFLOW = 1e-280


@dataclass(frozen=True)
class Network:
    graph: Graph
    forward: Floats  #: for each edge, the probability from tail to head
    backward: Floats  #: and from head to tail
    log_stationary: Floats

    @cached_property
    def stationary(self) -> Floats:
        return np.exp(self.log_stationary)

    @cached_property
    def leaving(self) -> Floats:
        """Each state's probability to go to another."""
        return self.graph.gather(self.forward, self.backward)

    @cached_property
    def component(self) -> Ints:
        """The connected set of each state, from 0 on."""
        return _components_of(self.graph)

    @property
    def is_connected(self) -> bool:
        return not self.component.any()


def reversible_network(matrix: object, stationary: object = None) -> Network | None:
    """None for anything but a reversible transition matrix of two states or more, in double precision.

    deeptime's own test is absolute, and so passes any matrix on its rare states. This one is relative on each edge.
    A given distribution saves the search for one, and must not contradict the matrix.
    """
    if not is_stochastic(matrix):
        return None
    graph, forward, backward = _edges(matrix)
    given = _as_distribution(stationary, graph.size)
    if given is not None:
        along = given[graph.tail] * forward
        against = given[graph.head] * backward
        # A sample of a posterior can have a probability that has underflowed in one direction.
        if (np.abs(along - against) <= _GIVEN_BALANCE * along + UNDERFLOW).all() and given.all():
            return Network(graph, forward, backward, np.log(given))

    log_stationary = _log_stationary(graph, forward, backward)
    if log_stationary is None:
        return None
    network = Network(graph, forward, backward, log_stationary)
    if stationary is not None and (given is None or not np.allclose(given, network.stationary)):
        return None
    return network


def is_stochastic(matrix: object) -> bool:
    if type(matrix) is not np.ndarray and not sparse.issparse(matrix):
        return False
    rows = cast(Matrix, matrix)
    is_square = rows.ndim == 2 and rows.shape[0] == rows.shape[1]
    if not is_square or rows.shape[0] < 2 or rows.dtype != np.float64:
        return False
    values = rows if isinstance(rows, np.ndarray) else to_sparse(rows).data
    row_sums = np.asarray(rows.sum(axis=1))
    return bool(values.min(initial=0.0) >= 0 and np.abs(row_sums - 1.0).max() <= _ROW_SUM_TOLERANCE)


def _as_distribution(values: object, size: int) -> Floats | None:
    if not isinstance(values, np.ndarray) or values.shape != (size,) or values.dtype != np.float64:
        return None
    if not (values.min() >= 0 and 0 < values.sum() < np.inf):
        return None
    return values / float(values.sum())


def _edges(matrix: Matrix) -> tuple[Graph, Floats, Floats]:
    """The pairs of states with a transition in either direction, and both probabilities."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        graph = _graph_of(np.packbits(matrix > 0).tobytes(), size)
        return graph, matrix[graph.tail, graph.head], matrix[graph.head, graph.tail]

    entries = sparse.coo_array(matrix)
    kept = (entries.data > 0) & (entries.row != entries.col)
    rows = entries.row[kept].astype(np.intp)
    columns = entries.col[kept].astype(np.intp)
    graph, edge = Graph.from_pairs(size, rows, columns)
    forward = sum_by(edge, np.where(rows < columns, entries.data[kept], 0.0), graph.n_edges)
    backward = sum_by(edge, np.where(rows > columns, entries.data[kept], 0.0), graph.n_edges)
    return graph, forward, backward


# The samples of a posterior have one pattern, so the last graph and what is known of it are kept.
@functools.lru_cache(maxsize=1)
def _graph_of(packed_pattern: bytes, size: int) -> Graph:
    linked = np.unpackbits(np.frombuffer(packed_pattern, np.uint8), count=size * size).reshape(size, size)
    tail, head = np.nonzero(np.triu(linked | linked.T, 1))
    return Graph(size, np.ascontiguousarray(tail), np.ascontiguousarray(head))


@functools.lru_cache(maxsize=1)
def _components_of(graph: Graph) -> Ints:
    _, label = graph.components()
    return label


def _log_stationary(graph: Graph, forward: Floats, backward: Floats) -> Floats | None:
    """From the ratios ``P_ij / P_ji`` along a spanning tree, if that exists and all other edges agree."""
    if not (graph.n_edges and forward.all() and backward.all()):
        return None
    links = for_csgraph(graph.upper_triangle(np.ones(graph.n_edges)))
    order, parent = csgraph.breadth_first_order(links, 0, directed=False)
    if order.size < graph.size:
        return None
    parent[0] = 0

    rise = np.log(forward) - np.log(backward)  # of log pi, from tail to head
    above_parent = np.zeros(graph.size)
    head_is_child = parent[graph.head] == graph.tail
    tail_is_child = parent[graph.tail] == graph.head
    above_parent[graph.head[head_is_child]] = rise[head_is_child]
    above_parent[graph.tail[tail_is_child]] = -rise[tail_is_child]
    logs = sum_to_root(above_parent, parent)
    if largest(graph.differences(logs) - rise) > _TREE_BALANCE:
        return None
    return logs - float(logsumexp(logs))
