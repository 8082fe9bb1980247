"""The terms of the frames' responsibilities, and their weights. ``responsibilities.h`` describes each field."""

from collections.abc import Iterator

import numpy as np

from .biases import BATCH, Frames, lines
from .library import ANY_SIZE, MOST_LANES, Array, Struct, call, doubles, indices, run_starts


def gram_starts(widths: Array) -> Array:
    """Where each state's slots x slots matrix starts, when all are stored in one vector."""
    return np.append(0, np.cumsum(widths**2)).astype(np.int64)


class Slots:
    """The slots of all states, checked once for a whole pass."""

    def __init__(self, starts: Array, ensembles: Array, u: Array, depths: Array) -> None:
        self.n_states = len(depths)
        self.size = len(ensembles)
        self.starts = run_starts(starts, self.n_states, self.size)
        self.widths = self.starts[1:] - self.starts[:-1]
        self.ensembles = indices(ensembles, ANY_SIZE, self.size)  # the frames' biases set the upper end
        self.last_ensemble = int(self.ensembles.max(initial=-1))
        self.u = doubles(u, self.size)
        self.depths = doubles(depths, self.n_states)
        self.gram_starts = gram_starts(self.widths)

    def widest(self, frames: Frames) -> int:
        """The most slots that any of these frames has."""
        return int(self.widths[frames.states].max(initial=0))

    def struct(self, frames: Frames) -> Struct:
        """With scratch memory for these frames."""
        if self.last_ensemble >= frames.n_ensembles:
            raise IndexError(f"A slot is of ensemble {self.last_ensemble}, but there are only {frames.n_ensembles}.")
        width = self.widest(frames)  # which raises for a state that is out of range
        return Struct(self.starts, self.ensembles, self.u, self.depths, np.empty(width, np.int64), lines(width))


class Record:
    """The terms of some batches, checked once. It suits any width of vector, and so may go to another machine.

    ``weights`` is empty if all are 1. ``Record(*record.arrays)`` makes it anew.
    """

    def __init__(self, starts: Array, states: Array, weights: Array, n_kept: Array, kept: Array, terms: Array) -> None:
        n_batches = len(states)
        self.n_frames = int(starts[-1])
        self.starts = run_starts(starts, n_batches, self.n_frames, longest=BATCH)
        self.n_kept = indices(n_kept, len(kept) + 1, n_batches)
        self.most_kept = int(self.n_kept.max(initial=0))
        states = indices(states, ANY_SIZE, n_batches)
        weights = doubles(weights, self.n_frames if weights.size else 0)
        kept = indices(kept, ANY_SIZE, int(self.n_kept.sum()))
        terms = doubles(terms, int(self.n_kept @ np.diff(self.starts)) + MOST_LANES)

        self.arrays = (self.starts, states, weights, self.n_kept, kept, terms)
        self._last_state = int(states.max(initial=-1))
        self._last_slot = int(kept.max(initial=-1))
        self._struct = Struct(n_batches, self.starts, states, weights if weights.size else None, *self.arrays[3:])

    def __reduce__(self) -> tuple[object, ...]:
        return Record, self.arrays

    def __sizeof__(self) -> int:
        """Dask goes by this when it spills to disk."""
        return sum(array.nbytes for array in self.arrays)

    def struct(self, slots: Slots) -> Struct:
        if self._last_state >= slots.n_states or self._last_slot >= slots.size:
            raise IndexError("This record was made for other slots.")
        return self._struct


def records(frames: Frames, slots: Slots, size: int) -> Iterator[Record]:
    """Those of all batches in order, with up to about ``size`` terms each."""
    slots_struct = slots.struct(frames)
    sizes = frames.starts[1:] - frames.starts[:-1]
    widths = slots.widths[frames.states]
    first = 0
    while first < frames.n_batches:
        # It is not known beforehand how many slots will be skipped. There is room for one whole batch at least.
        most_terms = widths[first:] * sizes[first:]
        room_for_terms = max(min(int(most_terms.sum()), size), int(most_terms[0]))
        room_for_slots = min(int(widths[first:].sum()), room_for_terms)
        n_kept = np.empty(frames.n_batches - first, np.int64)
        kept = np.empty(room_for_slots, np.int64)
        terms = np.empty(room_for_terms + MOST_LANES)
        empty = Struct(0, None, None, None, n_kept, kept, terms)
        count = call("record_terms", frames.struct, slots_struct, first, empty, room_for_slots, room_for_terms)

        stop = first + count
        n_kept = n_kept[:count].copy()
        terms.resize(n_kept @ sizes[first:stop] + MOST_LANES, refcheck=False)  # which gives the rest back, in place
        terms[-MOST_LANES:] = 0.0
        starts = frames.starts[first : stop + 1]
        weights = np.zeros(0) if frames.weights is None else frames.weights[starts[0] : starts[-1]]
        yield Record(starts - starts[0], frames.states[first:stop], weights, n_kept, kept[: n_kept.sum()].copy(), terms)
        first = stop


def log_weights(frames: Frames, slots: Slots, ensemble: int | None) -> Array:
    """Each frame's, in one ensemble or at the zero of the biases."""
    if ensemble is not None and not 0 <= ensemble < frames.n_ensembles:
        raise IndexError(f"There is no ensemble {ensemble} among {frames.n_ensembles}.")
    logs = np.empty(frames.n_frames)
    call("log_weights", frames.struct, slots.struct(frames), -1 if ensemble is None else int(ensemble), logs)
    return logs
