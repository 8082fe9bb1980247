"""The shortcut of ``solver/dense.py`` for counts of a few states, in the symbols of ``likelihood/transitions.py``.

It returns None for all that it cannot fit, bad input included. The loop then fits those counts, or names their fault.
"""

from typing import NamedTuple, TypeGuard

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats
from ..numerics.sparsity import components
from ..solver.dense import DenseSolution, allows_dense, anchored_laplacian, solve_densely
from ..solver.loop import Settings

# Dense arithmetic is quicker up to the first number of states, and up to the second if a count is stored for one in
# so many entries.
_FEW_STATES = 64
_MOST_STATES = 150
_ENTRIES_PER_COUNT = 8
# With the largest count, and all populations, within this range, nothing overflows or underflows here.
_SMALLEST = 1e-100
_LARGEST = 1e100


class DenseFit(NamedTuple):
    matrix: Floats
    stationary: Floats
    solution: DenseSolution


def plain_counts(counts: object) -> Floats | None:
    """As a dense array of floats, if they are a small square of numbers that are not negative."""
    shape: tuple[int, ...] = getattr(counts, "shape", ())
    if len(shape) != 2 or not 1 < shape[0] <= _MOST_STATES:
        return None
    size = shape[0]
    if sparse.issparse(counts):
        counts = counts.toarray()  # type: ignore[attr-defined]
    if type(counts) is not np.ndarray or counts.shape != (size, size) or counts.dtype.kind not in "iuf":
        return None
    if size > _FEW_STATES and _ENTRIES_PER_COUNT * np.count_nonzero(counts) < counts.size:
        return None
    matrix = counts.astype(np.float64, copy=False)
    return matrix if matrix.min() >= 0 and _SMALLEST < matrix.max() < _LARGEST else None


def fit_few_states(counts: object, stationary: object, settings: Settings) -> DenseFit | None:
    """With a given distribution, unless that is None."""
    plain = plain_counts(counts) if allows_dense(settings) else None
    if plain is None:
        return None
    both = plain + plain.T
    if stationary is None:
        solution = free_optimum(plain, settings.maxerr)
    elif _is_plain_distribution(stationary, len(plain)):
        solution = _fixed_optimum(both, stationary, settings.maxerr)
    else:
        return None
    if solution is None:
        return None

    fluxes = both / (solution.weights[:, None] + solution.weights)
    row_sums = fluxes.sum(axis=1)
    fluxes /= row_sums[:, None]
    populations = row_sums if stationary is None else stationary
    return DenseFit(fluxes, populations / populations.sum(), solution)


def free_optimum(counts: Floats, maxerr: float = np.inf) -> DenseSolution | None:
    """Counts that are not strongly connected lose a link to rounding, or never stop stepping."""
    between = counts.copy()
    between.flat[:: len(counts) + 1] = 0.0
    both = between + between.T
    ones = np.ones(len(counts))  # a product with it is quicker than sum()
    leaving = between.dot(ones)
    anchor = int(leaving.argmax())

    def derivatives(weights: Floats) -> tuple[Floats, Floats]:
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = both * fractions
        return expected.dot(ones) - leaving, anchored_laplacian(expected * fractions.T, anchor)

    return solve_densely(derivatives, ones, leaving, maxerr)


def _is_plain_distribution(values: object, size: int) -> TypeGuard[Floats]:
    if type(values) is not np.ndarray or values.shape != (size,) or values.dtype != np.float64:
        return False
    return bool(_SMALLEST < values.min() <= values.max() < _LARGEST)


def _fixed_optimum(both: Floats, stationary: Floats, maxerr: float) -> DenseSolution | None:
    """With counts on the whole diagonal, no multiplier ``x = pi exp(u)`` can reach its bound."""
    if not both.diagonal().min() > 0 or components(both, directed=False)[0] > 1:
        return None
    ones = np.ones(len(both))
    volume = 0.5 * both.dot(ones)

    def derivatives(weights: Floats) -> tuple[Floats, Floats]:
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = both * fractions
        hessian = expected * fractions.T
        hessian.flat[:: len(both) + 1] += (expected * fractions).dot(ones)
        return stationary * weights - expected.dot(ones), hessian

    return solve_densely(derivatives, volume / stationary, volume, maxerr)
