"""How each frame is shared among the slots of its state: in proportion to ``exp(u - bias)``."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..biases.formulas import FLOOR, Formula, LogWeights
from ..biases.stores.chunks import Chunk
from ..numerics.arrays import Floats, Ints, Scratch
from .tiles import Layout, Tile, tiles

#: A state with more slots than this keeps, in each tile, only those that matter there.
WIDE = 48
#: A slot is skipped if its share of every frame is below ``exp(-CUT)``. Shares below 1e-17, or 39 kT, are lost in
#: rounding, and the rest is room for ``u`` to move.
CUT, ROOM = 45.0, 6.0


class Shares(NamedTuple):
    """For a tile: ``terms = exp(u - bias + level - top)``, whose largest in each frame is 1."""

    tile: Tile
    rows: Floats  #: (pieces, frames, row), as stored; the next tile overwrites them
    slots: Ints  #: (pieces, width)
    terms: Floats  #: (pieces, width, frames)
    level: Floats  #: (pieces, 1, frames): the least bias among the slots
    top: Floats

    def log_weights(self) -> LogWeights:
        """Of ``1 / sum(exp(u - bias))``."""
        rest = -(np.log(self.terms.sum(axis=1, keepdims=True)) + self.top)
        counts = np.ones(self.tile.frames.shape) if self.tile.weights is None else self.tile.weights
        return LogWeights(self.level, rest, counts[:, :, None])


def shares(
    chunk: Chunk, layout: Layout, slot_u: Floats, n_bins: int | None = None, entries: int = 0
) -> Iterator[Shares]:
    """With ``n_bins``, the layout has one state, and the labels only bin its frames.

    ``entries`` is how many numbers the caller will hold for each frame, if that is more than its slots.
    """
    formula, rows = chunk.formula, chunk.read()
    scratch = Scratch(rows.dtype)
    state_of = np.arange(layout.widths.size) if n_bins is None else np.zeros(n_bins, dtype=np.intp)
    widths = layout.widths[state_of]
    wide = widths > WIDE
    with np.errstate(invalid="ignore"):  # an unassigned frame may hold anything
        places = formula.neighbourhoods(rows) if wide.any() and n_bins in (None, 1) else None
    # The order of the widths is kept, since only pieces of one width go into a tile.
    sizes = np.where(wide & (formula.lower_bounds(np.zeros((1, formula.row_size))) is not None), WIDE + 1, widths)
    for tile in tiles(chunk.labels, sizes + max(entries - int(sizes.max()), 0), wide, places):
        state = state_of[tile.states]
        own = rows.take(tile.frames, 0, scratch.shaped(*tile.frames.shape, rows.shape[1]), "clip")
        width = layout.widths[state[0]]
        slots = layout.starts[state, None] + np.arange(width)
        if width > WIDE:
            slots = _within_reach(formula, own, slots, layout, slot_u)
        terms = formula.evaluate(own, layout.columns[slots])
        level = terms.min(axis=1, keepdims=True)
        np.subtract(level, terms, out=terms)
        terms += slot_u[slots][:, :, None]
        top = terms.max(axis=1, keepdims=True)
        terms -= top
        if width > WIDE and not (matter := ~(terms[0].max(axis=1) < -CUT)).all():
            slots, terms = slots[:, matter], terms[:, matter]
        yield Shares(tile, own, slots, np.exp(np.maximum(terms, FLOOR, out=terms), out=terms), level, top)


def _within_reach(formula: Formula, rows: Floats, slots: Ints, layout: Layout, slot_u: Floats) -> Ints:
    """The slots of one piece, less those that bounds on their biases prove not to matter."""
    bounds = formula.lower_bounds(rows[0])
    if bounds is None:
        return slots
    at_most = slot_u[slots[0]] - bounds[layout.columns[slots[0]]]
    best = slots[:, np.argpartition(at_most, -4)[-4:]]
    at_least = (slot_u[best][:, :, None] - formula.evaluate(rows, layout.columns[best])).max(axis=1).min()
    return slots[:, at_most >= at_least - CUT]
