"""A distribution, or the mean of an observable, as time goes on.

A product of a distribution with ``P`` adds only positive numbers, so it is accurate in every entry. A sum over
eigenvectors is not: from a state of population ``pi``, its terms are ``1 / sqrt(pi)`` times larger than the result.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ..numerics.arrays import TINY, Floats, Ints, largest
from ..numerics.sparsity import Matrix, to_dense
from .modes import modes
from .network import Network

# A product of two dense matrices runs at about so many times the speed of one with a vector, for each operation.
_MATRIX_SPEED = 10
# Up to so many states, a sparse matrix may be made dense to square it.
_DENSE_AFFORDABLE = 3000
# A sum over eigenvectors keeps ten digits if its terms are at most so many times larger than the result.
_MOST_CANCELLATION = 1e5
# So many steps are taken before that is tested again.
_STEPS_PER_TEST = 64


def propagated(matrix: Matrix, distribution: Floats, steps: int) -> Floats:
    """By one product for each step, or by squaring the matrix where the steps are very many."""
    size = matrix.shape[0]
    stepping = steps * (size**2 if isinstance(matrix, np.ndarray) else matrix.nnz)
    squaring = steps.bit_length() * size**3 / _MATRIX_SPEED
    can_square = isinstance(matrix, np.ndarray) or size <= _DENSE_AFFORDABLE
    if can_square and steps > size and squaring < stepping:
        for square in _squares_for(to_dense(matrix), steps):
            distribution = distribution @ square
        return distribution
    transposed = matrix.T
    for _ in range(steps):
        distribution = transposed @ distribution
    return distribution


def matrix_power(matrix: Floats, steps: int) -> Floats:
    """For at least one step."""
    power: Floats = reduce(np.matmul, _squares_for(matrix, steps))
    return power


def _squares_for(matrix: Floats, steps: int) -> Iterator[Floats]:
    """The powers 1, 2, 4, ... whose exponents add up to ``steps``."""
    while steps:
        if steps % 2:
            yield matrix
        steps //= 2
        if steps:
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)  # or each squaring would double the rows' error


def cancellation(network: Network, distribution: Floats) -> float:
    """How much larger than a distribution the terms of its sum over eigenvectors can be."""
    roots = np.sqrt(np.maximum(network.stationary, TINY))
    return largest(distribution / roots) / max(float(np.abs(distribution).sum()), TINY)


def can_use_modes(network: Network, distribution: Floats) -> bool:
    return cancellation(network, distribution) <= _MOST_CANCELLATION


def means_over_time(
    matrix: Matrix, network: Network, start: Floats, observable: Floats, times: Ints, n_modes: int
) -> Floats:
    """``start @ P**t @ observable`` for each of the times.

    As in deeptime, times below the number of states take products, and longer ones a sum over ``n_modes``. That sum
    takes over only once the distribution has left the rarest states.
    """
    last = int(times.max())
    transposed = matrix.T
    early: list[float] = []
    distribution = start
    while len(early) <= last and (last < network.graph.size or not can_use_modes(network, distribution)):
        for _ in range(min(_STEPS_PER_TEST, last + 1 - len(early))):
            early.append(float(distribution @ observable))
            distribution = transposed @ distribution

    means = np.empty(times.size)
    is_early = times < len(early)
    means[is_early] = np.array(early)[times[is_early]]
    if not is_early.all():
        found = modes(network, n_modes)
        amplitudes = (distribution @ found.right) * (found.left @ observable)
        means[~is_early] = found.values ** (times[~is_early, None] - len(early)) @ amplitudes
    return means
