"""Pairs of groups whose frames resemble each other, and how well a reading of the biases explains their swaps.

The pairs do not depend on the labels or the units. So they serve to compare any two readings of the same frames.
"""

from typing import NamedTuple

import numpy as np

from ..likelihood.sample import FrameSample
from ..numerics.arrays import TINY, Floats, Ints, Mask, sum_by
from .statistics import independent_frames, mean_biases
from .swaps import Pairs, distinct_pairs, mean_costs, mean_loss, paired, score_and_information

#: Evidence is a log-likelihood ratio. This much accuses one of many pairs.
ACCUSING = 12.0
# In the pairs of one group, this much more than the logarithm of the number of groups is worth a closer look.
_SUSPICIOUS = 1.0
# Each group is paired with so many others: in a first look, and in a closer one, which may span three coordinates.
_FIRST_PARTNERS = 2
_PARTNERS = 6
#: Each frame meets so many of its partner's.
MATCHINGS = 4
# Slopes that pass, and those that they must compete with.
_PASSING_SLOPES = (0.8, 1.0, 1.25)
_OTHER_SLOPES = (-4.0, -1.0, -0.25, 0.0, 1e-3, 0.02, 0.125, 0.25, 0.35, 0.5, 2.0, 3.0, 8.0)
# Only a pair whose slope is off by so many standard errors is tried with all of those.
_SUSPICIOUS_ERRORS = 3.0
# A run with fewer independent frames has not seen the width of its ensemble, and is not judged.
_LEAST_INDEPENDENT_FRAMES = 20.0
# A pair's swaps lose this much if the biases explain them worse than a tossed coin does. Right biases never do.
_WORSE_THAN_CHANCE = np.log(2.0) + 0.05
# A remedy has failed if this fraction of the pairs still do. Short runs of real data have reached 0.05.
_MANY_PAIRS = 0.15
# Frames ignore their biases if this fraction do...
_MOST_PAIRS = 0.6
# ...while fewer of the swaps than this have a positive cost. Biases that are only too large keep the costs' signs.
_POSITIVE_COSTS = 0.7


class Neighbours(NamedTuple):
    first: Ints
    second: Ints
    n_independent: Floats  #: the swaps of each pair

    def only(self, chosen: Mask) -> "Neighbours":
        return Neighbours(self.first[chosen], self.second[chosen], self.n_independent[chosen])

    def _costs(self, sample: FrameSample) -> Floats:
        return paired(sample, self.first, self.second).costs(MATCHINGS)

    def loss(self, sample: FrameSample) -> float:
        """Minus the log-likelihood of all swaps."""
        return float(self.n_independent @ mean_loss(self._costs(sample)))

    def misfits(self, sample: FrameSample) -> Floats:
        """For each pair, the evidence that its slope is wrong."""
        return _misfits(self._costs(sample), self.n_independent)

    def misfitting(self, sample: FrameSample) -> Ints:
        """The ensembles of the pairs whose slope is clearly wrong."""
        wrong = self.only(self.misfits(sample) > ACCUSING)
        return np.union1d(sample.ensembles[wrong.first], sample.ensembles[wrong.second])

    def refute(self, sample: FrameSample) -> bool:
        """Whether the biases are worse than none for many pairs."""
        return _worse_than_chance(self._costs(sample)) >= _MANY_PAIRS

    def ignore_biases(self, sample: FrameSample) -> bool:
        """Whether the frames take no notice of the ensembles that they are said to be in."""
        costs = self._costs(sample)
        evidence = self.n_independent @ (mean_loss(costs) - np.log(2.0))
        keeps_signs = np.median((costs > 0).mean(axis=1)) >= _POSITIVE_COSTS
        return bool(_worse_than_chance(costs) >= _MOST_PAIRS and evidence > ACCUSING and not keeps_signs)


