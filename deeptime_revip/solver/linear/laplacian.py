"""Exact and approximate inverses of a graph Laplacian plus a non-negative diagonal."""

import numpy as np
from scipy.linalg import solve_triangular

from ...numerics.arrays import EPS, Floats, Ints, Operator, argmax_by, relabel, sum_by
from ...numerics.graph import Graph
from .factor import Factoriser, product_cost

# An approximate inverse needs about this many iterations over a whole fit.
_MULTILEVEL_ITERATIONS = 45
_MULTILEVEL_SET_UP = 5e-4
# An inverse is kept while no weight has changed by more than this factor, which bounds the loss in its quality.
_STALE = 2.0
_MAX_ELIMINATION = 3000


class LaplacianInverse:
    """Factorises the matrix if that is cheap. Otherwise adds Jacobi's method to an inverse on aggregates of nodes.

    Aggregates do not reach across weak links, so the slow modes of metastable data are resolved at once.
    """

    def __init__(self, graph: Graph, share: float = 1.0) -> None:
        """``share`` scales the time that a factorisation may take."""
        self.graph = graph
        budget = _MULTILEVEL_SET_UP + share * _MULTILEVEL_ITERATIONS * product_cost(graph)
        # With many neighbours a better ordering seldom helps, and the search costs as much as half a fit.
        sparse_rows = graph.n_edges < 8 * graph.size
        self._factoriser = Factoriser(graph.size, graph.tail, graph.head, definite=True, search=sparse_rows)
        self.factorised = graph.size <= 100 or self._factoriser.cost + 10 * self._factoriser.solve_cost < budget
        self.exact = False
        self._coarse: tuple[Ints, Ints, LaplacianInverse] | None = None
        self._kept: tuple[Floats, Floats, Operator] | None = None

    def improve(self) -> bool:
        """Factorise from now on, unless that is done already or would be too large."""
        if self.factorised:
            return False
        graph = self.graph
        self._factoriser = Factoriser(graph.size, graph.tail, graph.head, definite=True)
        self.factorised, self._kept = self._factoriser.feasible, None
        return self.factorised

    def prepare(self, weights: Floats, excess: Floats, degree: Floats) -> Operator:
        """An inverse for these weights, their sums ``degree`` and the added diagonal. Sets ``exact``."""
        diagonal = degree + excess
        # Without regularisation, a link this weak would be lost in the rounding of the diagonal.
        unresolved = not excess.all() and weights.min(initial=np.inf) < 1e-13 * diagonal.max()
        if unresolved and self.graph.size <= _MAX_ELIMINATION:
            self.exact = True
            return _eliminate(self.graph, weights, excess)
        cheap = self.factorised and self._factoriser.cost < 3 * (self._factoriser.solve_cost + product_cost(self.graph))
        if cheap or self._kept is None or _changed(weights, self._kept[0]) or _changed(diagonal, self._kept[1]):
            build = self._factor if self.factorised else self._coarse_correction
            self._kept, self.exact = (weights, diagonal, build(weights, excess, diagonal)), self.factorised
        else:
            self.exact = False
        inverse = self._kept[2]
        if self.factorised:
            return inverse
        jacobi = 1.0 / diagonal

        def apply(r: Floats) -> Floats:
            z = inverse(r)
            z += jacobi * r
            return z

        return apply

    def _factor(self, weights: Floats, excess: Floats, diagonal: Floats) -> Operator:
        try:
            return self._factoriser.factor(diagonal, -weights)
        except np.linalg.LinAlgError:
            return self._factoriser.factor(diagonal * (1.0 + 1e3 * EPS), -weights)

    def _coarse_correction(self, weights: Floats, excess: Floats, diagonal: Floats) -> Operator:
        if self._coarse is None:
            size, aggregate = aggregate_nodes(self.graph, weights, diagonal - excess)
            graph, edge = Graph.from_pairs(size, aggregate[self.graph.tail], aggregate[self.graph.head])
            self._coarse = aggregate, edge, LaplacianInverse(graph, 3.0 * self.graph.n_edges / (graph.n_edges + 1))
        # Jacobi's method acts on the coarse modes too, so the coarse correction gets half its weight.
        aggregate, size = self._coarse[0], self._coarse[2].graph.size
        if not (excess > 10.0 * (diagonal - excess)).any():
            inverse = coarse_inverse(*self._coarse, 2.0 * weights, 2.0 * excess)
            return lambda r: inverse(sum_by(aggregate, r, size))[aggregate]
        # A node that its diagonal holds fast does not move with its aggregate.
        mobile = 1.0 - excess / diagonal
        inverse = coarse_inverse(*self._coarse, 2.0 * weights, 2.0 * np.maximum(mobile, EPS) * excess)
        return lambda r: mobile * inverse(sum_by(aggregate, mobile * r, size))[aggregate]


def coarse_inverse(aggregate: Ints, edge: Ints, coarse: LaplacianInverse, weights: Floats, excess: Floats) -> Operator:
    """The inverse of the matrix summed over aggregates. ``edge`` maps edges to the coarse graph's."""
    graph = coarse.graph
    summed = sum_by(edge, weights, graph.n_edges)[: graph.n_edges]
    return coarse.prepare(summed, sum_by(aggregate, excess, graph.size), graph.gather(summed, summed))


def aggregate_nodes(graph: Graph, weights: Floats, degree: Floats) -> tuple[int, Ints]:
    """Pick scattered roots and join each node to the one it is most strongly tied to, directly or by a neighbour."""
    size, tail, head = graph.size, graph.tail, graph.head
    neighbours = np.diff(graph.starts) + np.bincount(head, minlength=size)
    is_root = np.random.default_rng(0).random(size) * (neighbours + 12.0) < 3.0
    strong = 0.2 * degree / np.maximum(neighbours, 1)
    label = np.where(is_root, np.arange(size), -1)
    for _ in range(3):
        placed = label >= 0
        if placed.all():
            break
        rim = np.flatnonzero(placed[tail] != placed[head])
        ends, weight = (tail[rim], head[rim]), weights[rim]
        outer = np.where(placed[ends[0]], ends[1], ends[0])
        best = argmax_by(outer, weight, size)
        joining = np.flatnonzero(best >= 0)
        joining = joining[weight[best[joining]] >= strong[joining]]
        label[joining] = label[(ends[0] + ends[1] - outer)[best[joining]]]
    label = np.where(label >= 0, label, np.arange(size))
    roots, aggregate = relabel(label, size)
    return roots.size, aggregate


def _changed(now: Floats, then: Floats) -> bool:
    return bool((now > _STALE * then).any() or (then > _STALE * now).any())


def _eliminate(graph: Graph, weights: Floats, excess: Floats) -> Operator:
    """Gaussian elimination without subtraction (Grassmann, Taksar and Heyman, 1985), for weights of any range."""
    size = graph.size
    links = np.zeros((size, size + 1))
    links[graph.tail, graph.head] = weights
    links[:, size] = excess
    pivots = np.empty(size)
    for k in range(size):
        row = links[k, k + 1 :]
        row += (links[:k, k] / pivots[:k]) @ links[:k, k + 1 :]
        pivots[k] = row.sum()
    upper = -links[:, :size] / pivots[:, None]

    def solve(b: Floats) -> Floats:
        half = solve_triangular(upper, b, trans="T", unit_diagonal=True, check_finite=False)
        return solve_triangular(upper, (half.T / pivots).T, unit_diagonal=True, check_finite=False)

    return solve
