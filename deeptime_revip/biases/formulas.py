"""From the rows that are stored for some frames to their biases.

Rows come as (pieces, frames, row), and biases go as (pieces, columns, frames).
"""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Ints, Scratch
from ..numerics.caching import cached_property

#: Exponents below this count as this, which keeps products of two exponentials clear of the slow subnormal range.
FLOOR = -200.0
_MANY, _EXPANDED = 24, 1e3  # columns that repay the expansion of a harmonic bias, and the kT that its terms may reach
_TRUSTED = np.exp(FLOOR / 2)  # a sum of floored terms that is this large owes nothing to the floor


class LogWeights(NamedTuple):
    """Each frame's log weight as ``level + rest``, both (pieces, 1, frames), and how often it counts.

    ``level`` is one of the frame's own biases, so a constant in its row cancels before it meets a small number.
    """

    level: Floats
    rest: Floats
    counts: Floats  #: (pieces, frames, 1)


class Sums(NamedTuple):
    """For each piece and column, the logarithm of the sum of the frames' weights, and of that of their squares."""

    first: Floats
    second: Floats


def scaled_exponentials(logs: Floats) -> tuple[Floats, Floats]:
    """In place, ``exp(logs)`` with the largest along the frames scaled to 1, and the logarithm of that scale."""
    peak = logs.max(axis=2, keepdims=True)
    logs -= np.maximum(peak, -1e300)
    return np.exp(np.maximum(logs, FLOOR, out=logs), out=logs), peak[:, :, 0]


def log_sums(logs: Floats, counts: Floats) -> Sums:
    """Overwrites ``logs``."""
    terms, peak = scaled_exponentials(logs)
    first = np.log(terms @ counts)[:, :, 0] + peak
    return Sums(first, np.log(np.square(terms, out=terms) @ counts)[:, :, 0] + 2.0 * peak)


class Formula:
    n_ensembles: int
    row_size: int

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        """A new array with each piece's biases in its ``columns``, which are (pieces, width), or in all."""
        raise NotImplementedError

    def lower_bounds(self, rows: Floats) -> Floats | None:
        """For each ensemble, a number that no bias of these (frames, row) is below. None if that is not cheap."""
        return None

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        """For (frames, row), small whole numbers that are equal for frames with similar biases."""
        return None

    def reweighted(self, rows: Floats, weights: LogWeights, scratch: Scratch) -> Sums:
        """The sums of the frames' weights times ``exp(-bias)``, in every ensemble."""
        logs = self.evaluate(rows)
        np.subtract(weights.level, logs, out=logs)
        logs += weights.rest
        return log_sums(logs, weights.counts)

    @property
    def reweighted_width(self) -> int:
        """The entries that :meth:`reweighted` holds for each frame."""
        return self.n_ensembles


class Columns(Formula):
    """The rows are the biases."""

    def __init__(self, n_ensembles: int) -> None:
        self.n_ensembles = self.row_size = n_ensembles

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        biases = rows.transpose(0, 2, 1)
        if columns is None:
            return np.array(biases, dtype=np.float64, order="C")
        return np.ascontiguousarray(biases[np.arange(len(rows))[:, None], columns], dtype=np.float64)

    def reweighted(self, rows: Floats, weights: LogWeights, scratch: Scratch) -> Sums:
        biases = rows.transpose(0, 2, 1)
        logs = np.subtract(weights.level, biases, out=scratch.shaped(*biases.shape))
        logs += weights.rest
        return log_sums(logs, weights.counts)


class Table(Formula):
    """The rows are states, each with its own biases."""

    row_size = 1

    def __init__(self, bias: Floats) -> None:
        self.bias, self.n_ensembles = bias, len(bias)

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        columns = np.arange(self.n_ensembles)[None] if columns is None else columns
        return self.bias[columns[:, :, None], rows[:, None, :, 0].astype(np.intp)]


class Linear(Formula):
    """An energy times each ensemble's slope."""

    row_size = 1

    def __init__(self, slopes: Floats) -> None:
        self.slopes, self.n_ensembles = slopes, slopes.size

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        return (self.slopes if columns is None else self.slopes[columns])[..., None] * rows[:, None, :, 0]


