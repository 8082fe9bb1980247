r"""The transition term: the likelihood of counted transitions under detailed balance.

With counts ``c``, their symmetric sum ``s = c + c.T``, and ``u = log(x) - log(pi)`` as in ``solver/program.py``::

    q_ij = 1 / (1 + exp(u_j - u_i))       the fraction of s_ij that the model expects to go from i to j
    G(u) = -sum c_ij log q_ij             the term
    Q_i  = sum_j s_ij q_ij                its gradient is Q - sum_j c_ij
    w_ij = s_ij q_ij q_ji                 the weights of its Hessian, a Laplacian
    p_ij = s_ij q_ij / x_i                the transition probabilities

Only differences of ``u`` appear, so nothing overflows. Several ensembles are one block-diagonal matrix of counts
between their cells. Values *along* an edge go from its tail to its head, and values *against* it the other way.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..kernels.edges import fill_matrix
from ..numerics.arrays import EPS, MAX_EXPONENT, Floats, Ints, Mask
from ..numerics.caching import cached_property
from ..numerics.exact_sums import rounded_for_exact_sums, split_outflows
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, Sparse, from_entries, row_indices
from ..solver.program import REST_PARTS, Derivatives

_NOT_ASKED = np.empty(0)
# A table of all pairs of states is cheap up to so many entries, and so many more for each count.
_TABLE_ENTRIES = 200_000
_TABLE_ENTRIES_PER_COUNT = 3
# One observation is the least count, but at least this fraction of the largest: a tiny prior is none.
_LEAST_UNIT = 1e-8
# In kT. The rounding of a force may stretch a link by this much.
_TOLERATED_STRETCH = 1e-12
# A sweep leaves each x at this fraction of its counts or more.
_LEAST_SWEPT = 0.01
# A remainder of a row that is smaller than this is rounding, not a probability of staying.
_ROW_ROUNDING = 5e-13


class TransitionTerm:
    """Counts along each edge of a graph (``forward``), against it (``backward``), and on the diagonal."""

    def __init__(self, graph: Graph, forward: Floats, backward: Floats, self_counts: Floats) -> None:
        self.graph = graph
        self.forward = forward
        self.backward = backward
        self.self_counts = self_counts
        self.both: Floats = forward + backward  #: ``s`` on each edge
        self.counts: Floats = graph.gather(forward, backward) + self_counts
        self.volume: Floats = 0.5 * graph.degrees(self.both) + self_counts

    @classmethod
    def from_matrix(cls, counts: Matrix) -> "TransitionTerm":
        """From a float64 ndarray, or a CSR array without duplicates or stored zeros."""
        if isinstance(counts, np.ndarray):
            return cls(*_pair_dense(counts))
        size = counts.shape[0]
        rows = np.repeat(np.arange(size, dtype=counts.indices.dtype), np.diff(counts.indptr))
        if size**2 < _TABLE_ENTRIES + _TABLE_ENTRIES_PER_COUNT * counts.nnz < 2**31:
            return cls(*_pair_by_table(counts, rows))
        return cls(*_pair_by_sum(counts, rows))

    @cached_property
    def unit(self) -> float:
        if not self.both.size:
            return float(self.volume.max(initial=1.0))
        return max(float(self.both.min()), _LEAST_UNIT * float(self.both.max()))

    @cached_property
    def edge_unit(self) -> Floats:
        """At its optimum, an edge's curvature is about the lesser of its two counts."""
        lesser = np.minimum(self.forward, self.backward)
        units: Floats = np.minimum(np.where(lesser > 0, lesser, self.both), self.unit)
        return units

    def added_work(self, nodes: Ints, together: bool) -> Floats:
        """A node needs its edges. Few of them join two chosen nodes, so each pays for all of its own."""
        return self._node_work[nodes]

    @cached_property
    def _node_work(self) -> Floats:
        n_edges = self.graph.n_edges
        return self.graph.degrees(np.ones(n_edges)) / max(n_edges, 1)

    def around(self, is_chosen: Mask) -> tuple["TransitionTerm", Ints]:
        """The edges of the chosen nodes."""
        graph = self.graph
        edges = np.flatnonzero(is_chosen[graph.tail] | is_chosen[graph.head])
        is_touched = is_chosen.copy()
        is_touched[graph.tail[edges]] = True
        is_touched[graph.head[edges]] = True
        nodes = np.flatnonzero(is_touched)
        place = np.cumsum(is_touched) - 1
        part = Graph(nodes.size, place[graph.tail[edges]], place[graph.head[edges]])
        term = TransitionTerm(part, self.forward[edges], self.backward[edges], self.self_counts[nodes])
        term.edge_unit = self.edge_unit[edges]
        return term, nodes

    def _fractions(self, u: Floats) -> tuple[Floats, Floats]:
        """``q`` along and against each edge, both to full relative precision. It works in place, for speed."""
        ratio = self.graph.differences(u)
        if u.size and u.max() - u.min() > MAX_EXPONENT:
            np.clip(ratio, -MAX_EXPONENT, MAX_EXPONENT, out=ratio)
        np.exp(ratio, out=ratio)
        along = ratio + 1.0
        np.reciprocal(along, out=along)
        against = np.multiply(ratio, along, out=ratio)
        return along, against

    def expected_counts(self, u: Floats) -> Floats:
        """``Q``. Setting ``x`` to it is one fixed-point sweep."""
        along, against = self._fractions(u)
        expected: Floats = self.graph.gather(self.both * along, self.both * against) + self.self_counts
        return expected

    def swept(self, u: Floats) -> Floats:
        """``x`` after that sweep, but kept well inside its bound, as a start should be."""
        multipliers: Floats = np.maximum(self.expected_counts(u), _LEAST_SWEPT * self.volume)
        return multipliers

    def derivatives(self, u: Floats, with_expected: bool, with_net: bool = True) -> Derivatives:
        along, against = self._fractions(u)
        at_tail = self.both * along
        weights = at_tail * against
        net = net_rest = expected = curvature = _NOT_ASKED
        if with_net:
            net, net_rest = self._net(along, against, weights)
        if with_expected:
            at_head = self.both * against
            expected = self.graph.gather(at_tail, at_head)
            # s q less the weight s q (1 - q) is s q**2, which needs no subtraction.
            at_tail *= along
            at_head *= against
            curvature = self.graph.gather(at_tail, at_head)
        return Derivatives(net, net_rest, weights, expected, curvature)

    def _net(self, along: Floats, against: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Net flows along edges, rather than ``Q - c``, keep the force on a basin free of the basin's own counts."""
        flow = self.backward * along
        flow -= self.forward * against
        rounding = EPS * np.sqrt(flow @ flow)
        if rounding < _TOLERATED_STRETCH * weights.min(initial=np.inf):
            return self.graph.outflows(flow), np.zeros((REST_PARTS, self.graph.size))
        return self._exact_net(along, against, weights)

    def _exact_net(self, along: Floats, against: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The net flows as a part whose sums are exact and a small rest, for links far weaker than the flows."""
        graph = self.graph
        # Each flow is a count, which is exact, plus a product with the smaller of the two fractions.
        tail_wins = along > against
        count = np.where(tail_wins, self.backward, -self.forward)
        product = np.where(tail_wins, -against, along) * self.both
        coarse = rounded_for_exact_sums(count + product, float(self.both.sum()))
        rest = count - coarse + product
        felt = _TOLERATED_STRETCH * max(weights.min(), self.edge_unit.min())
        return graph.outflows(coarse), split_outflows(graph, rest, REST_PARTS, felt)

    def free_probabilities(self, u: Floats) -> tuple["Probabilities", Floats]:
        """Normalise each row of the symmetric flux at ``u``. Also returns its unnormalised log stationary vector."""
        along, against = self._fractions(u)
        along *= self.both
        against *= self.both
        row_sums = self.graph.gather(along, against) + self.self_counts
        along /= row_sums[self.graph.tail]
        against /= row_sums[self.graph.head]
        return Probabilities(self, along, against, self.self_counts / row_sums), np.log(row_sums) - u

    def fixed_probabilities(self, u: Floats, x: Floats) -> "Probabilities":
        """Probabilities that are stochastic and in detailed balance with ``x exp(-u)``, at the optimum or not."""
        graph = self.graph
        along, against = self._fractions(u)
        along *= self.both / x[graph.tail]
        against *= self.both / x[graph.head]
        stay = self.self_counts / x

        # A row that sums to more than 1 shrinks. Both directions of an edge shrink alike, which keeps the balance.
        row_sums = np.maximum(graph.gather(along, against) + stay, 1.0)
        if row_sums.max(initial=1.0) > 1.0 + 0.2 * _ROW_ROUNDING:
            shrink = np.maximum(row_sums[graph.tail], row_sums[graph.head])
            along /= shrink
            against /= shrink
            stay /= row_sums
        # What a row lacks goes to its diagonal.
        remainder = 1.0 - graph.gather(along, against)
        return Probabilities(self, along, against, np.where(remainder - stay > _ROW_ROUNDING, remainder, stay))


# Three ways to pair each count with its reverse. Each returns the arguments of a TransitionTerm.
_Paired: TypeAlias = tuple[Graph, Floats, Floats, Floats]


def _pair_dense(counts: Floats) -> _Paired:
    rows, columns = np.nonzero(counts + counts.T)
    upper = rows < columns
    tail = rows[upper]
    head = columns[upper]
    return Graph(len(counts), tail, head), counts[tail, head], counts[head, tail], counts.diagonal().copy()


def _pair_by_table(counts: Sparse, rows: Ints) -> _Paired:
    """Through each count's place in the upper triangle, which is quickest if that is well filled."""
    size = counts.shape[0]
    columns = counts.indices
    diagonal = slice(None, None, size + 1)
    places = (np.minimum(rows, columns) * size + np.maximum(rows, columns)).astype(np.intp)
    is_edge = np.zeros(size**2, dtype=bool)
    is_edge[places] = True
    is_edge[diagonal] = False
    edges = np.flatnonzero(is_edge)

    # One vector takes the forward counts, the backward counts and the diagonal, in this order.
    position = np.empty(size**2, dtype=np.int32)
    position[edges] = np.arange(edges.size)
    position[diagonal] = 2 * edges.size + np.arange(size)
    values = np.zeros(2 * edges.size + size)
    values[position.take(places) + (rows > columns) * edges.size] = counts.data
    tail = edges // size
    graph = Graph(size, tail, edges - tail * size)
    return graph, values[: edges.size], values[edges.size : -size], values[-size:]


def _pair_by_sum(counts: Sparse, rows: Ints) -> _Paired:
    """One sparse sum lines up each count with its reverse: they are its real and its imaginary part."""

    def triangle(inside: Mask) -> tuple[Floats, Ints, Ints]:
        kept = np.flatnonzero(inside)
        starts = np.searchsorted(kept, counts.indptr).astype(counts.indptr.dtype)
        return counts.data.take(kept), counts.indices.take(kept), starts

    # Read as CSC, the arrays of the lower triangle are its transpose.
    backward = sparse.csc_array(triangle(counts.indices < rows), shape=counts.shape).tocsr()
    backward.data = backward.data * 1j
    paired = sparse.csr_array(triangle(counts.indices > rows), shape=counts.shape) + backward
    graph = Graph(counts.shape[0], row_indices(paired), paired.indices)
    return graph, paired.data.real.copy(), paired.data.imag.copy(), counts.diagonal()


class Probabilities:
    """Transition probabilities along and against the edges of a term, and of staying."""

    def __init__(self, term: TransitionTerm, along: Floats, against: Floats, stay: Floats) -> None:
        self.term = term
        self.along = along
        self.against = against
        self.stay = stay

    @classmethod
    def of_one_state(cls, term: TransitionTerm) -> "Probabilities":
        return cls(term, np.empty(0), np.empty(0), np.ones(1))

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values, such that a stable sort by row leaves the columns in order."""
        graph = self.term.graph
        staying = np.flatnonzero(self.stay)
        rows = np.concatenate((graph.head, staying, graph.tail))
        columns = np.concatenate((graph.tail, staying, graph.head))
        return rows, columns, np.concatenate((self.against, self.stay[staying], self.along))

    def dense(self) -> Floats:
        graph = self.term.graph
        return fill_matrix(graph.edges, self.along, self.against, self.stay, np.zeros((graph.size, graph.size)))

    def sparse(self) -> Sparse:
        return from_entries(*self.entries(), self.term.graph.size)

    def log_likelihood(self) -> float:
        """``sum c_ij log p_ij``."""
        term = self.term
        pairs = ((term.forward, self.along), (term.backward, self.against), (term.self_counts, self.stay))
        with np.errstate(divide="ignore"):
            return float(sum(counts[counts > 0] @ np.log(p[counts > 0]) for counts, p in pairs))
