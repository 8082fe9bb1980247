"""The frames of a few states, copied into a store of their own."""

import numpy as np

from ...inputs.trajectories import Labels
from ...numerics.arrays import Floats, Ints, Mask, offsets
from .chunks import Chunk, FrameStore, joined, load_rows
from .local_store import LocalStore


def store_of_states(store: FrameStore, states: Ints, n_states: int) -> LocalStore:
    """Its states are numbered in the order of ``states``."""
    labels = store.labels
    number = np.full(n_states + 1, -1)  # the last entry serves the unassigned frames
    number[states] = np.arange(states.size)
    is_picked = (number >= 0)[labels.states]
    rows = np.concatenate(store.reduce(_picked_rows, joined, is_picked))

    frames = np.flatnonzero(is_picked)
    weights = None if labels.weights is None else labels.weights[frames]
    picked = Labels(number[labels.states[frames]], labels.ensembles[frames], weights)
    return LocalStore([rows], store.formula, picked, n_threads=1)


def _picked_rows(chunk: Chunk, is_picked: Mask) -> list[Floats]:
    """A part at a time, since joining the parts would copy every row."""
    starts = chunk.first + offsets(np.array([rows.stop - rows.start for _, rows in chunk.parts]))
    found = []
    for (array, rows), first, stop in zip(chunk.parts, starts[:-1], starts[1:], strict=True):
        frames = np.flatnonzero(is_picked[first:stop])
        if frames.size:
            found.append(load_rows(array[rows])[frames].reshape(-1, chunk.formula.row_size))
    return found
