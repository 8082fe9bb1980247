"""Our fit of a reversible MSM beside deeptime's sweeps."""

from dataclasses import replace

import numpy as np
from deeptime.markov.tools.estimation import transition_matrix
from scipy import sparse

from ..counting.count_matrices import Counts
from ..inputs.checks import host_sparse
from ..kinetics.spectrum import slowest_processes
from ..msm.fit import fit_counts
from ..msm.model import markov_model
from ..msm.resample import MarkovStudy
from ..msm.transition_matrix import reversible_matrix
from ..numerics.arrays import Floats, largest
from ..numerics.sparsity import Sparse
from ..solver.report import SolverReport
from .sweeps import SweepContest

_Answer = tuple[Sparse, Floats]


def msm_contest(study: MarkovStudy, budget: float) -> SweepContest[_Answer]:
    settings, solver = study.settings, study.settings.solver
    if settings.constraints or (settings.known is not None and np.isnan(settings.known).any()):
        raise ValueError("deeptime has no solver for constraints, so there is nothing to compare with.")
    given = study.source if isinstance(study.source, Counts) else study.counts_of(study.cells)
    if study.subclass is None:
        result = fit_counts(given, replace(settings, allow_disconnected=False, largest_only=True, sparse=True))
        result.verdict.announce()
        model = markov_model(result.parts)
    else:
        model = study.subclass(given.model)
    if not settings.allow_disconnected:
        study.check_reference(model)
    counts = sparse.csr_array(model.count_model.count_matrix)
    pi = None if settings.known is None else model.stationary_distribution
    rows, columns = counts.nonzero()

    def newton(maxerr: float) -> tuple[_Answer, SolverReport]:
        fit, _ = reversible_matrix(counts, pi, replace(solver, maxerr=maxerr))
        return (fit.probabilities.sparse(), fit.stationary), fit.report

    def sweep(maxiter: int) -> _Answer:
        return transition_matrix(
            host_sparse(counts), True, pi, maxiter=maxiter, maxerr=solver.maxerr, return_statdist=True
        )

    def logs(answer: _Answer) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.asarray(sparse.csr_array(answer[0])[rows, columns]).ravel())

    def distance(answer: _Answer, optimum: _Answer) -> float:
        return largest(np.log(answer[1] / optimum[1]) if pi is None else logs(answer) - logs(optimum))

    return SweepContest(
        f"Reversible MSM, {counts.shape[0]:,} states, {'free' if pi is None else 'fixed'} stationary distribution",
        solver,
        newton,
        sweep,
        distance,
        lambda answer: float(counts.data[counts.data != 0] @ logs(answer)),
        lambda answer: slowest_processes(answer[0], model.lagtime, 3)[0],
    )