def is_suspicious(sample: FrameSample, means: Floats) -> bool:
    """A first look, at each group and those that it swaps with most cheaply."""
    pairs = paired(sample, *_nearest(mean_costs(sample, means), _FIRST_PARTNERS))
    costs = pairs.costs()
    n_groups = sample.ensembles.size

    def is_accused(pairs: Pairs, evidence: Floats) -> Mask:
        of_groups = sum_by(pairs.first, evidence, n_groups) + sum_by(pairs.second, evidence, n_groups)
        accused: Mask = of_groups > _SUSPICIOUS + np.log(n_groups)
        return accused

    # Sound data mostly pass even if all their frames count as independent.
    accused = is_accused(pairs, 0.5 * _squared_errors(costs))
    if not accused.any():
        return False
    if _worse_than_chance(costs) >= _MOST_PAIRS:
        return True
    pairs = pairs.only(accused[pairs.first] | accused[pairs.second])
    n_independent = _independent_swaps(sample, pairs)
    is_judged = n_independent >= _LEAST_INDEPENDENT_FRAMES
    costs = pairs.only(is_judged).costs(MATCHINGS)
    gains = mean_loss(costs) - _least_loss(costs, _PASSING_SLOPES + _OTHER_SLOPES)
    return bool(is_accused(pairs.only(is_judged), n_independent[is_judged] * gains).any())


def neighbours_of(sample: FrameSample) -> Neighbours:
    """Frames resemble each other if they rank the ensembles alike."""
    means = mean_biases(sample)
    profiles = means - np.median(means, axis=0)
    profiles -= np.median(profiles, axis=1, keepdims=True)
    # Each ensemble has an equal say, or one with a grossly wrong bias would decide alone.
    profiles /= np.maximum(profiles.std(axis=0), np.median(profiles.std(axis=0)) + TINY)
    products = profiles @ profiles.T
    distances = products.diagonal() + products.diagonal()[:, None] - 2.0 * products
    pairs = paired(sample, *_nearest(distances, _PARTNERS))
    return Neighbours(pairs.first, pairs.second, _independent_swaps(sample, pairs))


def _nearest(distances: Floats, n_partners: int) -> tuple[Ints, Ints]:
    """Each group with its nearest ones. The distances are overwritten."""
    n_groups = len(distances)
    n_partners = min(n_partners, n_groups - 1)
    np.fill_diagonal(distances, np.inf)
    partners = np.argpartition(distances, n_partners - 1, axis=1)[:, :n_partners]
    return distinct_pairs(np.repeat(np.arange(n_groups), n_partners), partners.ravel())


def _independent_swaps(sample: FrameSample, pairs: Pairs) -> Floats:
    sizes = sample.sizes[np.concatenate((pairs.first, pairs.second))]
    of_groups = independent_frames(pairs.gaps.reshape(sizes.size, -1), sizes)
    n_independent: Floats = of_groups.reshape(2, -1).min(axis=0)
    return n_independent


def _worse_than_chance(costs: Floats) -> float:
    """The fraction of such pairs."""
    return float((mean_loss(costs) > _WORSE_THAN_CHANCE).mean())


def _squared_errors(costs: Floats) -> Floats:
    """By how many standard errors each pair's slope is off, if all swaps are independent."""
    score, information = score_and_information(costs)
    squares: Floats = score**2 / np.maximum(information, TINY)
    return squares


def _least_loss(costs: Floats, slopes: tuple[float, ...]) -> Floats:
    least: Floats = np.min([mean_loss(slope * costs) for slope in slopes], axis=0)
    return least


def _misfits(costs: Floats, n_independent: Floats) -> Floats:
    is_off = _squared_errors(costs) * n_independent / costs.shape[1] > _SUSPICIOUS_ERRORS**2
    is_off &= n_independent >= _LEAST_INDEPENDENT_FRAMES
    gains = _least_loss(costs[is_off], _PASSING_SLOPES) - _least_loss(costs[is_off], _OTHER_SLOPES)
    misfits = np.zeros(len(costs))
    misfits[is_off] = n_independent[is_off] * np.maximum(gains, 0.0)
    return misfits
