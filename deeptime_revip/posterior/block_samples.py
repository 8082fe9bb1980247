"""Samples that are refits under random weights on blocks of trajectory, in the place of a posterior's.

A weight is shared by all the windows that count one slow crossing, so a longer lag does not narrow the intervals.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

from .._messages import warn
from ..constraints.continuation import Branch
from ..constraints.definitions import Constraint, n_measured, remeasured
from ..constraints.translation import to_ratios
from ..counting.cells import CellCounts
from ..counting.transitions import Counting
from ..exceptions import SamplingWarning
from ..inputs.checks import clean_counts
from ..inputs.trajectories import Trajectories
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..msm.fit import tally_of
from ..msm.problem import ReversibleFit, fit_constrained, fit_fixed, fit_free
from ..numerics.arrays import TINY, Floats, Ints, distribution_of
from ..numerics.graph import Graph
from ..numerics.sparsity import Sparse, row_indices, to_sparse
from ..resampling.balance import StoredCounts
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import Strata, transition_fractions
from ..resampling.linearisation import Linearisation
from ..resampling.protocol import Timeseries
from ..resampling.scheme import Scheme
from ..solver.loop import Settings, Solution
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport, independent_report

# The last Newton step is shorter than this, and leaves an error of about its square: far below any sampling error.
_REFIT = Settings(maxiter=200, maxerr=1e-3, options=SolverOptions())
# Constraints hold only as closely as a fit has converged.
_CONSTRAINED = replace(_REFIT, maxerr=1e-8)
# A small fit costs mostly its calls, so resamples are fitted together up to so many edges in all.
_EDGES_AT_ONCE = 10_000


class BlockSamples:
    """``prior`` is the fit to all the trajectories. Its samples keep its distribution if that ``is_fixed``."""

    def __init__(
        self,
        prior: MarkovStateModel,
        trajectories: Trajectories,
        counting: Counting,
        is_fixed: bool,
        constraints: tuple[Constraint, ...] = (),
    ) -> None:
        self.count_model = prior.count_model
        self.constraints = constraints
        self.branch: Branch | None = None  #: of the fit under those
        self.stationary = prior.stationary_distribution
        self.guess = np.log(np.maximum(self.stationary, TINY))  #: the start of every free refit
        self.is_fixed = is_fixed
        self.n_unconverged = 0

        counts = to_sparse(clean_counts(prior.count_model.count_matrix)).sorted_indices()
        cells = _on_all_labels(counts, prior.count_model.state_symbols, trajectories.n_states)
        self.scheme = Scheme(Timeseries(trajectories, counting.lagtime, cells), Strata(trajectories))
        fractions = transition_fractions(cells, trajectories, counting, self.scheme.pieces)
        self.stored = StoredCounts(counts, fractions, self.scheme.pieces)
        self.term = self.stored.term(counts.data)
        fit = self._fit(self.term, constraints)
        self.branch = fit.branch
        self.blocking = self.scheme.blocking(self._influences(fit.solution))

    def _influences(self, solution: Solution | None) -> Floats:
        if solution is None:
            return np.zeros((self.scheme.pieces.size, 0))
        sums = transition_sums(self.stored.counts, self.stored.fractions, solution.u)
        return Linearisation(solution, sums, _REFIT.options).influences().T

    def _fit(self, term: TransitionTerm, constraints: tuple[Constraint, ...]) -> ReversibleFit:
        if constraints:
            ratios = to_ratios(constraints, self.count_model.state_symbols, self.count_model.n_states_full)
            tally = tally_of(self.count_model)
            return fit_constrained(term, ratios, tally, _CONSTRAINED, strongly_connected=True, branch=self.branch)
        if self.is_fixed:
            return fit_fixed(term, self.stationary, _REFIT)
        return fit_free(term, _REFIT, self.guess)

    def _weighted_terms(self, count: int, rng: np.random.Generator) -> Iterator[TransitionTerm]:
        # deeptime's intervals are plain quantiles, so the weights themselves must allow for few blocks.
        weights = self.scheme.draw(self.blocking, rng, count, is_widened=True)
        weigh = self.stored.weighted if self.is_fixed else self.stored.balanced
        return (self.stored.term(weigh(column)) for column in weights.T)

    def samples(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Probabilities, Floats]]:
        """Reversible transition matrices with their stationary distributions."""
        terms = self._weighted_terms(count, rng)
        n_edges = self.term.graph.n_edges
        at_once = 1 if self.is_fixed or self.constraints or not n_edges else max(_EDGES_AT_ONCE // n_edges, 1)
        while batch := list(islice(terms, at_once)):
            yield from self._fit_together(batch, rng) if len(batch) > 1 else self._fit_each(batch, rng)

    def _fit_each(self, terms: list[TransitionTerm], rng: np.random.Generator) -> list[tuple[Probabilities, Floats]]:
        deviations = rng.standard_normal((len(terms), n_measured(self.constraints)))
        fits = [self._fit(term, remeasured(self.constraints, row)) for term, row in zip(terms, deviations, strict=True)]
        self.n_unconverged += sum(not fit.report.converged for fit in fits)
        return [(fit.probabilities, fit.stationary) for fit in fits]

    def _fit_together(
        self, terms: list[TransitionTerm], rng: np.random.Generator
    ) -> list[tuple[Probabilities, Floats]]:
        guess = np.tile(self.guess, len(terms))
        solution = fit_free(_in_a_row(terms), _REFIT, guess).solution
        if solution is None or not solution.report.converged:
            return self._fit_each(terms, rng)
        models = map(TransitionTerm.free_probabilities, terms, solution.u.reshape(len(terms), -1))
        return [(probabilities, distribution_of(log_weights)) for probabilities, log_weights in models]

    def non_reversible_samples(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Probabilities, None]]:
        graph = self.term.graph
        for term in self._weighted_terms(count, rng):
            along = term.forward / term.counts[graph.tail]
            against = term.backward / term.counts[graph.head]
            yield Probabilities(term, along, against, term.self_counts / term.counts), None

    def report(self, n_samples: int) -> SamplerReport:
        """It warns unless the samples can be trusted."""
        doubts = self.scheme.doubts() + self.blocking.doubts()
        if self.n_unconverged:
            doubts.append(f"The fits of {self.n_unconverged} of the {n_samples} samples did not converge.")
        for doubt in doubts:
            warn(SamplingWarning(doubt))
        return replace(
            independent_report(n_samples),
            converged=not doubts,
            overconfidence=1.0,
            block_length=int(self.blocking.lengths[0]),
            n_blocks=int(self.blocking.n_blocks[0]),
            n_events=self.scheme.n_events,
        )


def _on_all_labels(counts: Sparse, labels: Ints, n_labels: int) -> CellCounts:
    """The stored counts keep their order."""
    labels = np.asarray(labels)
    places = (labels[row_indices(counts)], labels[counts.indices])
    return CellCounts(sparse.csr_array((counts.data, places), shape=(n_labels, n_labels)), np.zeros((1, n_labels)))


def _in_a_row(terms: list[TransitionTerm]) -> TransitionTerm:
    """Terms on one graph as a single term, with a link from the last state of each to the first of the next.

    Such a link lies on no cycle, so it carries no force at the optimum, and leaves that of each term as it is.
    """
    graph = terms[0].graph
    offsets = graph.size * np.arange(len(terms))[:, None]
    tail = (np.append(graph.tail, graph.size - 1) + offsets).ravel()[:-1]
    head = (np.append(graph.head, graph.size) + offsets).ravel()[:-1]
    link = [terms[0].unit]
    forward = np.concatenate([part for term in terms for part in (term.forward, link)])[:-1]
    backward = np.concatenate([part for term in terms for part in (term.backward, link)])[:-1]
    self_counts = np.concatenate([term.self_counts for term in terms])
    return TransitionTerm(Graph(self_counts.size, tail, head), forward, backward, self_counts)
