"""The dTRAM estimator."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from deeptime.base import Estimator
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAMModel
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse

from ..problems.cells import CellCounts
from ..problems.dtram import DTRAMFit, fit_dtram
from ..solver.arrays import Floats, Mask
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from . import reporting
from .checks import check_size, listing, real_array
from .connectivity import check_mode, connected_states
from .constraints import as_constraints, reusable
from .counting import count
from .models import NO_WEIGHT, Energies, build_model, on_cells
from .ratios import to_ratios
from .stacking import stack_counts
from .trajectories import Trajectories, check_ensembles, read_trajectories, unpack

MODES = (None, "summed_count_matrix", "reversible_pathways")


class DTRAM(Estimator):
    """The discrete transition-based reweighting analysis method (Wu, Mey, Rosta and Noé, 2014).

    It joins the transition counts of several ensembles whose distributions are ``pi * exp(-bias_energies[k])``.

    Parameters
    ----------
    lagtime : int, default=1
        The lag in frames.
    count_mode : str, default="sliding"
        ``"sliding"``, ``"sliding-effective"``, ``"sample"`` or ``"effective"``, as in deeptime.
    connectivity : str or None, default="reversible_pathways"
        The states to keep. ``"reversible_pathways"`` joins each ensemble's strongly connected sets where they share a
        state, and keeps the largest result. ``"summed_count_matrix"`` keeps the largest strongly connected set of the
        summed counts. None keeps every state that has a transition.
    maxiter : int, default=1000
        The most Newton iterations.
    maxerr : float, default=1e-8
        The bound on the error of the free energies, in kT. A value below round-off means "to round-off".
    constraints : sequence of Population or FreeEnergyDifference, default=()
        What is known about the distributions.
    solver : SolverOptions, optional
        How Newton systems are solved.
    progress : callable, optional
        A progress bar class such as ``tqdm``.

    Attributes
    ----------
    report : SolverReport or None
        The outcome of the last fit.

    Examples
    --------
    >>> import numpy as np
    >>> import deeptime_revip as revip
    >>> counts = [[[90, 10], [10, 90]], [[95, 5], [50, 50]]]
    >>> bias = [[0.0, 0.0], [0.0, np.log(10)]]
    >>> model = revip.DTRAM().fit_from_counts(counts, bias).fetch_model()
    >>> np.exp(-model.markov_state_energies).round(3)
    array([0.5, 0.5])
    """

    _MUTABLE_INPUT_DATA = True  # we never write to the input, and deeptime's guard refuses ttrajs=None

    def __init__(
        self,
        lagtime: int = 1,
        count_mode: str = "sliding",
        connectivity: str | None = "reversible_pathways",
        maxiter: int = 1000,
        maxerr: float = 1e-8,
        constraints: Any = (),
        solver: SolverOptions | None = None,
        progress: Any = None,
    ) -> None:
        super().__init__()
        self.lagtime = lagtime
        self.count_mode = count_mode
        self.connectivity = connectivity
        self.maxiter = maxiter
        self.maxerr = maxerr
        self.constraints = reusable(constraints)
        self.solver = solver
        self.progress = progress
        self.report: SolverReport | None = None

    def fit(self, data: Any, **kwargs: Any) -> "DTRAM":
        """Fit discrete trajectories.

        Parameters
        ----------
        data : tuple
            ``(dtrajs, bias_energies)`` or ``(dtrajs, bias_energies, ttrajs)``. ``bias_energies`` is
            (ensembles, states), in kT. ``ttrajs`` gives each frame's ensemble; without it, trajectory k is ensemble k.
            A negative state is an unassigned frame, and splits its trajectory.
        """
        if kwargs:
            raise TypeError(f"DTRAM.fit takes no argument {next(iter(kwargs))!r}; set it on the estimator.")
        fit_trajectories(self, *read_data(data))
        return self

    def fit_from_counts(self, count_matrices: Any, bias_energies: Any) -> "DTRAM":
        """Fit transition counts.

        Parameters
        ----------
        count_matrices : (ensembles, states, states) array, or list
            The list may hold dense and sparse matrices and deeptime's count models. Counts may be fractional.
        bias_energies : (ensembles, states) array_like
            In kT. It may be +inf where an ensemble has no counts.
        """
        counts, bias, counting = read_counts(count_matrices, bias_energies, (self.count_mode, self.lagtime))
        fit_cells(self, counts, counts.frames, bias, counting)
        return self

    def fetch_model(self) -> TRAMModel | None:
        """The model of the last fit, indexed over all states. A dropped state has the energy +inf."""
        return self._model


def read_bias(bias_energies: Any, n_ensembles: int, n_states: int) -> Floats:
    """A bias array that covers at least so many ensembles and states."""
    bias = real_array(bias_energies, "bias_energies")
    if bias.ndim != 2:
        raise ValueError(f"bias_energies must have the shape (ensembles, states), not {bias.shape}.")
    fits, turned = (rows >= n_ensembles and columns >= n_states for rows, columns in (bias.shape, bias.shape[::-1]))
    if not fits and turned:
        raise ValueError(
            f"bias_energies has the shape {bias.shape} and looks transposed: it must be (ensembles, states), and the "
            f"data have {n_ensembles} ensembles and {n_states} states."
        )
    check_size(bias.shape[1], bias.shape[0])
    return bias


def read_data(data: Any) -> tuple[Trajectories, Floats]:
    dtrajs, bias_energies, ttrajs = unpack(data, "bias_energies")
    trajectories = read_trajectories(dtrajs, ttrajs)
    bias = read_bias(bias_energies, trajectories.n_ensembles, trajectories.n_states)
    check_ensembles(trajectories, len(bias), f"bias_energies of the shape {bias.shape} has")
    if trajectories.n_states > bias.shape[1]:
        frame = int(trajectories.states.argmax())
        raise ValueError(
            f"bias_energies of the shape {bias.shape} has {bias.shape[1]} states, but ensemble "
            f"{trajectories.ensembles[frame]} visits state {trajectories.n_states - 1} ({trajectories.locate(frame)})."
        )
    return trajectories.sized(*bias.shape), bias


def read_counts(
    matrices: Any, bias_energies: Any, counting: tuple[Any, int]
) -> tuple[CellCounts, Floats, tuple[Any, int]]:
    """The counts, the biases, and the count mode and lag: those of the count models, if there are any."""
    if (
        sparse.issparse(matrices)
        or not hasattr(matrices, "__len__")
        or not len(matrices)
        or getattr(matrices, "ndim", 3) == 2
    ):
        raise ValueError("count_matrices must be a 3-d array, or a list with one count matrix for each ensemble.")
    models = [item for item in matrices if isinstance(item, TransitionCountModel)]
    bias = read_bias(
        bias_energies, len(matrices), max(m.n_states_full for m in models) if models else np.shape(matrices[0])[0]
    )
    if len(bias) != len(matrices):
        raise ValueError(
            f"There are count matrices of {len(matrices)} ensembles, but bias_energies has the shape {bias.shape}."
        )
    models = [model for model in models if model.count_matrix.sum() > 0]
    lags = sorted({model.lagtime for model in models})
    if len(lags) > 1:
        raise ValueError(f"The count models have different lag times: {lags}.")
    return stack_counts(matrices, bias.shape[1]), bias, (models[0].counting_mode, lags[0]) if models else counting


def check_bias(bias: Floats, visited: Mask) -> None:
    if not np.isfinite(bias).all():
        wrong = ~(bias > -np.inf) | (visited & (bias == np.inf))
        if wrong.any():
            ensemble, state = np.argwhere(wrong)[0]
            value = bias[ensemble, state]
            what = "NaN" if np.isnan(value) else f"infinite ({value})"
            raise ValueError(
                f"The bias of ensemble {ensemble}, state {state} is {what}. It must be finite, or +inf without counts."
            )


def fit_trajectories(estimator: DTRAM, trajectories: Trajectories, bias: Floats, guess: Floats | None = None) -> None:
    counts, left_over = count(trajectories, estimator.lagtime, estimator.count_mode)
    fit_cells(estimator, counts, counts.frames + left_over, bias, (estimator.count_mode, int(estimator.lagtime)), guess)


def fit_cells(
    estimator: DTRAM,
    counts: CellCounts,
    frames: Floats,
    bias: Floats,
    counting: tuple[Any, int],
    guess: Floats | None = None,
) -> tuple[DTRAMFit, CellCounts]:
    """Set the estimator's model and report. ``frames`` holds all frames of each cell, counted or not."""
    check_mode(estimator.connectivity, MODES)
    settings = reporting.make_settings(estimator.maxiter, estimator.maxerr, as_options(estimator.solver))
    constraints = as_constraints(estimator.constraints)
    check_bias(bias, frames > 0)
    if not counts.matrix.nnz:
        raise ValueError("The count matrices hold no counts.")
    mode = estimator.connectivity
    counts = counts.restricted(counts.has_transitions.max(axis=0) if mode is None else connected_states(counts, mode))
    if not counts.matrix.nnz:
        raise ValueError(f"connectivity={mode!r} leaves no transition: no state is connected to another, or to itself.")

    ratios = partial(to_ratios, constraints, n_labels=counts.n_states, bias=bias) if constraints else None
    with reporting.showing_progress(settings, estimator.progress, "dTRAM") as settings:
        fit = fit_dtram(counts, bias, settings, ratios, guess)
    estimator.report = report = replace(
        fit.report, dropped_states=tuple(np.flatnonzero(np.isinf(fit.energies)).tolist())
    )
    if report.dropped_states:
        reporting.log.info("States %s are not connected, and have the energy +inf.", listing(report.dropped_states))
    reporting.announce(report, settings, "dTRAM", NotConvergedWarning)
    reporting.warn_undetermined(report)
    estimator._model = build_model(_energies(fit, counts, frames, bias), counts, fit.cells, fit.probabilities, counting)
    return fit, counts


def _energies(fit: DTRAMFit, counts: CellCounts, frames: Floats, bias: Floats) -> Energies:
    """TRAM's modified counts, scaled so that the frames of each state share exactly its probability."""
    cell_energies = fit.energies + bias
    modified = frames + counts.outgoing
    modified.ravel()[fit.cells] -= fit.multipliers
    visited = np.flatnonzero(frames > 0)
    state = visited % counts.n_states
    shares = np.maximum(modified.ravel()[visited], 1e-300)
    shares *= (frames.sum(axis=0) / np.maximum(np.bincount(state, shares, counts.n_states), 1e-300))[state]
    log_modified = np.minimum(np.log(shares) + cell_energies.ravel()[visited], NO_WEIGHT)
    return Energies(
        fit.energies,
        cell_energies,
        on_cells(np.log(fit.multipliers), fit.cells, bias.shape, -np.inf),
        on_cells(log_modified, visited, bias.shape, -np.inf),
    )
