"""An undirected graph with a fixed pattern, on which weights change from step to step."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .arrays import Floats, Ints, Mask, Operator, offsets, relabel
from .caching import cached_property
from .sparsity import Sparse

# Below this many edges, a bincount beats SciPy's kernels, whose set-up costs more than a tiny fit's step.
_FEW_EDGES = 1500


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
        low = np.minimum(first, second).astype(np.int64, copy=False)
        span = np.abs(first - second)
        stride = int(span.max(initial=0)) + 1
        keys = low * stride + span
        loop = size * stride
        keys[span == 0] = loop
        distinct, edge = relabel(keys, loop + 1)
        distinct = distinct[distinct < loop]
        tail = distinct // stride
        return cls(size, tail, distinct - tail * (stride - 1)), edge

    @cached_property
    def starts(self) -> Ints:
        """Where each node's edges as a tail start."""
        return np.searchsorted(self.tail, np.arange(self.size + 1))

    @cached_property
    def _halves(self) -> tuple[Sparse, Sparse]:
        index = np.int32 if max(self.size, self.n_edges) < 2**31 else np.int64
        arrays = (np.empty(self.n_edges), self.head.astype(index), self.starts.astype(index))
        upper = sparse.csr_array(arrays, shape=(self.size, self.size))
        return upper, upper.T

    def triangles(self, weights: Floats) -> tuple[Sparse, Sparse]:
        """The upper and lower triangle of the adjacency matrix, sharing ``weights`` and the cached pattern."""
        upper, lower = (object.__new__(type(half)) for half in self._halves)
        for clone, half in zip((upper, lower), self._halves, strict=True):
            clone.__dict__.update(half.__dict__, data=weights)
        return upper, lower

    def gather(self, at_tail: Floats, at_head: Floats, sign: float = 1.0) -> Floats:
        """For each node, the sum of ``at_tail`` over the edges it starts and ``sign * at_head`` over those it ends."""
        if self.n_edges < 3 * _FEW_EDGES:
            return np.bincount(self.tail, at_tail, self.size) + sign * np.bincount(self.head, at_head, self.size)
        ones = np.ones(self.size)
        return self.triangles(at_tail)[0] @ ones + self.triangles(at_head)[1] @ (sign * ones)

    def adjacency(self, weights: Floats) -> Operator:
        """Multiplication by the symmetric matrix with these weights off the diagonal."""
        if self.n_edges < _FEW_EDGES:
            return lambda v: self.gather(weights * v[self.head], weights * v[self.tail])
        upper, lower = self.triangles(weights)

        def multiply(v: Floats) -> Floats:
            product = upper @ v
            product += lower @ v
            return product

        return multiply

    def differences(self, values: Floats) -> Floats:
        """For each edge, the value at its head less the value at its tail."""
        result = values.take(self.head, mode="clip")
        result -= values.take(self.tail, mode="clip")
        return result

    def components(self, keep: Mask | None = None) -> tuple[int, Ints]:
        """The number of connected components and each node's, optionally over only some of the edges."""
        graph = self if keep is None else Graph(self.size, self.tail[keep], self.head[keep])
        return csgraph.connected_components(graph.triangles(np.ones(graph.n_edges))[0], directed=False)

    def blocks(self, least: int) -> Ints:
        """Bounds of ranges of nodes that no edge leaves, merged until they hold about ``least`` nodes."""
        crossing = offsets(np.bincount(self.tail, minlength=self.size) - np.bincount(self.head, minlength=self.size))
        cuts = np.flatnonzero(crossing == 0)
        return np.unique(np.append(cuts[np.searchsorted(cuts, np.arange(0, self.size, max(least, 1)))], self.size))

    def block(self, start: int, stop: int) -> tuple["Graph", slice]:
        """The subgraph on one of the :meth:`blocks`, and where its edges lie."""
        edges = slice(self.starts[start], self.starts[stop])
        return Graph(stop - start, self.tail[edges] - start, self.head[edges] - start), edges
