"""Our TRAM and dTRAM beside deeptime's TRAM."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAM, TRAMDataset, TRAMModel

from ..biases.matrices import Biases
from ..counting.cells import diagonal_block
from ..dtram.fit import fit_cells
from ..dtram.resample import DTRAMStudy
from ..ensembles.model import TRAMParts, tram_model
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, largest, logsumexp
from ..solver.loop import Settings
from ..solver.report import SolverReport
from ..tram.fit import TRAMSettings, fit_selection
from ..tram.resample import TRAMStudy
from .sweeps import SweepContest, overheard


def joined_biases(biases: Biases) -> Floats:
    """All frames x ensembles, as deeptime needs them."""
    return np.concatenate([np.asarray(matrix[:], dtype=np.float64) for matrix in biases.matrices()])


def against_tram(
    name: str,
    parts: TRAMParts,
    report: SolverReport,
    trajectories: Trajectories,
    biases: Floats,
    settings: Settings,
    start: tuple[int, float],
    budget: float,
    newton: Callable[[float], tuple[TRAMModel, SolverReport]],
    log_likelihood: Callable[[TRAMModel], float],
) -> SweepContest[TRAMModel]:
    """It gets our counts on our connected set. ``start`` holds the limits of its MBAR start: 0 sweeps for none."""
    counts, kept = parts.counts, np.isfinite(parts.energies.states)
    determined, frames, n = (
        np.setdiff1d(np.flatnonzero(kept), report.undetermined_states),
        trajectories.only(kept),
        counts.n_states,
    )
    host = TRAM(maxerr=settings.maxerr, init_strategy="MBAR" if start[0] else None, init_maxerr=start[1])
    # That start runs before every attempt, at about 30 ns for each bias and sweep.
    host.init_maxiter = int(np.clip(0.03 * budget / (3e-8 * biases.size), 1, max(start[0], 1)))
    used = frames.states >= 0
    with overheard():
        dataset = TRAMDataset([frames.states[used]], [biases[used]], [frames.ensembles[used]], counts.n_ensembles, n)
    dataset.count_models = [
        TransitionCountModel(diagonal_block(counts.matrix, k, n, n).toarray(), None, parts.counting.lagtime, row)
        for k, row in enumerate(parts.histograms())
    ]

    def sweep(maxiter: int) -> TRAMModel:
        host.maxiter, host.energy_increments = maxiter, []
        return host.fit_fetch(dataset)

    def distance(answer: TRAMModel, optimum: TRAMModel) -> float:
        first, second = (model.markov_state_energies[determined] for model in (answer, optimum))
        return largest(first + logsumexp(-first) - second - logsumexp(-second))

    title = f"{name}, {kept.sum():,} states, {counts.n_ensembles} ensembles, {used.sum():,} frames"
    return SweepContest(
        title, settings, newton, sweep, distance, log_likelihood, sweeps=lambda: len(host.energy_increments)
    )


def tram_contest(study: TRAMStudy, budget: float) -> SweepContest[TRAMModel]:
    if study.flags is not None and study.flags.any():
        raise ValueError("deeptime has no TRAMMBAR, so there is nothing to compare with.")
    result, problem = study.result, study.result.problem
    study.check_reference(tram_model(result.parts))

    def newton(maxerr: float) -> tuple[TRAMModel, SolverReport]:
        found = fit_selection(study.select(), TRAMSettings(replace(study.settings, maxerr=maxerr)))
        return tram_model(found.parts), found.verdict.report

    def log_likelihood(model: TRAMModel) -> float:
        """Of the feasible model that these frame weights and multipliers define."""
        return problem.evaluate(
            problem.point_of(model.lagrangian_mult_log, model.modified_state_counts_log)
        ).log_likelihood

    given = (
        result.parts,
        result.verdict.report,
        result.selection.trajectories,
        joined_biases(result.selection.biases),
    )
    return against_tram("TRAM", *given, study.settings, study.host_start, budget, newton, log_likelihood)


def dtram_contest(study: DTRAMStudy, budget: float) -> SweepContest[TRAMModel]:
    """deeptime's side is its TRAM, with each frame given the bias of its state."""
    if study.settings.constraints:
        raise ValueError("deeptime has no solver for constraints, so there is nothing to compare with.")
    parts, solver = study.result.parts, study.settings.solver
    study.check_reference(tram_model(parts))

    def newton(maxerr: float) -> tuple[TRAMModel, SolverReport]:
        result = fit_cells(study.data, replace(study.settings, solver=replace(solver, maxerr=maxerr)))
        return tram_model(result.parts), result.verdict.report

    def log_likelihood(model: TRAMModel) -> float:
        """Of the feasible model that these energies and multipliers define."""
        x = np.maximum(np.exp(model.lagrangian_mult_log.ravel()[parts.cells]), 1e-300)
        u = np.log(x) + model.biased_conf_energies.ravel()[parts.cells]
        return parts.probabilities.term.fixed_probabilities(u, x).log_likelihood()

    given = parts, study.result.verdict.report, study.trajectories, study.data.bias.T[study.trajectories.states]
    return against_tram("dTRAM", *given, solver, (1000, 1e-8), budget, newton, log_likelihood)
