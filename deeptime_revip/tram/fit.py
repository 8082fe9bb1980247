"""TRAM: from trajectories, and a bias for every frame, to free energies and transition matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from deeptime.markov.msm import TRAMModel

from .._messages import listing
from ..counting.cells import CellCounts
from ..counting.connectivity import connected_states
from ..ensembles.energies import labelled_report, largest_share
from ..ensembles.model import TRAMParts
from ..ensembles.strays import StrayRemoval, Strays, check_stray_mode, find_strays
from ..ensembles.support import Support, reference_warnings
from ..estimation.outcome import FitOutcome, undetermined_warnings
from ..exceptions import StraysFound
from ..inputs.numbering import Numbering
from ..likelihood.reweighting import reweight
from ..numerics.arrays import Floats, Mask
from ..numerics.threads import serial_blas
from ..solver.loop import Settings, Solution
from ..solver.point import Point
from ..solver.report import Iteration, SolverReport, Status
from .data import TRAMData
from .model import tram_parts
from .problem import Guess, TRAMFit, TRAMProblem
from .selection import Selection, select

# A fit with left-over frames either converges within so many iterations, or has no optimum.
_TRIAL_ITERATIONS = 60
# In kT. A refit looks for strays as soon as it is this close to its optimum, and ends there if it finds any.
_CLOSE_ENOUGH = 0.3


@dataclass(frozen=True)
class TRAMSettings:
    solver: Settings
    connectivity: str | None = None
    #: Sees each iteration with its energies, which costs one more pass over the biases each time.
    watch: Callable[[Iteration, TRAMFit], None] | None = None
    strays: str = "drop"


@dataclass(frozen=True)
class TRAMResult:
    parts: TRAMParts  #: of the model
    outcome: FitOutcome
    # The rest is for the bootstrap and for the PyEMMA layer.
    selection: Selection
    problem: TRAMProblem
    solution: Solution
    fit: TRAMFit


@serial_blas()  # once, where each pass over the frames would set the limit anew
def fit_data(data: TRAMData, settings: TRAMSettings, start: TRAMModel | None = None) -> TRAMResult:
    guess = None
    if start is not None:
        data = _sized_like(data, start).renumbered()
        by_state = data.trajectories.numbering.by_state
        cell_energies = start.biased_conf_energies[: data.biases.n_ensembles]
        guess = Guess(by_state(cell_energies), by_state(start.lagrangian_mult_log))
    selection = select(data, settings.connectivity, settings.solver.threads)
    return fit_selection(selection, settings, guess)


def _sized_like(data: TRAMData, start: TRAMModel) -> TRAMData:
    trajectories = data.trajectories
    if start.n_therm_states < trajectories.n_ensembles or start.n_markov_states < trajectories.n_states:
        raise ValueError(
            f"The data ({trajectories.n_ensembles} ensembles, {trajectories.n_states} states) are out of bounds of the "
            f"model to start from ({start.n_therm_states} ensembles, {start.n_markov_states} states)."
        )
    return replace(data, trajectories=trajectories.sized(trajectories.n_ensembles, start.n_markov_states))


def fit_selection(selection: Selection, settings: TRAMSettings, guess: Guess | None = None) -> TRAMResult:
    """Fit. While stray frames hold much of an ensemble, drop their states and fit again, if the settings say so."""
    check_stray_mode(settings.strays)
    result = _fit_all(selection, settings, guess)
    if settings.strays == "keep" or selection.narrowed is None:
        return result
    strays = _strays_of(result)
    if strays is None:
        return result

    narrowed = selection.narrowed

    def select_among(keep: Mask) -> tuple[Selection, Floats]:
        among = narrowed(keep)
        return among, _frames_per_state(among)

    removal = StrayRemoval(_frames_per_state(selection), selection.numbering)
    fit = result.fit
    while (among := removal.narrowed(strays, select_among)) is not None:
        selection = among
        try:
            result = _fit_all(selection, settings, fit.guess(), looks_early=True)
            fit = result.fit
            strays = _strays_of(result)
        except StraysFound as early:
            fit, strays = early.args
    if fit is not result.fit:  # the last refit ended early, but its strays must stay
        result = _fit_all(selection, settings, fit.guess())
        strays = _strays_of(result)
    return replace(result, outcome=removal.reported(result.outcome, result.fit.state_energies, strays))


def _own_frames(selection: Selection) -> Floats:
    """Of each ensemble."""
    of_equilibrium = 0.0 if selection.equilibrium is None else selection.equilibrium.sum(axis=1)
    frames: Floats = selection.counts.frames.sum(axis=1) + of_equilibrium
    return frames


def _frames_per_state(selection: Selection) -> Floats:
    return selection.trajectories.labels.frames_per_state(selection.counts.n_states)


def _strays_of(result: TRAMResult) -> Strays | None:
    """A fit that the caller has cut short is left as it is."""
    if result.outcome.report.status is Status.ITERATION_LIMIT:
        return None
    return _strays_at(result.selection, result.problem, result.solution.point, result.fit)


def _strays_at(selection: Selection, problem: TRAMProblem, point: Point, fit: TRAMFit) -> Strays | None:
    reweighted = fit.reweighted
    labels = selection.trajectories.labels
    if labels.weights is not None:
        # The fit takes a weight as a number of equal frames. Here it belongs to one frame, and is squared with it.
        term = problem.frame_term
        store = selection.biases.open(replace(labels, weights=labels.weights**2), selection.store.n_threads)
        squared = reweight(store, term.layout, term.slot_u(problem.frame_u(point)), with_cell_squares=True)
        reweighted = reweighted._replace(log_cell_squares=squared.scaled(term.scale).log_cell_squares)
    assert reweighted.log_cell_squares is not None
    return find_strays(
        reweighted.log_sums, reweighted.log_cell_squares, _own_frames(selection), selection.counts.frames > 0
    )


def _fit_all(
    selection: Selection, settings: TRAMSettings, guess: Guess | None, looks_early: bool = False
) -> TRAMResult:
    """Fit, with deeptime's treatment of left-over frames wherever that has an optimum.

    deeptime reweights with a left-over frame but does not count it in its cell. Its sweeps then settle where all
    frames together have the counted total, and so do we. Where that has no optimum, the frame counts in its own cell.
    """
    if not selection.left_over.any():
        return _solve(selection, settings, guess, looks_early)

    counts = selection.counts
    all_frames = counts.frames + selection.left_over
    is_connected = connected_states(counts, "summed_count_matrix")[all_frames.any(axis=0)].all()
    if is_connected:
        solver = replace(settings.solver, maxiter=min(settings.solver.maxiter, _TRIAL_ITERATIONS))
        trial = _solve(selection, replace(settings, solver=solver), guess, looks_early)
        if trial.outcome.report.converged and not trial.outcome.report.undetermined_states:
            return trial
    all_counted = replace(selection, counts=CellCounts(counts.matrix, all_frames), left_over=np.zeros_like(all_frames))
    return _solve(all_counted, settings, guess, looks_early)


def _solve(selection: Selection, settings: TRAMSettings, guess: Guess | None, looks_early: bool) -> TRAMResult:
    counts = selection.counts
    equilibrium = np.zeros(counts.n_ensembles) if selection.equilibrium is None else selection.equilibrium.sum(axis=1)
    counted_fraction = counts.frames.sum() / (counts.frames.sum() + selection.left_over.sum())
    problem = TRAMProblem(_weighted_counts(selection), selection.store, equilibrium, scale=counted_fraction)

    solver = _with_watch(settings, selection, problem, looks_early)
    solution = problem.solve(solver, selection.ensemble_energies, guess)
    fit = problem.evaluate(solution.point)
    if np.isnan(fit.cell_energies).any():
        raise ValueError(
            "A frame has an infinite bias in every ensemble that was counted in its state. This happens to a frame "
            "that is alone in its ensemble, and so joins the next. Mark that frame as unassigned."
        )

    report, warnings = _assess(problem, solution, fit, _own_frames(selection), selection.numbering)
    outcome = FitOutcome("TRAM", report, settings.solver, (*selection.warnings, *warnings))
    return TRAMResult(tram_parts(selection, fit, report.overlap), outcome, selection, problem, solution, fit)


def _weighted_counts(selection: Selection) -> CellCounts:
    counts = selection.counts
    if selection.weight == 1:
        return counts
    return CellCounts(selection.weight * counts.matrix, selection.weight * counts.frames)


def _with_watch(settings: TRAMSettings, selection: Selection, problem: TRAMProblem, looks_early: bool) -> Settings:
    """The solver's settings, whose callback serves ``watch`` too. If ``looks_early``, it looks for strays once."""

    def callback(iteration: Iteration, point: Point) -> None:
        nonlocal looks_early
        if settings.solver.callback is not None:
            settings.solver.callback(iteration, point)
        if settings.watch is not None:
            settings.watch(iteration, problem.evaluate(point))
        if looks_early and iteration.error < _CLOSE_ENOUGH:
            fit = problem.evaluate(point)
            strays = _strays_at(selection, problem, point, fit)
            if strays is not None:
                raise StraysFound(fit, strays)
            looks_early = False

    return replace(settings.solver, callback=callback)


def _assess(
    problem: TRAMProblem, solution: Solution, fit: TRAMFit, frames: Floats, numbering: Numbering
) -> tuple[SolverReport, list[Warning]]:
    """The solver's report with what only TRAM can know, and the warnings. ``frames`` holds each ensemble's."""
    undetermined, unlinked = problem.unlinked(fit, solution)
    common = problem.frame_term.common_frames(solution.conditions.derivatives, problem.node_ensemble, frames.size)
    support = Support(common, fit.reweighted.effective_frames, frames)
    report = replace(support.added_to(solution.report), undetermined_states=undetermined)
    report = labelled_report(report, fit.state_energies, numbering)
    of_reference = reference_warnings(problem.frame_term.store.formula, fit.reweighted, frames)
    if not unlinked:
        return report, support.warnings() + of_reference
    # That they do not overlap would be the same news again.
    detail = "".join(
        f"Unlinked group: ensembles {listing(group.ensembles)} in states {listing(numbering.labels_of(group.states))}. "
        for group in unlinked
    )
    share = largest_share(fit.cell_energies[frames > 0], undetermined)
    return report, undetermined_warnings(report, lambda _: share, detail) + of_reference
