"""Exact and approximate inverses of a graph Laplacian plus a non-negative diagonal, the ``excess``.

The exact one is ``elimination.py``, and the approximate one a multilevel method. Jacobi's method, the inverse of the
diagonal, removes the errors that vary from node to node. The same inverse on a coarser graph, whose nodes are
*aggregates* of ours, removes the smooth ones. Aggregates do not reach across weak links, so the slow modes of
metastable data are resolved at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..exceptions import NotSolvedError
from ..numerics.arrays import EPS, Floats, Ints, Operator, argmax_by, relabel, sum_by
from ..numerics.graph import Graph
from .costs import product_cost
from .elimination import Plan, plan_elimination
from .krylov import Accuracy, Budget, conjugate_gradients

# Conjugate gradients get so many iterations before the Laplacian is factorised, and so many where it cannot be.
_LIMIT = 150
_LAST_LIMIT = 15_000

# Over a whole fit, the multilevel inverse takes about so many iterations...
_MULTILEVEL_ITERATIONS = 45
# ...after a set-up of so many seconds...
_MULTILEVEL_SET_UP = 5e-4
# ...and a factor is solved with about so many times.
_FACTOR_SOLVES = 10
# That of a coarse graph is solved with in every iteration on the fine one.
_COARSE_SOLVES = 100
# A coarse graph's factorisation may take this much more time, for each time that its edges are fewer.
_COARSE_EFFORT = 3.0

# An inverse is kept while no weight has changed by more than this factor, which bounds the loss in its quality...
_STALE = 2.0
# ...unless a new factor costs less than so many iterations with the old one.
_CHEAP_REFACTORING = 3

# The larger the graph, the more the aggregates understate its slowest modes. Beyond so many nodes an iteration
# therefore goes further, in proportion and down to this factor.
_TRUSTED_NODES = 1000
_STRICTEST = 0.05

# A node whose excess is so many times its degree is held fast, and does not move with its aggregate.
_HELD_FAST = 10.0

# A node with n neighbours roots an aggregate with the probability 3 / (n + 12): a few among any node's neighbours.
_ROOTS = 3.0
_EXTRA_NEIGHBOURS = 12.0
# A node joins an aggregate over a link of at least this fraction of its mean link, up to so many links from the root.
_STRONG_LINK = 0.2
_AGGREGATE_RADIUS = 3


class LaplacianSolver:
    """Solves by a factor if that is cheap. Otherwise it iterates, and factorises after all if that proves slow."""

    def __init__(self, graph: Graph, effort: float = 1.0, limit: int = _LIMIT) -> None:
        self.inverse = LaplacianInverse(graph, effort)
        self._limit = limit

    def prepare(self, weights: Floats, excess: Floats) -> Callable[[Floats, Accuracy], tuple[Floats, int]]:
        """The result gives the solution and the number of iterations, or raises ``NotSolvedError``."""
        graph = self.inverse.graph
        inverse = self.inverse.prepare(weights, excess)
        if self.inverse.exact:
            return lambda b, accuracy: (inverse(b), 0)
        matrix = graph.laplacian(weights, excess)

        def solve(b: Floats, accuracy: Accuracy) -> tuple[Floats, int]:
            nonlocal inverse
            accuracy = accuracy.stricter(self.inverse.safety)
            while True:
                try:
                    return conjugate_gradients(matrix, inverse, b, accuracy, Budget(self._limit))
                except NotSolvedError:
                    if not self._try_harder():
                        raise
                    inverse = self.inverse.prepare(weights, excess)

        return solve

    def _try_harder(self) -> bool:
        """Factorise from now on, or else iterate for longer. Returns False if both have been tried."""
        if self._limit == _LAST_LIMIT:
            return False
        if not self.inverse.improve():
            self._limit = _LAST_LIMIT
        return True


class LaplacianInverse:
    """Factorises the matrix if that is cheap, and otherwise gives the multilevel inverse.

    Attributes
    ----------
    factorised : bool
        Which of the two it does.
    exact : bool
        Whether the last inverse from :meth:`prepare` is exact, and so needs no iteration around it.
    safety : float
        The factor on the tolerance of such an iteration.
    """

    def __init__(self, graph: Graph, effort: float = 1.0, n_solves: int = _FACTOR_SOLVES) -> None:
        """``effort`` scales the time that a factorisation may take, with so many solves."""
        self.graph = graph
        iterating = _MULTILEVEL_SET_UP + effort * _MULTILEVEL_ITERATIONS * product_cost(graph)
        # A graph without edges has no coarser one.
        self._plan = plan_elimination(graph, iterating if graph.n_edges else np.inf, n_solves)
        self.exact = False
        self.safety = min(1.0, max(_TRUSTED_NODES / graph.size, _STRICTEST))
        self._coarsening: Coarsening | None = None
        self._kept: _KeptInverse | None = None

    @property
    def factorised(self) -> bool:
        return self._plan is not None

    @property
    def name(self) -> str:
        """As a report shows it."""
        return "laplacian-direct" if self.factorised else "laplacian-cg"

    def improve(self) -> bool:
        """Factorise from now on. Returns False if that is done already, or would be too large."""
        if self.factorised:
            return False
        self._plan = plan_elimination(self.graph)
        self._kept = None
        return self.factorised

    def prepare(self, weights: Floats, excess: Floats) -> Operator:
        """An inverse for these weights and this added diagonal."""
        self.exact = self._plan is not None
        if self._plan is not None and self._refactoring_is_cheap(self._plan):
            return self._plan.laplacian_inverse(weights, excess)

        diagonal = self.graph.degrees(weights) + excess
        if self._kept is not None and self._kept.is_like(weights, diagonal):
            self.exact = False
        elif self._plan is not None:
            self._kept = _KeptInverse(weights, diagonal, self._plan.laplacian_inverse(weights, excess))
        else:
            self._kept = _KeptInverse(weights, diagonal, self._coarse_correction(weights, excess, diagonal))
        return self._kept.inverse if self.factorised else _plus_jacobi(self._kept.inverse, diagonal)

    def _refactoring_is_cheap(self, plan: Plan) -> bool:
        return plan.size.cost < _CHEAP_REFACTORING * (plan.size.solve_cost + product_cost(self.graph))

    def _coarse_correction(self, weights: Floats, excess: Floats, diagonal: Floats) -> Operator:
        degree = diagonal - excess
        if self._coarsening is None:
            _, aggregate = aggregate_nodes(self.graph, weights, degree)
            self._coarsening = Coarsening.of(self.graph, aggregate)
        if not (excess > _HELD_FAST * degree).any():
            return self._coarsening.correction(weights, excess)
        # How far each node follows a shift of its aggregate.
        mobility = 1.0 - excess / diagonal
        correction = self._coarsening.correction(weights, np.maximum(mobility, EPS) * excess)
        return lambda r: mobility * correction(mobility * r)


class _KeptInverse(NamedTuple):
    """An inverse, with the matrix for which it was made."""

    weights: Floats
    diagonal: Floats
    inverse: Operator

    def is_like(self, weights: Floats, diagonal: Floats) -> bool:
        pairs = (diagonal, self.diagonal), (self.diagonal, diagonal), (weights, self.weights), (self.weights, weights)
        return all((one <= _STALE * other).all() for one, other in pairs)


def _plus_jacobi(coarse_correction: Operator, diagonal: Floats) -> Operator:
    jacobi = 1.0 / diagonal

    def apply(r: Floats) -> Floats:
        z = coarse_correction(r)
        z += jacobi * r
        return z

    return apply


class Coarsening(NamedTuple):
    """The way from a graph to the graph of its aggregates."""

    aggregate: Ints  #: of each node
    edge: Ints  #: for each edge, the coarse graph's; one beyond the last if it lies within an aggregate
    laplacian: LaplacianInverse  #: on the coarse graph

    @classmethod
    def of(cls, graph: Graph, aggregate: Ints, owner: Ints | slice = slice(None)) -> "Coarsening":
        """The graph's nodes may stand for fewer ones, their ``owner``s. It is then those that form the aggregates."""
        of_nodes = aggregate[owner]
        coarse, edge = Graph.from_pairs(int(aggregate.max()) + 1, of_nodes[graph.tail], of_nodes[graph.head])
        effort = _COARSE_EFFORT * graph.n_edges / (coarse.n_edges + 1)
        return cls(aggregate, edge, LaplacianInverse(coarse, effort, _COARSE_SOLVES))

    def correction(self, weights: Floats, excess: Floats) -> Operator:
        """The inverse of a matrix on the fine graph, among the shifts of whole aggregates."""
        graph = self.laplacian.graph
        aggregate = self.aggregate
        summed = sum_by(self.edge, weights, graph.n_edges)[: graph.n_edges]
        inverse = self.laplacian.prepare(summed, sum_by(aggregate, excess, graph.size))
        return lambda r: inverse(sum_by(aggregate, r, graph.size))[aggregate]


