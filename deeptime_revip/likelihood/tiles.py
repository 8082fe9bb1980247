"""The frames of a chunk grouped by state, in tiles that fit the processor's cache.

A *piece* is some frames of one state. A *tile* is (pieces, columns, frames): pieces of different states that have as
many columns and about as many frames. So the number of NumPy calls follows the amount of data, not the number of
states.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..biases.formulas import N_NEIGHBOURHOODS
from ..inputs.trajectories import Labels
from ..numerics.arrays import Floats, Ints, Mask, changes_of, offsets, places_in_runs, relabel, stable_order
from ..numerics.caching import cached_property

# A tile holds about so many numbers, which is 1 MB, but at least so many frames.
_TILE_ENTRIES = 2**17
_LEAST_TILE_FRAMES = 256
# The longest piece of a tile is at most this much longer than the shortest, which is padded.
_LENGTH_RATIO = 1.3
# Pieces with fewer frames than this are all alike.
_SHORT = 8
# So many entries of padding cost less than the further tiles that would avoid them.
_FREE_PADDING = 100_000
# No piece's length class reaches this number.
_LENGTH_CLASSES = 100


@dataclass(frozen=True)
class Layout:
    """The slots of all states, one state after another. ``frames.py`` says what a slot is."""

    starts: Ints  #: where each state's slots start, and where the last one's end
    nodes: Ints  #: each slot's node of the frame term
    columns: Ints  #: each slot's column of the biases

    @cached_property
    def widths(self) -> Ints:
        """The number of each state's slots."""
        return np.diff(self.starts)

    @cached_property
    def gram_starts(self) -> Ints:
        """Where each state's slots x slots matrix starts, when all are stored in one vector."""
        return offsets(self.widths**2)


class Tile(NamedTuple):
    states: Ints  #: (pieces,)
    frames: Ints  #: (pieces, frames), within the chunk; a short piece repeats its last frame
    weights: Floats | None  #: (pieces, frames), zero for such padding; None if all are 1

    def counts(self) -> Floats:
        """The weights, as an array in any case."""
        return np.ones(self.frames.shape) if self.weights is None else self.weights


class _Pieces(NamedTuple):
    """Each piece's frames are ``order[start : start + length]``."""

    order: Ints
    state: Ints
    start: Ints
    length: Ints
    is_partial: Mask  #: whether other pieces hold more of the same frames' group

    def tile(self, chosen: Ints, frame_weights: Floats | None) -> Tile:
        weights = None
        if chosen.size == 1:
            start = self.start[chosen[0]]
            frames = self.order[None, start : start + self.length[chosen[0]]]
        else:
            lengths = self.length[chosen, None]
            steps = np.arange(lengths.max())
            frames = self.order[self.start[chosen, None] + np.minimum(steps, lengths - 1)]
            if lengths.min() < steps.size:
                weights = (steps < lengths).astype(np.float64)
        if frame_weights is not None:
            weights = frame_weights[frames] if weights is None else frame_weights[frames] * weights
        return Tile(self.state[chosen], frames, weights)


def tiles(
    labels: Labels, entries: Ints, alone: Mask | None = None, neighbourhoods: Ints | None = None
) -> Iterator[Tile]:
    """Tiles of the assigned frames, each of which takes its state's number of ``entries``. No tile has a state twice.

    States that are flagged as ``alone`` get tiles of one piece, whose frames all lie in one of the ``neighbourhoods``.
    """
    if labels.states.max() < 0:
        return
    if alone is None:
        alone = np.zeros(entries.size, dtype=bool)
    most_frames = np.maximum(_TILE_ENTRIES // np.maximum(entries, 1), _LEAST_TILE_FRAMES)
    pieces = _cut_into_pieces(labels.states, most_frames, alone, neighbourhoods)

    for alike in _alike_pieces(pieces, entries, alone):
        state = pieces.state[alike[0]]
        # A piece's Gram matrix has entries x entries numbers, and may be larger than its frames.
        per_tile = max(most_frames[state] // max(pieces.length[alike].max(), entries[state]), 1)
        for first in range(0, alike.size, per_tile):
            yield pieces.tile(alike[first : first + per_tile], labels.weights)


def _cut_into_pieces(states: Ints, most_frames: Ints, alone: Mask, neighbourhoods: Ints | None) -> _Pieces:
    # 1. Sort the assigned frames into groups: by state, and for some states also by neighbourhood.
    all_assigned = states.min() >= 0
    assigned = slice(None) if all_assigned else np.flatnonzero(states >= 0)
    frame_group = states[assigned]
    group_state = np.arange(alone.size)
    if neighbourhoods is not None:
        keys = frame_group.astype(np.int64) * N_NEIGHBOURHOODS + neighbourhoods[assigned] * alone[frame_group]
        distinct, frame_group = relabel(keys, alone.size * N_NEIGHBOURHOODS)
        group_state = distinct // N_NEIGHBOURHOODS
    order = stable_order(frame_group, group_state.size)
    if not isinstance(assigned, slice):
        order = assigned[order]

    # 2. Cut each group into as few equal pieces as fit a tile.
    sizes = np.bincount(frame_group)
    present = np.flatnonzero(sizes)
    pieces_per_group = -(-sizes[present] // most_frames[group_state[present]])
    group = np.repeat(present, pieces_per_group)
    rank = places_in_runs(pieces_per_group)
    n_pieces = np.repeat(pieces_per_group, pieces_per_group)
    first = rank * sizes[group] // n_pieces
    stop = (rank + 1) * sizes[group] // n_pieces
    return _Pieces(order, group_state[group], offsets(sizes)[group] + first, stop - first, n_pieces > 1)


def _alike_pieces(pieces: _Pieces, entries: Ints, alone: Mask) -> list[Ints]:
    """The sets of pieces that may share a tile: they have equally many entries, and about equally many frames."""
    n_pieces = pieces.state.size
    piece_entries = entries[pieces.state]
    free_frames = min(_FREE_PADDING / max(piece_entries.sum(), 1), pieces.order.size / n_pieces)
    padded_length = np.maximum(pieces.length, _SHORT) + free_frames
    length_class = np.floor(np.log(padded_length) / np.log(_LENGTH_RATIO)).astype(np.intp)
    # A piece that needs a tile to itself gets a negative kind, which no other has.
    needs_own_tile = pieces.is_partial | alone[pieces.state]
    kind = np.where(needs_own_tile, -1 - np.arange(n_pieces), piece_entries * _LENGTH_CLASSES + length_class)
    by_kind = np.argsort(kind, kind="stable")
    return np.split(by_kind, changes_of(kind[by_kind]))
