"""The biases of umbrella windows: ``d @ stiffness @ d / 2`` for a frame's offset ``d`` from a centre.

With thousands of windows, evaluating each for every frame would take most of a fit. Three shortcuts avoid that:

- Frames that lie close together fit in a *box*, whose distance from a window bounds their biases from below.
- Within a box, the biases of many windows are one matrix product.
- On a grid of windows, ``exp(-bias)`` is the product of two factors that each take few values.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import TINY, Floats, Ints, Scratch
from ..numerics.caching import cached_property
from .formulas import FLOOR, N_NEIGHBOURHOODS, Formula, LogWeights, Sums, scaled_exponentials

# So many columns repay the matrix product.
_MANY_COLUMNS = 24
# In kT. Its terms cancel each other, so beyond this size they would lose too many digits.
_LARGEST_TERM = 1e3
# A sum of floored terms that is this large owes nothing to the floor.
_TRUSTED_SUM = np.exp(FLOOR / 2)

# A neighbourhood is a cell of a grid, whose spacing is so many standard deviations of a typical window.
_GRID_SPACING = 6.0
# A cell's number is a hash of its place along the first few axes.
_HASHED_AXES = 3
_HASH_FACTOR = 1009
_FARTHEST_CELL = 1e9


class _Box(NamedTuple):
    """Around some frames. All positions are measured from its middle."""

    frames: Floats  #: (dimensions, frames)
    half_widths: Floats  #: (dimensions,)
    centres: Floats  #: (windows, dimensions): the nearest periodic image of each


class _Factor(NamedTuple):
    """The part of the biases that depends on some of the axes."""

    formula: "Harmonic"  #: with one window for each distinct part
    axes: slice
    part: Ints  #: for each of our windows, its part


class Harmonic(Formula):
    """``centres`` is (windows, dimensions), ``stiffness`` holds a matrix for each, and a period of 0 is none."""

    def __init__(self, centres: Floats, stiffness: Floats, periods: Floats) -> None:
        self.centres = centres
        self.stiffness = stiffness
        self.periods = periods
        self.n_ensembles, self.row_size = centres.shape
        self._diagonal = np.einsum("kii->ki", stiffness)
        in_any_window = stiffness.any(axis=0)
        #: The pairs of axes ``i < j`` that any window couples.
        self._coupled = np.argwhere(np.triu(in_any_window | in_any_window.T, 1))

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        if columns is not None and len(rows) == 1 and columns.size > _MANY_COLUMNS:
            biases = self._by_matrix_product(rows[0], columns[0])
            if biases is not None:
                return biases[None]
        return self._term_by_term(rows, slice(None) if columns is None else columns)

    def _term_by_term(self, rows: Floats, windows: Ints | slice) -> Floats:
        centres = self.centres[windows]
        halved = 0.5 * self.stiffness[windows]
        by_axis = np.ascontiguousarray(rows.transpose(2, 0, 1), dtype=np.float64)[:, :, None, :]
        offsets = [self._wrapped(by_axis[i] - centres[..., i, None], i) for i in range(self.row_size)]
        cross_terms = [
            offsets[i] * offsets[j] * (halved[..., i, j] + halved[..., j, i])[..., None] for i, j in self._coupled
        ]
        # The offsets are as large as the result, so they become their terms in place, and the first takes the sum.
        for i, offset in enumerate(offsets):
            offset *= offset
            offset *= halved[..., i, i, None]
        biases = offsets[0]
        for term in offsets[1:] + cross_terms:
            biases += term
        return biases

    def _wrapped(self, offsets: Floats, axis: int) -> Floats:
        """In place, the offsets from the nearest periodic image."""
        period = self.periods[axis]
        if period:
            turns = offsets * (1.0 / period)
            np.rint(turns, out=turns)
            turns *= period
            offsets -= turns
        return offsets

    def _box(self, rows: Floats, windows: Ints | slice) -> _Box:
        """Around (frames, row)."""
        periods = self.periods[:, None]
        frequencies = np.divide(1.0, periods, out=np.zeros(periods.shape), where=periods > 0)
        # Measured from the first frame, frames on both sides of a period's end lie together.
        first = rows[:1].T
        frames = np.subtract(rows.T, first, dtype=np.float64, order="C")
        frames -= periods * np.rint(frames * frequencies)
        low = frames.min(axis=1, keepdims=True)
        high = frames.max(axis=1, keepdims=True)
        middle = 0.5 * (low + high)
        centres = np.subtract(self.centres[windows].T, first + middle, order="C")
        centres -= periods * np.rint(centres * frequencies)
        return _Box(frames - middle, 0.5 * (high - low)[:, 0], centres.T)

    def _by_matrix_product(self, rows: Floats, windows: Ints) -> Floats | None:
        """The quadratic's coefficients times the frames' monomials. None where that would be wrong or inexact."""
        box = self._box(rows, windows)
        stiffness = self.stiffness[windows]
        periodic = self.periods > 0
        farthest = np.abs(box.centres) + box.half_widths
        if (farthest[:, periodic] > 0.5 * self.periods[periodic]).any():  # the nearest image changes within the box
            return None
        largest_term = (np.abs(stiffness) @ box.half_widths @ box.half_widths).max()
        if not largest_term < _LARGEST_TERM:
            return None

        pulls = 0.5 * np.einsum("kij,kj->ki", stiffness + stiffness.transpose(0, 2, 1), box.centres)
        at_middle = 0.5 * (pulls * box.centres).sum(axis=1)
        coefficients = np.column_stack((at_middle, -pulls, 0.5 * stiffness.reshape(windows.size, -1)))
        monomials = np.vstack((np.ones(len(rows)), box.frames, *(box.frames * axis for axis in box.frames)))
        biases: Floats = np.dot(coefficients, monomials)
        return biases

    @cached_property
    def _least_stiffness(self) -> Floats:
        """A diagonal that each matrix dominates: its own, times the least eigenvalue of its correlations."""
        least: Floats = self._diagonal
        if self._coupled.size:
            scale = np.sqrt(np.where(self._diagonal > 0, self._diagonal, 1.0))
            symmetric = 0.5 * (self.stiffness + self.stiffness.transpose(0, 2, 1))
            correlations = symmetric / (scale[:, :, None] * scale[:, None, :])
            least = least * np.linalg.eigvalsh(correlations)[:, :1]
        return least

    def lower_bounds(self, rows: Floats) -> Floats | None:
        if self._least_stiffness.min() < 0 or self._diagonal.min() < 0:
            return None
        box = self._box(rows, slice(None))
        distances = np.maximum(np.abs(box.centres) - box.half_widths, 0.0)
        bounds: Floats = 0.5 * (self._least_stiffness * distances**2).sum(axis=1)
        return bounds

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        keys = np.zeros(len(rows), dtype=np.int64)
        for axis, stiffness in enumerate(np.median(self._diagonal, axis=0)[:_HASHED_AXES]):
            values = rows[:, axis]
            if self.periods[axis]:
                values = values % self.periods[axis]
            cells_per_unit = np.sqrt(max(stiffness, 0.0)) / _GRID_SPACING
            cell = np.clip(values * cells_per_unit, -_FARTHEST_CELL, _FARTHEST_CELL).astype(np.int64)
            keys = _HASH_FACTOR * keys + cell
        return keys % N_NEIGHBOURHOODS

    @cached_property
    def _factors(self) -> tuple[_Factor, _Factor] | None:
        """The parts of both halves of the axes, if together they are far fewer than the windows."""
        if self.row_size < 2 or self._coupled.size:
            return None
        half = self.row_size // 2
        left = self._factor(slice(half))
        right = self._factor(slice(half, None))
        if 2 * (left.formula.n_ensembles + right.formula.n_ensembles) >= self.n_ensembles:
            return None
        return left, right

    def _factor(self, axes: slice) -> _Factor:
        parameters = np.hstack((self.centres[:, axes], self._diagonal[:, axes]))
        distinct, index = np.unique(parameters, axis=0, return_inverse=True)
        centres, diagonal = np.hsplit(distinct, 2)
        stiffness = diagonal[:, :, None] * np.eye(diagonal.shape[1])
        return _Factor(Harmonic(centres, stiffness, self.periods[axes]), axes, index.ravel())

    @property
    def reweighted_width(self) -> int:
        if self._factors is None:
            return self.n_ensembles
        return sum(factor.formula.n_ensembles for factor in self._factors)

    def reweighted(self, rows: Floats, weights: LogWeights, scratch: Scratch) -> Sums:
        """On a grid, one product of the two factors' exponentials gives the sums of all windows."""
        if self._factors is None:
            return super().reweighted(rows, weights, scratch)
        one, other = self._factors
        log_weights = weights.level + weights.rest
        left, left_peak = scaled_exponentials(log_weights - one.formula.evaluate(rows[:, :, one.axes]))
        right, right_peak = scaled_exponentials(-other.formula.evaluate(rows[:, :, other.axes]))
        right = right.transpose(0, 2, 1)
        peak = left_peak[:, one.part] + right_peak[:, other.part]

        of_weights = (left @ (right * weights.counts))[:, one.part, other.part]
        np.square(left, out=left)
        of_squares = (left @ (right * right * weights.counts))[:, one.part, other.part]
        sums = Sums(np.log(of_weights) + peak, np.log(np.maximum(of_squares, TINY)) + 2.0 * peak)

        # Where the two factors peak at different frames, the floor may be all that is left of their product.
        for piece in np.flatnonzero(of_weights.min(axis=1) < _TRUSTED_SUM):
            own = [piece]
            own_weights = LogWeights(weights.level[own], weights.rest[own], weights.counts[own])
            sums.of_weights[own], sums.of_squares[own] = super().reweighted(rows[own], own_weights, scratch)
        return sums
