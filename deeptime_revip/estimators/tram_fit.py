"""The fit behind ``TRAM``, ours and deeptime's: from trajectories and bias matrices to a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from deeptime.markov.msm import TRAMDataset, TRAMModel
from sklearn.exceptions import ConvergenceWarning

from ..problems.cells import CellCounts
from ..problems.chunks import FrameStore, open_store
from ..problems.survey import survey
from ..problems.tram import TRAMFit, TRAMProblem
from ..solver.arrays import Floats, Mask
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.point import Point
from ..solver.report import Iteration
from ..solver.threads import thread_count
from . import reporting
from .checks import listing
from .connectivity import check_mode, connected_cells, connected_states
from .counting import count, count_frames
from .models import NO_WEIGHT, Energies, build_model, on_cells
from .overlap import Overlap
from .stacking import stack_counts
from .trajectories import Trajectories, read_biases, read_trajectories, unpack

MODES = (None, "summed_count_matrix", "reversible_pathways", "post_hoc_RE", "BAR_variance")
_TRIAL_ITERATIONS = 60


@dataclass(frozen=True)
class TRAMData:
    trajectories: Trajectories
    biases: list[Any]
    lagtime: Any
    count_mode: str
    count_models: list[Any] | None = None  #: those of a dataset, which are used as they are
    ensemble_energies: Floats | None = None  #: from an earlier fit to these biases, which has checked them

    def count(self) -> tuple[CellCounts, Floats]:
        """The counts, and the frames that are left over from their fragments."""
        if self.count_models is None:
            return count(self.trajectories, self.lagtime, self.count_mode)
        own, left_over = count(self.trajectories, self.lagtime, "sliding")
        return CellCounts(stack_counts(self.count_models, own.n_states).matrix, own.frames), left_over

    def store(self, options: SolverOptions) -> FrameStore:
        return open_store(self.biases, self.trajectories.labels, thread_count(options.n_threads))


def read_data(data: Any, lagtime: Any, count_mode: str) -> TRAMData:
    if isinstance(data, TRAMDataset):
        biases, trajectories = read_biases(data.bias_matrices, read_trajectories(data.dtrajs, data.ttrajs))
        trajectories = trajectories.sized(
            trajectories.n_ensembles, max(int(data.n_markov_states), trajectories.n_states)
        )
        return TRAMData(trajectories, biases, data.lagtime, data.count_mode, list(data.count_models))
    dtrajs, bias_matrices, ttrajs = unpack(data, "bias_matrices")
    biases, trajectories = read_biases(bias_matrices, read_trajectories(dtrajs, ttrajs))
    return TRAMData(trajectories, biases, lagtime, count_mode)


def survey_biases(store: FrameStore, trajectories: Trajectories, frames: Floats) -> Floats:
    """Check the biases, and estimate the ensembles' free energies roughly. ``frames`` counts each cell's frames."""
    result = survey(store, frames.sum(axis=1))
    if result.bad is not None:
        frame, ensemble, value = result.bad
        what = (
            "NaN" if np.isnan(value) else "-inf" if value < 0 else "+inf (infinite), although that is its own ensemble"
        )
        raise ValueError(f"The bias of {trajectories.locate(frame)} in ensemble {ensemble} is {what}.")
    return result.free_energies()


def only_cells(trajectories: Trajectories, keep: Mask) -> Trajectories:
    """Mark the frames of all other cells as unassigned. ``keep`` is (ensembles, states), or one row for all."""
    states = trajectories.states
    kept = keep[states] if keep.ndim == 1 else keep[trajectories.ensembles, states]
    return replace(trajectories, states=np.where(kept, states, np.int32(-1)))


def fit_data(estimator: Any, data: TRAMData, start: TRAMModel | None, options: SolverOptions) -> TRAMFit:
    """Set the estimator's model and report, and extend its histories."""
    mode = getattr(estimator, "connectivity", None)
    check_mode(mode, MODES)
    if estimator.init_strategy not in ("MBAR", None):
        raise ValueError(f"init_strategy must be 'MBAR' or None, not {estimator.init_strategy!r}.")
    settings = reporting.make_settings(estimator.maxiter, estimator.maxerr, options, least_iterations=0)
    if start is not None:
        data = _sized_like(data, start)
    counts, left_over = data.count()
    visited = counts.frames + left_over > 0
    store = data.store(options)
    ensemble_energies = data.ensemble_energies
    if ensemble_energies is None:
        ensemble_energies = survey_biases(store, data.trajectories, counts.frames)
    if mode is not None:
        keep = connected(data, counts, store, mode)
        if visited[:, ~keep].any():
            data = replace(data, trajectories=only_cells(data.trajectories, keep))
            counts, left_over = data.count()
            counts, store = counts.restricted(keep), data.store(options)
            data = replace(data, count_models=None)

    guess = None if start is None else (start.biased_conf_energies[: counts.n_ensembles], start.lagrangian_mult_log)
    fit, counts = _solve(estimator, counts, left_over, store, ensemble_energies, guess, settings)
    reporting.attach(estimator, fit.report)
    announce(fit, settings, ConvergenceWarning)
    estimator._model = model_of(fit, counts, visited, (data.count_mode, int(data.lagtime)), data.count_models)
    return fit


