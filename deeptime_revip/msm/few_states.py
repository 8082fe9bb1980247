"""A shortcut for well-behaved counts of a few states, where the solver's set-up would cost far more than the fit.

People call ``transition_matrix`` on such counts in loops. This is plain Newton's method on small dense arrays, with
the symbols of ``likelihood/transitions.py``. It answers only once it has reached rounding. It returns None for all
else, bad input included, and the solver then fits those counts or names their fault.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv

from ..numerics.arrays import Floats

#: Beyond so many states, the solver's sparse arithmetic makes up for its set-up.
MOST_STATES = 40
#: Newton's method that needs more steps than this is not in its quadratic regime.
MOST_STEPS = 12
# Newton's method squares the error, so a step of this length leaves only rounding.
_LAST_STEP = 1e-7
# In kT, or relative for a multiplier. The quadratic model does not hold over a longer step.
_LONGEST_STEP = 1.5
_LONGEST_RELATIVE_STEP = 0.8
# A pivot that is this far below the counts marks a weak link, or none. Rounding would then cost digits.
_WEAKEST_PIVOT = 1e-4
# Counts within this range neither overflow nor underflow here.
_SMALLEST_TOTAL = 1e-100
_LARGEST_TOTAL = 1e100


class FreeOptimum(NamedTuple):
    weights: Floats  #: ``exp(u)``
    fluxes: Floats  #: symmetric, in proportion to ``pi_i p_ij``
    factor: Floats  #: its upper triangle is the Cholesky factor of the Laplacian without the first state


def plain_counts(counts: object) -> Floats | None:
    """As a dense array of floats, if they are a small square of numbers that are not negative."""
    shape: tuple[int, ...] = getattr(counts, "shape", ())
    if len(shape) != 2 or not 1 < shape[0] <= MOST_STATES:
        return None
    size = shape[0]
    if sparse.issparse(counts):
        counts = counts.toarray()  # type: ignore[attr-defined]
    if type(counts) is not np.ndarray or counts.shape != (size, size) or counts.dtype.kind not in "iuf":
        return None
    matrix = counts.astype(np.float64)
    return matrix if matrix.min() >= 0 and _SMALLEST_TOTAL < matrix.sum() < _LARGEST_TOTAL else None


def free_optimum(counts: Floats) -> FreeOptimum | None:
    """Counts that are not strongly connected have a weak pivot, or never stop stepping."""
    size = len(counts)
    diagonal = slice(None, None, size + 1)
    leaving = counts.copy()
    leaving.flat[diagonal] = 0.0
    both = leaving + leaving.T
    ones = np.ones(size)  # a product with it is quicker than sum()
    n_leaving = leaving.dot(ones)
    weakest_pivot = _WEAKEST_PIVOT * n_leaving.dot(ones)

    weights = np.ones(size)
    for _ in range(MOST_STEPS):
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = both * fractions
        # Its negative is the Laplacian off the diagonal.
        links = expected * fractions.T
        links.flat[diagonal] = -links.dot(ones)
        gradient = expected.dot(ones) - n_leaving
        factor, step, info = dposv(-links[1:, 1:], gradient[1:])
        length = _largest_entry(step)
        if info != 0 or not length < np.inf:
            return None
        if length > _LONGEST_STEP:
            step *= _LONGEST_STEP / length
        weights[1:] /= np.exp(step)
        if length < _LAST_STEP:
            break
    else:
        return None

    if not min(factor.diagonal().tolist()) ** 2 > weakest_pivot:
        return None
    return FreeOptimum(weights, (counts + counts.T) / (weights[:, None] + weights), factor)


def fixed_matrix(counts: Floats, stationary: object) -> Floats | None:
    """For a given distribution. With counts on the whole diagonal, no multiplier ``x`` can reach its bound."""
    size = len(counts)
    if type(stationary) is not np.ndarray or stationary.shape != (size,) or stationary.dtype != np.float64:
        return None
    if not (_SMALLEST_TOTAL < stationary.min() <= stationary.max() < _LARGEST_TOTAL and counts.diagonal().min() > 0):
        return None
    both = counts + counts.T
    if not _is_connected(both):
        return None

    ones = np.ones(size)
    multipliers = 0.5 * both.dot(ones)
    for _ in range(MOST_STEPS):
        weights = multipliers / stationary
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = both * fractions
        hessian = expected * fractions.T
        hessian.flat[:: size + 1] += (expected * fractions).dot(ones)
        _, step, info = dposv(hessian, expected.dot(ones) - multipliers)
        length = _largest_entry(step)
        if info != 0 or not length < np.inf:
            return None
        divisor = max(length, _LAST_STEP)  # the step can be exactly zero
        damping = min(1.0, _LONGEST_RELATIVE_STEP / divisor)
        multipliers += multipliers * step * damping
        if length < _LAST_STEP:
            weights = multipliers / stationary
            fluxes = both / (weights[:, None] + weights)
            matrix: Floats = fluxes / fluxes.dot(ones)[:, None]
            return matrix
    return None


def _is_connected(both: Floats) -> bool:
    """Each squaring doubles the length of the paths that are seen. The diagonal is positive."""
    reached = np.sign(both)
    for _ in range((len(both) - 2).bit_length()):
        reached = reached.dot(reached)
    return bool(reached[0].all())


def _largest_entry(step: Floats) -> float:
    """In magnitude. For so few numbers, Python's own ``max`` is faster than two calls of NumPy."""
    entries: list[float] = step.tolist()
    return max(map(abs, entries))
