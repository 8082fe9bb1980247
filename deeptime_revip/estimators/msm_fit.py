"""The reversible fit behind ``MaximumLikelihoodMSM``, ours and deeptime's: from counts to a model collection."""

from dataclasses import replace
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse

from ..problems.reversible import ReversibleFit, fit_constrained, fit_fixed, fit_free
from ..problems.transitions import TransitionTerm
from ..solver.arrays import Floats, Ints, Mask
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from . import matrices, reporting
from .checks import check_dense_size, clean_counts, clean_distribution, listing
from .constraints import Population, as_constraints
from .counting import count
from .msm_models import CHECKED_DENSELY, collection, submodel
from .msm_sets import connected_sets, distribute, pinned_states
from .ratios import to_ratios
from .trajectories import Trajectories

# deeptime counts trajectories into a dense matrix even with sparse=True. Above this size we do not.
_DENSE_FROM_TRAJECTORIES = 5000


def counts_densely(estimator: Any, trajectories: Trajectories) -> bool:
    return not estimator.sparse or trajectories.n_states <= _DENSE_FROM_TRAJECTORIES


def count_trajectories(trajectories: Trajectories, lagtime: Any, count_mode: str, dense: bool) -> tuple[Any, Any]:
    """The count model, and its cleaned matrix."""
    if dense:
        check_dense_size(trajectories.n_states)
    counts, _ = count(trajectories, lagtime, count_mode)
    matrix = counts.matrix.toarray() if dense else matrices.host_sparse(counts.matrix)
    return TransitionCountModel(matrix, count_mode, int(lagtime), counts.frames[0].astype(np.int64)), counts.matrix


def read_counts(counts: Any) -> tuple[Any, Any]:
    """The count model of any form of counts, and its cleaned matrix."""
    if isinstance(counts, TransitionCountEstimator):
        if not counts.has_model:
            raise ValueError("The TransitionCountEstimator has not been fitted, so it holds no counts.")
        counts = counts.fetch_model()
    if isinstance(counts, TransitionCountModel):
        return counts, clean_counts(counts.count_matrix)
    clean = clean_counts(counts)
    if sparse.issparse(counts):
        return TransitionCountModel(sparse.csr_matrix(clean) if sparse.isspmatrix(counts) else clean), clean
    return TransitionCountModel(np.asarray(counts, dtype=np.float64)), clean