class Harmonic(Formula):
    """``d @ stiffness @ d / 2`` for the offset ``d`` from a centre. A period of 0 is none."""

    def __init__(self, centres: Floats, stiffness: Floats, periods: Floats) -> None:
        self.centres, self.stiffness, self.periods = centres, stiffness, periods
        self.n_ensembles, self.row_size = centres.shape
        self._diagonal = np.einsum("kii->ki", stiffness)
        self._coupled = np.argwhere(np.triu(stiffness.any(axis=0) | stiffness.any(axis=0).T, 1))

    def _wrapped(self, offsets: Floats, axis: int) -> Floats:
        if self.periods[axis]:
            turns = offsets * (1.0 / self.periods[axis])
            offsets -= np.multiply(np.rint(turns, out=turns), self.periods[axis], out=turns)
        return offsets

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        if (
            columns is not None
            and len(rows) == 1
            and columns.size > _MANY
            and (near := self._nearby(rows[0], columns[0])) is not None
        ):
            return near[None]
        chosen = slice(None) if columns is None else columns
        centres, stiffness = self.centres[chosen], 0.5 * self.stiffness[chosen]
        values = np.ascontiguousarray(rows.transpose(2, 0, 1), dtype=np.float64)[:, :, None, :]
        offsets = [self._wrapped(values[i] - centres[..., i, None], i) for i in range(self.row_size)]
        terms = [
            offsets[i] * offsets[j] * (stiffness[..., i, j] + stiffness[..., j, i])[..., None] for i, j in self._coupled
        ]
        for i, offset in enumerate(offsets):
            offset *= offset
            offset *= stiffness[..., i, i, None]
        for term in offsets[1:] + terms:
            offsets[0] += term
        return offsets[0]

    def _box(self, rows: Floats, columns: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """For (frames, row): their offsets from the middle of their box, its half widths, and some centres' offsets."""
        periods = self.periods[:, None]
        turns = np.divide(1.0, periods, out=np.zeros(periods.shape), where=periods > 0)
        around = np.subtract(rows.T, rows[:1].T, dtype=np.float64, order="C")
        around -= periods * np.rint(around * turns)
        low, high = around.min(axis=1, keepdims=True), around.max(axis=1, keepdims=True)
        centres = np.subtract(self.centres[columns].T, rows[:1].T + 0.5 * (low + high), order="C")
        return around - 0.5 * (low + high), 0.5 * (high - low)[:, 0], (centres - periods * np.rint(centres * turns)).T

    def _nearby(self, rows: Floats, columns: Ints) -> Floats | None:
        """One matrix product with the frames' monomials. None if a period cuts their box, or it loses digits."""
        (offsets, reach, centres), stiffness = self._box(rows, columns), self.stiffness[columns]
        periodic = self.periods > 0
        if ((np.abs(centres) + reach)[:, periodic] > 0.5 * self.periods[periodic]).any() or not (
            np.abs(stiffness) @ reach @ reach
        ).max() < _EXPANDED:
            return None
        pulls = 0.5 * np.einsum("kij,kj->ki", stiffness + stiffness.transpose(0, 2, 1), centres)
        factors = np.column_stack(
            (0.5 * (pulls * centres).sum(axis=1), -pulls, 0.5 * stiffness.reshape(columns.size, -1))
        )
        return np.dot(factors, np.vstack((np.ones(len(rows)), offsets, *(offsets * offset for offset in offsets))))

    @cached_property
    def _least_stiffness(self) -> Floats:
        """A diagonal that each matrix dominates: its own, times the least eigenvalue of its correlations."""
        scale = np.sqrt(np.where(self._diagonal > 0, self._diagonal, 1.0))
        matrices = 0.5 * (self.stiffness + self.stiffness.transpose(0, 2, 1)) / (scale[:, :, None] * scale[:, None, :])
        return self._diagonal * np.linalg.eigvalsh(matrices)[:, :1] if self._coupled.size else self._diagonal

    def lower_bounds(self, rows: Floats) -> Floats | None:
        if self._least_stiffness.min() < 0 or self._diagonal.min() < 0:
            return None
        _, reach, centres = self._box(rows, slice(None))
        return 0.5 * (self._least_stiffness * np.maximum(np.abs(centres) - reach, 0.0) ** 2).sum(axis=1)

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        """Cells of a grid whose spacing is four widths of a typical window."""
        keys = np.zeros(len(rows), dtype=np.int64)
        for i, stiffness in enumerate(np.median(self._diagonal, axis=0)[:3]):
            values = rows[:, i] % self.periods[i] if self.periods[i] else rows[:, i]
            keys = 1009 * keys + np.clip(values * (np.sqrt(max(stiffness, 0.0)) / 4.0), -1e9, 1e9).astype(np.int64)
        return keys % 2**16

    @cached_property
    def _factors(self) -> list[tuple["Harmonic", slice, Ints]] | None:
        """Windows on a grid are sums of two parts, each of which takes few values: their formulas, axes and indices."""
        if self.row_size < 2 or self._coupled.size:
            return None
        factors = []
        for axes in (slice(self.row_size // 2), slice(self.row_size // 2, None)):
            table = np.hstack((self.centres[:, axes], self._diagonal[:, axes]))
            distinct, index = np.unique(table, axis=0, return_inverse=True)
            centres, diagonal = np.hsplit(distinct, 2)
            part = Harmonic(centres, diagonal[:, :, None] * np.eye(diagonal.shape[1]), self.periods[axes])
            factors.append((part, axes, index.ravel()))
        return factors if 2 * sum(part.n_ensembles for part, _, _ in factors) < self.n_ensembles else None

    @property
    def reweighted_width(self) -> int:
        return self.n_ensembles if self._factors is None else sum(part.n_ensembles for part, _, _ in self._factors)

    def reweighted(self, rows: Floats, weights: LogWeights, scratch: Scratch) -> Sums:
        """On a grid, one product of the two parts' exponentials gives the sums of all windows."""
        if self._factors is None:
            return super().reweighted(rows, weights, scratch)
        (one, one_axes, i), (other, other_axes, j) = self._factors
        left, left_peak = scaled_exponentials(weights.level + weights.rest - one.evaluate(rows[:, :, one_axes]))
        right, right_peak = scaled_exponentials(-other.evaluate(rows[:, :, other_axes]))
        right, peak = right.transpose(0, 2, 1), left_peak[:, i] + right_peak[:, j]
        first = (left @ (right * weights.counts))[:, i, j]
        second = (np.square(left, out=left) @ (right * right * weights.counts))[:, i, j]
        sums = Sums(np.log(first) + peak, np.log(np.maximum(second, 1e-300)) + 2.0 * peak)
        # Where the two parts peak at different frames, the floor may be all that is left of their product.
        for piece in np.flatnonzero(first.min(axis=1) < _TRUSTED)[:, None]:
            exact = super().reweighted(rows[piece], LogWeights(*(part[piece] for part in weights)), scratch)
            sums.first[piece], sums.second[piece] = exact
        return sums
