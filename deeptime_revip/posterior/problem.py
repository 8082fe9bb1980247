"""The reversible posterior of Trendelkamp-Schroer, Wu, Paul and Noé (2015), sampled through its marginal.

Given one number ``u`` for each state, the symmetric fluxes are independent gamma variables. The density of ``u`` is
``exp(-G(u))``, where ``G`` is the transition term. So the chains move ``u``, and each sample draws its fluxes exactly.
"""

import numpy as np

from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import Floats, Ints, logsumexp_by, sum_by

_TINY = 1e-250  # sums of exponentials below this are taken again in logarithms


def log_gamma(shapes: Floats, rng: np.random.Generator) -> Floats:
    """Logarithms of gamma variables. Drawn directly, those of a shape far below 1 would underflow."""
    return np.log(rng.standard_gamma(shapes + 1.0)) - rng.standard_exponential(shapes.shape) / shapes


def log_totals(index: Ints, logs: Floats, size: int) -> Floats:
    totals = sum_by(index, np.exp(logs), size)
    return np.log(totals) if totals.min() > _TINY else logsumexp_by(index, logs, size)


def log_shares(both: Floats, rise: Floats, rng: np.random.Generator) -> Floats:
    """For edges along which ``u`` rises so much: the logarithm of a new flux times ``exp(u)``, at tails and heads."""
    logs = log_gamma(both, rng) - np.log1p(np.exp(-np.abs(rise)))
    return np.concatenate((logs - np.maximum(rise, 0.0), logs + np.minimum(rise, 0.0)))


def draw_matrix(term: TransitionTerm, u: Floats, rng: np.random.Generator) -> tuple[Probabilities, Floats]:
    """A transition matrix given ``u``, and its stationary vector."""
    graph, staying = term.graph, np.flatnonzero(term.self_counts)
    rows = np.concatenate((graph.tail, graph.head, staying))
    logs = np.append(log_shares(term.both, graph.differences(u), rng), log_gamma(term.self_counts[staying], rng))
    totals = log_totals(rows, logs, graph.size)
    along, against, own = np.split(np.exp(logs - totals[rows]), [graph.n_edges, 2 * graph.n_edges])
    weights = np.exp(totals - u - (totals - u).max())
    # deeptime's eigenvalues divide by the populations.
    stationary = np.maximum(weights / weights.sum(), 1e-300)
    return Probabilities(term, along, against, sum_by(staying, own, graph.size)), stationary
