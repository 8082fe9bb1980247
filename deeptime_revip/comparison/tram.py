"""deeptime's TRAM as the other side of a contest."""

from collections.abc import Callable

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAM, TRAMDataset, TRAMModel

from ..biases.matrices import Biases
from ..counting.cells import diagonal_block
from ..ensembles.model import TRAMParts
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, largest, logsumexp
from ..solver.loop import Settings
from ..solver.report import SolverReport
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
