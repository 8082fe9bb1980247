"""A distribution, or the mean of an observable, as time goes on.

A product of a distribution with ``P`` adds only positive numbers, so it is accurate in every entry. A sum over
eigenvectors is not: from a state of population ``pi``, its terms are ``1 / sqrt(pi)`` times larger than the result.
"""

import math

import numpy as np

from ..numerics.arrays import TINY, Floats, Ints, largest
from ..numerics.sparsity import Matrix
from .modes import modes
from .network import Network
from .powers import can_square, square_cost, squares_of, step_cost

# A sum over eigenvectors keeps ten digits if its terms are at most so many times larger than the result.
_MOST_CANCELLATION = 1e5
# So many steps are taken before that is tested again.
_STEPS_PER_TEST = 64
# The matrix is squared until the steps that are left cost this fraction of another square, which later calls reuse.
_STEPPING = 0.5


def propagated(matrix: Matrix, distribution: Floats, steps: int) -> Floats:
    """By one product for each step, or by powers of the matrix where the steps are many."""
    n_squarings = _squarings_that_pay(matrix, steps)
    if n_squarings:
        # The lowest bits of the steps are taken one by one, and the highest power takes the rest.
        for bit, square in enumerate(squares_of(matrix, n_squarings)):
            if bit < n_squarings and steps & 2**bit:
                distribution = distribution @ square
        matrix = square
        steps >>= n_squarings
    transposed = matrix.T
    for _ in range(steps):
        distribution = transposed @ distribution
    return distribution


def _squarings_that_pay(matrix: Matrix, steps: int) -> int:
    """Each halves the steps that are left. A sparse matrix turns dense by them, which must pay as a whole."""
    size = matrix.shape[0]
    steps_worth_taking = _STEPPING * square_cost(size) / step_cost(size**2)
    n_squarings = max(math.ceil(math.log2(steps / steps_worth_taking)), 0)
    if isinstance(matrix, np.ndarray):
        return n_squarings
    stepping = steps * step_cost(matrix.nnz)
    squaring = (n_squarings + 1) * square_cost(size)
    return n_squarings if can_square(matrix) and squaring < stepping else 0


def matrix_power(matrix: Floats, steps: int) -> Floats:
    """For at least one step."""
    power = None
    for bit, square in enumerate(squares_of(matrix, steps.bit_length() - 1)):
        if steps & 2**bit:
            power = square.copy() if power is None else power @ square
    assert power is not None
    return power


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
    takes over only once the distribution has left the rarest states. If it lingers, powers of the matrix do.
    """
    size = network.graph.size
    last = int(times.max())
    most_steps = last + 1
    if last >= size and can_square(matrix):
        most_steps = min(int(last.bit_length() * square_cost(size) / step_cost(matrix.size)), most_steps)
    transposed = matrix.T
    early: list[float] = []
    distribution = start
    while len(early) < most_steps and (last < size or not can_use_modes(network, distribution)):
        for _ in range(min(_STEPS_PER_TEST, most_steps - len(early))):
            early.append(float(distribution @ observable))
            distribution = transposed @ distribution

    means = np.empty(times.size)
    is_early = times < len(early)
    means[is_early] = np.array(early)[times[is_early]]
    later = times[~is_early] - len(early)
    if later.size and can_use_modes(network, distribution):
        found = modes(network, n_modes)
        amplitudes = (distribution @ found.right) * (found.left @ observable)
        means[~is_early] = found.values ** later[:, None] @ amplitudes
    elif later.size:
        means[~is_early] = _by_squares(matrix, distribution, observable, later)
    return means


def _by_squares(matrix: Matrix, start: Floats, observable: Floats, times: Ints) -> Floats:
    """A time's high bits move the distribution on, and its low bits the observable. So n times take sqrt(n) of each."""
    n_low_bits = times.size.bit_length() // 2
    low_bits = times % 2**n_low_bits
    low_parts, low_of_time = np.unique(low_bits, return_inverse=True)
    high_parts, high_of_time = np.unique(times - low_bits, return_inverse=True)
    observables = np.tile(observable.astype(np.float64), (low_parts.size, 1))
    distributions = np.tile(start.astype(np.float64), (high_parts.size, 1))
    highest_bit = max(int(times.max()).bit_length() - 1, 0)
    for bit, square in enumerate(squares_of(matrix, highest_bit)):
        has_bit = (low_parts & 2**bit) > 0
        observables[has_bit] = observables[has_bit] @ square.T
        has_bit = (high_parts & 2**bit) > 0
        distributions[has_bit] = distributions[has_bit] @ square
    means: Floats = (distributions @ observables.T)[high_of_time, low_of_time]
    return means