def _sized_like(data: TRAMData, start: TRAMModel) -> TRAMData:
    trajectories = data.trajectories
    if start.n_therm_states < trajectories.n_ensembles or start.n_markov_states < trajectories.n_states:
        raise ValueError(
            f"The data ({trajectories.n_ensembles} ensembles, {trajectories.n_states} states) are out of bounds of the "
            f"model to start from ({start.n_therm_states} ensembles, {start.n_markov_states} states)."
        )
    return replace(data, trajectories=trajectories.sized(trajectories.n_ensembles, start.n_markov_states))


def connected(data: TRAMData, counts: CellCounts, store: FrameStore, mode: str) -> Mask:
    if mode in ("post_hoc_RE", "BAR_variance"):
        # Overlap is a matter of the ensemble in which a frame was sampled, whichever fragment it joined.
        sampled = CellCounts(counts.matrix, count_frames(data.trajectories))
        return connected_cells(sampled, Overlap(store, counts.n_states, mode)).max(axis=0)
    return connected_states(counts, mode)


def _solve(
    estimator: Any,
    counts: CellCounts,
    left_over: Floats,
    store: FrameStore,
    ensemble_energies: Floats,
    guess: tuple[Floats, Floats] | None,
    settings: Settings,
) -> tuple[TRAMFit, CellCounts]:
    """Solve, and return the counts that were used.

    deeptime reweights with a left-over frame but does not count it in its cell. Its sweeps then settle where all
    frames share the counted total, and so do we. Where that has no optimum, the frame counts in its own cell.
    """

    def attempt(counts: CellCounts, scale: float, settings: Settings) -> tuple[TRAMFit, list[float]]:
        problem = TRAMProblem(counts, store, ensemble_energies, guess, scale=scale)
        likelihoods: list[float] = []

        def record(iteration: Iteration, point: Point) -> None:
            likelihoods.append(problem.log_likelihood(point) if estimator.track_log_likelihoods else -np.inf)

        with reporting.showing_progress(settings, estimator.progress, "TRAM", record) as settings:
            return problem.solve(settings), likelihoods

    fit = None
    sampled = (counts.frames + left_over).any(axis=0)
    if left_over.any() and connected_states(counts, "summed_count_matrix")[sampled].all():
        trial = replace(settings, maxiter=min(settings.maxiter, _TRIAL_ITERATIONS))
        fit, likelihoods = attempt(counts, counts.frames.sum() / (counts.frames.sum() + left_over.sum()), trial)
        if not fit.report.converged or fit.report.undetermined_states:
            fit = None
    if fit is None:
        counts = replace(counts, frames=counts.frames + left_over) if left_over.any() else counts
        fit, likelihoods = attempt(counts, 1.0, settings)
    estimator.energy_increments.extend(iteration.error for iteration in fit.report.history)
    estimator.log_likelihoods.extend(likelihoods)
    return fit, counts


def announce(fit: TRAMFit, settings: Settings, category: type[Warning]) -> None:
    if np.isnan(fit.cell_energies).any():
        raise ValueError(
            "A frame has an infinite bias in every ensemble that was counted in its state. This happens to a frame "
            "that is alone in its ensemble, and so joins the next. Mark that frame as unassigned."
        )
    reporting.announce(fit.report, settings, "TRAM", category)
    groups = "".join(
        f"Unlinked group: ensembles {listing(ensembles)} in states {listing(states)}. "
        for ensembles, states in fit.unlinked[:5]
    )
    if groups:
        reporting.warn_undetermined(fit.report, groups)


def model_of(
    fit: TRAMFit, counts: CellCounts, visited: Mask, counting: tuple[Any, int], count_models: list[Any] | None = None
) -> TRAMModel:
    modified = np.where(visited & np.isinf(fit.state_energies), NO_WEIGHT, fit.log_modified_counts)
    multipliers = on_cells(np.log(fit.multipliers), fit.cells, visited.shape, -np.inf)
    energies = Energies(fit.state_energies, fit.cell_energies, multipliers, modified)
    return build_model(energies, counts, fit.cells, fit.probabilities, counting, count_models)
