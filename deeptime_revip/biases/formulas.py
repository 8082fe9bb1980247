"""From the rows that are stored for some frames to their biases.

Frames come in *pieces* of equal length, so that one NumPy call serves many states. Rows are (pieces, frames, row), and
biases are (pieces, columns, frames), where a column is an ensemble. The frames come last because sums run over them.
``harmonic.py`` has the formula of umbrella windows, and ``function.py`` that of a user's function.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import HUGE, Floats, Ints, Scratch, stacked_product

#: Exponents below this count as this, which keeps products of two exponentials clear of the slow subnormal range.
FLOOR = -200.0


class LogWeights(NamedTuple):
    """Each frame's log weight as ``level + rest``, and how often it counts.

    ``level`` is one of the frame's own biases, so a constant in its row cancels before it meets a small number.
    """

    level: Floats  #: (pieces, 1, frames)
    rest: Floats  #: likewise
    counts: Floats  #: (pieces, frames, 1)


class Sums(NamedTuple):
    """For each piece and column, the logarithms of two sums over the frames."""

    of_weights: Floats
    of_squares: Floats


def floored_exp(logs: Floats) -> Floats:
    """In place, the exponentials of values that are not positive."""
    np.maximum(logs, FLOOR, out=logs)
    return np.exp(logs, out=logs)


def scaled_exponentials(logs: Floats) -> tuple[Floats, Floats]:
    """In place, ``exp(logs)`` with the largest along the frames scaled to 1, and the logarithm of that scale."""
    peak = logs.max(axis=2, keepdims=True)
    logs -= np.maximum(peak, -HUGE)  # where all are -inf, subtracting the peak itself would give NaN
    return floored_exp(logs), peak[:, :, 0]


def log_sums(logs: Floats, counts: Floats) -> Sums:
    """From each frame's log weight in each column. Overwrites ``logs``."""
    weights, peak = scaled_exponentials(logs)
    of_weights = np.log(stacked_product(weights, counts))[:, :, 0] + peak
    squares = np.square(weights, out=weights)
    return Sums(of_weights, np.log(stacked_product(squares, counts))[:, :, 0] + 2.0 * peak)


class Formula:
    """A subclass needs only :meth:`evaluate`. The other methods let it save time."""

    n_ensembles: int
    row_size: int
    #: Whether finite rows are sure to give finite biases. Otherwise every frame is evaluated once to see.
    is_finite = True

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        """A new array with each piece's biases in its ``columns``, which are (pieces, width), or in all."""
        raise NotImplementedError

    def evaluate_rows(self, rows: Floats) -> Floats:
        """From (frames, row) to (ensembles, frames)."""
        biases: Floats = self.evaluate(rows[None])[0]
        return biases

    def evaluate_each(self, rows: Floats, columns: Ints) -> Floats:
        """From (frames, row) to (frames, width): each frame's biases in its own ``columns``."""
        return self.evaluate(rows[:, None], columns)[:, :, 0]

    def terms(self) -> Iterator[tuple["Formula", slice]]:
        """The formulas that this one is the sum of, each with its own entries of a row."""
        yield self, slice(None)

    def check(self, rows: Floats) -> None:
        """Raise if the formula proves unsound on these (frames, row)."""

    def lower_bounds(self, rows: Floats) -> Floats | None:
        """For each ensemble, a number that no bias of these (frames, row) is below. None if that is not cheap."""
        return None

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        """For (frames, row), numbers below :data:`N_NEIGHBOURHOODS` that are equal for frames with similar biases."""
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


#: Two neighbourhoods may get the same number, which costs only time.
N_NEIGHBOURHOODS = 2**16


class Columns(Formula):
    """The rows are the biases."""

    def __init__(self, n_ensembles: int) -> None:
        self.n_ensembles = n_ensembles
        self.row_size = n_ensembles

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        biases = rows.transpose(0, 2, 1)
        if columns is None:
            return np.array(biases, dtype=np.float64, order="C")
        pieces = np.arange(len(rows))[:, None]
        return np.ascontiguousarray(biases[pieces, columns], dtype=np.float64)

    def reweighted(self, rows: Floats, weights: LogWeights, scratch: Scratch) -> Sums:
        """The same as the base class gives, without a copy of the rows."""
        biases = rows.transpose(0, 2, 1)
        logs = np.subtract(weights.level, biases, out=scratch.shaped(*biases.shape))
        logs += weights.rest
        return log_sums(logs, weights.counts)


class Table(Formula):
    """The rows are states, and ``bias`` is (ensembles, states)."""

    row_size = 1

    def __init__(self, bias: Floats) -> None:
        self.bias = bias
        self.n_ensembles = len(bias)

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        if columns is None:
            columns = np.arange(self.n_ensembles)[None]
        states = rows[:, None, :, 0].astype(np.intp)
        return self.bias[columns[:, :, None], states]


class Linear(Formula):
    """The rows are energies, and a bias is the energy times its ensemble's slope."""

    row_size = 1
    #: In kelvin, the temperature at which the slope is zero, if the user has named it.
    reference: float | None = None

    def __init__(self, slopes: Floats, reference: float | None = None) -> None:
        self.slopes = slopes
        self.reference = reference
        self.n_ensembles = slopes.size

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        slopes = self.slopes if columns is None else self.slopes[columns]
        biases: Floats = slopes[..., None] * rows[:, None, :, 0]
        return biases


class Sum(Formula):
    """A row holds the rows of all the summands, side by side."""

    def __init__(self, summands: Sequence[Formula]) -> None:
        self._terms: list[tuple[Formula, slice]] = []
        self.row_size = 0
        for summand in summands:
            for term, _ in summand.terms():
                self._terms.append((term, slice(self.row_size, self.row_size + term.row_size)))
                self.row_size += term.row_size
        self.n_ensembles = summands[0].n_ensembles
        self.is_finite = all(summand.is_finite for summand in summands)

    def terms(self) -> Iterator[tuple[Formula, slice]]:
        return iter(self._terms)

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        parts = (term.evaluate(rows[:, :, entries], columns) for term, entries in self._terms)
        biases = next(parts)
        for part in parts:
            biases += part
        return biases

    def check(self, rows: Floats) -> None:
        for term, entries in self._terms:
            term.check(rows[:, entries])

    def lower_bounds(self, rows: Floats) -> Floats | None:
        total = np.zeros(self.n_ensembles)
        for term, entries in self._terms:
            bounds = term.lower_bounds(rows[:, entries])
            if bounds is None:
                return None
            total += bounds
        return total

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        """Those of the first term that has any."""
        of_terms = (term.neighbourhoods(rows[:, entries]) for term, entries in self._terms)
        return next((numbers for numbers in of_terms if numbers is not None), None)


class Temperatures(NamedTuple):
    reference: float  #: in kelvin
    slopes: Floats


def temperature_term(formula: Formula) -> Temperatures | None:
    """The term of a formula that the user gave as temperatures with a reference, if there is one."""
    for term, _ in formula.terms():
        if isinstance(term, Linear) and term.reference is not None:
            return Temperatures(term.reference, term.slopes)
    return None
