"""An undirected graph with a fixed pattern, on which weights change from step to step.

The Hessian of every likelihood here is the Laplacian of such a graph: ``diag(degree) - adjacency``, where a node's
degree is the sum of the weights on its edges. Values on edges are plain vectors, in the order of the edges.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..kernels.edges import Edges, laplacian_product, sum_along_forest
from .arrays import Floats, Ints, Mask, Operator, index_type, offsets, relabel
from .caching import cached_property
from .sparsity import Sparse

# Below so many edges a bincount beats SciPy's kernels, whose set-up costs more than a tiny fit's step. One product
# with the adjacency matrix is used many times, so its set-up pays earlier.
_FEW_EDGES_TO_MULTIPLY = 1500
_FEW_EDGES_TO_GATHER = 4500
# Below so many edges, hooking trees in NumPy finds the components before SciPy's search is set up.
_FEW_EDGES_TO_SEARCH = 1500


class Graph:
    """``size`` nodes and distinct edges ``tail < head``, sorted by tail."""

    def __init__(self, size: int, tail: Ints, head: Ints) -> None:
        self.size = size
        self.tail = tail.astype(np.intp, copy=False)
        self.head = head.astype(np.intp, copy=False)
        self.n_edges = tail.size

    @classmethod
    def from_pairs(cls, size: int, first: Ints, second: Ints) -> tuple["Graph", Ints]:
        """The graph of some pairs of nodes, and each pair's edge. A node paired with itself gets ``n_edges``."""
        # A pair's key holds its lower node and the distance to the other. Banded graphs thus have few possible keys.
        low = np.minimum(first, second).astype(np.int64, copy=False)
        span = np.abs(first - second)
        stride = int(span.max(initial=0)) + 1
        keys = low * stride + span
        loop_key = size * stride
        keys[span == 0] = loop_key

        distinct, edge = relabel(keys, loop_key + 1)
        distinct = distinct[distinct < loop_key]
        tail = distinct // stride
        head = distinct - tail * (stride - 1)
        return cls(size, tail, head), edge

    @cached_property
    def edges(self) -> Edges:
        """For the kernels."""
        return Edges(self.size, self.tail, self.head)

    @cached_property
    def starts(self) -> Ints:
        """Where each node's edges as a tail start."""
        return np.searchsorted(self.tail, np.arange(self.size + 1))

    @cached_property
    def _upper_pattern(self) -> Sparse:
        """The upper triangle of the adjacency matrix, without meaningful values."""
        index = index_type(max(self.size, self.n_edges))
        arrays = (np.empty(self.n_edges), self.head.astype(index), self.starts.astype(index))
        return sparse.csr_array(arrays, shape=(self.size, self.size))

    @cached_property
    def _lower_pattern(self) -> Sparse:
        return self._upper_pattern.T

    def upper_triangle(self, weights: Floats) -> Sparse:
        """The matrix with each edge's weight at (tail, head). It shares the memory of ``weights``."""
        return _with_data(self._upper_pattern, weights)

    def lower_triangle(self, weights: Floats) -> Sparse:
        """The transpose of :meth:`upper_triangle`."""
        return _with_data(self._lower_pattern, weights)

    def gather(self, at_tail: Floats, at_head: Floats, sign: float = 1.0) -> Floats:
        """For each node, the sum of ``at_tail`` over the edges it starts and ``sign * at_head`` over those it ends."""
        if self.n_edges < _FEW_EDGES_TO_GATHER:
            return np.bincount(self.tail, at_tail, self.size) + sign * np.bincount(self.head, at_head, self.size)
        ones = np.ones(self.size)
        sums: Floats = self.upper_triangle(at_tail) @ ones
        sums += self.lower_triangle(at_head) @ (sign * ones)
        return sums

    def degrees(self, weights: Floats) -> Floats:
        """For each node, the sum of the weights on its edges."""
        return self.gather(weights, weights)

    def outflows(self, flows: Floats) -> Floats:
        """For each node, what leaves it less what arrives, of flows that run from tail to head."""
        return self.gather(flows, flows, -1.0)

    def adjacency(self, weights: Floats) -> Operator:
        """Multiplication by the symmetric matrix with these weights off the diagonal."""
        if self.n_edges < _FEW_EDGES_TO_MULTIPLY:
            return lambda v: self.gather(weights * v[self.head], weights * v[self.tail])
        upper = self.upper_triangle(weights)
        lower = self.lower_triangle(weights)

        def multiply(v: Floats) -> Floats:
            product: Floats = upper @ v
            product += lower @ v
            return product

        return multiply

    def laplacian(self, weights: Floats, excess: Floats) -> Operator:
        """Multiplication by the Laplacian plus a diagonal. Its rounding does not hide weak links, however weak."""
        return partial(laplacian_product, self.edges, weights, excess)

    def differences(self, values: Floats) -> Floats:
        """For each edge, the value at its head less the value at its tail."""
        # No index is out of range. "clip" only spares NumPy its check of that.
        result = values.take(self.head, mode="clip")
        result -= values.take(self.tail, mode="clip")
        return result

    def subgraph(self, keep: Mask) -> "Graph":
        """The same nodes with only some of the edges."""
        return Graph(self.size, self.tail[keep], self.head[keep])

    @cached_property
    def is_connected(self) -> bool:
        _, n_trees = sum_along_forest(self.edges, np.zeros(self.n_edges))
        return n_trees == 1

    def components(self, keep: Mask | None = None) -> tuple[int, Ints]:
        """The number of connected components and each node's, optionally over only some of the edges."""
        graph = self if keep is None else self.subgraph(keep)
        if graph.n_edges < _FEW_EDGES_TO_SEARCH:
            return graph._components_by_hooking()
        count, label = csgraph.connected_components(graph.upper_triangle(np.ones(graph.n_edges)), directed=False)
        return count, label

    def _components_by_hooking(self) -> tuple[int, Ints]:
        """In each round, every tree hangs its root on the lowest one that it touches (Shiloach and Vishkin, 1982)."""
        root = np.arange(self.size)
        first = self.tail
        second = self.head
        while first.size:
            np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
            while ((higher := root[root]) != root).any():
                root = higher
            first = root[first]
            second = root[second]
            are_apart = first != second
            first = first[are_apart]
            second = second[are_apart]
        roots, label = relabel(root, self.size)
        return roots.size, label

    def diagonal_blocks(self, least: int) -> Ints:
        """Bounds of ranges of nodes that no edge leaves, merged until they hold about ``least`` nodes."""
        opened = np.bincount(self.tail, minlength=self.size)
        closed = np.bincount(self.head, minlength=self.size)
        possible_cuts = np.flatnonzero(offsets(opened - closed) == 0)
        wanted_cuts = np.arange(0, self.size, max(least, 1))
        cuts = possible_cuts[np.searchsorted(possible_cuts, wanted_cuts)]
        return np.unique(np.append(cuts, self.size))

    def diagonal_block(self, start: int, stop: int) -> tuple["Graph", slice]:
        """The graph on one of the :meth:`diagonal_blocks`, and where its edges lie."""
        edges = slice(self.starts[start], self.starts[stop])
        return Graph(stop - start, self.tail[edges] - start, self.head[edges] - start), edges


def _with_data(pattern: Sparse, data: Floats) -> Sparse:
    """SciPy's constructor would check the pattern anew, which takes as long as a product with 20,000 edges."""
    matrix = object.__new__(type(pattern))  # a shallow copy, in a fifth of the time of copy.copy
    vars(matrix).update(vars(pattern), data=data)
    return matrix
