r"""The convex-concave program that every estimate is an instance of.

Each *node* has a variable ``x > 0`` and is owned by one of the variables ``y``. With
``u = log(x) - y[owner] + offset`` the program is ::

    max over y, min over x of   sum(x - counts * log(x)) - sum of G(u) over the terms

Each term ``G`` is convex, covers its own range of nodes, and has a graph Laplacian ``L`` as its Hessian. Its
gradient is ``Q - counts``, where ``Q`` is the share of the term's data that falls to each node. At the optimum
``x = Q`` wherever ``x > 0``, and ``Q - counts`` adds up to zero over the nodes of each ``y``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..numerics.arrays import Floats, Ints, argmax_by, offsets, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph


class Derivatives(NamedTuple):
    """A term's derivatives at ``u``. The first two, and the last two, may be empty unless they were asked for."""

    net: Floats  #: the gradient ``Q - counts``
    net_rest: Floats  #: what rounding would lose from ``net`` in a sum over nodes
    weights: Floats  #: for each edge, its weight in ``L``
    share: Floats  #: ``Q`` less the self-counts
    curvature: Floats  #: ``share`` less the diagonal of ``L``, summed without cancellation


class Term(Protocol):
    """A convex function of differences of ``u``."""

    graph: Graph
    counts: Floats  #: for each node, the counts that start there
    self_counts: Floats  #: the part of them that never leaves the node; it acts as a barrier on ``x``
    volume: Floats  #: for each node, the counts that touch it, which is the scale of its equations

    @property
    def unit(self) -> float:
        """The size of one observation."""

    @property
    def edge_unit(self) -> Floats:
        """The same for each edge."""

    def derivatives(self, u: Floats, with_share: bool, with_net: bool = True) -> Derivatives: ...


@dataclass(frozen=True)
class Program:
    """Terms, and how their nodes depend on ``y``.

    ``vary_x=False`` holds ``x`` at the counts, which is its optimum when each ``y`` owns one node and is
    unconstrained. ``vary_y=False`` holds ``y`` at its start. ``definite`` promises a unique, finite optimum.
    ``groups`` labels the ``y`` so that the last term couples only those of one group, and ``families`` does the same
    for the first term. ``links`` holds pairs of ``y`` that constraints couple, as two rows.
    """

    terms: Sequence[Term]
    owner: Ints
    offset: Floats
    n_y: int
    vary_x: bool = True
    vary_y: bool = True
    definite: bool = False
    groups: Ints | None = None
    links: Ints | None = None
    families: Ints | None = None

    @cached_property
    def bounds(self) -> Ints:
        """Where each term's nodes start."""
        return offsets(np.array([term.graph.size for term in self.terms]))

    @cached_property
    def graph(self) -> Graph:
        """The graph of all terms, on the nodes."""
        if len(self.terms) == 1:
            return self.terms[0].graph
        placed = list(zip(self.terms, self.bounds, strict=False))
        tail = np.concatenate([term.graph.tail + start for term, start in placed])
        head = np.concatenate([term.graph.head + start for term, start in placed])
        return Graph(self.owner.size, tail, head)

    @cached_property
    def one_to_one(self) -> bool:
        """Whether node ``i`` is the only node of ``y[i]``, so that both graphs are one."""
        return self.links is None and np.array_equal(self.owner, np.arange(self.n_y))

    @cached_property
    def _contraction(self) -> tuple[Graph, Ints]:
        pairs = self.owner[self.graph.tail], self.owner[self.graph.head]
        return Graph.from_pairs(self.n_y, *(pairs if self.links is None else np.hstack((pairs, self.links))))

    @property
    def y_graph(self) -> Graph:
        """The graph with the nodes of each ``y`` merged."""
        return self.graph if self.one_to_one else self._contraction[0]

    def sum_edges(self, values: Floats, on_links: Floats | None = None) -> Floats:
        """Sum values on the edges of :attr:`graph`, and on the links, onto the edges of :attr:`y_graph`."""
        if self.one_to_one:
            return values
        graph, edge = self._contraction
        values = values if on_links is None else np.concatenate((values, on_links))
        return sum_by(edge[: values.size], values, graph.n_edges)[: graph.n_edges]

    def sum_nodes(self, values: Floats) -> Floats:
        """Sum values on the nodes onto their owners."""
        return values if self.one_to_one else sum_by(self.owner, values, self.n_y)

    @cached_property
    def counts(self) -> Floats:
        return _join([term.counts for term in self.terms])

    @cached_property
    def self_counts(self) -> Floats:
        return _join([term.self_counts for term in self.terms])

    @cached_property
    def volume(self) -> Floats:
        return _join([term.volume for term in self.terms])

    @cached_property
    def y_volume(self) -> Floats:
        volume = self.sum_nodes(self.volume)
        return np.where(volume > 0, volume, self.unit)

    @cached_property
    def unit(self) -> float:
        """The size of one observation. With ``y`` fixed, no direction is flat, and even the least count matters."""
        return min(term.unit for term in self.terms) if self.vary_y else self.least_count

    @cached_property
    def least_count(self) -> float:
        """What the barrier's pseudo-counts must end far below."""
        return float(
            min(
                self.edge_unit.min(initial=self.volume.max()),
                self.self_counts[self.self_counts > 0].min(initial=np.inf),
            )
        )

    @cached_property
    def unit_volume(self) -> Floats:
        """For each node, one observation on each of its edges."""
        volume = self.graph.gather(self.edge_unit, self.edge_unit)
        return np.where(volume > 0, volume, self.unit)

    @cached_property
    def edge_unit(self) -> Floats:
        return _join([term.edge_unit for term in self.terms])

    @cached_property
    def anchors(self) -> Ints:
        """The best sampled ``y`` of each connected component. Holding these fixes the free additive constants."""
        if self.definite:
            return np.argmax(self.counts - self.self_counts, keepdims=True)
        count, label = self.y_graph.components()
        return argmax_by(label, self.y_volume, count)

    def argument(self, x: Floats, y: Floats) -> Floats:
        """``u`` at a point."""
        return np.log(x) + (self.offset - y[self.owner])

    def derivatives(self, x: Floats, y: Floats) -> Derivatives:
        """The derivatives of all terms at a point."""
        u = self.argument(x, y)
        if len(self.terms) == 1:
            term = self.terms[0]
            return term.derivatives(u, self.vary_x) if self.vary_y else term.derivatives(u, True, with_net=False)
        pieces = zip(self.terms, np.split(u, self.bounds[1:-1]), strict=True)
        parts = [term.derivatives(piece, self.vary_x) for term, piece in pieces]
        return Derivatives(*map(_join, zip(*parts, strict=True)))


def _join(arrays: Sequence[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
