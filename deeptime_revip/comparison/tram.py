"""Our TRAM and dTRAM beside deeptime's TRAM."""

from dataclasses import replace

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAM, TRAMDataset, TRAMModel

from ..biases.matrices import Biases
from ..counting.cells import CellCounts, diagonal_block
from ..dtram.fit import fit_cells
from ..dtram.resample import PreparedDTRAM
from ..ensembles.model import TRAMParts, tram_model
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import TINY, Floats, largest, logsumexp
from ..solver.report import SolverReport
from ..tram.fit import TRAMSettings, fit_selection
from ..tram.resample import PreparedTRAM
from .sweeps import SweepBenchmark, recorded_warnings

# deeptime's MBAR start runs before each of its runs, at about so many seconds for each bias and sweep. It may take
# this fraction of the budget.
_START_SECONDS = 3e-8
_START_FRACTION = 0.03
# deeptime's defaults for the most sweeps of that start, and for their tolerance.
_DEFAULT_START = (1000, 1e-8)


def joined_biases(biases: Biases) -> Floats:
    """(all frames, ensembles), as deeptime needs them."""
    return np.concatenate([np.asarray(matrix[:], dtype=np.float64) for matrix in biases.matrices()])


class _HostTRAM:
    """deeptime's TRAM on our counts and our connected set."""

    def __init__(self, parts: TRAMParts, report: SolverReport, trajectories: Trajectories, biases: Floats) -> None:
        numbering = parts.numbering
        counts = CellCounts(numbering.matrix_by_label(parts.counts.matrix), numbering.by_label(parts.histograms()))
        n_states = counts.n_states
        is_kept = numbering.by_label(np.isfinite(parts.energies.states))
        self.determined = np.setdiff1d(np.flatnonzero(is_kept), report.undetermined_states)
        self.n_biases = biases.size
        self.estimator = TRAM()

        frames = trajectories.as_given().only(is_kept)
        used = frames.states >= 0
        self.size = f"{is_kept.sum():,} states, {counts.n_ensembles} ensembles, {used.sum():,} frames"
        with recorded_warnings():  # they concern its counts, which are replaced below
            self.dataset = TRAMDataset(
                [frames.states[used]], [biases[used]], [frames.ensembles[used]], counts.n_ensembles, n_states
            )
        self.dataset.count_models = [
            TransitionCountModel(
                diagonal_block(counts.matrix, k, n_states, n_states).toarray(),
                lagtime=parts.counting.lagtime,
                state_histogram=histogram,
            )
            for k, histogram in enumerate(counts.frames)
        ]

    def configure(self, maxerr: float, start: tuple[int, float], budget: float) -> None:
        """``start`` holds the most sweeps of the MBAR start, which are 0 for none, and its tolerance."""
        most_sweeps, tolerance = start
        affordable = _START_FRACTION * budget / (_START_SECONDS * self.n_biases)
        self.estimator = TRAM(
            maxerr=maxerr,
            init_strategy="MBAR" if most_sweeps else None,
            init_maxiter=int(np.clip(affordable, 1, max(most_sweeps, 1))),
            init_maxerr=tolerance,
        )

    def sweep(self, maxiter: int) -> TRAMModel:
        self.estimator.maxiter = maxiter
        self.estimator.energy_increments = []
        return self.estimator.fit_fetch(self.dataset)

    def n_sweeps(self) -> int:
        return len(self.estimator.energy_increments)

    def distance(self, answer: TRAMModel, optimum: TRAMModel) -> float:
        """Over the determined states, with each model normalised on those."""
        first = answer.markov_state_energies[self.determined]
        second = optimum.markov_state_energies[self.determined]
        return largest(first + logsumexp(-first) - second - logsumexp(-second))


def tram_benchmark(prepared: PreparedTRAM, budget: float) -> SweepBenchmark[TRAMModel]:
    if prepared.from_equilibrium is not None:
        raise ValueError("deeptime has no TRAMMBAR, so there is nothing to compare with.")
    settings = prepared.settings
    result = prepared.result
    prepared.check_reference(tram_model(result.parts))

    def newton(maxerr: float) -> tuple[TRAMModel, SolverReport]:
        found = fit_selection(prepared.select(), TRAMSettings(replace(settings, maxerr=maxerr), strays=prepared.strays))
        return tram_model(found.parts), found.outcome.report

    def log_likelihood(model: TRAMModel) -> float:
        """Of the feasible model that these frame weights and multipliers define."""
        by_state = result.parts.numbering.by_state
        point = result.problem.point_of(by_state(model.lagrangian_mult_log), by_state(model.modified_state_counts_log))
        return result.problem.evaluate(point).log_likelihood

    biases = joined_biases(result.selection.biases)
    host = _HostTRAM(result.parts, result.outcome.report, result.selection.trajectories, biases)
    host.configure(settings.maxerr, prepared.host_start, budget)
    title = f"TRAM, {host.size}"
    return SweepBenchmark(title, settings, newton, host.sweep, host.distance, log_likelihood, n_sweeps=host.n_sweeps)


def dtram_benchmark(prepared: PreparedDTRAM, budget: float) -> SweepBenchmark[TRAMModel]:
    """deeptime's side is its TRAM, with each frame given the bias of its state."""
    if prepared.settings.constraints:
        raise ValueError("deeptime has no solver for constraints, so there is nothing to compare with.")
    settings = prepared.settings.solver
    parts = prepared.result.parts
    prepared.check_reference(tram_model(parts))

    def newton(maxerr: float) -> tuple[TRAMModel, SolverReport]:
        found = fit_cells(prepared.data, replace(prepared.settings, solver=replace(settings, maxerr=maxerr)))
        return tram_model(found.parts), found.outcome.report

    def log_likelihood(model: TRAMModel) -> float:
        """Of the feasible model that these energies and multipliers define."""
        by_state = parts.numbering.by_state
        x = np.maximum(np.exp(by_state(model.lagrangian_mult_log).ravel()[parts.cells]), TINY)
        u = np.log(x) + by_state(model.biased_conf_energies).ravel()[parts.cells]
        return parts.probabilities.term.fixed_probabilities(u, x).log_likelihood()

    biases = prepared.data.bias.T[prepared.trajectories.states]
    host = _HostTRAM(parts, prepared.result.outcome.report, prepared.trajectories, biases)
    host.configure(settings.maxerr, _DEFAULT_START, budget)
    title = f"dTRAM, {host.size}"
    return SweepBenchmark(title, settings, newton, host.sweep, host.distance, log_likelihood, n_sweeps=host.n_sweeps)
