"""Gaussian elimination without subtraction. ``elimination.c`` has the formulas, and the words for its parts."""

import numpy as np

from .edges import Edges
from .library import MOST_LANES, Array, Struct, call, doubles, flags, indices, row_slices, run_starts
from .sorting import sort_by_key

#: The most pivots in one panel, as in C.
MOST_PIVOTS = 32
# About so many products are formed in one call.
_WORK_IN_A_CALL = 2**28


class Panels:
    """The pattern of a factor, for nodes at these ``position``s, and panels that begin at these ``firsts``."""

    def __init__(self, edges: Edges, position: Array, firsts: Array) -> None:
        size = edges.size
        n_panels = firsts.size - 1
        position = indices(position, min(size, 2**31), size).copy()
        firsts = run_starts(firsts, n_panels, size, MOST_PIVOTS).copy()
        self.n_pivots = firsts[1:] - firsts[:-1]
        if not (self.n_pivots.all() and np.bincount(position, minlength=size).all()):
            raise IndexError("A kernel needs a position for each node, and a pivot in each panel.")
        self.edges = edges
        self.widths = np.empty(n_panels, np.int64)
        order = size, n_panels, position, np.arange(n_panels).repeat(self.n_pivots), firsts

        pattern = Struct(*order, None, None, None, None)
        later_ends = np.empty(edges.n_edges, np.int32)
        call("find_later_ends", pattern, edges.struct, later_ends)
        sorted_edges, _ = sort_by_key(later_ends)

        # The first pass finds the room that the second needs.
        scratch = np.empty(2 * n_panels, np.int64)
        call("find_fronts", pattern, edges.struct, sorted_edges, self.widths, scratch)
        starts, offsets = np.zeros((2, n_panels + 1), np.int64)
        self.widths.cumsum(out=starts[1:])
        (self.widths * self.n_pivots).cumsum(out=offsets[1:])
        self.n_entries = int(offsets[-1])
        self.struct = Struct(*order, starts, offsets, np.empty(starts[-1], np.int64), np.empty(edges.n_edges, np.int64))
        call("find_fronts", self.struct, edges.struct, sorted_edges, self.widths, scratch)


class Factor:
    """Of the system with ``forward`` jumps from tail to head. Without ``backward`` ones, they are symmetric.

    Each node's exit is its entry of ``exits``, if any, plus the ``leak``. One that ``absorbs`` has only the exit 1.
    With a ``margin`` against rounding, the exits are the diagonal of the matrix, and any signs will do.
    """

    def __init__(
        self,
        panels: Panels,
        forward: Array,
        backward: Array | None = None,
        exits: Array | None = None,
        leak: float = 0.0,
        absorbs: Array | None = None,
        margin: float | None = None,
    ) -> None:
        edges = panels.edges
        forward = doubles(forward, edges.n_edges)
        is_symmetric = backward is None
        backward = forward if backward is None else doubles(backward, edges.n_edges)
        exits = None if exits is None else doubles(exits, edges.size)
        absorbs = None if absorbs is None else flags(absorbs, edges.size)

        outward = np.zeros(panels.n_entries + 2 * MOST_LANES)  # the kernel reads two whole vectors at a time
        inward = outward if is_symmetric else np.zeros(outward.size)
        progress = np.zeros(2 + edges.size, np.int64)  # as in C: the panel, the row, and a column for each state
        self.pivots = np.empty(edges.size)  #: in the order of their elimination
        self._panels = panels
        stored_margin = None if margin is None else np.full(1, float(margin))
        self._struct = Struct(outward, inward, self.pivots, stored_margin, progress)
        call("load_jumps", panels.struct, edges.struct, self._struct, forward, backward, exits, float(leak), absorbs)
        while call("eliminate", panels.struct, self._struct, _WORK_IN_A_CALL):  # each call makes progress
            pass

    def solve(self, sources: Array, transposed: bool = False) -> Array:
        """For a vector, or for each row of a matrix."""
        panels = self._panels
        size = self.pivots.size
        rows = doubles(sources, *sources.shape[:-1], size).reshape(-1, size).copy()
        scratch = np.empty(2 * size)
        for some in row_slices(len(rows), panels.n_entries):
            block = rows[some]
            call("solve_eliminated", panels.struct, self._struct, transposed, block, len(block), scratch)
        return rows.reshape(sources.shape)