def aggregate_nodes(graph: Graph, weights: Floats, degree: Floats) -> tuple[int, Ints]:
    """Pick scattered roots and join each node to the one it is most strongly tied to, directly or by neighbours.

    Returns the number of aggregates, and each node's.
    """
    nodes = np.arange(graph.size)
    neighbours = graph.degrees(np.ones(graph.n_edges))
    is_root = np.random.default_rng(0).random(graph.size) * (neighbours + _EXTRA_NEIGHBOURS) < _ROOTS
    strong_enough = _STRONG_LINK * degree / np.maximum(neighbours, 1)
    root = np.where(is_root, nodes, -1)
    for _ in range(_AGGREGATE_RADIUS):
        placed = root >= 0
        if placed.all():
            break
        # Each node that has an edge to a placed one takes the root at the end of the strongest such edge.
        rim = np.flatnonzero(placed[graph.tail] != placed[graph.head])
        tail_is_placed = placed[graph.tail[rim]]
        inner = np.where(tail_is_placed, graph.tail[rim], graph.head[rim])
        outer = np.where(tail_is_placed, graph.head[rim], graph.tail[rim])
        strongest = argmax_by(outer, weights[rim], graph.size)
        joining = np.flatnonzero(strongest >= 0)
        joining = joining[weights[rim[strongest[joining]]] >= strong_enough[joining]]
        root[joining] = root[inner[strongest[joining]]]
    roots, aggregate = relabel(np.where(root >= 0, root, nodes), graph.size)  # what is left stays alone
    return roots.size, aggregate
