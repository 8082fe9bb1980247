"""Our MBAR beside the one with which deeptime starts its TRAM."""

import warnings
from dataclasses import replace

import numpy as np
from deeptime.markov.msm.tram._tram_bindings import tram as host_bindings
from sklearn.exceptions import ConvergenceWarning

from ..mbar.fit import fit_frames
from ..mbar.model import MBARModel
from ..mbar.resample import MBARStudy
from ..numerics.arrays import Floats, logsumexp
from ..solver.point import Point
from ..solver.report import SolverReport
from .sweeps import SweepContest
from .tram import joined_biases


def mbar_contest(study: MBARStudy, budget: float) -> SweepContest[Floats]:
    """deeptime's side is the MBAR with which it starts TRAM. An answer is the sampled ensembles' free energies."""
    problem, used, increments = study.result.problem, study.data.trajectories.states >= 0, list[float]()
    study.check_reference(MBARModel(study.result.energies))
    sampled, frames = problem.node_ensemble, problem.frames.counts
    biases = np.ascontiguousarray(joined_biases(study.data.biases)[used][:, sampled])

    def newton(maxerr: float) -> tuple[Floats, SolverReport]:
        result = fit_frames(study.data, replace(study.settings, maxerr=maxerr))
        return -logsumexp(-result.energies.cells[sampled]), result.verdict.report

    def sweep(maxiter: int) -> Floats:
        increments.clear()
        energies = host_bindings.initialize_free_energies_mbar(
            biases,
            frames.astype(np.int32),
            maxiter,
            study.settings.maxerr,
            1,
            lambda inc, error: increments.append(error),
        )
        if increments[-1] > study.settings.maxerr:
            warnings.warn("deeptime's MBAR did not converge.", ConvergenceWarning, stacklevel=1)
        return np.asarray(energies)

    return SweepContest(
        f"MBAR, {sampled.size} ensembles, {used.sum():,} frames",
        study.settings,
        newton,
        sweep,
        lambda answer, optimum: float(np.ptp(answer - optimum)),
        lambda answer: problem.evaluate(Point(frames, problem.frames.base - answer)).log_likelihood,
        sweeps=lambda: len(increments),
    )
