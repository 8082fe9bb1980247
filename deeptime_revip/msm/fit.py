"""The reversible MSM: from counts to a transition matrix on each connected set."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._messages import listing
from ..constraints.assignment import distribute, pinned_states
from ..constraints.definitions import Constraint, Population
from ..constraints.displacement import displacement_warnings
from ..constraints.translation import to_ratios
from ..counting.connected_sets import connected_sets
from ..counting.count_matrices import Counts
from ..estimation.outcome import Verdict, beyond_range, combine, undetermined
from ..exceptions import DroppedStatesWarning
from ..inputs.checks import check_dense_size, clean_distribution
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Ints, Mask
from ..numerics.sparsity import Matrix, submatrix
from ..solver.loop import Settings
from ..solver.report import SolverReport
from .model import MarkovParts, matrix_for_model
from .problem import ReversibleFit, fit_constrained, fit_fixed, fit_free
from .transition_matrix import TITLE, disconnected_matrix, disconnected_stationary


@dataclass(frozen=True)
class MarkovSettings:
    solver: Settings
    known: Floats | None = None  #: the stationary distribution over all labels, with NaN where it is unknown
    constraints: tuple[Constraint, ...] = ()
    threshold: float | str = 0.0  #: the fewest counts that connect
    largest_only: bool = False
    allow_disconnected: bool = False
    sparse: bool = False
    tolerance: float = 1e-6  #: of the model's own check of its matrix


@dataclass(frozen=True)
class MarkovResult:
    parts: MarkovParts
    verdict: Verdict
    fits: list[ReversibleFit]  #: of each set; none if disconnected counts were fitted as one


def fit_counts(counts: Counts, settings: MarkovSettings, earlier: MarkovResult | None = None) -> MarkovResult:
    """``earlier`` is a fit to other counts on the same pattern, which gives the connected sets and a start."""
    labels, constraints = np.asarray(counts.model.state_symbols), list(settings.constraints)
    known = _known_populations(counts, settings.known)
    keep_sparse = settings.sparse and sparse.issparse(counts.model.count_matrix)
    allowed, notices = _allowed_states(counts.matrix, known, labels)
    fixed = known is not None and not np.isnan(known[allowed]).any()
    if fixed and constraints:
        raise ValueError(
            f"stationary_distribution_constraint fixes every state, which leaves nothing for {constraints[0]}."
        )

    fits: list[ReversibleFit] = []
    notices += [] if fixed else beyond_range(counts.matrix)
    if settings.allow_disconnected and not constraints and (fixed or known is None):
        sets = [np.flatnonzero(allowed)]
        if not keep_sparse:
            check_dense_size(sets[0].size)
        inside, given = submatrix(counts.matrix, sets[0]), None if known is None else known[allowed]
        matrix, closed, reports = disconnected_matrix(inside, given, settings.solver)
        matrices = [sparse.csr_array(matrix)]
        distributions = [disconnected_stationary(inside, matrix, closed) if given is None else given / given.sum()]
    else:
        if known is not None and not fixed:
            constraints += [Population(labels[k], equals=float(known[k])) for k in np.flatnonzero(known > 0)]
        linked = (counts if earlier is None else earlier.parts.counts).matrix
        sets, tied = connected_sets(linked, allowed, fixed, pinned_states(constraints, labels), settings.threshold)
        if settings.allow_disconnected and sets[0].size < allowed.sum():
            raise ValueError("allow_disconnected=True does not go with constraints on counts that are not connected.")
        sets = sets[:1] if settings.largest_only else sets
        if not keep_sparse:
            check_dense_size(sets[0].size)
        starts = [None] * len(sets) if earlier is None else earlier.parts.distributions
        owned = distribute(constraints, sets, labels, counts.model.n_states_full)
        fits = [
            _fit_set(counts, states, known, own, tied, start, settings.solver)
            for states, own, start in zip(sets, owned, starts, strict=True)
        ]
        matrices = [matrix_for_model(fit.probabilities, keep_sparse) for fit in fits]
        distributions = [fit.stationary for fit in fits]
        reports = [_relabelled(fit, labels[states]) for fit, states in zip(fits, sets, strict=True)]
        for fit, states, own in zip(fits, sets, owned, strict=True):
            notices += displacement_warnings(fit.shift, np.log(np.maximum(fit.stationary, 1e-300)), labels[states], own)

    dropped = np.ones(labels.size, dtype=bool)
    dropped[np.concatenate(sets)] = False
    report = replace(combine(reports), dropped_states=tuple(np.sort(labels[dropped]).tolist()))
    parts = MarkovParts(counts, sets, matrices, distributions, keep_sparse, settings.tolerance)
    return MarkovResult(parts, Verdict(TITLE, report, settings.solver, notices + undetermined(report)), fits)


def _fit_set(
    counts: Counts,
    states: Ints,
    known: Floats | None,
    constraints: list[Constraint],
    tied: bool,
    start: Floats | None,
    settings: Settings,
) -> ReversibleFit:
    term = TransitionTerm.from_matrix(submatrix(counts.matrix, states))
    guess = np.log(start) if start is not None and start.all() else None
    if known is not None and not np.isnan(known[states]).any() and len(constraints) in (0, states.size):
        return fit_fixed(term, known[states], settings)
    if not constraints:
        return fit_free(term, settings, guess)
    ratios = to_ratios(constraints, np.asarray(counts.model.state_symbols)[states], counts.model.n_states_full)
    return fit_constrained(term, ratios, settings, strongly_connected=not tied, guess=guess)


def _relabelled(fit: ReversibleFit, labels: Ints) -> SolverReport:
    return replace(fit.report, undetermined_states=tuple(labels[list(fit.report.undetermined_states)].tolist()))


def _known_populations(counts: Counts, given: Floats | None) -> Floats | None:
    """The given stationary distribution on the count model's states."""
    if given is None:
        return None
    name, model = "stationary_distribution_constraint", counts.model
    return clean_distribution(given, model.n_states_full, name, unknown_allowed=True)[model.state_symbols]


def _allowed_states(counts: Matrix, known: Floats | None, labels: Ints) -> tuple[Mask, list[Warning]]:
    """Those that are not known to be empty, and a warning if others have counts."""
    allowed = np.ones(labels.size, dtype=bool) if known is None else known != 0
    if allowed.all():
        return allowed, []
    counted = np.asarray(counts.sum(axis=0) + counts.sum(axis=1)).ravel() > 0
    if not (counted & allowed).any():
        raise ValueError("stationary_distribution_constraint is zero on every state that has counts.")
    message = (
        f"States {listing(labels[counted & ~allowed])} have counts but zero probability in "
        "stationary_distribution_constraint. They are left out, and the rest is fitted."
    )
    return allowed, [DroppedStatesWarning(message)] if (counted & ~allowed).any() else []
