"""Our fit of a reversible MSM beside deeptime's sweeps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from deeptime.markov.tools.estimation import transition_matrix
from scipy import sparse

from ..counting.count_matrices import Counts
from ..inputs.host_containers import host_sparse
from ..msm.fit import fit_counts
from ..msm.model import markov_model
from ..msm.resample import PreparedMSM
from ..msm.transition_matrix import reversible_matrix
from ..numerics.arrays import Floats, largest
from ..numerics.sparsity import Sparse
from ..solver.report import SolverReport
from .processes import slowest_processes
from .sweeps import SweepBenchmark

_SHOWN_TIMESCALES = 3


class _Answer(NamedTuple):
    matrix: Sparse
    stationary: Floats


def msm_benchmark(prepared: PreparedMSM) -> SweepBenchmark[_Answer]:
    solver = prepared.settings.solver
    model = _connected_model(prepared)
    counts = sparse.csr_array(model.count_model.count_matrix)
    rows, columns = counts.nonzero()
    fixed = None if prepared.settings.known is None else model.stationary_distribution

    def newton(maxerr: float) -> tuple[_Answer, SolverReport]:
        fit, _ = reversible_matrix(counts, fixed, replace(solver, maxerr=maxerr))
        return _Answer(fit.probabilities.sparse(), fit.stationary), fit.report

    def sweep(maxiter: int) -> _Answer:
        matrix, stationary = transition_matrix(
            host_sparse(counts), reversible=True, mu=fixed, maxiter=maxiter, maxerr=solver.maxerr, return_statdist=True
        )
        return _Answer(matrix, stationary)

    def log_probabilities(answer: _Answer) -> Floats:
        """Of the transitions that were seen."""
        probabilities: Floats = np.asarray(sparse.csr_array(answer.matrix)[rows, columns]).ravel()
        with np.errstate(divide="ignore"):
            return np.log(probabilities)

    def distance(answer: _Answer, optimum: _Answer) -> float:
        if fixed is None:
            return largest(np.log(answer.stationary / optimum.stationary))
        return largest(log_probabilities(answer) - log_probabilities(optimum))

    kind = "free" if fixed is None else "fixed"
    return SweepBenchmark(
        title=f"Reversible MSM, {counts.shape[0]:,} states, {kind} stationary distribution",
        settings=solver,
        newton=newton,
        sweep=sweep,
        distance=distance,
        log_likelihood=lambda answer: float(counts.data[counts.data != 0] @ log_probabilities(answer)),
        timescales=lambda answer: slowest_processes(*answer, model.lagtime, _SHOWN_TIMESCALES).timescales,
    )


def _connected_model(prepared: PreparedMSM) -> MarkovStateModel:
    """The estimator's model on its largest connected set, whose counts both sides get."""
    settings = prepared.settings
    if settings.constraints or (settings.known is not None and np.isnan(settings.known).any()):
        raise ValueError("deeptime has no solver for constraints, so there is nothing to compare with.")
    counts = prepared.source if isinstance(prepared.source, Counts) else prepared.counts_of(prepared.cells)
    if prepared.subclass_fit is None:
        result = fit_counts(counts, replace(settings, allow_disconnected=False, largest_only=True, sparse=True))
        result.outcome.emit_warnings()
        model = markov_model(result.parts)
    else:
        model = prepared.subclass_fit(counts.model, ())
    if not settings.allow_disconnected:
        prepared.check_reference(model)
    return model
