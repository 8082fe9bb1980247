"""An order of elimination that makes few new links. ``ordering.c`` has the method."""

import numpy as np

from .edges import Edges
from .elimination import MOST_PIVOTS
from .library import Array, Struct, call

# The whole numbers in C's Node, and in its Progress.
_NODE_FIELDS = 14
_PROGRESS_FIELDS = 5
# About so many entries of the lists are visited in one call.
_WORK_IN_A_CALL = 2**20


class Ordering:
    """Nodes with more than ``most_neighbours`` come last. Call :meth:`advance` until none is left."""

    def __init__(self, edges: Edges, most_neighbours: int) -> None:
        self._size = size = edges.size
        self._progress = np.zeros(_PROGRESS_FIELDS, np.int64)
        self._nodes = np.empty((size, _NODE_FIELDS), np.int64)
        self._tables = np.empty((5, size), np.int64)
        self._make_room(np.empty(0, np.int64), 3 * edges.n_edges + 2 * size)
        call("start_ordering", self._struct, edges.struct, most_neighbours)
        self._is_cut = False
        self.n_left = size  #: at most

    def _make_room(self, used: Array, room: int) -> None:
        self._lists = np.empty(room, np.int64)
        self._lists[: used.size] = used
        self._struct = Struct(self._progress, self._lists, room, self._size, self._nodes, *self._tables)

    def advance(self) -> None:
        """By at least one node."""
        _, _, n_used, _, _ = self._progress
        if n_used + self._size > self._lists.size:
            self._make_room(self._lists[:n_used], 2 * self._lists.size)
        self.n_left = call("continue_ordering", self._struct, _WORK_IN_A_CALL)

    @property
    def borders(self) -> Array:
        """Of the nodes so far: how many neighbours each has when it is eliminated, not counting hubs."""
        _, _, order, border, _ = self._tables
        borders: Array = border[order[: self._progress[0]]]
        return borders

    def panels(self, zeros_per_link: float) -> tuple[Array, Array]:
        """Each node's position, and where each panel begins and the last one ends. It can be called once."""
        if self.n_left or self._is_cut:
            raise ValueError("A kernel needs an order that is complete, and not yet cut into panels.")
        self._is_cut = True
        position = np.empty(self._size, np.int64)
        firsts = np.empty(self._size + 1, np.int64)
        limits = MOST_PIVOTS, float(zeros_per_link)
        n_panels = call("cut_into_panels", self._struct, *limits, position, firsts)
        return position, firsts[: n_panels + 1]
