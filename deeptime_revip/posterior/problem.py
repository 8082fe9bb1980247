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
from scipy.special import expit

from ..kernels.edges import sum_shares
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import Floats, Ints, distribution_of, largest, logsumexp_by, sum_by

# While ``u`` spreads less than this, and sums of fluxes are above that, neither needs logarithms.
_WIDEST_SPREAD = 200.0
_SMALLEST_SUM = 1e-30
# deeptime's eigenvalues divide by the populations.
_SMALLEST_POPULATION = 1e-300


def log_gamma(shapes: Floats, rng: np.random.Generator) -> Floats:
    """Logarithms of gamma variables.

    Drawn directly, those of a shape far below 1 would underflow. ``Gamma(a)`` is ``Gamma(a + 1) * Uniform^(1 / a)``.
    """
    return np.log(rng.standard_gamma(shapes + 1.0)) - rng.standard_exponential(shapes.shape) / shapes


class Fluxes:
    """The fluxes on some edges, with ``c_ij + c_ji`` as their ``counts``. An edge from ``i`` to itself has ``c_ii``.

    Each end of an edge holds ``x_ij exp(u_i)``, and belongs to a group. All tails come first, and then all heads.
    """

    def __init__(self, tail: Ints, head: Ints, counts: Floats, group_of_end: Ints, n_groups: int) -> None:
        self.ends = np.array([tail, head])
        self.group_of_end = group_of_end
        self.n_groups = n_groups
        self.small = np.flatnonzero(counts < 1.0)  #: the edges that are drawn as in :func:`log_gamma`
        self.small_counts = counts[self.small]
        self.shapes = counts + (counts < 1.0)

    def draw(self, u: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each end's share of its group, and the logarithm of each group's total."""
        gammas = rng.standard_gamma(self.shapes)
        log_factors = -rng.standard_exponential(self.small.size) / self.small_counts
        if np.ptp(u) < _WIDEST_SPREAD:
            at_ends = np.exp(u - u.max()).take(self.ends)
            fluxes = gammas / (at_ends[0] + at_ends[1])
            fluxes[self.small] *= np.exp(log_factors)
            at_ends *= fluxes
            totals = sum_by(self.group_of_end, at_ends.ravel(), self.n_groups)
            if totals.min() > _SMALLEST_SUM:
                return at_ends.ravel() / totals.take(self.group_of_end), np.log(totals)

        # The same draw in logarithms. A new one would favour those that need none.
        log_gammas = np.log(gammas)
        log_gammas[self.small] += log_factors
        u_at_ends = u[self.ends]
        logs = (log_gammas - np.logaddexp(0.0, u_at_ends[::-1] - u_at_ends)).ravel()
        log_totals = logsumexp_by(self.group_of_end, logs, self.n_groups)
        return np.exp(logs - log_totals[self.group_of_end]), log_totals


class Matrices:
    """The transition matrices of a term, given ``u``."""

    def __init__(self, term: TransitionTerm) -> None:
        self.term = term
        self.staying = np.flatnonzero(term.self_counts)
        tail = np.append(term.graph.tail, self.staying)
        head = np.append(term.graph.head, self.staying)
        counts = np.append(term.both, term.self_counts[self.staying])
        self.fluxes = Fluxes(tail, head, counts, np.append(tail, head), term.graph.size)

    def draw(self, u: Floats, rng: np.random.Generator) -> tuple[Probabilities, Floats]:
        """One matrix, and its stationary distribution."""
        graph = self.term.graph
        # The factor exp(u_i) is common to a row, and so drops out of its probabilities.
        shares, log_row_sums = self.fluxes.draw(u, rng)
        from_tails, from_heads = shares.reshape(2, -1)
        stay = np.zeros(graph.size)
        stay[self.staying] = from_tails[graph.n_edges :] + from_heads[graph.n_edges :]
        probabilities = Probabilities(self.term, from_tails[: graph.n_edges], from_heads[: graph.n_edges], stay)

        log_populations = log_row_sums - u
        return probabilities, np.maximum(distribution_of(log_populations), _SMALLEST_POPULATION)


class Potential:
    """``G(u) = sum_edges s_ij log(exp(u_i) + exp(u_j)) - sum_i c_i u_i``, for ``u`` as (states, chains).

    It takes one exponential for each state, not each edge, unless ``u`` spreads too far for that.
    """

    def __init__(self, term: TransitionTerm) -> None:
        graph = term.graph
        self.graph = graph
        self.edge_counts = term.both
        self.leaving = graph.gather(term.forward, term.backward)

    def force(self, u: Floats) -> Floats:
        """Minus the gradient."""
        if largest(u) < _WIDEST_SPREAD:
            exponentials = np.exp(u)
            expected = exponentials * sum_shares(self.graph.edges, self.edge_counts, exponentials.T).T
        else:
            rises = (u[self.graph.head] - u[self.graph.tail]).T
            counts = self.edge_counts
            expected = np.array([self.graph.gather(counts * expit(-rise), counts * expit(rise)) for rise in rises]).T
        force: Floats = self.leaving[:, None] - expected
        return force

    def change(self, before: Floats, after: Floats) -> Floats:
        """``G(after) - G(before)`` of each chain."""
        if max(largest(before), largest(after)) < _WIDEST_SPREAD:
            log_ratios = np.log(self._edge_sums(np.exp(after)) / self._edge_sums(np.exp(before)))
        else:
            log_ratios = np.logaddexp(after[self.graph.tail], after[self.graph.head])
            log_ratios -= np.logaddexp(before[self.graph.tail], before[self.graph.head])
        change: Floats = self.edge_counts @ log_ratios - self.leaving @ (after - before)
        return change

    def _edge_sums(self, values: Floats) -> Floats:
        sums = values.take(self.graph.tail, axis=0, mode="clip")
        sums += values.take(self.graph.head, axis=0, mode="clip")
        return sums
