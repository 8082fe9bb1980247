"""The reversible MSM: from counts to a transition matrix on each connected set, or to one matrix for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from deeptime.markov import TransitionCountModel
from scipy import sparse

from .._messages import listing
from ..constraints.assignment import distribute, pinned_states
from ..constraints.definitions import Constraint, Population, n_measured
from ..constraints.displacement import displacement_warnings
from ..constraints.measurements import Shifted, Tally, with_measurements
from ..constraints.ratios import Ratios
from ..constraints.translation import to_ratios
from ..counting.connected_sets import connected_sets
from ..counting.count_matrices import Counts
from ..counting.left_out import selection_warnings
from ..counting.transitions import Counting
from ..estimation.outcome import FitOutcome, combine_reports, range_warnings, undetermined_warnings
from ..exceptions import DroppedStatesWarning
from ..inputs.checks import check_dense_size, clean_distribution
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import TINY, Floats, Ints, Mask
from ..numerics.sparsity import Matrix, submatrix, to_sparse
from ..solver.loop import Settings
from .few_states import DenseFit, fit_few_states
from .model import MarkovParts, matrix_for_model
from .problem import ReversibleFit, fit_constrained, fit_fixed, fit_free
from .transition_matrix import TITLE, disconnected_stationary, fit_disconnected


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

    @property
    def is_fixed(self) -> bool:
        """Whether the whole distribution is given."""
        return self.known is not None and not np.isnan(self.known).any()

    @property
    def is_constrained(self) -> bool:
        """Whether more is asked than deeptime can do, which is a free distribution or a wholly given one."""
        return bool(self.constraints) or (self.known is not None and bool(np.isnan(self.known).any()))


@dataclass(frozen=True)
class MarkovResult:
    parts: MarkovParts
    outcome: FitOutcome
    fits: list[ReversibleFit]  #: of each set, if they were to be kept; none if disconnected counts were fitted as one


@dataclass(frozen=True)
class _Known:
    """What is given of the stationary distribution, on the count model's states."""

    populations: Floats | None  #: NaN where unknown
    allowed: Mask  #: the states that are not known to be empty

    @property
    def fixes_all(self) -> bool:
        return self.populations is not None and not np.isnan(self.populations).any()


def fit_counts(
    counts: Counts, settings: MarkovSettings, earlier: MarkovResult | None = None, keep_fits: bool = False
) -> MarkovResult:
    """``earlier`` is a fit to other counts on the same pattern, which gives the connected sets and a start."""
    known = _known_populations(counts, settings.known)
    warnings = _empty_state_warnings(counts, known)
    if known.fixes_all and settings.constraints:
        raise ValueError(
            f"stationary_distribution_constraint fixes every state, which leaves nothing for {settings.constraints[0]}."
        )
    if not known.fixes_all:
        warnings += range_warnings(counts.matrix)

    free_or_fixed = not settings.constraints and (known.populations is None or known.fixes_all)
    if settings.allow_disconnected and free_or_fixed:
        result = _fit_as_one_matrix(counts, known, settings)
    else:
        result = _fit_each_connected_set(counts, known, settings, earlier, keep_fits)

    if earlier is None:
        is_selected = ~known.allowed  # these have their own warning
        is_selected[result.parts.sets[0]] = True
        warnings += selection_warnings(counts, counts.labels[is_selected])
    report = result.outcome.report
    if result.parts.sets[0].size < counts.labels.size:
        dropped = np.delete(counts.labels, np.concatenate(result.parts.sets))
        report = replace(report, dropped_states=tuple(np.sort(dropped).tolist()))
    warnings += [*result.outcome.warnings, *undetermined_warnings(report, partial(_largest_share, result.parts))]
    return MarkovResult(result.parts, FitOutcome(TITLE, report, settings.solver, warnings), result.fits)


def _largest_share(parts: MarkovParts, labels: Sequence[int]) -> float:
    """The most population that these states have together in any connected set."""
    is_named = np.isin(parts.counts.labels, labels)
    pairs = zip(parts.sets, parts.distributions, strict=True)
    return max(float(distribution[is_named[states]].sum()) for states, distribution in pairs)


def _fit_as_one_matrix(counts: Counts, known: _Known, settings: MarkovSettings) -> MarkovResult:
    states = np.flatnonzero(known.allowed)
    keep_sparse = _keeps_sparse(counts, settings, states.size)
    inside = submatrix(counts.matrix, states)
    if known.populations is None:
        fit = fit_disconnected(inside, None, settings.solver)
        distribution = disconnected_stationary(inside, fit)
    else:
        given = known.populations[states]
        fit = fit_disconnected(inside, given, settings.solver)
        distribution = given / given.sum()
    matrix = sparse.csr_array(fit.matrix)
    parts = MarkovParts(counts, [states], [matrix], [distribution], keep_sparse, settings.tolerance)
    return MarkovResult(parts, FitOutcome(TITLE, fit.report, settings.solver), fits=[])


