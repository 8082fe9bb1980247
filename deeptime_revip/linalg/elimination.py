"""Elimination without subtraction, which solves any chain's equations and any Laplacian to a few ulp in every entry.

A Cholesky or LU factor subtracts on its diagonal. That acts as if a walk were lost with a chance of 1e-16 at each jump,
and so spoils whatever takes 1e16 jumps. Here each pivot is summed from its row (``kernels/elimination.c``).
The same kernel factorises any other symmetric matrix, with the usual subtraction.

A *plan* is an order of the nodes, with the pattern of the factor in that order. It depends only on the graph, and
serves any weights on it. Its costs are those for symmetric weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.elimination import MOST_PIVOTS, Factor, Panels
from ..kernels.ordering import Ordering
from ..numerics.arrays import Floats, Ints, Operator, places_in_runs
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from .costs import Cost

#: The most entries that a factor may have: 1.6 GB, or twice that if it is not symmetric.
MAX_ENTRIES = 2e8

_ORDERING = Cost(call=3e-5, per_unknown=2e-7, per_entry=1.5e-7)
_FACTOR = Cost(call=2e-5, per_unknown=3e-8, per_entry=4e-9, per_flop=3e-11)
_SOLVE = Cost(call=5e-6, per_unknown=1.5e-8, per_entry=6e-10)
# Where the elimination subtracts, each term leaves this fraction of itself, which outweighs its rounding.
_MARGIN = 1e-15

# A plan serves at least about so many factors.
_USES = 3
# The search for an order may take this fraction of the time that is allowed for the factor.
_SEARCH_SHARE = 0.5
# In seconds. If a factor would take longer, as on a large graph of many dimensions, an iteration should try first.
_COSTLY_FACTOR = 2.0
# A panel may store so many zeros for each link, since whole panels are worked on faster.
_ZEROS_PER_LINK = 0.25
# A node is a hub if it has so many times the root of the number of nodes as neighbours, as in Amestoy, Davis and Duff.
_HUB = 10


class Size(NamedTuple):
    """Of a factor."""

    unknowns: int
    entries: float
    flops: float

    @property
    def cost(self) -> float:
        return _FACTOR.of(*self)

    @property
    def solve_cost(self) -> float:
        return _SOLVE.of(self.unknowns, self.entries)


class Plan:
    def __init__(self, graph: Graph, position: Ints, firsts: Ints) -> None:
        self.panels = panels = Panels(graph.edges, position, firsts)
        flops = panels.n_pivots @ (panels.widths - 0.5 * panels.n_pivots) ** 2
        self.size = Size(graph.size, panels.n_entries, float(flops))

    def laplacian_inverse(self, weights: Floats, excess: Floats, definite: bool = True) -> Operator:
        """Of the Laplacian plus a diagonal. It solves for a vector, or for each column of a matrix."""
        return _inverse(Factor(self.panels, weights, exits=excess), definite)

    def inverse(self, diagonal: Floats, entries: Floats, definite: bool = True) -> Operator:
        """Likewise, of any symmetric matrix that needs no pivoting, with these entries on the edges."""
        return _inverse(Factor(self.panels, -entries, exits=diagonal, margin=_MARGIN), definite)


def _inverse(factor: Factor, definite: bool) -> Operator:
    pivots = factor.pivots if definite else np.abs(factor.pivots)
    if not pivots.min(initial=1.0) > 0:
        raise np.linalg.LinAlgError("The matrix is singular to working precision.")
    return lambda b: factor.solve(b.T).T


def plan_for_cliques(graph: Graph, sizes: Ints) -> Plan:
    """For consecutive sets of nodes, each with edges among all its own and to no others. They need no better order."""
    firsts = np.flatnonzero(places_in_runs(sizes) % MOST_PIVOTS == 0)
    return Plan(graph, np.arange(graph.size), np.append(firsts, graph.size))


def plan_elimination(graph: Graph, most_seconds: float = np.inf, n_solves: int = 1) -> Plan | None:
    """None if the factor does not fit in memory, or if it and so many solves with it would take longer."""

    def is_affordable(size: Size) -> bool:
        return size.entries <= MAX_ENTRIES and size.cost + n_solves * size.solve_cost <= most_seconds

    # In the given order the factor is a band, or dense.
    n_nodes = graph.size
    reach = int((graph.head - graph.tail).max(initial=0))
    n_pivots = min(max(reach, 1), MOST_PIVOTS)
    band = _band_size(n_nodes, width=min(reach + n_pivots, n_nodes))

    # Where that is cheap, no search for an order can gain much.
    searching = _ORDERING.of(n_nodes, graph.n_edges)
    if searching < min(_USES * (band.cost - _FACTOR.call), _SEARCH_SHARE * most_seconds):
        return _searched_plan(graph, is_affordable)
    if not is_affordable(band):
        return None
    firsts = np.append(np.arange(0, n_nodes, n_pivots), n_nodes)
    return Plan(graph, np.arange(n_nodes), firsts)


def _band_size(n_nodes: int, width: int) -> Size:
    """Each row has this width, but the last ones end early, in a triangle."""
    entries = width * (n_nodes - width / 2)
    flops = width**2 * (n_nodes - 2 / 3 * width)
    return Size(n_nodes, entries, flops)


def _searched_plan(graph: Graph, is_affordable: Callable[[Size], bool]) -> Plan | None:
    """In the order of least degree. The search ends as soon as the factor is sure to be too large."""
    ordering = Ordering(graph.edges, int(_HUB * np.sqrt(graph.size)))
    while ordering.n_left:
        ordering.advance()
        if not is_affordable(_least_size(graph.size, ordering.borders, ordering.n_left)):
            return None
    plan = Plan(graph, *ordering.panels(_ZEROS_PER_LINK))
    return plan if is_affordable(plan.size) else None


def _least_size(n_nodes: int, borders: Ints, n_left: int) -> Size:
    """From the nodes that are ordered so far. The neighbours of the last one are all linked to each other."""
    lengths = borders.astype(np.float64)
    clique = lengths[-1] if n_left else 0.0
    return Size(n_nodes, lengths.sum() + clique**2 / 2, float(lengths @ lengths) + clique**3 / 3)


class Pattern:
    """A graph, with its plan, which is made when it is first needed."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @cached_property
    def cheap_plan(self) -> Plan | None:
        return plan_elimination(self.graph, _COSTLY_FACTOR)

    @cached_property
    def plan(self) -> Plan | None:
        """None if no factor fits in memory."""
        return self.cheap_plan or plan_elimination(self.graph)
