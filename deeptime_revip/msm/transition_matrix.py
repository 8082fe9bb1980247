"""Reversible transition matrices from plain count matrices: what stands in for deeptime's functions."""

from typing import Any

import numpy as np
from deeptime.markov._transition_matrix import transition_matrix_partial_rev
from deeptime.markov.tools.analysis import stationary_distribution
from scipy import sparse

from .._messages import listing
from ..estimation.outcome import Verdict, beyond_range
from ..exceptions import NotConnectedError
from ..inputs.checks import clean_counts, clean_distribution
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import EPS, Floats, Ints
from ..numerics.sparsity import Matrix, components, sets_of, submatrix
from ..solver.loop import Settings
from ..solver.report import SolverReport
from .problem import ReversibleFit, fit_fixed, fit_free

TITLE = "The reversible transition matrix estimate"


def reversible_matrix(counts: Any, stationary: Any, settings: Settings) -> tuple[ReversibleFit, Verdict]:
    """Fit one connected count matrix, with a free stationary vector or a given one."""
    counts = clean_counts(counts)
    if stationary is not None:
        stationary = clean_distribution(stationary, counts.shape[0], "The stationary distribution", False)
        if not stationary.all():
            raise ValueError(
                f"The stationary distribution is zero at states {listing(np.flatnonzero(stationary == 0))}. "
                "Restrict the counts to the others, or use MaximumLikelihoodMSM, which does so."
            )
    count, _ = components(counts, directed=stationary is None)
    if count > 1:
        kind = "strongly" if stationary is None else "weakly"
        raise NotConnectedError(
            f"The counts must be {kind} connected, but fall into {count} sets. Restrict them to one."
        )
    term = TransitionTerm.from_matrix(counts)
    if not term.volume.any():
        raise ValueError("The count matrix has no counts.")
    fit = fit_free(term, settings) if stationary is None else fit_fixed(term, stationary, settings)
    return fit, Verdict(TITLE, fit.report, settings, beyond_range(counts) if stationary is None else ())


def disconnected_matrix(
    counts: Matrix, stationary: Floats | None, settings: Settings, threshold: float = 0.0
) -> tuple[Matrix, list[tuple[Ints, Floats]], list[SolverReport]]:
    """One matrix for counts of any connectivity, the stationary vectors of its closed sets, and their reports.

    The matrix is dense if the cleaned counts are. Sets with outflow are not a reversible problem, and go to deeptime.
    """
    if not counts.sum() > 0:
        raise ValueError("The count matrix has no counts.")
    size = counts.shape[0]
    entries, closed, reports = [], [], []
    for states in sets_of(*components(counts, stationary is None, threshold)):
        targets = states[:0]
        if stationary is None and states.size < size:
            flow = np.asarray(counts[states].sum(axis=0)).ravel()
            flow[states] = 0.0
            targets = np.flatnonzero(flow) if flow.sum() > EPS else targets
        if targets.size:
            both = np.union1d(states, targets)
            block, inside = sparse.csr_array(submatrix(counts, both)).toarray(), np.isin(both, states)
            matrix = np.zeros(block.shape)
            transition_matrix_partial_rev(block, matrix, inside, maxiter=settings.maxiter, maxerr=settings.maxerr)
            rows, columns = np.nonzero(matrix)
            entries.append((both[rows], both[columns], matrix[rows, columns]))
            continue
        term = TransitionTerm.from_matrix(submatrix(counts, states))
        fit = fit_free(term, settings) if stationary is None else fit_fixed(term, stationary[states], settings)
        rows, columns, values = fit.probabilities.entries()
        entries.append((states[rows], states[columns], values))
        closed.append((states, fit.stationary))
        reports.append(fit.report)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    if isinstance(counts, np.ndarray):
        matrix = np.zeros(counts.shape)
        matrix[rows, columns] = values
        return matrix, closed, reports
    return sparse.csr_array((values, (rows, columns)), shape=counts.shape), closed, reports


def disconnected_stationary(counts: Matrix, matrix: Matrix, closed: list[tuple[Ints, Floats]]) -> Floats:
    """Each weakly connected set gets its share of the counts, as in deeptime."""
    result = np.zeros(counts.shape[0])
    for states, distribution in closed:
        result[states] = distribution
    totals = np.asarray(counts.sum(axis=1)).ravel()
    for states in sets_of(*components(counts, directed=False)):
        if result[states].sum() > 1.5:  # several closed sets compete for what flows out of the others
            result[states] = stationary_distribution(
                sparse.csr_array(submatrix(matrix, states)).toarray(), check_inputs=False
            )
        result[states] *= totals[states].sum()
    return result / result.sum()
