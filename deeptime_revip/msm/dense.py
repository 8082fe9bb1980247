"""A shortcut for well-behaved counts of a few states, where the solver's set-up would cost far more than the fit.

People fit such counts in loops. This is plain Newton's method on dense arrays, with the symbols of
``likelihood/transitions.py``. It answers only once it has reached rounding. It returns None for all else, bad input
included, and the solver then fits those counts or names their fault.
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv, dpotrs

from ..numerics.arrays import EPS, Floats, largest
from ..numerics.sparsity import components
from ..solver.loop import Settings
from ..solver.report import Iteration, SolverReport, converged_report

# Dense arithmetic is quicker up to the first number of states, and up to the second if a count is stored for one in
# so many entries.
_FEW_STATES = 64
_MOST_STATES = 150
_ENTRIES_PER_COUNT = 8
# Newton's method that needs more steps than this is not in its quadratic regime.
_MOST_STEPS = 12
# Newton's method squares the error, so a step of this length leaves only rounding.
_LAST_STEP = 1e-7
# In kT. That rounding may be as large as this, but no larger than maxerr.
_LARGEST_ROUNDING = 1e-11
# In kT, or relative for a multiplier. The quadratic model does not hold over a longer step.
_LONGEST_STEP = 1.5
_LONGEST_RELATIVE_STEP = 0.8
# Counts within this range neither overflow nor underflow here.
_SMALLEST_TOTAL = 1e-100
_LARGEST_TOTAL = 1e100


class _Step(NamedTuple):
    length: float
    followed: float  #: the fraction of it
    gradient: Floats
    time: float


class DenseFit(NamedTuple):
    weights: Floats  #: ``exp(u)``
    matrix: Floats
    stationary: Floats
    volume: Floats
    began: float
    steps: list[_Step]

    def report(self, is_free: bool) -> SolverReport:
        name = "laplacian-direct" if is_free else "direct"
        residuals = np.abs(np.array([step.gradient for step in self.steps]) / self.volume).max(axis=1).tolist()
        history = [
            Iteration(step.length, residual, 0.0, step.followed, False, name, 0, step.time - self.began)
            for step, residual in zip(self.steps, residuals, strict=True)
        ]
        return converged_report(history, residuals[-1])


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
    return matrix if matrix.min() >= 0 and _SMALLEST_TOTAL < matrix.sum() < _LARGEST_TOTAL else None


def fit_densely(counts: object, stationary: object, settings: Settings) -> DenseFit | None:
    """With a given distribution, unless that is None."""
    is_wanted = settings.options.linear_solver == "auto" and settings.callback is None
    plain = plain_counts(counts) if is_wanted and settings.maxiter >= _MOST_STEPS else None
    if plain is None:
        return None
    return free_fit(plain, settings.maxerr) if stationary is None else _fixed_fit(plain, stationary)


def free_fit(counts: Floats, maxerr: float = np.inf) -> DenseFit | None:
    """Counts that are not strongly connected lose a link to rounding, or never stop stepping."""
    began = perf_counter()
    size = len(counts)
    diagonal = slice(None, None, size + 1)
    both = counts + counts.T
    linked = both.copy()
    linked.flat[diagonal] = 0.0
    ones = np.ones(size)  # a product with it is quicker than sum()
    degree = linked.dot(ones)
    # Their difference loses no digits to the counts on the diagonal.
    leaving = np.where(linked, counts, 0.0).dot(ones)
    anchor = degree.argmax()

    weights = ones.copy()
    steps = []
    for _ in range(_MOST_STEPS):
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = linked * fractions
        gradient = expected.dot(ones) - leaving
        laplacian = np.multiply(expected, -fractions.T, out=expected)
        laplacian.flat[diagonal] = -laplacian.dot(ones)
        laplacian[anchor, anchor] += degree[anchor]
        factor, step, info = dposv(laplacian.T, gradient, overwrite_a=True)
        length = largest(step)
        if info != 0 or not length < np.inf:
            return None
        followed = _LONGEST_STEP / max(length, _LONGEST_STEP)
        weights *= np.exp(-followed * step)
        steps.append(_Step(length, followed, gradient, perf_counter()))
        if length < _LAST_STEP:
            # The gradient's rounding moves a state at most as a force of EPS * leaving would.
            moved, _ = dpotrs(factor, leaving)
            if not EPS * largest(moved) < min(_LARGEST_ROUNDING, maxerr):
                return None
            return _fit_at(weights, both, began, steps)
    return None


def _fixed_fit(counts: Floats, stationary: object) -> DenseFit | None:
    """With counts on the whole diagonal, no multiplier ``x`` can reach its bound."""
    began = perf_counter()
    size = len(counts)
    if type(stationary) is not np.ndarray or stationary.shape != (size,) or stationary.dtype != np.float64:
        return None
    if not (_SMALLEST_TOTAL < stationary.min() <= stationary.max() < _LARGEST_TOTAL and counts.diagonal().min() > 0):
        return None
    both = counts + counts.T
    if components(both, directed=False)[0] > 1:
        return None

    ones = np.ones(size)
    multipliers = 0.5 * both.dot(ones)
    steps = []
    for _ in range(_MOST_STEPS):
        weights = multipliers / stationary
        fractions = weights[:, None] / (weights[:, None] + weights)
        expected = both * fractions
        gradient = expected.dot(ones) - multipliers
        hessian = expected * fractions.T
        hessian.flat[:: size + 1] += (expected * fractions).dot(ones)
        _, step, info = dposv(hessian.T, gradient, overwrite_a=True)
        length = largest(step)
        if info != 0 or not length < np.inf:
            return None
        followed = _LONGEST_RELATIVE_STEP / max(length, _LONGEST_RELATIVE_STEP)
        multipliers *= 1.0 + followed * step
        steps.append(_Step(length, followed, gradient, perf_counter()))
        if length < _LAST_STEP:
            return _fit_at(multipliers / stationary, both, began, steps, stationary)
    return None


def _fit_at(weights: Floats, both: Floats, began: float, steps: list[_Step], given: Floats | None = None) -> DenseFit:
    fluxes = both / (weights[:, None] + weights)
    row_sums = fluxes.sum(axis=1)
    fluxes /= row_sums[:, None]
    stationary = row_sums if given is None else given
    return DenseFit(weights, fluxes, stationary / stationary.sum(), row_sums * weights, began, steps)