def _fit_each_connected_set(
    counts: Counts, known: _Known, settings: MarkovSettings, earlier: MarkovResult | None, keep_fits: bool
) -> MarkovResult:
    labels = counts.labels
    constraints = [*settings.constraints, *_as_constraints(known, labels)]
    links = counts.matrix if earlier is None else earlier.parts.counts.matrix
    pinned = pinned_states(constraints, labels)
    sets, tied = connected_sets(links, known.allowed, known.fixes_all, pinned, settings.threshold)
    if settings.allow_disconnected and sets[0].size < known.allowed.sum():
        raise ValueError("allow_disconnected=True does not go with constraints on counts that are not connected.")
    if settings.largest_only:
        sets = sets[:1]
    keep_sparse = _keeps_sparse(counts, settings, sets[0].size)

    fits = []
    matrices = []
    distributions = []
    reports = []
    warnings = []
    constraints_by_set = distribute(constraints, sets, labels, counts.model.n_states_full)
    for index, (states, own_constraints) in enumerate(zip(sets, constraints_by_set, strict=True)):
        problem = _on_set(counts, states, known, own_constraints)
        shortcut = None if keep_fits or n_measured(own_constraints) else _shortcut(problem, settings.solver)
        if shortcut is not None:
            matrices.append(to_sparse(shortcut.matrix) if keep_sparse else shortcut.matrix)
            distributions.append(shortcut.stationary)
            report = shortcut.solution.report("laplacian-direct" if problem.given is None else "direct")
            reports.append(report if problem.ratios is None else replace(report, log_likelihood_cost=0.0))
            continue

        earlier_fit = earlier.fits[index] if earlier is not None and earlier.fits else None
        fit = _fit_set(problem, tied, earlier_fit, settings.solver)
        fits.append(fit)
        matrices.append(matrix_for_model(fit.probabilities, keep_sparse))
        distributions.append(fit.stationary)
        undetermined = labels[states[list(fit.report.undetermined_states)]]
        report = replace(fit.report, undetermined_states=tuple(undetermined.tolist()))
        if own_constraints:
            log_pi = np.log(np.maximum(fit.stationary, TINY))
            free = None if tied else log_pi - (0.0 if fit.shift is None else fit.shift)
            shifted = Shifted(labels[states], free, log_pi)
            report, contradiction = with_measurements(report, own_constraints, shifted, fit.tau)
            warnings += contradiction + displacement_warnings(fit.shift, log_pi, labels[states], own_constraints)
        reports.append(report)

    parts = MarkovParts(counts, sets, matrices, distributions, keep_sparse, settings.tolerance)
    outcome = FitOutcome(TITLE, combine_reports(reports), settings.solver, warnings)
    return MarkovResult(parts, outcome, fits if keep_fits else [])


class _OnSet(NamedTuple):
    """The problem on one connected set. Without populations or ratios, it is free."""

    counts: Matrix
    given: Floats | None = None  #: all its populations
    ratios: Ratios | None = None
    tally: Tally | None = None  #: with the ratios


def _on_set(counts: Counts, states: Ints, known: _Known, constraints: list[Constraint]) -> _OnSet:
    inside = submatrix(counts.matrix, states)
    if known.populations is not None and not np.isnan(known.populations[states]).any():
        only_those_populations = len(constraints) in (0, states.size)
        if only_those_populations:
            return _OnSet(inside, given=known.populations[states])
    if not constraints:
        return _OnSet(inside)
    ratios = to_ratios(constraints, counts.labels[states], counts.model.n_states_full)
    return _OnSet(inside, ratios=ratios, tally=tally_of(counts.model, states))


def tally_of(counts: TransitionCountModel, states: Ints | slice = slice(None)) -> Tally:
    frames = None if counts.state_histogram is None else np.asarray(counts.state_histogram)[states]
    return Tally(Counting(int(counts.lagtime), counts.counting_mode), frames)


def _shortcut(problem: _OnSet, settings: Settings) -> DenseFit | None:
    """Under constraints, the free fit is the answer if it meets them."""
    fit = fit_few_states(problem.counts, problem.given, settings)
    if fit is None or problem.ratios is None or problem.ratios.hold(np.log(fit.stationary)):
        return fit
    return None


def _fit_set(problem: _OnSet, tied: bool, earlier: ReversibleFit | None, settings: Settings) -> ReversibleFit:
    """``tied`` says that the set may be strongly connected only through states of known population."""
    term = TransitionTerm.from_matrix(problem.counts)
    if problem.given is not None:
        return fit_fixed(term, problem.given, settings)
    guess = np.log(earlier.stationary) if earlier is not None and earlier.stationary.all() else None
    if problem.ratios is None or problem.tally is None:
        return fit_free(term, settings, guess)
    branch = None if earlier is None else earlier.branch
    return fit_constrained(
        term, problem.ratios, problem.tally, settings, strongly_connected=not tied, guess=guess, branch=branch
    )


def _keeps_sparse(counts: Counts, settings: MarkovSettings, n_states: int) -> bool:
    """Whether the model is to be sparse. If not, it must not be too large."""
    if settings.sparse and sparse.issparse(counts.model.count_matrix):
        return True
    check_dense_size(n_states)
    return False


def _known_populations(counts: Counts, given: Floats | None) -> _Known:
    if given is None:
        return _Known(None, np.ones(counts.labels.size, dtype=bool))
    name = "stationary_distribution_constraint"
    populations = clean_distribution(given, counts.model.n_states_full, name, unknown_allowed=True)[counts.labels]
    return _Known(populations, populations != 0)


def _as_constraints(known: _Known, labels: Ints) -> list[Population]:
    """Those of a distribution that is only partly given."""
    populations = known.populations
    if populations is None or known.fixes_all:
        return []
    return [Population(labels[state], equals=float(populations[state])) for state in np.flatnonzero(populations > 0)]


def _empty_state_warnings(counts: Counts, known: _Known) -> list[Warning]:
    """One if states that are known to be empty have counts."""
    if known.allowed.all():
        return []
    has_counts = np.asarray(counts.matrix.sum(axis=0) + counts.matrix.sum(axis=1)).ravel() > 0
    if not (has_counts & known.allowed).any():
        raise ValueError("stationary_distribution_constraint is zero on every state that has counts.")
    left_out = counts.labels[has_counts & ~known.allowed]
    if not left_out.size:
        return []
    message = (
        f"States {listing(left_out)} have counts but zero probability in stationary_distribution_constraint. "
        "They are left out, and the rest is fitted."
    )
    return [DroppedStatesWarning(message)]
