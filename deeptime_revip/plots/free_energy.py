"""Profiles and surfaces of free energy, with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from deeptime.base import Estimator, Model
from numpy.typing import ArrayLike

from .._public import public
from ..estimation.free_energies import free_energies, model_of
from ..mbar.model import MBARModel, ensemble_differences
from ..numerics.arrays import Floats
from ..resampling.result import BootstrapResult
from .axes import axes_or_current

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours of the errors end at this quantile. The bins on the rim have a few frames, and would take the whole scale.
_SHOWN_ERRORS = 0.95


@public
def plot_free_energy(
    result: BootstrapResult | Model | Estimator | ArrayLike,
    x: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    confidence: float = 0.95,
    xlabel: str | None = None,
    ax: Axes | None = None,
    **kwargs: Any,
) -> Axes:
    """A free-energy profile or surface, with its error if it comes from a bootstrap or a posterior.

    A profile gets a band. A surface gets its standard error beside it, in the right half of the place of ``ax``.

    Parameters
    ----------
    result : BootstrapResult, model, posterior, fitted estimator or array_like
        Free energies in kT: a bootstrap of them, the model whose states they are, or the values. For MBAR without
        states they are those of the ensembles.
    x : array_like, or pair of them, optional
        The coordinate of each value. The default is its index. A pair gives the bins' centres along the two axes of a
        surface. Its values are ``[i, j]`` at ``(x[0][i], x[1][j])``, or the same in one row, as ``ravel`` gives it.
    confidence : float, default=0.95
        Of the band.
    xlabel : str, optional
        The coordinate's name and unit.
    ax : matplotlib.axes.Axes, optional
        The default is the current one.
    **kwargs
        As in ``matplotlib.pyplot.plot`` for a profile, and as in ``pcolormesh`` for a surface.

    Returns
    -------
    matplotlib.axes.Axes
    """
    energies, errors, what = _energies_of(result)
    if _is_pair(x) or (x is None and energies.ndim == 2):
        return _plot_surface(_centres(x, energies), energies, errors, xlabel, axes_or_current(ax), kwargs)

    coordinate = np.arange(energies.size) if x is None else np.asarray(x)
    if energies.ndim != 1 or coordinate.shape != energies.shape:
        raise _mismatch(f"A profile needs one coordinate for each value, not {coordinate.shape} and {energies.shape}.")
    ax = axes_or_current(ax)
    (line,) = ax.plot(coordinate, np.where(np.isfinite(energies), energies, np.nan), **kwargs)
    if errors is not None:
        ax.fill_between(coordinate, *errors.interval(confidence), color=line.get_color(), alpha=0.3, linewidth=0)
    ax.set_xlabel(xlabel or (what if x is None else "coordinate"))
    ax.set_ylabel("free energy (kT)")
    return ax


def _energies_of(result: Any) -> tuple[Floats, BootstrapResult | None, str]:
    """The values, their scatter, and what an index counts. A posterior's samples are read as a bootstrap's are."""
    if isinstance(result, BootstrapResult):
        return np.asarray(result.estimate), result, "state"
    if hasattr(result, "f_k"):  # pymbar's MBAR
        return np.asarray(result.f_k), None, "ensemble"
    model = model_of(result)
    if isinstance(model, MBARModel) and model.n_markov_states == 1:
        return ensemble_differences(model), None, "ensemble"
    energies = free_energies(model)
    samples = getattr(result.fetch_model() if hasattr(result, "fetch_model") else result, "samples", None)
    if not samples:
        return energies, None, "state"
    return energies, BootstrapResult(energies, np.array(list(map(free_energies, samples))), 0, 0, {}, {}), "state"


def _is_pair(x: Any) -> bool:
    return hasattr(x, "__len__") and len(x) == 2 and all(np.ndim(each) == 1 for each in x)


def _mismatch(finding: str) -> ValueError:
    return ValueError(
        f"{finding} Pass the bins' centres, not their edges. If the last bins are empty, state the number of bins: as "
        "n_states to the estimator, or as n_bins to compute_PMF."
    )


def _centres(x: Any, energies: Floats) -> list[Floats]:
    centres = [np.arange(size) for size in energies.shape] if x is None else [np.asarray(each) for each in x]
    shape = tuple(each.size for each in centres)
    if energies.shape not in (shape, (shape[0] * shape[1],)):
        raise _mismatch(f"A surface on {shape[0]} x {shape[1]} centres cannot have values of shape {energies.shape}.")
    return centres


def _plot_surface(
    centres: list[Floats],
    energies: Floats,
    errors: BootstrapResult | None,
    xlabel: str | None,
    ax: Axes,
    style: dict[str, Any],
) -> Axes:
    def draw(panel: Axes, values: Floats, label: str, style: dict[str, Any]) -> None:
        grid = np.ma.masked_invalid(values).reshape(centres[0].size, centres[1].size)
        mesh = panel.pcolormesh(*centres, grid.T, **style)
        panel.figure.colorbar(mesh, ax=panel, label=label, location="top")
        panel.set_xlabel(xlabel or "first coordinate")

    if errors is not None:
        std = np.where(np.isfinite(energies), errors.std, np.nan)
        highest = np.nanquantile(std, _SHOWN_ERRORS) if np.isfinite(std).any() else 1.0
        draw(_panel_beside(ax), std, "standard error (kT)", {"cmap": "magma_r", "vmin": 0.0, "vmax": highest})
    draw(ax, energies, "free energy (kT)", style)
    ax.set_ylabel("second coordinate")
    ax.figure.sca(ax)  # pyplot's next call is meant for it, and not for the errors
    return ax


def _panel_beside(ax: Axes) -> Axes:
    """It takes the right half of the place."""
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.48 * width, height))
        panel = ax.figure.add_axes((left + 0.52 * width, bottom, 0.48 * width, height), sharex=ax, sharey=ax)
    else:
        halves = place.subgridspec(1, 2, wspace=0.08)
        ax.set_subplotspec(halves[0])
        panel = ax.figure.add_subplot(halves[1], sharex=ax, sharey=ax)
    panel.tick_params(labelleft=False)
    return panel
