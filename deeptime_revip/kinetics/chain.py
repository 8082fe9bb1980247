"""Any transition matrix ``P`` as a graph, with the two probabilities of a jump on each edge.

Only the entries off the diagonal are kept: ``1 - P_ii`` would lose the digits of a state that is rarely left.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from ..kernels.chains import count_jumps, list_edges, read_edges
from ..linalg.elimination import Pattern
from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, Sparse, reached, row_indices, to_sparse
from .network import Network, as_distribution, reversible_network

# Rows must sum to 1 this closely, or the matrix is left to the host.
_ROW_SUM_TOLERANCE = 1e-10
# A pattern with more edges is not kept, since it would hold on to 10 MB and more.
_MOST_KEPT_EDGES = 2**18


# The samples of a posterior have one pattern, so the last is kept and analysed only once.
_last_pattern = Pattern(Graph(0, np.empty(0, np.intp), np.empty(0, np.intp)))


@dataclass
class Chain:
    pattern: Pattern
    jumps: Floats  #: (2, edges): the probability from tail to head, and from head to tail
    given: object  #: the stationary distribution that came with the matrix, unchecked, or None

    @property
    def graph(self) -> Graph:
        return self.pattern.graph

    @cached_property
    def network(self) -> Network | None:
        """None unless the chain obeys detailed balance."""
        return reversible_network(self.pattern, self.jumps, self.given)

    @cached_property
    def given_stationary(self) -> Floats | None:
        given = as_distribution(self.given, self.graph.size)
        return None if given is None or given.min() < 0 else given

    @cached_property
    def is_two_way(self) -> bool:
        """Whether the graph is connected and every jump has its reverse, so that each state reaches all others."""
        return self.graph.is_connected and bool(self.jumps.all())

    @cached_property
    def links(self) -> Sparse:
        """The matrix of the jumps, without stored zeros."""
        forward, backward = self.jumps
        return self.graph.matrix(forward, backward)

    def can_reach(self, is_target: Mask, avoiding: Mask | None = None) -> Mask:
        """The states with a path to the target that does not pass through those to be avoided."""
        size = self.graph.size
        starts = row_indices(self.links)
        is_open = slice(None) if avoiding is None else ~avoiding[starts]
        # The search runs backwards, from one more node that is joined to all of the target.
        targets = np.flatnonzero(is_target)
        rows = np.append(self.links.indices[is_open], np.full(targets.size, size))
        columns = np.append(starts[is_open], targets)
        backwards = sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=(size + 1, size + 1))
        return indicator_of(reached(backwards, size)[1:], size)

    def inflows(self, weights: Floats) -> Floats:
        """What arrives at each state in one jump, from these weights on the states."""
        forward, backward = self.jumps
        graph = self.graph
        return graph.gather(backward * weights[graph.head], forward * weights[graph.tail])


def indicator_of(states: Ints, size: int) -> Mask:
    is_member = np.zeros(size, dtype=bool)
    is_member[states] = True
    return is_member


def read_chain(matrix: object, stationary: object = None) -> Chain | None:
    """None for anything but a transition matrix of two states or more, in double precision."""
    if isinstance(matrix, list):
        matrix = np.asarray(matrix)
    if type(matrix) is np.ndarray:
        return _read_dense(matrix, stationary)
    return _read_sparse(to_sparse(matrix), stationary) if is_stochastic(matrix) else None


def is_stochastic(matrix: object) -> bool:
    if type(matrix) is np.ndarray:
        return _is_square(matrix) and count_jumps(matrix, _ROW_SUM_TOLERANCE) is not None
    if not (sparse.issparse(matrix) and _is_square(cast(Matrix, matrix))):
        return False
    rows = to_sparse(matrix)
    row_sums = rows @ np.ones(rows.shape[0])
    return bool(rows.data.min(initial=0.0) >= 0 and np.abs(row_sums - 1.0).max() <= _ROW_SUM_TOLERANCE)


def _is_square(matrix: Matrix) -> bool:
    return bool(matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 1 and matrix.dtype == np.float64)


def _read_dense(matrix: Floats, stationary: object) -> Chain | None:
    if not _is_square(matrix):
        return None
    matrix = np.ascontiguousarray(matrix)
    n_jumps = count_jumps(matrix, _ROW_SUM_TOLERANCE)
    if n_jumps is None:
        return None
    pattern = _last_pattern
    if n_jumps and pattern.graph.size == len(matrix):
        jumps, n_found = read_edges(pattern.graph.edges, matrix)
        if n_found == n_jumps:
            return Chain(pattern, jumps, stationary)
    graph = Graph(len(matrix), *list_edges(matrix, n_jumps))
    jumps, _ = read_edges(graph.edges, matrix)
    return Chain(_new_pattern(graph), jumps, stationary)


def _read_sparse(matrix: Sparse, stationary: object) -> Chain:
    rows = row_indices(matrix)
    columns = matrix.indices
    is_jump = (matrix.data > 0) & (rows != columns)
    rows = rows[is_jump]
    columns = columns[is_jump].astype(np.intp)
    graph, edge = Graph.from_pairs(matrix.shape[0], rows, columns)
    places = edge + graph.n_edges * (rows > columns)
    jumps = sum_by(places, matrix.data[is_jump], 2 * graph.n_edges).reshape(2, graph.n_edges)

    pattern = _last_pattern
    last = pattern.graph
    has_same_edges = np.array_equal(last.tail, graph.tail) and np.array_equal(last.head, graph.head)
    if not (has_same_edges and last.size == graph.size):
        pattern = _new_pattern(graph)
    return Chain(pattern, jumps, stationary)


def _new_pattern(graph: Graph) -> Pattern:
    global _last_pattern
    pattern = Pattern(graph)
    if graph.size + graph.n_edges <= _MOST_KEPT_EDGES:
        _last_pattern = pattern
    return pattern


def read_network(matrix: object, stationary: object = None) -> Network | None:
    """None unless it is a chain that obeys detailed balance, with the distribution if one is given."""
    chain = read_chain(matrix, stationary)
    return None if chain is None else chain.network
