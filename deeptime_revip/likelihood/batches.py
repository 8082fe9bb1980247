"""The frames of a chunk as the kernels take them: in *batches*, each of which is some frames of one state.

A kernel skips the slots that matter to no frame of a batch. So frames with like biases go together.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..biases.formulas import Columns
from ..biases.stores.chunks import Chunk, record_terms
from ..kernels.biases import BATCH, Frames, Quadratic, Rows
from ..kernels.responsibilities import Record, Slots, records
from ..kernels.sorting import sort_by_key
from ..numerics.arrays import Floats, Ints, changes_of, places_in_runs

# With up to so many slots, too few can be skipped to repay a finer order.
_FEW_SLOTS = 24
# One call of a kernel does about the work of so many exponentials, in some 20 ms. So Ctrl-C need not wait.
_WORK_OF_A_CALL = 2**23
# A batch costs as much again as so many more frames would.
_BATCH_OVERHEAD = 16
# A formula that the kernels do not know is evaluated for about so many biases at a time, which stay in the cache.
_EVALUATED_BIASES = 2**17

# A record of fewer terms does not repay its calls.
_LEAST_RECORD_TERMS = 2**17
# However many slots a state has, a frame seldom keeps many more than this.
_USUAL_MOST_KEPT = 48


class Piece(NamedTuple):
    """Consecutive batches, for one call of a kernel."""

    frames: Frames
    numbers: Ints  #: of those frames, within the chunk
    bins: Ints  #: for each batch, the label of its frames


class _Batches(NamedTuple):
    order: Ints  #: the numbers of their frames, within the chunk
    starts: Ints  #: where each begins in that order, and where the last one ends
    bins: Ints  #: the label of each one's frames
    states: Ints  #: whose slots each has
    weights: Floats | None  #: in that order

    def between(self, first: int, stop: int) -> "_Batches":
        frames = slice(self.starts[first], self.starts[stop])
        weights = None if self.weights is None else self.weights[frames]
        starts = self.starts[first : stop + 1] - self.starts[first]
        return _Batches(self.order[frames], starts, self.bins[first:stop], self.states[first:stop], weights)

    def runs(self, work: Ints, most: int) -> Iterator["_Batches"]:
        """Consecutive batches with about the ``most`` work together, given that of each."""
        cuts = changes_of(np.cumsum(work) // most)
        return (self.between(first, stop) for first, stop in pairwise([0, *cuts, work.size]))

    def piece(self, rows: Rows, formula: Quadratic | None, row_numbers: Ints) -> Piece:
        frames = Frames(rows, formula, row_numbers, self.starts, self.states, self.weights)
        return Piece(frames, self.order, self.bins)


def pieces(chunk: Chunk, slots: Slots | None, work: int | None = None, by_label: bool = True) -> Iterator[Piece]:
    """All assigned frames of a chunk. ``work`` is that of a frame, in exponentials, if it is not one for each slot.

    Where all frames have the same slots, their labels are only bins, which a batch may mix unless ``by_label``.
    """
    if chunk.labels.states.max() < 0:
        return
    formula = chunk.formula
    parts = chunk.read_parts()
    batches = _batches(chunk, parts, slots, by_label)
    of_a_frame = slots.widths[batches.states] if work is None and slots is not None else work
    calls = batches.runs((np.diff(batches.starts) + _BATCH_OVERHEAD) * of_a_frame, _WORK_OF_A_CALL)

    if isinstance(formula, Columns) or formula.quadratic is not None:
        rows = Rows(parts)
        for own in calls:
            yield own.piece(rows, formula.quadratic, own.order)
        return

    # The kernels do not know this formula, and get its biases as a matrix.
    coordinates = np.concatenate(parts)
    for call in calls:
        for own in call.runs(np.diff(call.starts) * formula.n_ensembles, _EVALUATED_BIASES):
            biases = formula.evaluate_rows(coordinates[own.order]).T
            yield own.piece(Rows([biases]), None, np.arange(len(biases)))


def _batches(chunk: Chunk, parts: list[Floats], slots: Slots | None, by_label: bool) -> _Batches:
    labels = chunk.labels
    has_one_state = slots is None or slots.n_states == 1
    keys = np.minimum(labels.states, 0) if has_one_state and not by_label else labels.states
    widest = chunk.formula.n_ensembles if slots is None else int(slots.widths.max())
    order, key_starts = sort_by_key(keys, _alike_together(chunk, parts) if widest > _FEW_SLOTS else None)
    starts, bins = _cut_into_batches(key_starts)
    states = np.zeros_like(bins) if has_one_state else bins
    return _Batches(order, starts, bins, states, None if labels.weights is None else labels.weights[order])


def records_of(chunk: Chunk, slots: Slots, size: int) -> Iterator[tuple[Record, Ints]]:
    """The terms of all assigned frames in records of about this size, each with the numbers of its frames."""
    for piece in pieces(chunk, slots, by_label=False):
        first = 0
        for record in records(piece.frames, slots, size):
            yield record, piece.numbers[first : first + record.n_frames]
            first += record.n_frames


def record_size(n_frames: int, slots: Slots) -> int:
    n_terms = n_frames * min(int(slots.widths.max()), _USUAL_MOST_KEPT)
    return max(record_terms(n_terms), _LEAST_RECORD_TERMS)


def _alike_together(chunk: Chunk, parts: list[Floats]) -> Ints:
    """An order of the frames by where they lie, or if the formula cannot tell that, by their ensembles."""
    places = None if isinstance(chunk.formula, Columns) else chunk.formula.neighbourhoods(np.concatenate(parts))
    order, _ = sort_by_key(chunk.labels.ensembles if places is None else places)
    return order


def _cut_into_batches(key_starts: Ints) -> tuple[Ints, Ints]:
    """Where each batch starts and the last one ends, and the key of each."""
    sizes = key_starts[1:] - key_starts[:-1]
    present = np.flatnonzero(sizes)
    n_batches = -(-sizes[present] // BATCH)
    keys = np.repeat(present, n_batches)
    starts = key_starts[keys] + BATCH * places_in_runs(n_batches)
    return np.append(starts, key_starts[-1]), keys
