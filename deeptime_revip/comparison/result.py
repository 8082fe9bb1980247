"""The result of a comparison, as text and as HTML."""

import html
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from .._messages import describe
from .._public import public
from ..numerics.arrays import Floats


@public
@dataclass(frozen=True, repr=False)
class SolverRun:
    """One solver's side of a :class:`Comparison`.

    Attributes
    ----------
    name : str
        ``"revip"`` or ``"deeptime"``.
    seconds : float
        The time of one fit.
    iterations : int
        Newton iterations, or sweeps. deeptime does not count those of an MSM; see ``note``.
    log_likelihood : float
        The true log-likelihood, by one formula for both sides.
    error : float
        The largest distance of a free energy from the optimum, in kT. With a fixed stationary distribution, that of
        the logarithm of a transition probability.
    converged : bool
        What the solver itself says. ``error`` shows what it is worth.
    timescales : ndarray or None
        The slowest timescales of an MSM, in frames.
    note : str
        Whether the time budget stopped it, or its iterations are estimated.
    history : (points, 3) ndarray
        The iterations, seconds and error along the way.
    """

    name: str
    seconds: float
    iterations: int
    log_likelihood: float
    error: float
    converged: bool
    timescales: Floats | None
    note: str
    history: Floats = field(repr=False)

    def __repr__(self) -> str:
        return _describe_run(self)

    def cells(self) -> dict[str, str]:
        """Its row of the table.

        Returns
        -------
        dict
            From each column's heading to its text.
        """
        timescales = () if self.timescales is None else self.timescales
        return {
            "solver": self.name,
            "time (s)": f"{self.seconds:.3g}",
            "iterations": str(self.iterations),
            "log-likelihood": f"{self.log_likelihood:.6f}",
            "error (kT)": f"{self.error:.1e}",
            "converged": "says yes" if self.converged else "no",
            "timescales (frames)": ", ".join(f"{time:.6g}" for time in timescales),
            "note": self.note,
        }


@public
@dataclass(frozen=True, repr=False)
class SamplerRun:
    """One sampler's side of a :class:`Comparison`.

    Attributes
    ----------
    name : str
        ``"revip"`` or ``"deeptime"``.
    seconds : float
        The time of the sampling, models included.
    timescales : (samples,) ndarray
        The slowest timescale of each sample, in frames.
    populations : (samples,) ndarray
        The population of one side of the prior's slowest process in each sample.
    effective_sample_size : float
        How many independent samples those populations are worth.
    note : str
        Whether the time budget cut the number of samples.
    """

    name: str
    seconds: float
    timescales: Floats = field(repr=False)
    populations: Floats = field(repr=False)
    effective_sample_size: float
    note: str

    def __repr__(self) -> str:
        return _describe_run(self)

    def cells(self) -> dict[str, str]:
        """Its row of the table.

        Returns
        -------
        dict
            From each column's heading to its text.
        """

        def spread(values: Floats) -> str:
            low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
            return f"{middle:.4g} ({low:.4g} to {high:.4g})"

        return {
            "sampler": self.name,
            "time (s)": f"{self.seconds:.3g}",
            "samples": str(self.populations.size),
            "effective": f"{self.effective_sample_size:.0f}",
            "slowest timescale (95 %)": spread(self.timescales),
            "slowest population (95 %)": spread(self.populations),
            "note": self.note,
        }


Run: TypeAlias = SolverRun | SamplerRun


def _describe_run(run: Run) -> str:
    _, *columns = run.cells().items()  # the first is the name
    return describe(f"{type(run).__name__} of {run.name}", *(f"{heading}: {text}" for heading, text in columns if text))


@public
@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :func:`compare`, which prints as a table.

    Attributes
    ----------
    title : str
        The kind of problem and its size.
    revip, deeptime : SolverRun or SamplerRun
        Our side and deeptime's.
    """

    title: str
    revip: Run
    deeptime: Run

    @property
    def speedup(self) -> float:
        """deeptime's time over ours."""
        return self.deeptime.seconds / self.revip.seconds

    def _rows(self) -> list[list[str]]:
        """The headings and both sides, without empty columns."""
        ours = self.revip.cells()
        theirs = self.deeptime.cells()
        headings = [heading for heading in ours if ours[heading] or theirs[heading]]
        return [headings, [ours[heading] for heading in headings], [theirs[heading] for heading in headings]]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines])

    def _repr_html_(self) -> str:
        rows = []
        for tag, texts in zip(("th", "td", "td"), self._rows(), strict=True):
            entries = "".join(f'<{tag} style="padding: 0 0.6em">{html.escape(text)}</{tag}>' for text in texts)
            rows.append(f"<tr>{entries}</tr>")
        return f"<table><caption>{html.escape(self.title)}</caption>{''.join(rows)}</table>"
