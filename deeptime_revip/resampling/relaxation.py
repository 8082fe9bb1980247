"""Whether a series relaxes from its start, or merely wanders.

The series has one value for each of some equal *slices* of time. It is fitted with *shapes* of a relaxation, on top of
stationary noise of any correlation time. A shape's *score* is the root of twice the log likelihood that it gains, and
is about a normal variable where there is no relaxation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert, solve_triangular, toeplitz
from scipy.special import ndtri, stdtr

from ..numerics.arrays import TINY, Floats, Ints
from ..numerics.sparsity import indicator

SLICES = 64
#: Of a run, since the rest has to tell what is settled.
MOST_DISCARDED = 0.5
# A shape fits as well as the best if its chi-square is within this.
_AS_WELL = 4.0
# What may be left of a relaxation after the discarded slices, in standard errors.
_LEFT_OVER = 0.3
# An abrupt end is known only roughly, so this multiple of it is discarded.
_MARGIN_OF_A_STEP = 1.5
# One run's noise has heavy tails, and may start with its largest excursion by chance. So an amplitude that fewer than
# so many runs share has its score lowered by the second number.
_FEWEST_ALIKE = 2.0
_LONE_HANDICAP = 1.2
# The farthest of 32 normal variables is about so many standard deviations out. A farther one shows heavy tails.
_NORMAL_RANGE = 2.3
# Half of the slices tell their variance and their correlation with about so many degrees of freedom.
_DEGREES_OF_HALF = 12
# No shape explains more of a series than all but this.
_ROUNDING = 1e-12

# The shapes are decays and steps. All times are in slices.
_TIMES = np.arange(SLICES) + 0.5
_DECAYS = np.exp(-_TIMES / np.geomspace(1.4, SLICES, 12)[:, None])
_STEP_ENDS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32])
_SHAPES = np.vstack((_DECAYS, _STEP_ENDS[:, None] > _TIMES))
_CENTRED_SHAPES = _SHAPES - _SHAPES.mean(axis=1, keepdims=True)
_CORRELATION_TIMES = (0.1, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 64.0)


class Relaxation(NamedTuple):
    """The arrays have a row for each of the quantities that a series holds."""

    scores: Floats  #: of the best shape
    sums: Floats  #: what that shape adds to the sum of the series, in magnitude
    errors: Floats  #: the standard error of that sum, from the noise
    n_far: Ints  #: the first slices that are farther out than any in the later half
    chi_squares: Floats  #: (quantities, shapes): what each explains
    heights: Floats  #: (quantities, shapes): the magnitude of each at its start, in those errors


class _Noises(NamedTuple):
    """The arrays have an entry for each correlation time."""

    whiteners: Floats  #: from a series to independent numbers, which do not depend on its mean
    log_determinants: Floats  #: of the covariance that is left without the mean
    shapes: Floats  #: whitened
    errors: Floats  #: of the sum of a series


@cache
def _noises() -> _Noises:
    contrasts = helmert(SLICES)
    covariances = np.array([toeplitz(np.exp(-np.arange(SLICES) / time)) for time in _CORRELATION_TIMES])
    factors = np.linalg.cholesky(contrasts @ covariances @ contrasts.T)
    whiteners = np.array([solve_triangular(factor, contrasts, lower=True) for factor in factors])
    log_determinants = 2.0 * np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return _Noises(whiteners, log_determinants, whiteners @ _SHAPES.T, np.sqrt(covariances.sum(axis=(1, 2))))


class _Fits:
    """Of each shape to (quantities, slices), under each noise. The arrays are (noises, quantities, shapes)."""

    def __init__(self, series: Floats) -> None:
        noises = _noises()
        norms = np.linalg.norm(noises.shapes, axis=1)[:, None]
        white = series @ noises.whiteners.transpose(0, 2, 1)
        self.explained = (white @ noises.shapes / norms) ** 2
        self.heights = np.sqrt(self.explained) / norms
        squares = np.maximum((white**2).sum(axis=2, keepdims=True), TINY)
        self.left = np.maximum(squares - self.explained, _ROUNDING * squares)

        # Minus twice the log likelihood, at the best variance of each noise.
        self.costs = (SLICES - 1) * np.log(self.left) + noises.log_determinants[:, None, None]
        without = (SLICES - 1) * np.log(squares) + noises.log_determinants[:, None, None]
        self.scores = np.sqrt(np.maximum(without.min(axis=0) - self.costs.min(axis=0), 0.0))  #: (quantities, shapes)


def relaxation(series: Floats, group: Ints) -> Relaxation:
    """In the sum of some runs' series, which are (runs, quantities, slices). Runs of one group are alike."""
    total = series.sum(axis=0)
    fits = _Fits(total)
    of_runs = series @ _CENTRED_SHAPES.T
    # The square of a sum, over the sum of the squares, is the number of runs that share an amplitude.
    is_lone = of_runs.sum(axis=0) ** 2 < _FEWEST_ALIKE * (of_runs**2).sum(axis=0)
    handicaps = _LONE_HANDICAP * is_lone
    # A shape that fits badly leaves a smooth rest, which passes for noise. So the start is also judged without one.
    of_start, n_far = _against_later_half(total)
    evidence = np.maximum(fits.scores - handicaps, of_start[:, None])
    scores = np.minimum(evidence, _local_scores(series, of_runs, group) - handicaps)

    # The noise under the best shape of each quantity.
    quantity = np.arange(len(scores))
    shape = fits.scores.argmax(axis=1)
    noise = fits.costs[:, quantity, shape].argmin(axis=0)
    variances = fits.left[noise, quantity, shape] / (SLICES - 1)
    errors = np.sqrt(variances) * _noises().errors[noise]
    heights = fits.heights[noise, quantity]
    sums = heights[quantity, shape] * _SHAPES[shape].sum(axis=1)
    chi_squares = fits.explained[noise, quantity] / variances[:, None]
    return Relaxation(scores.max(axis=1), sums, errors, n_far, chi_squares, heights / errors[:, None])


