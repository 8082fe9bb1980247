"""Single passes over the edges of a graph. ``edges.c`` has the formulas."""

import numpy as np

from .library import Array, Struct, call, doubles, indices


class Edges:
    """``size`` nodes, and edges from each ``tail`` to a later ``head``. They are checked once, and must not change."""

    def __init__(self, size: int, tail: Array, head: Array) -> None:
        self.size = size
        self.tail = indices(tail, size, None)
        self.head = indices(head, size, self.tail.size)
        self.n_edges = self.tail.size
        if (self.tail >= self.head).any():
            raise IndexError("A kernel needs edges whose tail is below their head.")
        self.struct = Struct(size, self.n_edges, self.tail, self.head)

    def __reduce__(self) -> tuple[object, ...]:
        return Edges, (self.size, self.tail, self.head)


def laplacian_product(edges: Edges, weights: Array, excess: Array, v: Array) -> Array:
    """``(L + diag(excess)) @ v``, from the flows along the edges."""
    product = np.empty(edges.size)
    values = doubles(weights, edges.n_edges), doubles(excess, edges.size), doubles(v, edges.size)
    call("laplacian_product", edges.struct, *values, product)
    return product


def sum_along_forest(edges: Edges, rise: Array) -> tuple[Array, int]:
    """Heights that have this rise on the edges of a spanning forest, and the number of its trees."""
    heights = np.empty(edges.size)
    roots = np.empty(edges.size, np.int64)
    return heights, call("sum_along_forest", edges.struct, doubles(rise, edges.n_edges), heights, roots)


def is_balanced(edges: Edges, jumps: Array, stationary: Array, relative: float, absolute: float) -> bool:
    """Whether each edge's two fluxes agree. ``jumps`` is (2, edges): from tail to head, and from head to tail."""
    forward, backward = doubles(jumps, 2, edges.n_edges)
    stationary = doubles(stationary, edges.size)
    return bool(call("is_balanced", edges.struct, forward, backward, stationary, float(relative), float(absolute)))


def count_jumps(matrix: Array, tolerance: float) -> int | None:
    """The positive entries off the diagonal, or None unless the matrix is stochastic within the tolerance."""
    size = len(matrix)
    found = call("count_jumps", doubles(matrix, size, size), size, float(tolerance))
    return found - 1 if found else None


def list_edges(matrix: Array, most: int) -> tuple[Array, Array]:
    """The tails and heads of the pairs of states with a positive entry in either direction."""
    size = len(matrix)
    room = min(max(most, 0), size * (size - 1) // 2)
    tail = np.empty(room + 1, np.int64)
    head = np.empty(room + 1, np.int64)
    n_edges = call("list_edges", doubles(matrix, size, size), size, room, tail, head)
    return tail[:n_edges], head[:n_edges]


def read_edges(edges: Edges, matrix: Array) -> tuple[Array, int]:
    """The (2, edges) entries of a matrix, and how many are positive. That is 0 if some edge has none that is."""
    entries = np.empty((2, edges.n_edges))
    return entries, call("read_edges", edges.struct, doubles(matrix, edges.size, edges.size), entries)
