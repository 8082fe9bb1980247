"""Reversible transition matrices from plain count matrices: what stands in for deeptime's functions."""

from typing import NamedTuple

import numpy as np
from deeptime.markov._transition_matrix import transition_matrix_partial_rev
from deeptime.markov.tools.analysis import stationary_distribution
from numpy.typing import ArrayLike
from scipy import sparse

from .._messages import listing
from ..estimation.outcome import FitOutcome, combine_reports, range_warnings
from ..exceptions import NotConnectedError
from ..inputs.aliases import MatrixLike
from ..inputs.checks import clean_counts, clean_distribution
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import EPS, Floats, Ints
from ..numerics.sparsity import Matrix, components, sets_of, submatrix
from ..solver.loop import Settings
from ..solver.report import SolverReport
from .problem import ReversibleFit, fit_fixed, fit_free

TITLE = "The reversible transition matrix estimate"


def reversible_matrix(
    counts: MatrixLike, stationary: ArrayLike | None, settings: Settings
) -> tuple[ReversibleFit, FitOutcome]:
    """Fit one connected count matrix, with a free stationary vector or a given one."""
    matrix = clean_counts(counts)
    pi = None if stationary is None else _positive_distribution(stationary, matrix.shape[0])
    n_sets, _ = components(matrix, directed=pi is None)
    if n_sets > 1:
        kind = "strongly" if pi is None else "weakly"
        raise NotConnectedError(
            f"The counts must be {kind} connected, but fall into {n_sets} sets. Restrict them to one."
        )
    term = TransitionTerm.from_matrix(matrix)
    if not term.volume.any():
        raise ValueError("The count matrix has no counts.")
    if pi is None:
        fit = fit_free(term, settings)
        return fit, FitOutcome(TITLE, fit.report, settings, range_warnings(matrix))
    fit = fit_fixed(term, pi, settings)
    return fit, FitOutcome(TITLE, fit.report, settings)


def _positive_distribution(values: ArrayLike, size: int) -> Floats:
    stationary = clean_distribution(values, size, "The stationary distribution", unknown_allowed=False)
    if not stationary.all():
        raise ValueError(
            f"The stationary distribution is zero at states {listing(np.flatnonzero(stationary == 0))}. "
            "Restrict the counts to the others, or use MaximumLikelihoodMSM, which does so."
        )
    return stationary


class DisconnectedFit(NamedTuple):
    """One matrix for counts of any connectivity. A *closed* set is a connected one that no count leaves."""

    matrix: Matrix  #: dense if the cleaned counts are
    closed_sets: list[tuple[Ints, Floats]]  #: the states and the stationary vector of each
    report: SolverReport


def fit_disconnected(
    counts: Matrix, stationary: Floats | None, settings: Settings, threshold: float = 0.0
) -> DisconnectedFit:
    """Closed sets get our fit. Sets with outflow are not a reversible problem, and go to deeptime."""
    if not counts.sum() > 0:
        raise ValueError("The count matrix has no counts.")
    entries = []
    closed_sets = []
    reports = []
    for states in sets_of(*components(counts, directed=stationary is None, threshold=threshold)):
        exits = _exits(counts, states) if stationary is None else np.zeros(0, dtype=np.intp)
        if exits.size:
            entries.append(_entries_with_outflow(counts, states, exits, settings))
            continue
        term = TransitionTerm.from_matrix(submatrix(counts, states))
        fit = fit_free(term, settings) if stationary is None else fit_fixed(term, stationary[states], settings)
        rows, columns, values = fit.probabilities.entries()
        entries.append((states[rows], states[columns], values))
        closed_sets.append((states, fit.stationary))
        reports.append(fit.report)

    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    if isinstance(counts, np.ndarray):
        matrix = np.zeros(counts.shape)
        matrix[rows, columns] = values
    else:
        matrix = sparse.csr_array((values, (rows, columns)), shape=counts.shape)
    return DisconnectedFit(matrix, closed_sets, combine_reports(reports))


def _exits(counts: Matrix, states: Ints) -> Ints:
    """The states outside a set that its counts lead to. As in deeptime, an outflow below rounding is none."""
    if states.size < counts.shape[0]:
        outflow = np.asarray(counts[states].sum(axis=0)).ravel()
        outflow[states] = 0.0
        if outflow.sum() > EPS:
            return np.flatnonzero(outflow)
    return np.zeros(0, dtype=np.intp)


def _entries_with_outflow(counts: Matrix, states: Ints, exits: Ints, settings: Settings) -> tuple[Ints, Ints, Floats]:
    involved = np.union1d(states, exits)
    local_counts = sparse.csr_array(submatrix(counts, involved)).toarray()
    matrix = np.zeros(local_counts.shape)
    is_inside = np.isin(involved, states)
    transition_matrix_partial_rev(local_counts, matrix, is_inside, maxiter=settings.maxiter, maxerr=settings.maxerr)
    rows, columns = np.nonzero(matrix)
    return involved[rows], involved[columns], matrix[rows, columns]


def disconnected_stationary(counts: Matrix, fit: DisconnectedFit) -> Floats:
    """Each weakly connected set gets its fraction of the counts, as in deeptime."""
    result = np.zeros(counts.shape[0])
    for states, distribution in fit.closed_sets:
        result[states] = distribution
    row_sums = np.asarray(counts.sum(axis=1)).ravel()
    for states in sets_of(*components(counts, directed=False)):
        n_closed_sets = round(result[states].sum())
        if n_closed_sets > 1:  # they compete for what flows out of the others
            matrix = sparse.csr_array(submatrix(fit.matrix, states)).toarray()
            result[states] = stationary_distribution(matrix, check_inputs=False)
        result[states] *= row_sums[states].sum()
    result /= result.sum()
    return result
