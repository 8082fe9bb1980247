"""How likely each slot of a state is to have produced a frame: in proportion to ``exp(u - bias)``.

These are the *responsibilities* of a mixture model. Every pass over the frames starts from them, a tile at a time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..biases.formulas import Formula, LogWeights, floored_exp
from ..biases.stores.chunks import Chunk
from ..numerics.arrays import Floats, Ints, Mask, Scratch
from .tiles import Layout, Tile, tiles

#: A state with more slots than this is *wide*, and each of its tiles keeps only the slots that matter there.
WIDE = 48
#: In kT. Responsibilities below 1e-17, or 39 kT down, are lost in rounding. A slot is skipped only if it is this much
#: further down in every frame, which leaves room for ``u`` to move.
SKIPPING_MARGIN = 6.0
_SKIPPED_BELOW = 39.0 + SKIPPING_MARGIN
# So many of the likeliest slots are evaluated, to see what the others have to reach.
_LEADING_SLOTS = 4


class Responsibilities(NamedTuple):
    """For a tile, not normalised: ``terms = exp(u - bias + level - top)``, whose largest in each frame is 1."""

    tile: Tile
    rows: Floats  #: (pieces, frames, row), as stored; the next tile overwrites them
    slots: Ints  #: (pieces, width)
    terms: Floats  #: (pieces, width, frames)
    level: Floats  #: (pieces, 1, frames): the least bias among the slots
    top: Floats  #: likewise

    def log_weights(self) -> LogWeights:
        """Of each frame's weight at the zero of the biases, ``1 / sum(exp(u - bias))``."""
        rest = -(np.log(self.terms.sum(axis=1, keepdims=True)) + self.top)
        return LogWeights(self.level, rest, self.tile.counts()[:, :, None])


def responsibilities(
    chunk: Chunk, layout: Layout, slot_u: Floats, n_bins: int | None = None, entries: int = 0
) -> Iterator[Responsibilities]:
    """For each tile of a chunk. With ``n_bins``, the layout has one state, and the labels only bin its frames.

    ``entries`` is how many numbers the caller will hold for each frame, if that is more than its slots.
    """
    formula = chunk.formula
    rows = chunk.read()
    scratch = Scratch(rows.dtype)
    layout_state = np.arange(layout.widths.size) if n_bins is None else np.zeros(n_bins, dtype=np.intp)
    widths = layout.widths[layout_state]
    is_wide = widths > WIDE

    # The closer a tile's frames lie together, the more slots it can skip. Bins keep them together already.
    neighbourhoods = None
    if is_wide.any() and n_bins in (None, 1):
        with np.errstate(invalid="ignore"):  # an unassigned frame may hold anything
            neighbourhoods = formula.neighbourhoods(rows)
    has_bounds = formula.lower_bounds(np.zeros((1, formula.row_size))) is not None
    evaluated = np.minimum(widths, WIDE + 1) if has_bounds else widths
    # Only pieces with equally many entries go into one tile, so different widths must stay different.
    held = evaluated + max(entries - int(evaluated.max()), 0)

    for tile in tiles(chunk.labels, held, is_wide, neighbourhoods):
        own_rows = rows.take(tile.frames, axis=0, out=scratch.shaped(*tile.frames.shape, rows.shape[1]), mode="clip")
        yield _of_tile(tile, own_rows, layout_state[tile.states], formula, layout, slot_u)


def _of_tile(
    tile: Tile, rows: Floats, states: Ints, formula: Formula, layout: Layout, slot_u: Floats
) -> Responsibilities:
    width = layout.widths[states[0]]
    slots = layout.starts[states, None] + np.arange(width)
    if width > WIDE:
        slots = _within_reach(formula, rows, slots, layout, slot_u)

    # The biases become the exponents in place. Their own level goes first, before any small number is added.
    exponents = formula.evaluate(rows, layout.columns[slots])
    level = exponents.min(axis=1, keepdims=True)
    np.subtract(level, exponents, out=exponents)
    exponents += slot_u[slots][:, :, None]
    top = exponents.max(axis=1, keepdims=True)
    exponents -= top

    if width > WIDE:
        negligible = exponents[0].max(axis=1) < -_SKIPPED_BELOW
        if negligible.any():
            slots = slots[:, ~negligible]
            exponents = exponents[:, ~negligible]
    return Responsibilities(tile, rows, slots, floored_exp(exponents), level, top)


def _within_reach(formula: Formula, rows: Floats, slots: Ints, layout: Layout, slot_u: Floats) -> Ints:
    """The slots of one piece, less those that bounds on their biases prove not to matter."""
    least_biases = formula.lower_bounds(rows[0])
    if least_biases is None:
        return slots
    at_most = slot_u[slots[0]] - least_biases[layout.columns[slots[0]]]
    leading = slots[:, np.argpartition(at_most, -_LEADING_SLOTS)[-_LEADING_SLOTS:]]
    exponents = slot_u[leading][:, :, None] - formula.evaluate(rows, layout.columns[leading])
    reached_in_every_frame = exponents.max(axis=1).min()
    matters: Mask = at_most >= reached_in_every_frame - _SKIPPED_BELOW
    return slots[:, matters]
