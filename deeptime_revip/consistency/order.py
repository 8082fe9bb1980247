"""Whether each trajectory fits the ensemble that it is said to be in.

Add up each trajectory's mean bias in its own ensemble. Any other assignment of the same ensembles gives a larger sum,
by the Kullback-Leibler divergences between the right ensembles and the wrong ones. That holds whatever the potential,
the free energies and the unit of the biases. So the right order is the solution of a linear assignment problem.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from ..likelihood.sample import FrameSample
from ..numerics.arrays import Floats, Ints, Mask, max_by, sum_by
from ..numerics.sparsity import components
from .statistics import bias_gaps, independent_frames, mean_biases

# In kT. An exchange of ensembles is worth a word if it gains this much for each trajectory that takes part.
_LEAST_GAIN = 0.5
# It must also gain so many standard errors for each. The best of all orders gains up to three from noise alone.
_STANDARD_ERRORS = 3.5
# And right data must give such a gain with a probability below exp(-this).
_LOG_ODDS = 7.0
# The standard error of the median of n normal values is this times their interquartile range, over sqrt(n).
_MEDIAN_ERROR = 0.93
# Among more cycles than these, the order is wrong as a whole.
_FEW_CYCLES = 4


class Reordering(NamedTuple):
    ensembles: Ints  #: the one that fits each group
    gain: float  #: in kT, the mean fall of the bias of the groups that move
    inflation: float  #: how many of their sampled frames make an independent one


def fitting_order(sample: FrameSample, rough_means: Floats) -> Reordering | None:
    """None if the order is right. ``rough_means`` are the :func:`mean_biases` of a few frames."""
    _, rough_gain = best_assignment(rough_means, sample.ensembles)
    if rough_gain < 2 * _LEAST_GAIN:  # it takes two to exchange
        return None
    proposed, _ = best_assignment(mean_biases(sample), sample.ensembles)
    moved = np.flatnonzero(proposed != sample.ensembles)
    if not moved.size:
        return None

    claimed = sample.ensembles[moved]
    gains = bias_gaps(sample, sample.rows[moved], proposed[moved], claimed)
    n_independent = independent_frames(gains, sample.sizes[moved])
    cycle = _cycles(claimed, proposed[moved], sample.formula.n_ensembles)
    is_clear = _clear_cycles(cycle, gains, n_independent, n_groups=proposed.size)[cycle]
    if not is_clear.any():
        return None
    proposed[moved[~is_clear]] = claimed[~is_clear]
    gain = np.median(gains[is_clear], axis=1).mean()
    return Reordering(proposed, float(gain), float(np.median(gains.shape[1] / n_independent[is_clear])))


def doubted_orders(found: Reordering, claimed: Ints, n_ensembles: int) -> list[Reordering | None]:
    """The order without each of its cycles in turn, if those are few, and without all, which is None."""
    moved = np.flatnonzero(found.ensembles != claimed)
    cycle = _cycles(claimed[moved], found.ensembles[moved], n_ensembles)
    n_cycles = int(cycle.max()) + 1
    orders: list[Reordering | None] = [None]
    for doubted in range(n_cycles if 1 < n_cycles <= _FEW_CYCLES else 0):
        stays = moved[cycle == doubted]
        ensembles = found.ensembles.copy()
        ensembles[stays] = claimed[stays]
        orders.append(found._replace(ensembles=ensembles))
    return orders


def best_assignment(means: Floats, claimed: Ints) -> tuple[Ints, float]:
    """The ensemble of each group for which the sum of the mean biases is least, and by how much the sum falls."""
    costs = means[:, claimed]
    costs -= costs.diagonal()[:, None].copy()
    groups, places = linear_sum_assignment(costs)
    return claimed[places], -float(costs[groups, places].sum())


def _cycles(claimed: Ints, proposed: Ints, n_ensembles: int) -> Ints:
    """For each group that moves, the number of its cycle: the groups that exchange ensembles among themselves."""
    moves = sparse.csr_array((np.ones(claimed.size), (claimed, proposed)), shape=(n_ensembles, n_ensembles))
    _, label = components(moves, directed=False)
    cycle: Ints = np.unique(label[claimed], return_inverse=True)[1]
    return cycle


def _clear_cycles(cycle: Ints, gains: Floats, n_independent: Floats, n_groups: int) -> Mask:
    """Which cycles gain more than chance allows. A single group's gain means nothing: it includes free energies."""
    length = np.bincount(cycle)
    lower, median, upper = np.quantile(gains, [0.25, 0.5, 0.75], axis=1)
    gain = sum_by(cycle, median, length.size)
    errors = sum_by(cycle, _MEDIAN_ERROR * (upper - lower) / np.sqrt(n_independent), length.size)
    # With the right order, one frame of each group gains t with a probability below exp(-t), as in replica exchange.
    # There are fewer than n_groups**length cycles that could have done so.
    fewest_frames = -max_by(cycle, -n_independent, length.size)
    log_odds = gain * fewest_frames - length * np.log(n_groups)
    is_clear: Mask = (gain > _LEAST_GAIN * length) & (gain > _STANDARD_ERRORS * errors) & (log_odds > _LOG_ODDS)
    return is_clear
