r"""The transition term: the likelihood of counted transitions under detailed balance.

For counts ``c`` with ``s = c + c.T`` and ``q_ij = 1 / (1 + exp(u_j - u_i))``, the term is
``G(u) = -sum c_ij log q_ij``. Its Laplacian has the weights ``s_ij q_ij q_ji``, and the transition probabilities
are ``p_ij = s_ij q_ij / x_i``. Several ensembles are one block-diagonal matrix of counts between their cells.
"""

import numpy as np
from scipy import sparse

from ..numerics.arrays import EPS, Floats, Ints, Mask
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, Sparse
from ..solver.program import Derivatives

_NOTHING = np.empty(0)
_TABLE_ENTRIES = 200_000  # a table of all pairs of states is cheap up to this size, however few have counts
_MAX_EXPONENT = 700.0
_FELT = 1e-12  # kT by which the rounding of a force may stretch a link
# A remainder of a row that is smaller than this is rounding, not a probability of staying.
_ROW_ROUNDING = 5e-13


class TransitionTerm:
    """Counts along each edge of a graph (``forward``), against it (``backward``), and on the diagonal."""

    def __init__(self, graph: Graph, forward: Floats, backward: Floats, self_counts: Floats) -> None:
        self.graph, self.forward, self.backward, self.self_counts = graph, forward, backward, self_counts
        self.both = forward + backward
        self.counts = graph.gather(forward, backward) + self_counts
        self.volume = 0.5 * graph.gather(self.both, self.both) + self_counts

    @classmethod
    def from_matrix(cls, counts: Matrix) -> "TransitionTerm":
        """From a float64 ndarray, or a CSR array without duplicates or stored zeros."""
        size = counts.shape[0]
        if isinstance(counts, np.ndarray):
            tail, head = np.nonzero(counts + counts.T)
            upper = tail < head
            tail, head = tail[upper], head[upper]
            return cls(Graph(size, tail, head), counts[tail, head], counts[head, tail], counts.diagonal().copy())
        rows = np.repeat(np.arange(size, dtype=counts.indices.dtype), np.diff(counts.indptr))
        if size**2 < _TABLE_ENTRIES + 3 * counts.nnz < 2**31:
            return cls._from_table(counts, rows)

        def triangle(inside: Mask) -> tuple[Floats, Ints, Ints]:
            kept = np.flatnonzero(inside)
            starts = np.searchsorted(kept, counts.indptr).astype(counts.indptr.dtype)
            return counts.data.take(kept), counts.indices.take(kept), starts

        # One sparse sum lines up each count with its reverse: they are its real and imaginary parts.
        reverse = sparse.csc_array(triangle(counts.indices < rows), shape=counts.shape).tocsr()
        reverse.data = reverse.data * 1j
        paired = sparse.csr_array(triangle(counts.indices > rows), shape=counts.shape) + reverse
        graph = Graph(size, np.repeat(np.arange(size), np.diff(paired.indptr)), paired.indices)
        return cls(graph, paired.data.real.copy(), paired.data.imag.copy(), counts.diagonal())

    @classmethod
    def _from_table(cls, counts: Sparse, rows: Ints) -> "TransitionTerm":
        """Pairs the counts by their places in the upper triangle, which is quickest if that is well filled."""
        size, columns = counts.shape[0], counts.indices
        places = (np.minimum(rows, columns) * size + np.maximum(rows, columns)).astype(np.intp)
        seen = np.zeros(size**2, dtype=bool)
        seen[places] = True
        seen[:: size + 1] = False
        pairs = np.flatnonzero(seen)
        slot = np.empty(size**2, dtype=np.int32)
        slot[pairs], slot[:: size + 1] = np.arange(pairs.size), np.arange(size) + 2 * pairs.size
        values = np.zeros(2 * pairs.size + size)
        values[slot.take(places) + (rows > columns) * pairs.size] = counts.data
        tail = pairs // size
        forward, backward, self_counts = values[: pairs.size], values[pairs.size : -size], values[-size:]
        return cls(Graph(size, tail, pairs - tail * size), forward, backward, self_counts)

    @cached_property
    def unit(self) -> float:
        if not self.both.size:
            return float(self.volume.max(initial=1.0))
        return max(float(self.both.min()), 1e-8 * float(self.both.max()))

    @cached_property
    def edge_unit(self) -> Floats:
        lesser = np.minimum(self.forward, self.backward)
        return np.minimum(np.where(lesser > 0, lesser, self.both), self.unit)

    def _fractions(self, u: Floats) -> tuple[Floats, Floats]:
        """``q`` along and against each edge, both to full relative precision."""
        ratio = self.graph.differences(u)
        if u.size and u.max() - u.min() > _MAX_EXPONENT:
            np.clip(ratio, -_MAX_EXPONENT, _MAX_EXPONENT, out=ratio)
        np.exp(ratio, out=ratio)
        along = ratio + 1.0
        np.reciprocal(along, out=along)
        ratio *= along
        return along, ratio

    def derivatives(self, u: Floats, with_expected: bool, with_net: bool = True) -> Derivatives:
        graph = self.graph
        along, against = self._fractions(u)
        at_tail = self.both * along
        weights = at_tail * against
        net, rest = self._net(along, against, weights) if with_net else (_NOTHING, _NOTHING)
        if not with_expected:
            return Derivatives(net, rest, weights, _NOTHING, _NOTHING)
        at_head = self.both * against
        share = graph.gather(at_tail, at_head)
        at_tail *= along
        at_head *= against
        return Derivatives(net, rest, weights, share, graph.gather(at_tail, at_head))

    def slope(self, u: Floats, copies: int = 0) -> tuple[Floats, Floats]:
        """For the sampler: the gradient alone, and the term's value on each of so many equal copies of a graph.

        It takes one exponential for each node, not each edge, unless ``u`` spreads too far for that.
        """
        graph, leaving = self.graph, self.counts - self.self_counts
        if np.abs(u).max() < 0.5 * _MAX_EXPONENT:
            weights = np.exp(u)
            sums = weights.take(graph.tail, mode="clip")
            sums += weights.take(graph.head, mode="clip")
            logs = np.log(sums) if copies else _NOTHING
            gradient = weights * graph.gather(np.divide(self.both, sums, out=sums), sums) - leaving
        else:
            along, against = self._fractions(u)
            logs = np.logaddexp(u[graph.tail], u[graph.head]) if copies else _NOTHING
            gradient = graph.gather(self.both * along, self.both * against) - leaving
        if not copies:
            return gradient, _NOTHING
        return gradient, (self.both * logs).reshape(copies, -1).sum(axis=1) - (leaving * u).reshape(copies, -1).sum(
            axis=1
        )

    def _net(self, along: Floats, against: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Net flows along edges, rather than ``Q - c``, keep the force on a basin free of the basin's own counts."""
        flow = self.backward * along
        flow -= self.forward * against
        if EPS * np.sqrt(flow @ flow) < _FELT * weights.min(initial=np.inf):
            return self.graph.gather(flow, flow, -1.0), np.zeros(self.graph.size)
        return self._exact_net(along, against, weights)

    def _exact_net(self, along: Floats, against: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The net flows as a part whose sums are exact and a small rest, for links far weaker than the flows.

        Adding and subtracting a large number rounds a flow so that sums of flows are exact. What that leaves is split
        again, until it is too small for the weakest link to feel (Rump, Ogita and Oishi, 2008).
        """
        tail_wins, graph = along > against, self.graph
        rest, part = np.where(tail_wins, self.backward, -self.forward), np.where(tail_wins, -against, along) * self.both
        size, sums = float(self.both.sum()), list[Floats]()
        while not sums or (EPS * size > _FELT * max(weights.min(), self.edge_unit.min()) and size > 1e-290):
            grid = 1.5 * 2.0 ** np.ceil(np.log2(4.0 * size))
            coarse = rest + part + grid - grid
            rest, part = rest - coarse + part, 0.0 * part
            sums.append(graph.gather(coarse, coarse, -1.0))
            size = float(np.abs(rest).sum())
        return sums[0], sum([*sums[1:], graph.gather(rest, rest, -1.0)], np.zeros(graph.size))

    def free_probabilities(self, u: Floats) -> tuple["Probabilities", Floats]:
        """Normalise each row of the symmetric flux at ``u``. Also returns its unnormalised log stationary vector."""
        along, against = self._fractions(u)
        along *= self.both
        against *= self.both
        total = self.graph.gather(along, against) + self.self_counts
        along /= total[self.graph.tail]
        against /= total[self.graph.head]
        return Probabilities(self, along, against, self.self_counts / total), np.log(total) - u

    def fixed_probabilities(self, u: Floats, x: Floats) -> "Probabilities":
        """Probabilities that are stochastic and in detailed balance with ``x exp(-u)``, at the optimum or not."""
        graph = self.graph
        along, against = self._fractions(u)
        along *= self.both / x[graph.tail]
        against *= self.both / x[graph.head]
        stay = self.self_counts / x
        excess = np.maximum(graph.gather(along, against) + stay, 1.0)
        if excess.max(initial=1.0) > 1.0 + 0.2 * _ROW_ROUNDING:
            shrink = np.maximum(excess[graph.tail], excess[graph.head])
            along, against, stay = along / shrink, against / shrink, stay / excess
        rest = 1.0 - graph.gather(along, against)
        return Probabilities(self, along, against, np.where(rest - stay > _ROW_ROUNDING, rest, stay))


class Probabilities:
    """Transition probabilities along and against the edges of a term, and of staying."""

    def __init__(self, term: TransitionTerm, along: Floats, against: Floats, stay: Floats) -> None:
        self.term, self.along, self.against, self.stay = term, along, against, stay

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values, such that a stable sort by row leaves the columns in order."""
        graph = self.term.graph
        staying = np.flatnonzero(self.stay)
        return (
            np.concatenate((graph.head, staying, graph.tail)),
            np.concatenate((graph.tail, staying, graph.head)),
            np.concatenate((self.against, self.stay[staying], self.along)),
        )

    def dense(self) -> Floats:
        graph = self.term.graph
        matrix = np.diag(self.stay)
        matrix[graph.tail, graph.head] = self.along
        matrix[graph.head, graph.tail] = self.against
        return matrix

    def sparse(self) -> Sparse:
        rows, columns, values = self.entries()
        size = self.term.graph.size
        index = np.int32 if max(size, values.size) < 2**31 else np.int64
        return sparse.csr_array((values, (rows.astype(index), columns.astype(index))), shape=(size, size))

    def log_likelihood(self) -> float:
        """``sum c_ij log p_ij``."""
        term = self.term
        pairs = ((term.forward, self.along), (term.backward, self.against), (term.self_counts, self.stay))
        with np.errstate(divide="ignore"):
            return float(sum(counts[counts > 0] @ np.log(p[counts > 0]) for counts, p in pairs))
