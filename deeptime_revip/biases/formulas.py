"""From the rows that are stored for some frames to their biases.

The kernels evaluate a formula themselves if it is *quadratic*, as those of umbrella windows and of temperatures are.
Any other is evaluated here, and handed to them as a matrix. ``harmonic.py`` has the formula of umbrella windows, and
``function.py`` that of a user's function.

Here, frames come in *groups* of equal length. Rows are (groups, frames, row), and biases are (groups, columns, frames),
where a column is an ensemble.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.biases import Quadratic
from ..kernels.reweighting import Grid
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property


class Formula:
    """A subclass needs only :attr:`quadratic` or :meth:`evaluate`. The rest lets it save time."""

    n_ensembles: int
    row_size: int
    #: Whether finite rows are sure to give finite biases. Otherwise every frame is evaluated once to see.
    is_finite = True

    def __getstate__(self) -> dict[str, object]:
        """What is derived for the kernels is no part of the stored format."""
        return {name: value for name, value in vars(self).items() if name not in ("quadratic", "grid")}

    @cached_property
    def quadratic(self) -> Quadratic | None:
        """As the kernels take it, if they can."""
        return None

    @cached_property
    def grid(self) -> Grid | None:
        """The same as a sum of two parts, if those take far fewer values than there are ensembles."""
        return None

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        """A new array with each group's biases in its ``columns``, which are (groups, width), or in all."""
        assert self.quadratic is not None
        if columns is None:
            columns = np.arange(self.n_ensembles)
        return self.quadratic.evaluate(rows, np.broadcast_to(columns, (len(rows), columns.shape[-1])))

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

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        """For (frames, row), small numbers that are near each other for frames with like biases."""
        return None


class Columns(Formula):
    """The rows are the biases."""

    def __init__(self, n_ensembles: int) -> None:
        self.n_ensembles = n_ensembles
        self.row_size = n_ensembles

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        biases = rows.transpose(0, 2, 1)
        if columns is None:
            return np.array(biases, dtype=np.float64, order="C")
        groups = np.arange(len(rows))[:, None]
        return np.ascontiguousarray(biases[groups, columns], dtype=np.float64)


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
    #: Of the energies, likewise. Pickles of release 0.3.0 have none.
    unit: str | None = None

    def __init__(self, slopes: Floats, reference: float | None = None, unit: str | None = None) -> None:
        self.unit = unit
        self.slopes = slopes
        self.reference = reference
        self.n_ensembles = slopes.size

    @cached_property
    def quadratic(self) -> Quadratic:
        zeros = np.zeros((self.n_ensembles, 1))
        return Quadratic(
            periods=np.zeros(1),
            centres=zeros,
            curvatures=zeros,
            slopes=self.slopes[:, None],
            pairs=np.zeros((0, 2), dtype=np.intp),
            couplings=np.zeros((self.n_ensembles, 0)),
            least_curvatures=zeros,
        )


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

    @cached_property
    def quadratic(self) -> Quadratic | None:
        """Each term has axes of its own."""
        terms = [term.quadratic for term, _ in self._terms if term.quadratic is not None]
        if len(terms) < len(self._terms):
            return None
        first_axes = [entries.start for _, entries in self._terms]
        least = [term.least_curvatures for term in terms if term.least_curvatures is not None]
        return Quadratic(
            periods=np.concatenate([term.periods for term in terms]),
            centres=np.hstack([term.centres for term in terms]),
            curvatures=np.hstack([term.curvatures for term in terms]),
            slopes=np.hstack([term.slopes for term in terms]),
            pairs=np.vstack([term.pairs + first for term, first in zip(terms, first_axes, strict=True)]),
            couplings=np.hstack([term.couplings for term in terms]),
            least_curvatures=np.hstack(least) if len(least) == len(terms) else None,
        )

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        parts = (term.evaluate(rows[:, :, entries], columns) for term, entries in self._terms)
        biases = next(parts)
        for part in parts:
            biases += part
        return biases

    def check(self, rows: Floats) -> None:
        for term, entries in self._terms:
            term.check(rows[:, entries])

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        """Those of the first term that has any."""
        of_terms = (term.neighbourhoods(rows[:, entries]) for term, entries in self._terms)
        return next((numbers for numbers in of_terms if numbers is not None), None)


class Temperatures(NamedTuple):
    reference: float  #: in kelvin
    slopes: Floats
    unit: str | None
    entries: slice  #: of a row, which hold the energy


def temperature_term(formula: Formula) -> Temperatures | None:
    """The term of a formula that the user gave as temperatures with a reference, if there is one."""
    for term, entries in formula.terms():
        if isinstance(term, Linear) and term.reference is not None:
            return Temperatures(term.reference, term.slopes, term.unit, entries)
    return None
