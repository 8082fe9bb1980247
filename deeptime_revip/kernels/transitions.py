"""The transition term on each edge. ``transitions.c`` has the formulas.

``fractions`` is (2, edges): ``q`` along each edge, and against it.
"""

import numpy as np

from .edges import Edges
from .library import Array, Struct, call, doubles, output


class Counts:
    """From tail to head on each edge, and from head to tail."""

    def __init__(self, edges: Edges, forward: Array, backward: Array) -> None:
        self._edges = edges
        self._counts = doubles(forward, edges.n_edges), doubles(backward, edges.n_edges)
        self._struct = Struct(edges.struct, *self._counts)

    def __reduce__(self) -> tuple[object, ...]:
        return Counts, (self._edges, *self._counts)

    def fractions(self, u: Array) -> Array:
        edges = self._edges
        fractions = np.empty((2, edges.n_edges))
        call("find_fractions", edges.struct, doubles(u, edges.size), fractions)
        return fractions

    def expected(self, fractions: Array) -> tuple[Array, Array, Array]:
        """Each edge's weight, and each node's expected counts and curvature."""
        edges = self._edges
        weights = np.empty(edges.n_edges)
        expected = np.zeros(edges.size)
        curvature = np.zeros(edges.size)
        call("sum_expected", self._struct, doubles(fractions, 2, edges.n_edges), weights, expected, curvature)
        return weights, expected, curvature

    def net_flows(self, fractions: Array) -> tuple[Array, Array, float, float]:
        """Each edge's weight, each node's net flow, the sum of the squared flows, and the least weight."""
        edges = self._edges
        weights = np.empty(edges.n_edges)
        net = np.zeros(edges.size)
        scales = np.empty(2)
        call("sum_net_flows", self._struct, doubles(fractions, 2, edges.n_edges), weights, net, scales)
        squares, least_weight = scales.tolist()
        return weights, net, squares, least_weight

    def split_flows(self, fractions: Array, large: float) -> tuple[Array, Array]:
        """Each edge's flow, rounded to the last digit of ``large``, and what that leaves of it."""
        n_edges = self._edges.n_edges
        coarse = np.empty(n_edges)
        rest = np.empty(n_edges)
        call("split_net_flows", self._struct, doubles(fractions, 2, n_edges), float(large), coarse, rest)
        return coarse, rest

    def probabilities(self, fractions: Array, x: Array) -> Array:
        """Along and against each edge. They take the place of the fractions."""
        edges = self._edges
        call("find_probabilities", self._struct, doubles(x, edges.size), output(fractions, 2, edges.n_edges))
        return fractions