def _against_later_half(series: Floats) -> tuple[Floats, Ints]:
    """The score of the first slices' mean under the noise of the later half, and ``n_far``."""
    half = SLICES // 2
    deviations = series - series[:, half:].mean(axis=1, keepdims=True)
    later = deviations[:, half:]
    variances = np.maximum((later**2).mean(axis=1), _ROUNDING * (deviations**2).mean(axis=1) + TINY)
    correlations = (later[:, 1:] * later[:, :-1]).mean(axis=1) / variances
    # Taking off the mean lowers a correlation r by about (1 + 3 r) / n.
    correlations = np.clip(correlations + (1.0 + 3.0 * correlations) / half, 0.0, 1.0 - 1.0 / half)
    # A slow series may look calm in one half by chance. So its inefficiency is squared.
    inefficiencies = ((1.0 + correlations) / (1.0 - correlations))[:, None] ** 2
    ranges = np.abs(later).max(axis=1)
    spreads = np.maximum(np.sqrt(variances), ranges / _NORMAL_RANGE)[:, None]

    # The least of the means so far, so that an excursion counts only if it holds the start.
    early = np.sign(deviations[:, :1]) * deviations[:, :half]
    counts = np.arange(1, half + 1)
    levels = np.minimum.accumulate(np.cumsum(early, axis=1) / counts, axis=1)
    errors = spreads * np.sqrt(inefficiencies / counts + inefficiencies / half)
    chances = stdtr(_DEGREES_OF_HALF, -levels / errors)
    scores = -ndtri(np.maximum(chances.min(axis=1), TINY))
    is_far_so_far = np.logical_and.accumulate(early > ranges[:, None], axis=1)
    return scores, is_far_so_far.sum(axis=1)


def _local_scores(series: Floats, of_runs: Floats, group: Ints) -> Floats:
    """(quantities, shapes): the amplitudes over errors that take no noise for stationary. A score is at most this."""
    # 1. From the jumps between neighbouring slices, where the shape is high. Early slices may be the noisiest.
    jumps = 0.5 * (np.diff(series) ** 2).sum(axis=0)
    of_jumps = jumps @ np.maximum(_CENTRED_SHAPES[:, 1:] ** 2, _CENTRED_SHAPES[:, :-1] ** 2).T

    # 2. From the scatter between the runs of each group. Only that shows a state which hardly ever changes.
    _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
    by_run = of_runs.reshape(len(series), -1)
    scatter = by_run - ((indicator(group) @ by_run) / sizes[:, None])[group]
    of_scatter = ((sizes / np.maximum(sizes - 1, 1))[group] @ scatter**2).reshape(of_jumps.shape)
    scores: Floats = np.abs(of_runs.sum(axis=0)) / np.sqrt(np.maximum(of_jumps, of_scatter) + TINY)
    return scores


def share_to_discard(relaxations: list[Relaxation]) -> float:
    """The most that any shape needs which fits them about as well as the best, if what is left of them adds up."""
    fits = np.sum([each.chi_squares[each.scores.argmax()] for each in relaxations], axis=0)
    heights = np.sum([each.heights[each.scores.argmax()] for each in relaxations], axis=0) / np.sqrt(len(relaxations))
    left_over = heights[: len(_DECAYS), None] * np.cumsum(_DECAYS[:, ::-1], axis=1)
    needed = np.append(np.count_nonzero(left_over > _LEFT_OVER, axis=1), _MARGIN_OF_A_STEP * _STEP_ENDS)
    n_far = min(each.n_far[each.scores.argmax()] for each in relaxations)
    fits_as_well = fits >= fits.max() - _AS_WELL
    n_slices = max(needed[fits_as_well].max(), _MARGIN_OF_A_STEP * n_far, 1.0)
    return float(min(n_slices / SLICES, MOST_DISCARDED))
