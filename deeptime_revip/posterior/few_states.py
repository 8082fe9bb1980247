"""Samples of the posterior of a few states, without the set-up and the tuning that ``chains.py`` needs.

``problem.py`` has the density of ``u``. Eliminating the states from its Laplacian gives directions along which it is
nearly a product. Along each, a *proposal* takes the logit of a beta variable, with the density's own curvature and
skew. That is exact for two states, and close for most counts. Metropolis' test corrects what is left, in a chain whose
proposals do not depend on where it stands (Tierney, 1994).
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..msm.few_states import free_optimum
from ..numerics.arrays import Floats

# So many proposals judge how well they fit, and lead to the first sample. Each later one takes the second number.
_FIRST_PROPOSALS = 48
_PROPOSALS = 8
# If the logarithm of the density over the proposal's scatters by more than this, the chain would stick.
_LARGEST_SCATTER = 0.6
# Gamma variables of a smaller shape can underflow, and the draws of chains.py allow for that.
_LEAST_CURVATURE = 0.1
# Samples are made in batches, which double up to about so many numbers.
_BATCH_ENTRIES = 2**16


class DenseSampler:
    """``weights`` are ``exp(u)`` at the mode."""

    def __init__(self, counts: Floats, weights: Floats, rng: np.random.Generator) -> None:
        size = len(counts)
        self._rng = rng
        self._weights = weights
        both = counts + counts.T
        self._flux_shapes = np.triu(both, 1) + np.diag(counts.diagonal())
        both.flat[:: size + 1] = 0.0
        self._tails, self._heads = np.nonzero(np.triu(both))
        self._edge_counts = both[self._tails, self._heads]
        self._edge_sums = weights[self._tails] + weights[self._heads]
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = both * fractions
        self._leaving = expected.sum(axis=1)  # as at any mode

        links = expected * fractions.T
        self._directions, self._curvatures = _eliminated(links)
        # An edge's third derivative is its link times 1 - 2 q, and so is that of a logit with the mean q.
        skews = links * (fractions.T - fractions)
        along = self._directions
        third_derivatives = (along**2 * (along * skews.sum(axis=1) - 3.0 * along @ skews.T)).sum(axis=1)
        means = 0.5 - 0.5 * third_derivatives / self._curvatures
        self._means = np.array([means, 1.0 - means])
        self._shapes = self._curvatures / self._means[::-1]

        self._ready: list[tuple[Floats, Floats]] = []
        self._batch = 1
        # Where the chain stands: the shift of u from the mode, and the log of the density over the proposal's there.
        self._shift = np.zeros(size)
        self._log_ratio = -np.inf

    @classmethod
    def if_suitable(cls, counts: Floats, rng: np.random.Generator) -> "DenseSampler | None":
        mode = free_optimum(counts)
        if mode is None:
            return None
        sampler = cls(counts, mode.weights, rng)
        if not (sampler._curvatures.min() >= _LEAST_CURVATURE and sampler._means.min() > 0):
            return None
        shifts, log_ratios = sampler._proposals(_FIRST_PROPOSALS)
        if not log_ratios.std() <= _LARGEST_SCATTER:
            return None
        sampler._ready = sampler._matrices(sampler._walk(shifts, log_ratios, _FIRST_PROPOSALS))
        return sampler

    def sample(self) -> tuple[Floats, Floats]:
        """A transition matrix and its stationary distribution."""
        if not self._ready:
            if 2 * self._batch * _PROPOSALS * self._flux_shapes.size <= _BATCH_ENTRIES:
                self._batch *= 2
            self._ready = self._matrices(self._walk(*self._proposals(self._batch * _PROPOSALS), _PROPOSALS))
        return self._ready.pop()

    def _proposals(self, count: int) -> tuple[Floats, Floats]:
        """Shifts of ``u``, as (proposals, states), and for each the logarithm of the density over the proposal's."""
        gammas = self._rng.standard_gamma(self._shapes, (count, *self._shapes.shape))
        # Each side's share of the beta variable, relative to its mean.
        log_shares = np.log(gammas / (gammas.sum(axis=1, keepdims=True) * self._means))
        shifts = (log_shares[:, 0] - log_shares[:, 1]) @ self._directions
        log_proposal = log_shares.reshape(count, -1) @ self._shapes.ravel()

        weights = (self._weights * np.exp(shifts)).T.copy()
        edge_sums = weights[self._tails]
        edge_sums += weights[self._heads]
        edge_sums /= self._edge_sums[:, None]
        log_density = shifts @ self._leaving - self._edge_counts @ np.log(edge_sums, out=edge_sums)
        return shifts, log_density - log_proposal

    def _walk(self, shifts: Floats, log_ratios: Floats, spacing: int) -> Floats:
        """Where the chain stands after each ``spacing`` proposals."""
        allowances = self._rng.standard_exponential(log_ratios.size)
        visited = []
        for index, (log_ratio, allowance) in enumerate(zip(log_ratios.tolist(), allowances.tolist(), strict=True)):
            if log_ratio + allowance > self._log_ratio:
                self._shift = shifts[index]
                self._log_ratio = log_ratio
            if (index + 1) % spacing == 0:
                visited.append(self._shift)
        return np.array(visited)

    def _matrices(self, shifts: Floats) -> list[tuple[Floats, Floats]]:
        """One gamma variable for each pair. Adding the transpose doubles the diagonal, as the divisor does."""
        gammas = self._rng.standard_gamma(self._flux_shapes, (len(shifts), *self._flux_shapes.shape))
        weights = self._weights * np.exp(shifts)
        fluxes = (gammas + gammas.transpose(0, 2, 1)) / (weights[:, :, None] + weights[:, None])
        row_sums = fluxes.sum(axis=2)
        return list(zip(fluxes / row_sums[:, :, None], row_sums / row_sums.sum(axis=1, keepdims=True), strict=True))


def _eliminated(links: Floats) -> tuple[Floats, Floats]:
    """Directions, as (states - 1, states), in which the Laplacian of these links is diagonal, and that diagonal.

    Each moves one state by 1, lets the lighter ones follow, and holds the heavier ones.
    """
    degree = links.sum(axis=1)
    order = degree.argsort()[:-1]
    factor, _ = dpotrf((np.diag(degree) - links)[order][:, order])
    inverse, _ = dtrtri(factor)
    roots = factor.diagonal()
    directions = np.zeros((order.size, degree.size))
    directions[:, order] = (inverse * roots).T
    return directions, roots**2
