"""How much each two ensembles overlap."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from deeptime.base import Estimator, Model

from .._public import public
from ..ensembles.frame_weights import fitted_frames
from ..estimation.free_energies import model_of
from ..numerics.arrays import Floats, logsumexp
from .axes import axes_or_current

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The scaling ends once every row's sum is right within this fraction. Each round about halves its error.
_SCALING_ERROR = 1e-12
_SCALING_ROUNDS = 200
# With up to so many ensembles, the entries from the second number on are also written out.
_FEW_ENSEMBLES = 12
_WRITTEN = 0.005


def overlap_of(result: Any) -> tuple[Floats, str]:
    """For each pair of ensembles a number from 0 to 1, and its name. It comes from the frames, if the fit had any."""
    if hasattr(result, "compute_overlap"):  # pymbar's MBAR
        return np.asarray(result.compute_overlap()["matrix"]), "overlap"
    model = model_of(result)
    model = getattr(model, "deeptime_model", None) or model
    if not hasattr(model, "biased_conf_energies"):
        raise TypeError(f"The overlap needs a result of several ensembles, not {type(result).__name__}.")
    if getattr(model, "overlap", None) is not None:
        return _overlap_matrix(model.overlap, fitted_frames(model)), "overlap"
    logs = -model.biased_conf_energies
    log_totals = np.nan_to_num(logsumexp(logs), neginf=0.0)  # an ensemble without any weight keeps its zeros
    distributions = np.exp(logs - log_totals[:, None])
    shared = np.array([np.minimum(distribution, distributions).sum(axis=1) for distribution in distributions])
    return shared, "shared probability"


def _overlap_matrix(cosines: Floats, frames: Floats) -> Floats:
    """The cosines are the ensembles' common frames, over the norms of their responsibilities.

    An ensemble's common frames sum to its own. That fixes the norms, which Sinkhorn's scaling finds.
    """
    sampled = np.flatnonzero(frames)
    among = cosines[np.ix_(sampled, sampled)]
    norms = np.sqrt(frames[sampled])
    for _ in range(_SCALING_ROUNDS):
        excess = norms * (among @ norms) / frames[sampled]
        norms /= np.sqrt(excess)
        if np.abs(excess - 1.0).max() < _SCALING_ERROR:
            break
    matrix = np.full(cosines.shape, np.nan)
    matrix[sampled] = 0.0
    matrix[np.ix_(sampled, sampled)] = np.outer(norms / frames[sampled], norms) * among
    return matrix


@public
def plot_overlap(model: Model | Estimator, ax: Axes | None = None) -> Axes:
    """The overlap matrix, as pymbar's ``compute_overlap`` gives it.

    Entry ``[i, j]`` is the probability that a frame of ensemble i could have come from ensemble j, so each row sums
    to 1. A gap in the band along the diagonal shows where an ensemble is missing. The row of one without data is
    blank. For dTRAM, which has no frames, it is the probability that two distributions over the states share.

    Parameters
    ----------
    model : model, fitted estimator or pymbar.MBAR
        Of several ensembles.
    ax : matplotlib.axes.Axes, optional
        The default is the current one.

    Returns
    -------
    matplotlib.axes.Axes
    """
    overlap, label = overlap_of(model)
    ax = axes_or_current(ax)
    highest = np.nanmax(overlap)
    image = ax.imshow(overlap, vmin=0, vmax=highest, cmap="Blues")
    if len(overlap) <= _FEW_ENSEMBLES:
        for row, column in np.argwhere(overlap >= _WRITTEN):
            value = overlap[row, column]
            colour = "white" if value > 0.6 * highest else "black"
            ax.text(column, row, f"{value:.2f}".lstrip("0"), color=colour, ha="center", va="center", size="x-small")
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="ensemble", ylabel="ensemble")
    ax.locator_params(integer=True)
    return ax
