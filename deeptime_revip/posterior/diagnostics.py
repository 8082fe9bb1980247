"""Whether Markov chains have mixed, judged by the populations on the two sides of the slowest processes."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..likelihood.transitions import TransitionTerm
from ..linalg.laplacian import LaplacianInverse
from ..numerics.arrays import Floats, Mask
from ..numerics.graph import Graph

_SLOW_PROCESSES = 3
# The signs of the eigenvectors need only be roughly right.
_SUBSPACE_ITERATIONS = 8
# They keep the Laplacian invertible: the least weight of an edge relative to the largest, and a ridge.
_WEAKEST_EDGE = 1e-10
_RIDGE = 1e-13


class Mixing(NamedTuple):
    """The worst over some quantities."""

    autocorrelation: float  #: from one draw of a chain to the next
    r_hat: float


def mixing(traces: Floats) -> Mixing:
    """From (draws, chains, quantities).

    Both figures are those of the normal scores of the ranks (Vehtari and others, 2021), since tails can be heavy.
    """
    n_draws, n_chains, _ = traces.shape
    ranks = traces.reshape(n_draws * n_chains, -1).argsort(axis=0).argsort(axis=0)
    scores = ndtri((ranks + 0.5) / (n_draws * n_chains)).reshape(traces.shape)
    autocorrelation = (scores[1:] * scores[:-1]).mean(axis=(0, 1)) / scores.var(axis=(0, 1))

    within_chains = scores.var(axis=0, ddof=1).mean(axis=0)
    between_chains = scores.mean(axis=0).var(axis=0, ddof=1)
    r_hat = np.sqrt((n_draws - 1) / n_draws + between_chains / within_chains)
    return Mixing(float(autocorrelation.max()), float(r_hat.max()))


def slow_sides(term: TransitionTerm, weights: Floats) -> list[Mask]:
    """Where each of the slowest eigenvectors is positive."""
    size = term.graph.size
    vectors = slow_vectors(term.graph, weights, term.counts, min(_SLOW_PROCESSES, size - 1), _SUBSPACE_ITERATIONS)
    sides = [side for side in vectors.T > 0 if 0 < side.sum() < size]
    return sides or [np.arange(size) == 0]


def slow_vectors(graph: Graph, weights: Floats, sizes: Floats, count: int, n_iterations: int) -> Floats:
    """Roughly the slowest right eigenvectors, as columns, by inverse iteration with the Laplacian of these weights.

    ``sizes`` are in proportion to the populations of the states.
    """
    population = sizes / sizes.sum()
    weights = np.maximum(weights, _WEAKEST_EDGE * weights.max())
    degree = graph.degrees(weights)
    is_anchor = np.arange(graph.size) == population.argmax()
    inverse = LaplacianInverse(graph).prepare(weights, degree * is_anchor + _RIDGE * degree)

    roots = np.sqrt(population)[:, None]
    vectors = np.random.default_rng(0).standard_normal((graph.size, count))
    for _ in range(n_iterations):
        # Taking off the mean removes the stationary process, and the QR step keeps the others apart.
        vectors = np.array([inverse(population * (vector - population @ vector)) for vector in vectors.T]).T
        orthonormal, _ = np.linalg.qr(roots * (vectors - population @ vectors))
        vectors = orthonormal / roots
    return vectors
