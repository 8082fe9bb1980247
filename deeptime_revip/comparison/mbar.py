"""Our MBAR beside the one with which deeptime starts its TRAM."""

import warnings
from dataclasses import replace

import numpy as np
from deeptime.markov.msm.tram._tram_bindings import tram as host_bindings
from sklearn.exceptions import ConvergenceWarning

from ..ensembles.energies import ensemble_energies
from ..mbar.fit import fit_frames
from ..mbar.resample import PreparedMBAR
from ..numerics.arrays import Floats
from ..solver.point import Point
from ..solver.report import SolverReport
from .sweeps import SweepBenchmark
from .tram import joined_biases


def mbar_benchmark(prepared: PreparedMBAR) -> SweepBenchmark[Floats]:
    """An answer is the free energies of the sampled ensembles."""
    prepared.check_reference(prepared.model())
    settings = prepared.settings
    problem = prepared.result.problem
    sampled = problem.node_ensemble
    n_frames = problem.frame_term.counts
    assigned = prepared.data.trajectories.states >= 0
    biases = np.ascontiguousarray(joined_biases(prepared.data.biases)[assigned][:, sampled])
    increments: list[float] = []  # of each sweep in the last run

    def newton(maxerr: float) -> tuple[Floats, SolverReport]:
        result = fit_frames(prepared.data, replace(settings, maxerr=maxerr))
        return ensemble_energies(result.energies.cells[sampled]), result.outcome.report

    def record(inc: int, error: float) -> None:  # deeptime passes these by name
        increments.append(error)

    def sweep(maxiter: int) -> Floats:
        increments.clear()
        callback_interval = 1
        energies = host_bindings.initialize_free_energies_mbar(
            biases, n_frames.astype(np.int32), maxiter, settings.maxerr, callback_interval, record
        )
        if increments[-1] > settings.maxerr:
            warnings.warn("deeptime's MBAR did not converge.", ConvergenceWarning, stacklevel=1)
        return np.asarray(energies)

    def log_likelihood(energies: Floats) -> float:
        return problem.evaluate(Point(n_frames, problem.frame_term.base - energies)).log_likelihood

    return SweepBenchmark(
        title=f"MBAR, {sampled.size} ensembles, {assigned.sum():,} frames",
        settings=settings,
        newton=newton,
        sweep=sweep,
        distance=lambda energies, optimum: float(np.ptp(energies - optimum)),
        log_likelihood=log_likelihood,
        n_sweeps=lambda: len(increments),
    )
