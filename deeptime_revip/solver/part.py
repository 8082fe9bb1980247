"""A part of a program as a program of its own, with everything else held where it is.

All held nodes of a term act as one, the *ground*, and all held ``y`` as one more. So the Hessian is still a Laplacian,
and what is linked to the ground is no island.
"""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Floats, Ints, Mask, max_by, offsets, sum_by
from ..numerics.graph import Graph
from .point import Point
from .program import Derivatives, Divisible, Program


class Grounded:
    """A term on some free nodes, and then the ground. ``u`` is the whole term's argument."""

    def __init__(self, whole: Divisible, is_free: Mask, u: Floats) -> None:
        self._around, nodes = whole.around(is_free)
        self._u = u[nodes]
        self._free = np.flatnonzero(is_free[nodes])
        place = _places(is_free[nodes])
        inner = self._around.graph
        self.graph, self._edge = Graph.from_pairs(self._free.size + 1, place[inner.tail], place[inner.head])

        # With more counts than all the others, the ground is the anchor and the bulk.
        self.ground_counts = 2.0 * float(whole.volume[is_free].sum())
        self.counts = np.append(whole.counts[is_free], self.ground_counts)
        self.volume = np.append(whole.volume[is_free], self.ground_counts)
        self.self_counts = np.append(whole.self_counts[is_free], 0.0)
        self.unit = whole.unit
        self.edge_unit = max_by(self._edge, self._around.edge_unit, self.graph.n_edges + 1)[:-1]

    def derivatives(self, u: Floats, with_expected: bool, with_net: bool = True) -> Derivatives:
        free = self._free
        self._u[free] = u[:-1]
        inner = self._around.derivatives(self._u, with_expected=True)
        # The ground takes up whatever force is left, and expects just its own counts.
        return Derivatives(
            net=_balanced(inner.net[free]),
            net_rest=np.array([_balanced(part[free]) for part in inner.net_rest]),
            weights=sum_by(self._edge, inner.weights, self.graph.n_edges + 1)[:-1],
            expected=np.append(inner.expected[free], self.ground_counts),
            curvature=np.append(inner.curvature[free], self.ground_counts),
        )


class Part:
    """The free nodes include all those of the free ``y``. In the part, ``y`` is the change from ``point``."""

    def __init__(self, whole: Program, point: Point, free_nodes: Mask, free_y: Mask) -> None:
        self._point = point
        self._nodes = np.flatnonzero(free_nodes)
        self._y = np.flatnonzero(free_y)

        inner_bounds = whole.bounds[1:-1]
        arguments = np.split(whole.argument(point.x, point.y), inner_bounds)
        by_term = zip(whole.divisible_terms, np.split(free_nodes, inner_bounds), arguments, strict=True)
        terms = [Grounded(term, is_free, u) for term, is_free, u in by_term if is_free.any()]
        # Each term's ground comes after its free nodes.
        self._ends = offsets(np.array([term.graph.size - 1 for term in terms]))[1:]
        self._grounds = self._ends + np.arange(len(terms))

        owner = whole.owner[self._nodes]
        ground_y = self._y.size
        self.program = Program(
            terms,
            owner=np.insert(_places(free_y)[owner], self._ends, ground_y),
            offset=np.insert(whole.offset[self._nodes] - point.y[owner], self._ends, 0.0),
            n_y=ground_y + 1,
            held=self._grounds,
        )
        x = np.insert(point.x[self._nodes], self._ends, [term.ground_counts for term in terms])
        self.start = Point(x, np.zeros(ground_y + 1))

    def in_whole(self, solved: Point) -> Point:
        """The whole point, with the part moved to ``solved``."""
        point = self._point
        moved = replace(point, x=point.x.copy(), y=point.y.copy(), lam=point.lam.copy())
        moved.x[self._nodes] = np.delete(solved.x, self._grounds)
        moved.lam[self._nodes] = np.delete(solved.lam, self._grounds)
        moved.y[self._y] += solved.y[:-1]
        return moved


def _places(is_free: Mask) -> Ints:
    """Numbers the free ones in their order, and gives all others the next number."""
    count = np.cumsum(is_free)
    places: Ints = np.where(is_free, count - 1, count[-1])
    return places


def _balanced(forces: Floats) -> Floats:
    with_ground: Floats = np.append(forces, -forces.sum())
    return with_ground
