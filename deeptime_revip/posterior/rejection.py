"""Independent samples of the posterior of a few states, without Markov chains and the time that it takes to tune them.

``problem.py`` has the density of ``u``: a product of one log-concave factor for each edge. On a tree, the differences
of ``u`` along the edges are independent, and each is the logit of a beta variable. So take the stiffest spanning tree,
and bound the factor of every other edge by its tangent at the mode. That is again such a tree, and lies above the
density everywhere. Rejection sampling from it is exact.
"""

import numpy as np

from ..msm.few_states import FreeOptimum, free_optimum
from ..numerics.arrays import Floats, Ints

# Where fewer proposals than this would be accepted, the chains are quicker.
_LEAST_ACCEPTANCE = 0.005
# Gamma variables of a smaller shape can underflow, and the chains' draws allow for that.
_LEAST_SHAPE = 0.2
# Samples are made in batches, which double from the first size up to about so many numbers.
_FIRST_BATCH = 4
_BATCH_ENTRIES = 2**16


class RejectionSampler:
    """``parent`` gives each state's next one on the tree's path to state 0, and ``order`` has parents first."""

    def __init__(self, counts: Floats, mode: FreeOptimum, order: Ints, parent: Ints, rng: np.random.Generator) -> None:
        size = len(counts)
        self._rng = rng
        self._both = counts + counts.T
        self._mode = np.log(mode.weights)
        self._ready: list[tuple[Floats, Floats]] = []
        self._batch = _FIRST_BATCH
        fractions = mode.weights[:, None] / (mode.weights[:, None] + mode.weights)

        # At the mode the forces balance, so the tangents leave each tree edge the counts that it expects there.
        children = order[1:]
        parents = parent[children]
        expected = self._both * fractions
        self._shapes = np.array([expected[children, parents], expected[parents, children]])
        self._at_mode = self._mode[children] - self._mode[parents]
        #: (tree edges, states): 1 where the edge lies on the state's path.
        self._paths = np.zeros((size - 1, size))
        for edge, (child, above) in enumerate(zip(children.tolist(), parents.tolist(), strict=True)):
            self._paths[:, child] = self._paths[:, above]
            self._paths[edge, child] = 1.0

        others = self._both.copy()
        others[children, parents] = others[parents, children] = 0.0
        tails, heads = np.nonzero(others)
        self._tails = tails[tails < heads]
        self._heads = heads[tails < heads]
        self._other_counts = others[self._tails, self._heads]
        self._other_fractions = fractions[self._tails, self._heads]

        # For Gaussians, the acceptance is the ratio of the two volumes.
        tree_curvatures = self._shapes.prod(axis=0) / self._shapes.sum(axis=0)
        self.acceptance = float(np.prod(np.sqrt(tree_curvatures) / mode.factor.diagonal()))

    @classmethod
    def if_suitable(cls, counts: Floats, rng: np.random.Generator) -> "RejectionSampler | None":
        mode = free_optimum(counts)
        if mode is None or counts[counts > 0].min() < _LEAST_SHAPE:
            return None
        curvatures = mode.fluxes / (1.0 / mode.weights[:, None] + 1.0 / mode.weights)
        sampler = cls(counts, mode, *_stiffest_tree(curvatures), rng)
        return sampler if sampler.acceptance >= _LEAST_ACCEPTANCE and sampler._shapes.min() >= _LEAST_SHAPE else None

    def sample(self) -> tuple[Floats, Floats]:
        """A transition matrix and its stationary distribution."""
        while not self._ready:
            n_proposals = int(self._batch / self.acceptance) + 1
            self._ready = self._matrices(self._accepted(n_proposals))
            if 2 * n_proposals * self._both.size <= _BATCH_ENTRIES:
                self._batch *= 2
        return self._ready.pop()

    def _accepted(self, n_proposals: int) -> Floats:
        """Draws of ``u``, as (draws, states)."""
        gammas = self._rng.standard_gamma(self._shapes, (n_proposals, *self._shapes.shape))
        from_mode = (np.log(gammas[:, 0] / gammas[:, 1]) - self._at_mode) @ self._paths

        # How far the logarithm of each other edge's factor lies below its tangent.
        stretches = from_mode[:, self._tails] - from_mode[:, self._heads]
        shortfalls = np.log1p(self._other_fractions * np.expm1(stretches)) - self._other_fractions * stretches
        is_accepted = self._rng.standard_exponential(n_proposals) >= shortfalls @ self._other_counts
        u: Floats = self._mode + from_mode[is_accepted]
        return u

    def _matrices(self, u: Floats) -> list[tuple[Floats, Floats]]:
        """One gamma variable for each pair. Adding the transpose doubles the diagonal, as the divisor does."""
        shapes = np.triu(self._both)
        shapes.flat[:: len(shapes) + 1] *= 0.5
        gammas = self._rng.standard_gamma(shapes, (len(u), *shapes.shape))
        weights = np.exp(u)
        fluxes = (gammas + gammas.transpose(0, 2, 1)) / (weights[:, :, None] + weights[:, None])
        row_sums = fluxes.sum(axis=2)
        return list(zip(fluxes / row_sums[:, :, None], row_sums / row_sums.sum(axis=1, keepdims=True), strict=True))


def _stiffest_tree(curvatures: Floats) -> tuple[Ints, Ints]:
    """Prim's algorithm from state 0: the states in the order in which they join, and the parent of each."""
    size = len(curvatures)
    order = [0]
    parent = np.zeros(size, dtype=np.intp)
    is_outside = np.ones(size, dtype=bool)
    best_link = np.zeros(size)
    for _ in range(size - 1):
        newest = order[-1]
        is_outside[newest] = False
        parent[is_outside & (curvatures[newest] > best_link)] = newest
        best_link = np.maximum(best_link, curvatures[newest]) * is_outside
        order.append(int(best_link.argmax()))
    return np.array(order), parent
