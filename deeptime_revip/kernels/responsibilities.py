"""The terms of the frames' responsibilities, and their weights. ``responsibilities.h`` describes each field."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .biases import BATCH, Frames, lines
from .library import MOST_LANES, Array, Struct, call, doubles, indices, run_starts

# A record holds about so many terms, which is 4 MB.
_RECORD_TERMS = 2**19


class Slots:
    """The slots of all states, checked once for a whole pass."""

    def __init__(self, starts: Array, ensembles: Array, u: Array, depths: Array) -> None:
        self.n_states = len(depths)
        self.size = len(ensembles)
        self.starts = run_starts(starts, self.n_states, self.size)
        self.widths = self.starts[1:] - self.starts[:-1]
        self.ensembles = indices(ensembles, 2**62, self.size)  # the frames' biases set the upper end
        self.last_ensemble = int(self.ensembles.max(initial=-1))
        self.u = doubles(u, self.size)
        self.depths = doubles(depths, self.n_states)

    def widest(self, frames: Frames) -> int:
        """The most slots that any of these frames has."""
        return int(self.widths[frames.states].max(initial=0))

    def struct(self, frames: Frames) -> Struct:
        """With scratch memory for these frames."""
        if self.last_ensemble >= frames.n_ensembles:
            raise IndexError(f"A slot is of ensemble {self.last_ensemble}, but there are only {frames.n_ensembles}.")
        width = self.widest(frames)  # which raises for a state that is out of range
        return Struct(self.starts, self.ensembles, self.u, self.depths, np.empty(width, np.int64), lines(width))


class Record(NamedTuple):
    """The terms of some batches. It is the same for any width of vector, so it may go to another machine."""

    starts: Array
    states: Array
    weights: Array  #: empty if all are 1
    n_kept: Array
    kept: Array
    terms: Array

    def struct(self, n_states: int, n_slots: int) -> Struct:
        n_batches = len(self.states)
        n_frames = int(self.starts[-1])
        starts = run_starts(self.starts, n_batches, n_frames, longest=BATCH)
        n_kept = indices(self.n_kept, n_slots + 1, n_batches)
        n_terms = int(n_kept @ (starts[1:] - starts[:-1]))
        return Struct(
            n_batches,
            starts,
            indices(self.states, n_states, n_batches),
            doubles(self.weights, n_frames) if self.weights.size else None,
            n_kept,
            indices(self.kept, n_slots, int(n_kept.sum())),
            doubles(self.terms, n_terms + MOST_LANES),
        )


def records(frames: Frames, slots: Slots) -> Iterator[Record]:
    """Those of all batches in order."""
    slots_struct = slots.struct(frames)
    sizes = frames.starts[1:] - frames.starts[:-1]
    widths = slots.widths[frames.states]
    first = 0
    while first < frames.n_batches:
        # It is not known beforehand how many slots will be skipped. There is room for one whole batch at least.
        most_terms = widths[first:] * sizes[first:]
        room_for_terms = max(min(int(most_terms.sum()), _RECORD_TERMS), int(most_terms[0]))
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
