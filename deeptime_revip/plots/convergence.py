"""How a solver nears its optimum, and how a statistic settles as the runs grow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._public import public
from ..comparison.result import Comparison, SolverRun
from ..numerics.arrays import EPS
from ..resampling.time_convergence import TimeConvergence
from .axes import axes_or_current

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public
def plot_convergence(
    comparison: Comparison | TimeConvergence,
    against: str = "iterations",
    ax: Axes | None = None,
    entry: int | tuple[int, ...] | None = None,
) -> Axes:
    """Each solver's distance from the optimum as it goes, or a statistic from the first and last parts of the runs.

    Parameters
    ----------
    comparison : Comparison or TimeConvergence
        From :func:`compare`, or from :func:`time_convergence`. The bars of the latter are two standard errors, and
        its band is that of the last half of the runs.
    against : str, default="iterations"
        For a comparison, ``"iterations"`` or ``"time"``.
    ax : matplotlib.axes.Axes, optional
        The default is the current one.
    entry : int or tuple of int, optional
        For a statistic of several numbers, which to draw. The default is the one whose halves differ most in errors.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(comparison, TimeConvergence):
        return _plot_parts(comparison, entry, axes_or_current(ax))
    if against not in ("iterations", "time"):
        raise ValueError(f"against must be 'iterations' or 'time', not {against!r}.")
    ax = axes_or_current(ax)
    for run, label in ((comparison.revip, "revip (Newton)"), (comparison.deeptime, "deeptime (sweeps)")):
        if not isinstance(run, SolverRun):
            raise ValueError("A comparison of samplers has no course of convergence. Plot its samples instead.")
        iterations, seconds, errors = run.history.T
        # The times are those of separate runs, so noise could make them go backwards.
        x = np.maximum.accumulate(seconds if against == "time" else iterations)
        ax.loglog(x, np.maximum(errors, EPS), "o-", markersize=4, label=label)
    ax.set_xlabel("time (s)" if against == "time" else "iterations")
    ax.set_ylabel("distance from the optimum (kT)")
    ax.legend()
    return ax


def _plot_parts(result: TimeConvergence, entry: int | tuple[int, ...] | None, ax: Axes) -> Axes:
    half = int(np.abs(result.fractions - 0.5).argmin())
    shape = result.forward.shape[1:]
    if entry is None:
        with np.errstate(all="ignore"):  # entries that are constant or not finite come last
            misses = np.abs(result.forward[half] - result.backward[half]) / result.forward_std[half]
        entry = tuple(map(int, np.unravel_index(np.where(np.isfinite(misses), misses, -1.0).argmax(), shape)))
    index = entry if isinstance(entry, tuple) else (entry,)
    if len(index) != len(shape):
        raise ValueError(f"entry={entry!r} does not pick one number from a statistic of the shape {shape}.")

    curves = {"first": (result.forward, result.forward_std), "last": (result.backward, result.backward_std)}
    for side, curve in curves.items():
        values, errors = (np.moveaxis(each, 0, -1)[index] for each in curve)
        values = np.where(np.isfinite(values), values, np.nan)
        bars = ax.errorbar(
            result.fractions, values, 2 * errors, fmt="o-", markersize=4, label=f"{side} part of the runs"
        )
    if np.isfinite(values[half] + errors[half]):
        band = values[half] - 2 * errors[half], values[half] + 2 * errors[half]
        ax.axhspan(*band, color=bars.lines[0].get_color(), alpha=0.15, linewidth=0)
    ax.set_xlabel("fraction of each run")
    ax.set_ylabel(f"statistic{list(index) or ''}")
    ax.legend()
    return ax
