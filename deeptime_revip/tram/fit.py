"""TRAM: from trajectories, and a bias for every frame, to free energies and transition matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from deeptime.markov.msm import TRAMModel

from .._messages import listing
from ..counting.cells import CellCounts
from ..counting.connectivity import connected_states
from ..ensembles.model import TRAMParts
from ..ensembles.support import doubts, with_support
from ..estimation.outcome import Verdict, undetermined
from ..numerics.arrays import Floats
from ..solver.loop import Settings, Solution
from ..solver.point import Point
from ..solver.report import Iteration
from .data import TRAMData
from .model import tram_parts
from .problem import TRAMFit, TRAMProblem
from .selection import Selection, select

_TRIAL_ITERATIONS = 60


@dataclass(frozen=True)
class TRAMSettings:
    solver: Settings
    connectivity: str | None = None
    #: Sees each iteration with its energies, which costs one more pass over the biases each time.
    watch: Callable[[Iteration, TRAMFit], None] | None = None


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
        return fit_selection(select(data, settings.connectivity, settings.solver.threads), settings)
    guess = start.biased_conf_energies[: data.biases.n_ensembles], start.lagrangian_mult_log
    return fit_selection(
        select(_sized_like(data, start), settings.connectivity, settings.solver.threads), settings, guess
    )


def _sized_like(data: TRAMData, start: TRAMModel) -> TRAMData:
    trajectories = data.trajectories
    if start.n_therm_states < trajectories.n_ensembles or start.n_markov_states < trajectories.n_states:
        raise ValueError(
            f"The data ({trajectories.n_ensembles} ensembles, {trajectories.n_states} states) are out of bounds of the "
            f"model to start from ({start.n_therm_states} ensembles, {start.n_markov_states} states)."
        )
    return replace(data, trajectories=trajectories.sized(trajectories.n_ensembles, start.n_markov_states))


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
    shared = problem.frames.common_frames(solution.conditions.derivatives, problem.node_ensemble, counts.n_ensembles)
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
