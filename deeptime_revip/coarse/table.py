"""The table of macrostates, and how it shows in a terminal, in a notebook and in pandas."""

import html
import importlib
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._public import public
from ..numerics.arrays import Floats
from ..resampling.events import FEW_EVENTS
from .sets import NamedSets

_QUANTITIES = ("populations", "free_energies", "mfpt", "rates")
# What pandas calls each attribute.
_TITLES = {
    "populations": "population",
    "free_energies": "free_energy",
    "mfpt": "mfpt",
    "rates": "rate",
    "events": "events",
}


class _Part(NamedTuple):
    """Of the table as text."""

    header: list[str]
    rows: list[list[str]]


@public
@dataclass(frozen=True, repr=False, eq=False)
class MacrostateTable:
    """What :func:`macrostates` returns. Entry ``[i, j]`` is from set i to set j, and all diagonals are 0.

    As an array, and so as a bootstrap's statistic, it has a row for each set: its population, its free energy, its
    passage times, and its rates.

    Attributes
    ----------
    sets : list of ndarray
        The labels of each set, which constraints take. A name serves as an index too.
    populations : (sets,) ndarray
        They sum to less than 1 if some states are in no set.
    mfpt : (sets, sets) ndarray
        The mean first passage times, in the unit of ``dt``.
    events : (sets, sets) ndarray or None
        About how many independent transitions were seen, by any way. Recrossings of a border are not counted. A rate
        that rests on fewer than five is marked when the table prints. It is None for a model without counts, and for an
        MSM of a plain count matrix, whose lag and way of counting are not known.
    kT : float
        As it was given.
    samples : tuple of MacrostateTable
        For a posterior, the table of each sample. All other values are those of its most likely model.
    """

    sets: NamedSets
    populations: Floats
    mfpt: Floats
    events: Floats | None
    kT: float = 1.0
    samples: tuple["MacrostateTable", ...] = ()

    @property
    def names(self) -> list[Any]:
        """The keys of a dict of sets, or else their numbers."""
        return self.sets.names

    @property
    def free_energies(self) -> Floats:
        """``-kT * log(populations)``."""
        with np.errstate(divide="ignore"):
            energies: Floats = -self.kT * np.log(self.populations)
        return energies

    @property
    def rates(self) -> Floats:
        """``1 / mfpt``."""
        return np.divide(1.0, self.mfpt, out=np.zeros(self.mfpt.shape), where=self.mfpt > 0)

    def interval(self, quantity: str, level: float = 0.95) -> tuple[Floats, Floats]:
        """The central interval of a posterior's samples.

        Parameters
        ----------
        quantity : str
            ``"populations"``, ``"free_energies"``, ``"mfpt"`` or ``"rates"``.
        level : float, default=0.95
            The share of the posterior that it holds.

        Returns
        -------
        low, high : ndarray
            Each in the shape of that attribute.
        """
        if quantity not in _QUANTITIES:
            raise ValueError(f"quantity must be one of {_QUANTITIES}, not {quantity!r}.")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        if not self.samples:
            raise ValueError(
                'A single model has no intervals. Pass a BayesianMSM(sampling="blocks"), or use bootstrap.'
            )
        values = [getattr(sample, quantity) for sample in self.samples]
        # Of the definitions of a sample quantile, this one has the right coverage for few samples.
        low, high = np.quantile(values, [0.5 - 0.5 * level, 0.5 + 0.5 * level], axis=0, method="weibull")
        return low, high

    def to_dataframe(self) -> Any:
        """A ``pandas.DataFrame`` with a row for each set.

        Returns
        -------
        pandas.DataFrame
            Its columns are ``population``, ``free_energy``, and for each set ``mfpt to``, ``rate to`` and ``events to``
            with its name. A posterior adds the 95 % intervals, with ``low`` or ``high`` after those.
        """
        columns = {}
        for quantity, title in _TITLES.items():
            versions = {"": getattr(self, quantity)}
            if self.samples and quantity in _QUANTITIES:
                versions[" low"], versions[" high"] = self.interval(quantity)
            for suffix, values in versions.items():
                if np.ndim(values) == 1:
                    columns[f"{title}{suffix}"] = values
                elif values is not None:
                    for name, to_set in zip(self.names, values.T, strict=True):
                        columns[f"{title} to {name}{suffix}"] = to_set
        pandas = importlib.import_module("pandas")
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="set", tupleize_cols=False))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.column_stack([getattr(self, quantity) for quantity in _QUANTITIES]), dtype=dtype)

    def __repr__(self) -> str:
        lines = []
        for header, rows in self._parts():
            widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        tables = [line(header, "th") + "".join(line(row, "td") for row in rows) for header, rows in self._parts()]
        notes = "<br>".join(map(html.escape, self._notes()))
        return "".join(f"<table>{table}</table>" for table in tables) + f"<p>{notes}</p>"

    def _parts(self) -> list[_Part]:
        """One with a row for each set, and one with a row for each pair."""
        names = list(map(str, self.names))
        populations, energies, mfpt, rates = map(self._as_text, _QUANTITIES)
        of_sets = [[name, str(self.sets[k].size), populations[k], energies[k]] for k, name in enumerate(names)]
        of_pairs = []
        for pair in permutations(range(len(names)), 2):
            seen = "unknown" if self.events is None else f"{self.events[pair]:,.0f}"
            mark = " *" if self.events is not None and self.events[pair] < FEW_EVENTS else ""
            of_pairs.append([names[pair[0]], names[pair[1]], mfpt[pair], rates[pair] + mark, seen])
        parts = [_Part(["set", "states", "population", "free energy"], of_sets)]
        return [*parts, _Part(["from", "to", "passage time", "rate", "events"], of_pairs)] if of_pairs else parts

    def _as_text(self, quantity: str) -> np.ndarray:
        as_text = np.frompyfunc(_three_digits, 1, 1)
        text: np.ndarray = as_text(getattr(self, quantity))
        if self.samples:
            low, high = map(as_text, self.interval(quantity))
            text = text + " [" + low + ", " + high + "]"
        return text

    def _notes(self) -> list[str]:
        notes = ["A rate is 1 over the mean first passage time."]
        if self.samples:
            notes.append(f"In brackets: the 95 % interval of {len(self.samples):,} samples.")
        if self.events is not None and (self.events[self.mfpt > 0] < FEW_EVENTS).any():
            notes.append("* It rests on few events, and may be off by a large factor.")
        return notes


def _three_digits(value: float) -> str:
    rounded = f"{value:.3g}"
    return f"{float(rounded):.0f}" if 1e3 <= float(rounded) < 1e6 else rounded
