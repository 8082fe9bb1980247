"""The result of a comparison, as text and as HTML."""

import html
from dataclasses import dataclass

from .runs import Run, SamplerRun, SolverRun

__all__ = ["Comparison", "SamplerRun", "SolverRun"]


@dataclass(frozen=True, repr=False)
class Comparison:
    """Our side (``revip``) and deeptime's (``deeptime``), each a :class:`SolverRun` or :class:`SamplerRun`.

    It prints as a table.
    """

    title: str
    revip: Run
    deeptime: Run

    @property
    def speedup(self) -> float:
        """deeptime's time over ours."""
        return self.deeptime.seconds / self.revip.seconds

    def _rows(self) -> list[list[str]]:
        ours, theirs = self.revip.cells(), self.deeptime.cells()
        shown = [name for name in ours if ours[name] or theirs[name]]
        return [shown, *([cells[name] for name in shown] for cells in (ours, theirs))]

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
