"""By what factor the biases are too large, as the frames themselves show it.

Each ensemble is paired with one that overlaps it, and their swaps give a slope (see ``swaps.py``). The median over
those pairs passes over windows that are stuck.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..likelihood.sample import FrameSample
from ..numerics.arrays import TINY, Floats
from .statistics import independent_frames
from .swaps import Pairs, distinct_pairs, mean_costs, paired, score_and_information

# In kT. Two ensembles show the slope best if a swap costs about this much on average.
_BEST_COST = 2.0
# At most so many pairs of ensembles are tested.
_MOST_PAIRS = 48

# A first look is one Newton step from the slope 1. It must be so long, and so many of its standard errors.
_SUSPICIOUS_STEP = 0.2
_SUSPICIOUS_ERRORS = 3.0

# A closer look meets each frame with so many of the other ensemble.
_MATCHINGS = 8
# It looks for slopes within this factor of the last, by so many bisections, and chooses the pairs anew so many times.
_REACH = 30.0
_BISECTIONS = 10
_ROUNDS = 4
# A pair tells something if so many of its swaps should gain, or so many do.
_EXPECTED_GAINS = 2.0
_OBSERVED_GAINS = 5.0

# The median slope must be off by this factor. On real data it lay between 0.95 and 1.05.
_WRONG_BY = 1.4
# Three quarters of the pairs must be off by this factor, on the same side.
_MOST_WRONG_BY = 1.15
_STANDARD_ERRORS = 5.0
# A run with fewer independent frames has not seen the width of its ensemble, and so gives too steep a slope.
_LEAST_INDEPENDENT_FRAMES = 10.0
# Where fewer of the swaps than this lose, about as many gain as lose, and no factor would mend that.
_CHANCE = 0.55


class WrongScale(NamedTuple):
    slope: float  #: inf if the frames follow the biases without overlapping
    error: float  #: the standard error of its logarithm
    inflation: float  #: how many sampled frames make an independent one


def wrong_scale(sample: FrameSample, means: Floats) -> WrongScale | None:
    """None unless the slope is clearly not 1. The groups are ensembles, and ``means`` their :func:`mean_biases`."""
    of_groups = mean_costs(sample, means)
    pairs = _overlapping_pairs(sample, of_groups)
    if not _is_suspicious(pairs.costs()):
        return None

    # Which pairs overlap depends on the slope, so the two are found in turn.
    slope = 1.0
    slopes = np.zeros(0)
    for _ in range(_ROUNDS):
        candidates = _overlapping_pairs(sample, slope * of_groups)
        costs = candidates.costs(_MATCHINGS)
        is_telling = _is_telling(slope * costs)
        if not is_telling.any():
            break
        pairs = candidates.only(is_telling)
        if np.median((costs[is_telling] > 0).sum(axis=1) / np.count_nonzero(costs[is_telling], axis=1)) < _CHANCE:
            return None
        slopes = slope * _slopes(slope * costs[is_telling])
        previous = slope
        slope = float(np.median(slopes))
        if abs(np.log(slope / previous)) < np.log(_MOST_WRONG_BY):
            break
    return _judged(sample, pairs, slopes) if slopes.size else None


def _overlapping_pairs(sample: FrameSample, costs: Floats) -> Pairs:
    """Each ensemble with the one whose mean cost is nearest the best, and no pair twice."""
    n_groups = len(costs)
    groups = np.arange(0, n_groups, -(-n_groups // _MOST_PAIRS))
    misfit = np.abs(np.log(np.maximum(np.abs(costs[groups]), TINY) / _BEST_COST))
    misfit[np.arange(groups.size), groups] = np.inf
    return paired(sample, *distinct_pairs(groups, misfit.argmin(axis=1)))


def _is_suspicious(costs: Floats) -> bool:
    """A cheap test that passes nearly all sound data, and no data that a closer look would condemn."""
    score, information = score_and_information(costs)
    steps = np.sort(score / np.maximum(information, TINY))
    median_step = 0.5 * abs(steps[steps.size // 2] + steps[(steps.size - 1) // 2])
    return bool(median_step > _SUSPICIOUS_STEP and median_step * np.sqrt(information.sum()) > _SUSPICIOUS_ERRORS)


def _is_telling(costs: Floats) -> Floats:
    """Ensembles that neither do nor should overlap fit any steep slope, and equal ones any slope at all."""
    expected = np.where(costs != 0, expit(-np.abs(costs)), 0.0).sum(axis=1) / _MATCHINGS
    observed = (costs < 0).sum(axis=1) / _MATCHINGS
    is_telling: Floats = (expected >= _EXPECTED_GAINS) | (observed >= _OBSERVED_GAINS)
    return is_telling


def _slopes(costs: Floats) -> Floats:
    """Each pair's most likely slope within reach of 1, by bisection of its logarithm."""
    logs = np.zeros(len(costs))
    for halvings in range(1, _BISECTIONS + 1):
        score, _ = score_and_information(np.exp(logs)[:, None] * costs)
        logs += np.sign(score) * np.log(_REACH) / 2**halvings
    return np.exp(logs)


def _judged(sample: FrameSample, pairs: Pairs, slopes: Floats) -> WrongScale | None:
    groups = np.concatenate((pairs.first, pairs.second))
    n_frames = pairs.gaps.shape[2]
    n_independent = np.median(independent_frames(pairs.gaps.reshape(-1, n_frames), sample.sizes[groups]))
    lower, median, upper = np.quantile(np.log(slopes), [0.25, 0.5, 0.75])
    nearer_quartile = lower if median > 0 else -upper
    is_far_off = abs(median) > np.log(_WRONG_BY) and nearer_quartile > np.log(_MOST_WRONG_BY)
    if not is_far_off or n_independent < _LEAST_INDEPENDENT_FRAMES:
        return None

    # Without any swap that gains, the frames give only a bound on the slope. They are then judged at the least
    # slope that counts as wrong, by how many swaps should have gained there.
    inflation = n_frames / n_independent
    costs = pairs.costs(_MATCHINGS)
    repeats = _MATCHINGS * inflation * np.bincount(groups)[groups].mean()  # an ensemble may be in several pairs
    if np.median((costs < 0).sum(axis=1)) == 0:
        missing_gains = expit(-_WRONG_BY * costs[costs > 0]).sum() / repeats
        return WrongScale(np.inf, 0.0, inflation) if missing_gains > 0.5 * _STANDARD_ERRORS**2 else None

    # The error is that of the regression, or that which the pairs' scatter shows if it is larger.
    _, information = score_and_information(np.exp(median) * costs)
    error = max(np.sqrt(repeats / max(information.sum(), TINY)), (upper - lower) / np.sqrt(slopes.size))
    if max(abs(median), abs(np.expm1(-median))) < _STANDARD_ERRORS * error or _STANDARD_ERRORS * error > 1.0:
        return None
    return WrongScale(float(np.exp(median)), float(error), float(inflation))
