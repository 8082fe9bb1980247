"""TRAM: from trajectories, and a bias for every frame, to free energies and transition matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAMModel

from ..biases.formulas import Columns
from ..biases.matrices import Biases
from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..counting.connectivity import check_mode, connected_cells, connected_states
from ..counting.transitions import Counting, count_frames
from ..ensembles.data import TRAMData
from ..ensembles.frame_weights import NO_WEIGHT
from ..ensembles.model import Energies, TRAMParts
from ..ensembles.support import check_biases, doubts, misplaced_windows, with_support
from ..estimation.outcome import Verdict, undetermined
from ..inputs.checks import listing
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, Mask, on_cells
from ..solver.loop import Settings, Solution
from ..solver.point import Point
from ..solver.report import Iteration
from .cell_overlap import CellOverlap
from .problem import TRAMFit, TRAMProblem

MODES = (None, "summed_count_matrix", "reversible_pathways", "post_hoc_RE", "BAR_variance")
_TRIAL_ITERATIONS = 60


@dataclass(frozen=True)
class TRAMSettings:
    solver: Settings
    connectivity: str | None = None
    #: Sees each iteration with its energies, which costs one more pass over the biases each time.
    watch: Callable[[Iteration, TRAMFit], None] | None = None


@dataclass(frozen=True)
class Selection:
    """The connected part of the data, counted. All arrays over cells are (ensembles, states)."""

    trajectories: Trajectories  #: with the frames of all other cells unassigned
    biases: Biases
    store: FrameStore
    counting: Counting
    counts: CellCounts
    left_over: Floats  #: frames that are reweighted, but counted in no cell
    visited: Mask  #: before any cell was dropped
    ensemble_energies: Floats  #: rough ones
    count_models: list[TransitionCountModel] | None = None
    equilibrium: Floats | None = None  #: frames that are samples from equilibrium, and are not in ``counts``
    weight: float = 1.0  #: of ``counts`` against those
    notices: tuple[Warning, ...] = ()


@dataclass(frozen=True)
class TRAMResult:
    parts: TRAMParts
    verdict: Verdict
    selection: Selection
    problem: TRAMProblem
    solution: Solution
    fit: TRAMFit


def fit_data(data: TRAMData, settings: TRAMSettings, start: TRAMModel | None = None) -> TRAMResult:
    if start is None:
        return fit_selection(select(data, settings), settings)
    guess = start.biased_conf_energies[: data.biases.n_ensembles], start.lagrangian_mult_log
    return fit_selection(select(_sized_like(data, start), settings), settings, guess)


def _sized_like(data: TRAMData, start: TRAMModel) -> TRAMData:
    trajectories = data.trajectories
    if start.n_therm_states < trajectories.n_ensembles or start.n_markov_states < trajectories.n_states:
        raise ValueError(
            f"The data ({trajectories.n_ensembles} ensembles, {trajectories.n_states} states) are out of bounds of the "
            f"model to start from ({start.n_therm_states} ensembles, {start.n_markov_states} states)."
        )
    return replace(data, trajectories=trajectories.sized(trajectories.n_ensembles, start.n_markov_states))


def select(data: TRAMData, settings: TRAMSettings) -> Selection:
    check_mode(settings.connectivity, MODES)
    counts, left_over = data.count()
    visited, threads = counts.frames + left_over > 0, settings.solver.threads
    store = data.biases.open(data.trajectories.labels, threads)
    rough, notices = check_biases(store, data.trajectories, counts.frames.sum(axis=1)), tuple(misplaced_windows(store))
    if settings.connectivity is not None:
        keep = connected(data, counts, store, settings.connectivity)
        if visited[:, ~keep].any():
            data = replace(data, trajectories=data.trajectories.only(keep))
            counts, left_over = data.count()
            counts, store = counts.restricted(keep), data.biases.open(data.trajectories.labels, threads)
            data = replace(data, count_models=None)
    given = data.trajectories, data.biases, store, data.counting
    return Selection(*given, counts, left_over, visited, rough, data.count_models, notices=notices)


def connected(data: TRAMData, counts: CellCounts, store: FrameStore, mode: str) -> Mask:
    if mode in ("post_hoc_RE", "BAR_variance"):
        # Overlap is a matter of the ensemble in which a frame was sampled, whichever fragment it joined.
        sampled = CellCounts(counts.matrix, count_frames(data.trajectories))
        return connected_cells(sampled, CellOverlap(store, counts.n_states, mode)).max(axis=0)
    return connected_states(counts, mode)


def fit_selection(
    selection: Selection, settings: TRAMSettings, guess: tuple[Floats, Floats] | None = None
) -> TRAMResult:
    """``guess`` holds the cells' energies and log multipliers.

    deeptime reweights with a left-over frame but does not count it in its cell. Its sweeps then settle where all
    frames share the counted total, and so do we. Where that has no optimum, the frame counts in its own cell.
    """
    counts, left_over, solver = selection.counts, selection.left_over, settings.solver
    if left_over.any():
        if connected_states(counts, "summed_count_matrix")[(counts.frames + left_over).any(axis=0)].all():
            trial = replace(settings, solver=replace(solver, maxiter=min(solver.maxiter, _TRIAL_ITERATIONS)))
            result = _solve(selection, trial, guess)
            if result.verdict.report.converged and not result.verdict.report.undetermined_states:
                return result
        selection = replace(
            selection, counts=replace(counts, frames=counts.frames + left_over), left_over=0 * left_over
        )
    return _solve(selection, settings, guess)


def _solve(selection: Selection, settings: TRAMSettings, guess: tuple[Floats, Floats] | None) -> TRAMResult:
    counts, weight, solver = selection.counts, selection.weight, settings.solver
    weighted = counts if weight == 1 else CellCounts(weight * counts.matrix, weight * counts.frames)
    scale = counts.frames.sum() / (counts.frames.sum() + selection.left_over.sum())
    equilibrium = np.zeros(counts.n_ensembles) if selection.equilibrium is None else selection.equilibrium.sum(axis=1)
    problem = TRAMProblem(weighted, selection.store, selection.ensemble_energies, guess, equilibrium, scale)

    def record(iteration: Iteration, point: Point) -> None:
        if solver.callback is not None:
            solver.callback(iteration, point)
        if settings.watch is not None:
            settings.watch(iteration, problem.evaluate(point))

    solution = problem.solve(replace(solver, callback=record))
    fit = problem.evaluate(solution.point)
    if np.isnan(fit.cell_energies).any():
        raise ValueError(
            "A frame has an infinite bias in every ensemble that was counted in its state. This happens to a frame "
            "that is alone in its ensemble, and so joins the next. Mark that frame as unassigned."
        )
    open_states, unlinked = problem.unlinked(fit, solution)
    dropped = tuple(np.flatnonzero(np.isinf(fit.state_energies)).tolist())
    shared = problem.frames.shared(solution.conditions.derivatives, problem.node_ensemble, counts.n_ensembles)
    frames, effective = counts.frames.sum(axis=1) + equilibrium, fit.reweighted.effective_frames
    report = replace(solution.report, dropped_states=dropped, undetermined_states=open_states)
    report = with_support(report, shared, effective)
    groups = "".join(
        f"Unlinked group: ensembles {listing(ensembles)} in states {listing(states)}. "
        for ensembles, states in unlinked
    )
    notices = undetermined(report, groups) if groups else doubts(shared, effective, frames > 0, frames.sum())
    parts = replace(tram_parts(selection, fit), overlap=report.overlap)
    verdict = Verdict("TRAM", report, solver, (*selection.notices, *notices))
    return TRAMResult(parts, verdict, selection, problem, solution, fit)


def tram_energies(
    selection: Selection, states: Floats, cells: Floats, modified: Floats, nodes: Ints, x: Floats
) -> Energies:
    """``x`` holds the multipliers of the cells ``nodes``."""
    modified = np.where(selection.visited & np.isinf(states), NO_WEIGHT, modified)
    return Energies(states, cells, on_cells(np.log(x), nodes, cells.shape, -np.inf), modified)


def tram_parts(selection: Selection, fit: TRAMFit) -> TRAMParts:
    lazy = not (isinstance(selection.biases.formula, Columns) and selection.biases.portable)
    energies = tram_energies(
        selection, fit.state_energies, fit.cell_energies, fit.log_modified_counts, fit.cells, fit.multipliers
    )
    kinetics = selection.counts, fit.cells, fit.probabilities, selection.counting, selection.count_models
    return TRAMParts(energies, *kinetics, lazy_biases=lazy)
