"""Samples that are refits under random weights on blocks of trajectory, in the place of a posterior's.

A block holds each slow crossing once, however many windows count it. So the scatter of the refits is right at any lag.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse
from scipy.special import ndtri, stdtrit

from .._messages import warn
from ..counting.cells import CellCounts
from ..counting.transitions import Counting
from ..exceptions import SamplingWarning
from ..inputs.checks import clean_counts
from ..inputs.trajectories import Trajectories
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..msm.problem import ReversibleFit, fit_fixed, fit_free
from ..numerics.arrays import TINY, Floats, Ints, distribution_of
from ..numerics.graph import Graph
from ..numerics.sparsity import Sparse, row_indices, to_sparse, with_values
from ..resampling.block_length import default_blocking, short_lengths
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import Strata, transition_fractions, weighted
from ..resampling.linearisation import Linearisation
from ..resampling.memory import Influences
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport, independent_report

# The last Newton step is shorter than this, and leaves an error of about its square: far below any sampling error.
_REFIT = Settings(maxiter=200, maxerr=1e-3, options=SolverOptions())
# A small fit costs mostly its calls, so resamples are fitted together up to so many edges in all.
_EDGES_AT_ONCE = 10_000
# The weights scatter enough for an interval up to this quantile, if the blocks are few.
_UPPER_QUANTILE = 0.975
# More than this would make the weights as good as unbounded. It takes fewer than four blocks, which get a warning.
_MOST_WIDENING = 2.0


class BlockSamples:
    """``prior`` is the fit to all the trajectories. Its samples keep its distribution if that ``is_fixed``."""

    def __init__(self, prior: MarkovStateModel, trajectories: Trajectories, counting: Counting, is_fixed: bool) -> None:
        self.stationary = prior.stationary_distribution
        self.guess = np.log(np.maximum(self.stationary, TINY))  #: the start of every free refit
        self.is_fixed = is_fixed
        self.counts = to_sparse(clean_counts(prior.count_model.count_matrix)).sorted_indices()
        self.term = TransitionTerm.from_matrix(self.counts)
        self.n_unconverged = 0

        strata = Strata(trajectories)
        lengths = short_lengths(strata, counting.lagtime)
        short = strata.cut(lengths)
        cells = _on_all_labels(self.counts, prior.count_model.state_symbols, trajectories.n_states)
        self.fractions = transition_fractions(cells, trajectories, counting, short)
        self.blocking = default_blocking(Influences(strata, lengths, short, self._influences()), counting.lagtime)

        # The term of the entries' numbers tells where each stored count goes. The number 0 is for none.
        numbers = TransitionTerm.from_matrix(with_values(self.counts, np.arange(1.0, self.counts.nnz + 1)))
        self.entries = [part.astype(np.intp) for part in (numbers.forward, numbers.backward, numbers.self_counts)]

    def _influences(self) -> Floats:
        solution = self._fit(self.term).solution
        if solution is None:
            return np.zeros((self.fractions.shape[1], 0))
        sums = transition_sums(self.counts, self.fractions, solution.u)
        return Linearisation(solution, sums, _REFIT.options).influences().T

    def _fit(self, term: TransitionTerm) -> ReversibleFit:
        if self.is_fixed:
            return fit_fixed(term, self.stationary, _REFIT)
        return fit_free(term, _REFIT, self.guess)

    def _weighted_terms(self, count: int, rng: np.random.Generator) -> Iterator[TransitionTerm]:
        blocks = self.blocking.blocks
        # deeptime's intervals are plain quantiles. So the weights themselves allow for few blocks, as Student's t does.
        widening = stdtrit(self.blocking.degrees_of_freedom(), _UPPER_QUANTILE) / ndtri(_UPPER_QUANTILE)
        weights = blocks.draw_bounded(rng, count, self.blocking.inflation * min(widening, _MOST_WIDENING) ** 2)
        for column in self.blocking.on_short_blocks(weights).T:
            values = np.append(0.0, weighted(self.counts.data, self.fractions, column))
            yield TransitionTerm(self.term.graph, *(values[entries] for entries in self.entries))

    def samples(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Probabilities, Floats]]:
        """Reversible transition matrices with their stationary distributions."""
        terms = self._weighted_terms(count, rng)
        n_edges = self.term.graph.n_edges
        at_once = 1 if self.is_fixed or not n_edges else max(_EDGES_AT_ONCE // n_edges, 1)
        while batch := list(islice(terms, at_once)):
            yield from self._fit_together(batch) if len(batch) > 1 else self._fit_each(batch)

    def _fit_each(self, terms: list[TransitionTerm]) -> list[tuple[Probabilities, Floats]]:
        fits = [self._fit(term) for term in terms]
        self.n_unconverged += sum(not fit.report.converged for fit in fits)
        return [(fit.probabilities, fit.stationary) for fit in fits]

    def _fit_together(self, terms: list[TransitionTerm]) -> list[tuple[Probabilities, Floats]]:
        guess = np.tile(self.guess, len(terms))
        solution = fit_free(_in_a_row(terms), _REFIT, guess).solution
        if solution is None or not solution.report.converged:
            return self._fit_each(terms)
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
        doubts = self.blocking.doubts()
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
