"""The frames of a chunk grouped by state, in tiles that fit the processor's cache.

A tile is (pieces, columns, frames): pieces of different states that have as many columns and about as many frames.
So the number of NumPy calls follows the amount of data, not the number of states.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..solver.arrays import Floats, Ints, offsets, ranges
from .chunks import Chunk

_TILE_ENTRIES = 2**17
_SMALL_PRODUCT = 10**6  # multiplications; BLAS does products up to this size without repacking their factors
_SHORT = 8  # pieces with fewer frames than this are all alike
_FREE_PADDING = 400_000  # entries
_LENGTH_RATIO = 1.3  # between the longest and the shortest piece of a tile


@dataclass(frozen=True)
class Layout:
    """For each state, its *slots*: the nodes among which its frames are shared, and their columns of the biases."""

    starts: Ints
    nodes: Ints
    columns: Ints

    @cached_property
    def widths(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def gram_starts(self) -> Ints:
        """Where each state's slots x slots matrix starts, when all are stored in one vector."""
        return offsets(self.widths**2)


class Tile(NamedTuple):
    states: Ints  #: (pieces,)
    slots: Ints  #: (pieces, width)
    biases: Floats  #: (pieces, ensembles, frames), a view
    weights: Floats | None  #: (pieces, frames), zero for padding; None if all are 1

    def own_biases(self, layout: Layout) -> Floats:
        """A new array (pieces, width, frames) with the biases of the slots."""
        chosen = self.biases[np.arange(self.states.size)[:, None], layout.columns[self.slots]]
        return np.ascontiguousarray(chosen, dtype=np.float64)


def tiles(chunk: Chunk, layout: Layout) -> Iterator[Tile]:
    """No tile holds a state twice."""
    labels, biases = chunk.labels, chunk.read()
    used = labels.used()
    if not used.size:
        return
    key = labels.states[used]
    order = used[np.argsort(key.astype(np.uint16) if layout.widths.size <= 2**16 else key, kind="stable")]
    sizes = np.bincount(key)
    present = np.flatnonzero(sizes)
    most = max(_TILE_ENTRIES // biases.shape[1], 64)
    longest = np.clip(_SMALL_PRODUCT // np.maximum(layout.widths, 1) ** 2, min(most, 500), most)

    n_pieces = -(-sizes[present] // longest[present])
    state = np.repeat(present, n_pieces)
    skipped = longest[state] * ranges(np.zeros_like(n_pieces), n_pieces)
    start, length = offsets(sizes)[state] + skipped, np.minimum(sizes[state] - skipped, longest[state])
    # Among few pieces, more padding costs less than more tiles.
    slack = _FREE_PADDING / (state.size * biases.shape[1])
    length_class = np.floor(np.log(np.maximum(length, _SHORT) + slack) / np.log(_LENGTH_RATIO)).astype(np.intp)
    kind = layout.widths[state] * 100 + length_class
    by_kind = np.argsort(kind, kind="stable")
    for low, high in pairwise(np.flatnonzero(np.diff(kind[by_kind], prepend=-1, append=-1))):
        alike = by_kind[low:high]
        width = layout.widths[state[alike[0]]]
        repeated = n_pieces.max() > 1 and np.unique(state[alike]).size < alike.size
        count = 1 if repeated else max(most // max(length[alike].max(), width), 1)
        for first in range(0, alike.size, count):
            pieces = alike[first : first + count]
            lengths, steps = length[pieces, None], np.arange(length[pieces].max())
            frames = order[start[pieces, None] + np.minimum(steps, lengths - 1)]
            weights = None if lengths.min() == steps.size else (steps < lengths).astype(np.float64)
            if labels.weights is not None:
                weights = labels.weights[frames] * (1.0 if weights is None else weights)
            slots = layout.starts[state[pieces], None] + np.arange(width)
            yield Tile(state[pieces], slots, biases.take(frames, axis=0).transpose(0, 2, 1), weights)
