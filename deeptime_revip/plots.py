"""Plots in the manner of ``deeptime.plots``: each takes ``ax=`` and returns it. They need matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from deeptime.base import Estimator, Model
from numpy.typing import ArrayLike

from ._public import public
from .comparison.result import Comparison, SolverRun
from .estimation.free_energies import free_energies, model_of
from .numerics.arrays import EPS, Floats, logsumexp
from .resampling.result import BootstrapResult
from .resampling.time_convergence import TimeConvergence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install deeptime_revip's extra 'plots'.") from error
    return plt.gca()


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
        return _plot_parts(comparison, entry, _axes(ax))
    if against not in ("iterations", "time"):
        raise ValueError(f"against must be 'iterations' or 'time', not {against!r}.")
    ax = _axes(ax)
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


@public
def plot_free_energy(
    result: BootstrapResult | Model | Estimator | ArrayLike,
    x: ArrayLike | None = None,
    confidence: float = 0.95,
    xlabel: str | None = None,
    ax: Axes | None = None,
    **kwargs: Any,
) -> Axes:
    """A free-energy profile, with its error band if it comes from a bootstrap.

    Parameters
    ----------
    result : BootstrapResult, model, fitted estimator or array_like
        Free energies in kT: a bootstrap of them, the model whose states they are, or the values.
    x : array_like, optional
        The coordinate of each value. The default is its index.
    confidence : float, default=0.95
        Of the band.
    xlabel : str, optional
        The coordinate's name and unit.
    ax : matplotlib.axes.Axes, optional
        The default is the current one.
    **kwargs
        For the line, as in ``matplotlib.pyplot.plot``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    energies = result.estimate if isinstance(result, BootstrapResult) else free_energies(result)
    coordinate = np.arange(np.size(energies)) if x is None else np.asarray(x)
    if np.ndim(energies) != 1 or coordinate.shape != energies.shape:
        raise ValueError(
            f"A profile needs one coordinate for each value, not {coordinate.shape} and {np.shape(energies)}. Pass "
            "the bins' centres, not their edges. If the last bins are empty, state the number of bins: as n_states "
            "to the estimator, or as n_bins to compute_PMF."
        )
    ax = _axes(ax)
    (line,) = ax.plot(coordinate, np.where(np.isfinite(energies), energies, np.nan), **kwargs)
    if isinstance(result, BootstrapResult):
        ax.fill_between(coordinate, *result.interval(confidence), color=line.get_color(), alpha=0.3, linewidth=0)
    ax.set_xlabel(xlabel or ("state" if x is None else "coordinate"))
    ax.set_ylabel("free energy (kT)")
    return ax


def overlap_of(result: object) -> tuple[Floats, str]:
    """For each pair of ensembles a number from 0 to 1, and its name. It comes from the frames, if the fit had any."""
    model = model_of(result)
    if getattr(model, "overlap", None) is not None:
        return model.overlap, "overlap of the frames (0 to 1)"
    model = getattr(model, "deeptime_model", None) or model
    if not hasattr(model, "biased_conf_energies"):
        raise TypeError(f"The overlap needs a result of several ensembles, not {type(result).__name__}.")
    logs = -model.biased_conf_energies
    log_totals = np.nan_to_num(logsumexp(logs), neginf=0.0)  # an ensemble without any weight keeps its zeros
    distributions = np.exp(logs - log_totals[:, None])
    shared = np.array([np.minimum(distribution, distributions).sum(axis=1) for distribution in distributions])
    return shared, "shared probability (0 to 1)"


@public
def plot_overlap(model: Model | Estimator, ax: Axes | None = None) -> Axes:
    """For each pair of ensembles, how much they overlap.

    It is ``report.overlap`` of a fit to frames. Otherwise it is the probability that their distributions over the
    states share. A gap in the band along the diagonal shows where an ensemble is missing.

    Parameters
    ----------
    model : model or fitted estimator
        Of several ensembles.
    ax : matplotlib.axes.Axes, optional
        The default is the current one.

    Returns
    -------
    matplotlib.axes.Axes
    """
    overlap, label = overlap_of(model)
    ax = _axes(ax)
    image = ax.imshow(overlap, vmin=0, vmax=1, origin="lower")
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="ensemble", ylabel="ensemble")
    ax.locator_params(integer=True)
    return ax
