"""Rows that are made up of several stored arrays, without loading any of them."""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np

from ...numerics.arrays import Floats
from .chunks import RowSource, load_rows


class SideBySide:
    """For one trajectory, the rows of several arrays joined into one row for each frame.

    With ``first_number``, a last column numbers the frames from there on. So a frame can still be named in a message
    after a fit has sorted the rows by state.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, parts: Sequence[RowSource], first_number: int | None = None) -> None:
        self.parts = parts
        self.first_number = first_number
        row_size = sum(map(entries_per_frame, parts)) + (first_number is not None)
        self.shape: tuple[int, ...] = (parts[0].shape[0], row_size)

    def __getitem__(self, frames: Any) -> Floats:
        """Takes any index of the frames that all the parts do."""
        columns = [load_rows(part[frames]).reshape(-1, entries_per_frame(part)) for part in self.parts]
        if self.first_number is not None:
            columns.append(self.first_number + self._positions(frames).reshape(-1, 1))
        return np.concatenate(columns, axis=1, dtype=np.float64)

    def _positions(self, frames: Any) -> np.ndarray:
        n_frames = self.shape[0]
        if isinstance(frames, slice):  # without numbering all the others
            return np.arange(*frames.indices(n_frames))
        return np.asarray(np.arange(n_frames)[frames])


def entries_per_frame(array: RowSource) -> int:
    return prod(array.shape[1:])


def stored_arrays(arrays: Iterable[RowSource]) -> list[RowSource]:
    """The user's own arrays behind these."""
    stored = []
    for array in arrays:
        stored += stored_arrays(array.parts) if isinstance(array, SideBySide) else [array]
    return stored
