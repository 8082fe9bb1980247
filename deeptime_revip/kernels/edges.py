"""Single passes over the edges of a graph. ``edges.c`` has the formulas."""

import numpy as np

from .library import Array, Struct, call, doubles, indices, output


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


def sum_shares(edges: Edges, counts: Array, v: Array) -> Array:
    """For each row of ``v`` and each node, the sum of ``counts / (v_i + v_j)`` over its edges."""
    v = doubles(v, len(v), edges.size)
    sums = np.zeros(v.shape)
    call("sum_shares", edges.struct, doubles(counts, edges.n_edges), v, len(v), sums)
    return sums


def sum_along_forest(edges: Edges, rise: Array) -> tuple[Array, int]:
    """Heights that have this rise on the edges of a spanning forest, and the number of its trees."""
    heights = np.empty(edges.size)
    roots = np.empty(edges.size, np.int64)
    return heights, call("sum_along_forest", edges.struct, doubles(rise, edges.n_edges), heights, roots)


def fill_matrix(edges: Edges, above: Array, below: Array, diagonal: Array | None, matrix: Array) -> Array:
    """Writes the entries on the edges, and a diagonal if there is one. The matrix may have further columns."""
    stride = max(matrix.shape[-1], edges.size)
    entries = doubles(above, edges.n_edges), doubles(below, edges.n_edges)
    diagonal = None if diagonal is None else doubles(diagonal, edges.size)
    call("fill_matrix", edges.struct, *entries, diagonal, output(matrix, edges.size, stride), stride)
    return matrix
