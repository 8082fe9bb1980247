"""The frames of a chunk as the kernels take them: in *batches*, each of which is some frames of one state.

A kernel skips the slots that matter to no frame of a batch. So frames with like biases go together.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..biases.formulas import Columns
from ..biases.stores.chunks import Chunk
from ..kernels.biases import BATCH, Frames, Rows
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

# The terms are cut into about so many records. Each repays its calls, and takes at most 8 MB.
_RECORDS_WANTED = 32
_LEAST_RECORD_TERMS = 2**17
_MOST_RECORD_TERMS = 2**20
# However many slots a state has, a frame seldom keeps many more than this.
_USUAL_MOST_KEPT = 48


class Piece(NamedTuple):
    """Consecutive batches, for one call of a kernel."""

    frames: Frames
    numbers: Ints  #: of those frames, within the chunk
    bins: Ints  #: for each batch, the label of its frames


def pieces(chunk: Chunk, slots: Slots | None, work: int | None = None, by_label: bool = True) -> Iterator[Piece]:
    """All assigned frames of a chunk. ``work`` is that of a frame, in exponentials, if it is not one for each slot.

    Where all frames have the same slots, their labels are only bins, which a batch may mix unless ``by_label``.
    """
    labels = chunk.labels
    formula = chunk.formula
    has_one_state = slots is None or slots.n_states == 1
    keys = np.minimum(labels.states, 0) if has_one_state and not by_label else labels.states
    if keys.max() < 0:
        return
    parts = chunk.read_parts()

    # 1. The order of the frames, and its batches.
    widest = formula.n_ensembles if slots is None else int(slots.widths.max())
    order, key_starts = sort_by_key(keys, _alike_together(chunk, parts) if widest > _FEW_SLOTS else None)
    starts, bins = _cut_into_batches(key_starts)
    states = np.zeros_like(bins) if has_one_state else bins
    weights = None if labels.weights is None else labels.weights[order]

    # 2. The batches of each call.
    is_compiled = isinstance(formula, Columns) or formula.quadratic is not None
    sizes = starts[1:] - starts[:-1]
    of_a_frame = slots.widths[states] if work is None and slots is not None else work
    calls = np.cumsum((sizes + _BATCH_OVERHEAD) * of_a_frame) // _WORK_OF_A_CALL
    if is_compiled:
        rows = Rows(parts)
    else:
        calls += starts[:-1] * formula.n_ensembles // _EVALUATED_BIASES  # a new call begins where either has risen
        coordinates = np.concatenate(parts)

    for first, stop in pairwise([0, *changes_of(calls), calls.size]):
        own = slice(starts[first], starts[stop])
        numbers = row_numbers = order[own]
        if not is_compiled:
            rows = Rows([formula.evaluate_rows(coordinates[numbers]).T])
            row_numbers = np.arange(numbers.size)
        own_starts = starts[first : stop + 1] - starts[first]
        own_weights = None if weights is None else weights[own]
        frames = Frames(rows, formula.quadratic, row_numbers, own_starts, states[first:stop], own_weights)
        yield Piece(frames, numbers, bins[first:stop])


def records_of(chunk: Chunk, slots: Slots, size: int) -> Iterator[tuple[Record, Ints]]:
    """The terms of all assigned frames in records of about this size, each with the numbers of its frames."""
    for piece in pieces(chunk, slots, by_label=False):
        first = 0
        for record in records(piece.frames, slots, size):
            yield record, piece.numbers[first : first + record.n_frames]
            first += record.n_frames


def record_size(n_frames: int, slots: Slots) -> int:
    """A small part of all terms, since each thread holds two records beside those that are kept."""
    n_terms = n_frames * min(int(slots.widths.max()), _USUAL_MOST_KEPT)
    return min(max(n_terms // _RECORDS_WANTED, _LEAST_RECORD_TERMS), _MOST_RECORD_TERMS)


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
