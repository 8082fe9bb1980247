"""Sums of the frames' weights in every ensemble. ``reweighting.c`` describes each argument."""

from typing import NamedTuple

import numpy as np

from .biases import Frames, Quadratic, lines
from .library import MOST_LANES, Array, Struct, call, doubles, indices, output, scratch
from .responsibilities import Slots


class Grid(NamedTuple):
    """A formula as the sum of two, on its first axes and on the others."""

    first: Quadratic
    second: Quadratic
    parts: Array

    def struct(self, frames: Frames) -> Struct:
        n_first, first_axes = self.first.centres.shape
        n_second, second_axes = self.second.centres.shape
        if frames.formula is None or frames.formula.centres.shape[1] != first_axes + second_axes:
            raise ValueError("The two parts of a grid must have the axes of the frames' formula.")
        parts = indices(self.parts, max(n_first, n_second), frames.n_ensembles, 2)
        indices(parts[:, 0], n_first, None)
        indices(parts[:, 1], n_second, None)
        memory = (lines(2 * n_first), lines(n_second), scratch(n_first), scratch(n_second), scratch(n_first * n_second))
        return Struct(self.first.struct(), self.second.struct(), parts, *memory)


def add_reweighted(
    frames: Frames,
    slots: Slots | None,
    grid: Grid | None,
    bins: Array,
    log_sums: Array,
    log_squares: Array,
    bin_squares: Array | None = None,
) -> float:
    """Add to the last three arguments. Returns the sum of the frames' log weights at the zero of the biases."""
    n_columns = frames.n_ensembles + 1
    length = -(-n_columns // MOST_LANES) * MOST_LANES
    likelihood = np.zeros(1)
    call(
        "add_reweighted",
        frames.struct,
        None if slots is None else slots.struct(frames),
        None if grid is None else grid.struct(frames),
        indices(bins, len(log_sums), frames.n_batches),
        output(log_sums, None, n_columns),
        output(log_squares, n_columns),
        None if bin_squares is None else output(bin_squares, *log_sums.shape),
        likelihood,
        scratch(9 * length),
        length,
    )
    return float(likelihood[0])


def add_resampled(
    frames: Frames,
    slots: Slots,
    factors: Array,
    block_weights: Array,
    blocks: Array,
    bins: Array,
    units: Array,
    sums: Array,
) -> None:
    """Add to the last argument."""
    n_columns = frames.n_ensembles + 1
    n_blocks, count = block_weights.shape
    resamples = Struct(
        count,
        indices(blocks, n_blocks, frames.n_frames),
        doubles(block_weights, n_blocks, count),
        doubles(factors, slots.size, count),
        lines(count),
    )
    call(
        "add_resampled",
        frames.struct,
        slots.struct(frames),
        resamples,
        indices(bins, len(sums), frames.n_batches),
        doubles(units, len(sums), n_columns),
        output(sums, None, count, n_columns),
        lines(n_columns),
    )
