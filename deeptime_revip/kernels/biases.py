"""The frames that a kernel is given, and their biases. ``biases.h`` describes each field."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .library import ANY_SIZE, Array, Struct, call, doubles, indices, row_slices, run_starts, scratch

#: The most frames in a batch, and the doubles that one line takes in scratch memory.
BATCH = 128
LINE = 136


def lines(count: int) -> Array:
    """Scratch memory for so many."""
    return scratch(count * LINE)


def _is_readable(array: Array) -> bool:
    """Whether a kernel can read it as it is. Any strides will do."""
    return array.dtype in (np.float32, np.float64) and array.flags.aligned


class Rows:
    """The rows of some (frames, columns) arrays, one after another. They are copied only if they are unlike."""

    def __init__(self, parts: Sequence[Array]) -> None:
        if not parts or any(part.ndim != 2 or part.shape[1] != parts[0].shape[1] for part in parts):
            raise ValueError("A kernel needs arrays of two dimensions, with equally many columns.")
        self.n_columns: int = parts[0].shape[1]
        kinds = {(part.dtype, part.strides[1] if self.n_columns > 1 else 0) for part in parts}
        if len(kinds) > 1 or not all(map(_is_readable, parts)):
            is_single = all(np.can_cast(part.dtype, np.float32) for part in parts)
            parts = [np.concatenate(parts, dtype=np.float32 if is_single else np.float64)]

        self._parts = tuple(parts)  # the struct has only their addresses
        starts = np.array([0, *accumulate(map(len, parts))], dtype=np.int64)
        addresses = np.array([part.ctypes.data for part in parts], dtype=np.uint64)
        row_strides = np.array([part.strides[0] for part in parts], dtype=np.int64)
        self.n_rows = int(starts[-1])
        self.struct = Struct(len(parts), starts, addresses, row_strides, parts[0].strides[1], parts[0].itemsize == 4)


class Quadratic(NamedTuple):
    """Harmonic windows and temperatures."""

    periods: Array
    centres: Array
    curvatures: Array
    slopes: Array
    pairs: Array
    couplings: Array
    least_curvatures: Array | None

    def struct(self) -> Struct:
        n_ensembles, n_axes = self.centres.shape
        n_pairs = len(self.pairs)
        if not n_axes:
            raise ValueError("A formula needs at least one coordinate.")
        by_axis = [doubles(each, n_ensembles, n_axes) for each in (self.centres, self.curvatures, self.slopes)]
        least = None if self.least_curvatures is None else doubles(self.least_curvatures, n_ensembles, n_axes)
        pairs = indices(self.pairs, n_axes, n_pairs, 2)
        couplings = doubles(self.couplings, n_ensembles, n_pairs)
        return Struct(n_ensembles, n_axes, n_pairs, doubles(self.periods, n_axes), *by_axis, pairs, couplings, least)

    def evaluate(self, rows: Array, ensembles: Array) -> Array:
        """From (groups, frames, axes) and (groups, width) to (groups, width, frames)."""
        n_ensembles, n_axes = self.centres.shape
        rows = doubles(rows, None, None, n_axes)
        n_groups, n_frames, _ = rows.shape
        ensembles = indices(ensembles, n_ensembles, n_groups, None)
        width = ensembles.shape[1]
        biases = np.empty((n_groups, width, n_frames))
        struct = self.struct()
        # Several groups share a call only if they fit it whole, so each call's part of the result is contiguous.
        for groups in row_slices(n_groups, width * n_frames):
            for columns in row_slices(width, n_frames):
                own = ensembles[groups, columns]
                part = biases[groups, columns]
                call(
                    "evaluate_quadratic",
                    struct,
                    rows[groups],
                    len(own),
                    n_frames,
                    own,
                    own.shape[1],
                    part,
                    lines(n_axes),
                )
        return biases


class Frames:
    """Some of the rows, in batches. Without a formula, the rows are the biases."""

    def __init__(
        self,
        rows: Rows,
        formula: Quadratic | None,
        row_numbers: Array,
        starts: Array,
        states: Array,
        weights: Array | None = None,
    ) -> None:
        self.formula = formula
        self.n_ensembles, n_columns = (rows.n_columns, rows.n_columns) if formula is None else formula.centres.shape
        if n_columns != rows.n_columns:
            raise ValueError(f"The formula takes {n_columns} coordinates, but the rows have {rows.n_columns}.")
        self.n_frames = len(row_numbers)
        self.n_batches = len(states)
        self.starts = run_starts(starts, self.n_batches, self.n_frames, longest=BATCH)
        if (self.starts[1:] == self.starts[:-1]).any():
            raise ValueError("A batch needs at least one frame.")
        self.states = indices(states, ANY_SIZE, self.n_batches)  # their slots check the upper end
        self.weights = None if weights is None else doubles(weights, self.n_frames)
        self.struct = Struct(
            rows.struct,
            None if formula is None else formula.struct(),
            self.n_ensembles,
            self.n_batches,
            self.starts,
            self.states,
            indices(row_numbers, rows.n_rows, self.n_frames),
            self.weights,
            None if formula is None else lines(n_columns),
        )
        self._rows = rows


def all_finite(values: Array) -> bool:
    """Of an array of two dimensions, without an array of flags as large as that."""
    if not _is_readable(values):
        return bool(np.isfinite(values).all())
    # The inner loop runs along the shorter stride, and along everything where there are no gaps.
    if abs(values.strides[0]) < abs(values.strides[1]):
        values = values.T
    if values.flags.c_contiguous:
        values = values.reshape(1, -1)
    n_rows, n_columns = values.shape
    strides = [stride // values.itemsize for stride in values.strides]
    return bool(call("all_finite", values, values.itemsize == 4, n_rows, n_columns, *strides))
