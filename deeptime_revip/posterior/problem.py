"""The reversible posterior of Trendelkamp-Schroer, Wu, Paul and Noé (2015), sampled through its marginal.

A reversible matrix is ``p_ij = x_ij / sum_k x_ik``, with symmetric fluxes ``x``. For counts ``c`` their posterior is::

    prod_(i <= j) x_ij^-1  prod_ij p_ij^c_ij

The row sums couple all fluxes. One more number ``u_i`` for each state uncouples them: given ``u``, they are
independent gamma variables::

    x_ij = Gamma(c_ij + c_ji) / (exp(u_i) + exp(u_j))        x_ii = Gamma(c_ii) / exp(u_i)

With the fluxes integrated out, the density of ``u`` is ``exp(-G(u))``, where ``G`` is the transition term of the fit.
So the Markov chains move only ``u``, and each sample draws its fluxes exactly.
"""

import numpy as np

from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import Floats, Ints, logsumexp_by, sum_by

# Sums of exponentials below this have lost digits, and are taken again in logarithms.
_SMALLEST_SUM = 1e-250
# deeptime's eigenvalues divide by the populations.
_SMALLEST_POPULATION = 1e-300


def log_gamma(shapes: Floats, rng: np.random.Generator) -> Floats:
    """Logarithms of gamma variables.

    Drawn directly, those of a shape far below 1 would underflow. ``Gamma(a)`` is ``Gamma(a + 1) * Uniform^(1 / a)``.
    """
    return np.log(rng.standard_gamma(shapes + 1.0)) - rng.standard_exponential(shapes.shape) / shapes


def log_totals(index: Ints, logs: Floats, size: int) -> Floats:
    """For each value of the index, the logarithm of the sum of ``exp(logs)``."""
    totals = sum_by(index, np.exp(logs), size)
    if totals.min() > _SMALLEST_SUM:
        return np.log(totals)
    return logsumexp_by(index, logs, size)


def log_scaled_fluxes(counts: Floats, rise: Floats, rng: np.random.Generator) -> Floats:
    """Draw the fluxes of some edges, and give ``log(x_ij exp(u_i))`` at all tails and then at all heads.

    ``counts`` are ``c_ij + c_ji``, and ``rise`` is ``u`` at the head less ``u`` at the tail.
    """
    at_higher_end = log_gamma(counts, rng) - np.log1p(np.exp(-np.abs(rise)))
    at_tails = at_higher_end - np.maximum(rise, 0.0)
    at_heads = at_higher_end + np.minimum(rise, 0.0)
    return np.concatenate((at_tails, at_heads))


def draw_matrix(term: TransitionTerm, u: Floats, rng: np.random.Generator) -> tuple[Probabilities, Floats]:
    """A transition matrix given ``u``, and its stationary distribution."""
    graph = term.graph
    staying = np.flatnonzero(term.self_counts)
    rows = np.concatenate((graph.tail, graph.head, staying))
    between_states = log_scaled_fluxes(term.both, graph.differences(u), rng)
    logs = np.append(between_states, log_gamma(term.self_counts[staying], rng))

    # The factor exp(u_i) is common to a row, and so drops out of its probabilities.
    log_row_sums = log_totals(rows, logs, graph.size)
    entries = np.exp(logs - log_row_sums[rows])
    along, against, diagonal = np.split(entries, [graph.n_edges, 2 * graph.n_edges])
    probabilities = Probabilities(term, along, against, sum_by(staying, diagonal, graph.size))

    log_populations = log_row_sums - u
    populations = np.exp(log_populations - log_populations.max())
    return probabilities, np.maximum(populations / populations.sum(), _SMALLEST_POPULATION)
