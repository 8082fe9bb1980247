"""The frames of a chunk grouped by state, in tiles that fit the processor's cache.

A tile is (pieces, columns, frames): pieces of different states that have as many columns and about as many frames.
So the number of NumPy calls follows the amount of data, not the number of states.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..inputs.trajectories import Labels
from ..numerics.arrays import Floats, Ints, offsets, ranges, relabel, stable_order
from ..numerics.caching import cached_property

_TILE_ENTRIES = 2**17
_SHORT = 8  # pieces with fewer frames than this are all alike
_FREE_PADDING = 100_000  # entries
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
    frames: Ints  #: (pieces, frames), within the chunk; a short piece repeats its last frame
    weights: Floats | None  #: (pieces, frames), zero for such padding; None if all are 1


def tiles(labels: Labels, entries: Ints, alone: Ints | None = None, places: Ints | None = None) -> Iterator[Tile]:
    """Tiles of the assigned frames, which take so many ``entries`` in each state. No tile holds a state twice.

    States that are flagged as ``alone`` get tiles of one piece, in which all frames have the same of the ``places``.
    """
    used = None if labels.states.min() >= 0 else np.flatnonzero(labels.states >= 0)
    key = labels.states if used is None else labels.states[used]
    if not key.size:
        return
    state_of = np.arange(entries.size)
    if places is not None and alone is not None:
        keys = key.astype(np.int64) * 2**16 + (places if used is None else places[used]) * alone[key]
        distinct, key = relabel(keys, entries.size * 2**16)
        state_of = distinct >> 16
    order, sizes = stable_order(key, state_of.size), np.bincount(key)
    order = order if used is None else used[order]
    present = np.flatnonzero(sizes)
    most = np.maximum(_TILE_ENTRIES // np.maximum(entries, 1), 256)

    n_pieces = -(-sizes[present] // most[state_of[present]])
    group, size, n_pieces = (
        np.repeat(present, n_pieces),
        np.repeat(sizes[present], n_pieces),
        np.repeat(n_pieces, n_pieces),
    )
    rank, state = ranges(0 * present, -(-sizes[present] // most[state_of[present]])), state_of[group]
    skipped = rank * size // n_pieces
    start, length = offsets(sizes)[group] + skipped, (rank + 1) * size // n_pieces - skipped
    # Among few pieces, more padding costs less than more tiles.
    slack = min(_FREE_PADDING / max(entries[state].sum(), 1), key.size / state.size)
    length_class = np.floor(np.log(np.maximum(length, _SHORT) + slack) / np.log(_LENGTH_RATIO)).astype(np.intp)
    single = n_pieces > 1 if alone is None else (n_pieces > 1) | (alone[state] > 0)
    kind = np.where(single, -1 - np.arange(state.size), entries[state] * 100 + length_class)
    by_kind = np.argsort(kind, kind="stable")
    for low, high in pairwise(np.flatnonzero(np.diff(kind[by_kind], prepend=-(2**62), append=-(2**62)))):
        alike = by_kind[low:high]
        count = max(most[state[alike[0]]] // max(length[alike].max(), entries[state[alike[0]]]), 1)
        for first in range(0, alike.size, count):
            pieces, weights = alike[first : first + count], None
            if pieces.size == 1:
                frames = order[None, start[pieces[0]] : start[pieces[0]] + length[pieces[0]]]
            else:
                lengths, steps = length[pieces, None], np.arange(length[pieces].max())
                frames = order[start[pieces, None] + np.minimum(steps, lengths - 1)]
                weights = None if lengths.min() == steps.size else (steps < lengths).astype(np.float64)
            if labels.weights is not None:
                weights = labels.weights[frames] * (1.0 if weights is None else weights)
            yield Tile(state[pieces], frames, weights)
