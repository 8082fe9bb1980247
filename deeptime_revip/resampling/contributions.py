"""Each trajectory's share of the variance of a statistic.

The variance is the sum of the squared effects of the blocks. A *trial* changes the weights of one group of blocks, each
up or down at random, and the square of its effect estimates their part of that sum. With a trial for each block, the
sum is exact. There are never more trials than resamples, so they cost no more than those.
"""

import numpy as np

from ..numerics.arrays import TINY, Floats, Ints, offsets, places_in_runs
from ..numerics.sparsity import indicator
from .block_length import Blocking
from .blocks import TimeBlocks

# Of a weight in a trial. That is far above the noise of a fit, and short enough to be nearly linear.
_CHANGE = 0.3


class Trials:
    def __init__(self, blocking: Blocking, pieces: TimeBlocks, most_trials: int, rng: np.random.Generator) -> None:
        influences = blocking.influences
        self.n_trajectories = blocking.strata.lengths.size
        # Replicas have blocks of their own here, even if they share their weights.
        self.blocks = blocks = blocking.strata.cut(blocking.lengths)
        # Taking off the stratum's mean takes this much from the variance.
        self.factor = (blocking.inflation * blocks.worth / np.maximum(blocks.worth - 1.0, 0.5))[blocks.stratum]

        # What the blocks do to the fit as a whole, and their size, tell where most of the variance may lie.
        squares = influences.on(blocks) ** 2
        guesses = np.column_stack((squares, blocks.frames))
        self.guess = (guesses / np.maximum(guesses.sum(axis=0), TINY)).mean(axis=1)

        _, run = np.unique(blocks.run, return_inverse=True)
        self.are_pooled = bool(run.max() >= most_trials)  #: whether a trial holds several trajectories
        if self.are_pooled:
            self.trial = _pooled(np.bincount(run, self.guess), most_trials)[run]
        else:
            self.trial = _divided(run, np.bincount(run, self.guess), most_trials)

        weights = np.ones((blocks.size, int(self.trial.max()) + 1))
        weights[np.arange(blocks.size), self.trial] += rng.choice([-_CHANGE, _CHANGE], blocks.size)
        self.weights: Floats = blocks.normalised(weights)[pieces.within(blocks)]  #: (pieces, trials)

    def shares(self, estimate: Floats, values: Floats) -> Floats:
        """From the statistic in each trial. An entry that does not vary, or is not finite, gets NaN."""
        part_of_trial = self.factor * self.guess / np.bincount(self.trial, self.guess)[self.trial]
        from_trials = indicator(self.blocks.run, self.n_trajectories).multiply(part_of_trial) @ indicator(self.trial).T
        with np.errstate(all="ignore"):
            variances = from_trials @ ((values - estimate) ** 2).reshape(len(values), -1)
            shares: Floats = variances / variances.sum(axis=0)
        return shares.reshape(self.n_trajectories, *estimate.shape)


def _divided(run: Ints, guess: Floats, n_trials: int) -> Ints:
    """The trial of each block. Each trajectory has at least one, and more if it seems to matter more."""
    n_blocks = np.bincount(run)
    # A trajectory's m-th trial has the priority guess / m, as in d'Hondt's rule for seats.
    place = places_in_runs(n_blocks)
    priority = np.where(place == 0, np.inf, guess[run] / np.maximum(place, 1))
    trials_of_run = np.bincount(run[np.argsort(-priority, kind="stable")[:n_trials]])
    trial: Ints = offsets(trials_of_run)[run] + place % trials_of_run[run]
    return trial


def _pooled(guess: Floats, n_trials: int) -> Ints:
    """The trial of each trajectory. Half of the trials go to those that seem to matter most, one each."""
    rank = np.argsort(np.argsort(-guess, kind="stable"))
    n_alone = n_trials // 2
    return np.where(rank < n_alone, rank, n_alone + rank % (n_trials - n_alone))
