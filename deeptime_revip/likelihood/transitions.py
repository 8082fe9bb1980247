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

from math import sqrt

import numpy as np

from ..kernels.edges import fill_matrix
from ..kernels.rows import pair_entries
from ..kernels.transitions import Counts
from ..numerics.arrays import EPS, Floats, Ints
from ..numerics.caching import cached_property
from ..numerics.exact_sums import rounder, split_outflows
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, Sparse, as_rows
from ..solver.program import REST_PARTS, Derivatives

_NOT_ASKED = np.empty(0)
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
        if not (isinstance(counts, np.ndarray) or counts.has_sorted_indices):
            counts = counts.sorted_indices()
        pairs = pair_entries(as_rows(counts))
        return cls(Graph(counts.shape[0], pairs.tail, pairs.head), pairs.forward, pairs.backward, pairs.diagonal)

    @cached_property
    def _kernels(self) -> Counts:
        return Counts(self.graph.edges, self.forward, self.backward)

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

    def expected_counts(self, u: Floats) -> Floats:
        """``Q``. Setting ``x`` to it is one fixed-point sweep."""
        _, expected, _ = self._kernels.expected(self._kernels.fractions(u))
        expected += self.self_counts
        return expected

    def swept(self, u: Floats) -> Floats:
        """``x`` after that sweep, but kept well inside its bound, as a start should be."""
        multipliers: Floats = np.maximum(self.expected_counts(u), _LEAST_SWEPT * self.volume)
        return multipliers

    def derivatives(self, u: Floats, with_expected: bool, with_net: bool = True) -> Derivatives:
        fractions = self._kernels.fractions(u)
        net = net_rest = expected = curvature = _NOT_ASKED
        if with_expected or not with_net:
            weights, expected, curvature = self._kernels.expected(fractions)
        if with_net:
            weights, net, net_rest = self._net(fractions)
        return Derivatives(net, net_rest, weights, expected, curvature)

    def _net(self, fractions: Floats) -> tuple[Floats, Floats, Floats]:
        """Net flows along edges, rather than ``Q - c``, keep the force on a basin free of the basin's own counts."""
        graph = self.graph
        weights, net, squared_flows, least_weight = self._kernels.net_flows(fractions)
        if EPS * sqrt(squared_flows) < _TOLERATED_STRETCH * least_weight:
            return weights, net, np.zeros((REST_PARTS, graph.size))

        # Some link is far weaker than the flows. So they are split into a part whose sums are exact, and a small rest.
        coarse, rest = self._kernels.split_flows(fractions, rounder(float(self.both.sum())))
        felt = _TOLERATED_STRETCH * max(least_weight, self.edge_unit.min())
        return weights, graph.outflows(coarse), split_outflows(graph, rest, REST_PARTS, felt)

    def free_probabilities(self, u: Floats) -> tuple["Probabilities", Floats]:
        """Normalise each row of the symmetric flux at ``u``. Also returns its unnormalised log stationary vector."""
        fractions = self._kernels.fractions(u)
        _, row_sums, _ = self._kernels.expected(fractions)
        row_sums += self.self_counts
        along, against = self._kernels.probabilities(fractions, row_sums)
        return Probabilities(self, along, against, self.self_counts / row_sums), np.log(row_sums) - u

    def fixed_probabilities(self, u: Floats, x: Floats) -> "Probabilities":
        """Probabilities that are stochastic and in detailed balance with ``x exp(-u)``, at the optimum or not."""
        graph = self.graph
        along, against = self._kernels.probabilities(self._kernels.fractions(u), x)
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
        return self.term.graph.matrix(self.along, self.against, self.stay)

    def log_likelihood(self) -> float:
        """``sum c_ij log p_ij``."""
        term = self.term
        pairs = ((term.forward, self.along), (term.backward, self.against), (term.self_counts, self.stay))
        with np.errstate(divide="ignore"):
            return float(sum(counts[counts > 0] @ np.log(p[counts > 0]) for counts, p in pairs))
