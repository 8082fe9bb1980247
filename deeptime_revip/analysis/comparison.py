"""The result of a comparison, as text and as HTML."""

import html
from dataclasses import dataclass, field

from ..solver.arrays import Floats


@dataclass(frozen=True)
class SolverRun:
    """One solver's side of a :class:`Comparison`.

    Attributes
    ----------
    name : str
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
        The solver's own verdict. ``error`` shows what it is worth.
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


@dataclass(frozen=True, repr=False)
class Comparison:
    """This solver (``revip``) beside deeptime's (``deeptime``), each a :class:`SolverRun`. It prints as a table."""

    title: str
    revip: SolverRun
    deeptime: SolverRun

    @property
    def speedup(self) -> float:
        """deeptime's time over ours."""
        return self.deeptime.seconds / self.revip.seconds

    def _rows(self) -> list[list[str]]:
        rows = [
            [
                "solver",
                "time (s)",
                "iterations",
                "log-likelihood",
                "error (kT)",
                "converged",
                "timescales (frames)",
                "note",
            ]
        ]
        for run in (self.revip, self.deeptime):
            timescales = "" if run.timescales is None else ", ".join(f"{time:.6g}" for time in run.timescales)
            figures = f"{run.seconds:.3g}", str(run.iterations), f"{run.log_likelihood:.6f}", f"{run.error:.1e}"
            rows.append([run.name, *figures, "says yes" if run.converged else "no", timescales, run.note])
        shown = [k for k in range(len(rows[0])) if rows[1][k] or rows[2][k]]
        return [[row[k] for k in shown] for row in rows]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f'<{tag} style="padding: 0 0.6em">{html.escape(cell)}</{tag}>' for cell in row)
            for tag, row in zip(("th", "td", "td"), self._rows(), strict=True)
        )
        return f"<table><caption>{html.escape(self.title)}</caption><tr>{'</tr><tr>'.join(rows)}</tr></table>"