def fit_counts(estimator: Any, model: Any, counts: Any, options: SolverOptions, guess: Floats | None = None) -> None:
    """Set the estimator's model and report. ``guess`` is a start for ``log pi``, over all labels."""
    labels = np.asarray(model.state_symbols)
    known = _known_populations(estimator, model)
    constraints = as_constraints(getattr(estimator, "constraints", ()))
    settings = reporting.make_settings(estimator.maxiter, estimator.maxerr, options)
    keep_sparse = bool(estimator.sparse) and sparse.issparse(model.count_matrix)
    allowed = np.ones(labels.size, dtype=bool) if known is None else _without_empty_states(counts, known, labels)
    fixed = known is not None and not np.isnan(known[allowed]).any()
    if fixed and constraints:
        raise ValueError(
            f"stationary_distribution_constraint fixes every state, which leaves nothing for {constraints[0]}."
        )

    with reporting.showing_progress(settings, getattr(estimator, "progress", None), "Reversible MSM") as settings:
        if estimator.allow_disconnected and not constraints and (fixed or known is None):
            sets = [np.flatnonzero(allowed)]
            given = None if known is None else known[allowed]
            results = [_fit_as_one(matrices.submatrix(counts, sets[0]), given, settings, keep_sparse)]
        else:
            if known is not None and not fixed:
                constraints += [Population(labels[k], equals=float(known[k])) for k in np.flatnonzero(known > 0)]
            sets, tied = connected_sets(estimator, counts, allowed, fixed, pinned_states(constraints, labels))
            if estimator.allow_disconnected and sets[0].size < allowed.sum():
                raise ValueError(
                    "allow_disconnected=True does not go with constraints on counts that are not connected."
                )
            if not keep_sparse:
                check_dense_size(sets[0].size)
            results = []
            for states, own in zip(sets, distribute(constraints, sets, labels, model.n_states_full), strict=True):
                term = TransitionTerm.from_matrix(matrices.submatrix(counts, states))
                start = None if guess is None else guess[labels[states]]
                if known is not None and not np.isnan(known[states]).any() and len(own) in (0, states.size):
                    fit = fit_fixed(term, known[states], settings)
                elif own:
                    ratios = to_ratios(own, labels[states], model.n_states_full)
                    fit = fit_constrained(term, ratios, settings, strongly_connected=not tied, guess=start)
                else:
                    fit = fit_free(term, settings, start)
                results.append(_unpack(fit, labels[states], keep_sparse))

    dropped = np.ones(labels.size, dtype=bool)
    dropped[np.concatenate(sets)] = False
    report = reporting.combine([report for _, _, report in results])
    report = replace(report, dropped_states=tuple(np.sort(labels[dropped]).tolist()))
    if report.dropped_states:
        reporting.log.info("States %s are in no connected set of the model.", listing(report.dropped_states))
    reporting.attach(estimator, report)
    reporting.announce(report, settings, matrices.TITLE, NotConvergedWarning)
    reporting.warn_undetermined(report)
    estimator._model = collection(
        [matrix for matrix, _, _ in results],
        [stationary for _, stationary, _ in results],
        [submodel(model, counts, states) for states in sets],
        estimator.transition_matrix_tolerance,
        keep_sparse,
    )


def _known_populations(estimator: Any, model: Any) -> Floats | None:
    """The given stationary distribution on the count model's states, with NaN where it is unknown."""
    given = estimator.stationary_distribution_constraint
    if given is None:
        return None
    known = clean_distribution(given, model.n_states_full, "stationary_distribution_constraint", unknown_allowed=True)
    if np.isnan(known).all() and not getattr(estimator, "_constraint_has_unknowns", False):
        raise ValueError("deeptime spread a NaN over stationary_distribution_constraint. Set it after register().")
    return known[model.state_symbols]


def _without_empty_states(counts: Any, known: Floats, labels: Ints) -> Mask:
    allowed = known != 0
    if not allowed.all():
        counted = np.asarray(counts.sum(axis=0) + counts.sum(axis=1)).ravel() > 0
        if not (counted & allowed).any():
            raise ValueError("stationary_distribution_constraint is zero on every state that has counts.")
        if (counted & ~allowed).any():
            reporting.warn(
                f"States {listing(labels[counted & ~allowed])} have counts but zero probability in "
                "stationary_distribution_constraint. They are left out, and the rest is fitted.",
                reporting.DroppedStatesWarning,
            )
    return allowed


def _unpack(fit: ReversibleFit, labels: Ints, keep_sparse: bool) -> tuple[Any, Floats, SolverReport]:
    small = not keep_sparse and labels.size <= CHECKED_DENSELY
    matrix = fit.probabilities.dense() if small else fit.probabilities.sparse()
    undetermined = tuple(labels[list(fit.report.undetermined_states)].tolist())
    return matrix, fit.stationary, replace(fit.report, undetermined_states=undetermined)


def _fit_as_one(
    counts: Any, known: Floats | None, settings: Settings, keep_sparse: bool
) -> tuple[Any, Floats, SolverReport]:
    if not counts.sum() > 0:
        raise ValueError("The count matrix has no counts.")
    if not keep_sparse:
        check_dense_size(counts.shape[0])
    matrix, closed, reports = matrices.disconnected_matrix(counts, known, settings)
    stationary = matrices.disconnected_stationary(counts, matrix, closed) if known is None else known / known.sum()
    return sparse.csr_array(matrix), stationary, reporting.combine(reports)
