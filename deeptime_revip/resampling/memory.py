"""How long the data remember, read from the influences of short blocks on the estimate.

Influences are (blocks, quantities) here. The slowest of the quantities counts.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import fdtrc, ndtr, ndtri

from ..numerics.arrays import TINY, Floats, Ints, Mask
from ..numerics.sparsity import indicator
from .blocks import Strata, TimeBlocks

# A correlation counts if it is so many standard errors from zero.
_SIGNIFICANT = 3.0
# Trajectories that count as fewer than this are one long one with some scraps, and show no scatter.
_FEWEST_RUNS = 1.5
# A relative deviation below this is none.
_ROUNDING = 1e-10


class Influences(NamedTuple):
    """How much each of some short blocks moves what enters the estimate."""

    strata: Strata
    lengths: Ints  #: of the short blocks, for each stratum
    short: TimeBlocks
    values: Floats

    def on(self, blocks: TimeBlocks) -> Floats:
        """Those of longer blocks, as deviations from their stratum's mean."""
        sums = indicator(self.short.within(blocks), blocks.size) @ self.values
        deviations = blocks.deviations(sums, blocks.stratum)
        # Where all frames have the same influence, so is the rounding, which would pass for a perfect correlation.
        return np.where(np.abs(deviations) > _ROUNDING * np.abs(sums), deviations, 0.0)


#: From blocks, their deviations and their groups to (groups, quantities): the correlations that count, or 0.
Test: TypeAlias = Callable[[TimeBlocks, Floats, Ints], Floats]


def memory(influences: Influences, longest: Floats, test: Test, together: Mask | None = None) -> Floats:
    """For each stratum, the correlation between neighbouring blocks times their length.

    Once blocks are longer than the correlation time, that product no longer changes, and is half of that time. So it
    is read from the longest blocks, up to these lengths, on which the test still finds a correlation. Some strata may
    be judged ``together``, where none shows anything by itself. The others then get 0.
    """
    strata = influences.strata
    group = np.arange(strata.size) if together is None else together.astype(np.intp)
    longest = longest if together is None else longest * together
    result = np.zeros(strata.size)
    lengths = influences.lengths
    while (is_judged := lengths <= longest).any():
        blocks = strata.cut(np.where(is_judged, lengths, influences.lengths))
        deviations = influences.on(blocks) * is_judged[blocks.stratum, None]
        correlations = np.abs(test(blocks, deviations, group[blocks.stratum])).max(axis=1)
        result = np.maximum(result, correlations[group] * lengths * is_judged)
        lengths = 2 * lengths
    return result


def certain_correlations(blocks: TimeBlocks, deviations: Floats, group: Ints) -> Floats:
    """A test that one large event cannot pass, since the products themselves give the standard error."""
    neighbours = _Neighbours(blocks, group)
    products = neighbours.products(deviations)
    # Many groups together give no more false alarms than one.
    n_errors = -ndtri(ndtr(-_SIGNIFICANT) / (group.max() + 1))
    is_certain = np.abs(neighbours.sums(products)) > n_errors * np.sqrt(neighbours.sums(products**2))
    return np.where(is_certain, neighbours.correlations(products), 0.0)


def likely_correlations(blocks: TimeBlocks, deviations: Floats, group: Ints) -> Floats:
    """A keener test, for positive ones. Its standard error is that of each stratum's blocks in random order."""
    neighbours = _Neighbours(blocks, group)
    products = neighbours.products(deviations)
    squares = neighbours.scaled(deviations) ** 2
    # A block's variance is taken to follow its frames.
    per_frame = (indicator(blocks.stratum) @ squares) / np.bincount(blocks.stratum, blocks.frames)[:, None]
    variances = blocks.frames[:, None] * per_frame[blocks.stratum]
    # The quantities may all be alike, so their mean is taken to scatter as much as each.
    of_products = _with_mean(variances * np.roll(variances, -1, axis=0) * neighbours.has_next[:, None])
    is_likely = neighbours.sums(products) > _SIGNIFICANT * np.sqrt(neighbours.sums(of_products))
    return np.where(is_likely, neighbours.correlations(products), 0.0)


class _Neighbours:
    """The pairs of blocks that follow each other in a trajectory. Results are (groups of blocks, quantities)."""

    def __init__(self, blocks: TimeBlocks, group: Ints) -> None:
        self.group = group
        self.by_group = indicator(group)
        self.has_next = np.append(np.diff(blocks.run) == 0, False)
        self.n_blocks = np.bincount(blocks.stratum)[blocks.stratum]

    def sums(self, values: Floats) -> Floats:
        sums: Floats = self.by_group @ values
        return sums

    def scaled(self, deviations: Floats) -> Floats:
        """So that the squares of each group sum to 1."""
        scaled: Floats = deviations / np.maximum(np.sqrt(self.sums(deviations**2)), TINY)[self.group]
        return scaled

    def products(self, deviations: Floats) -> Floats:
        """Of each block and the next. The last column is the mean, which may be clear where no single one is."""
        scaled = self.scaled(deviations)
        # Removing the mean of n blocks leaves a correlation of about -1 / n among them, which is added back.
        correction = scaled**2 / np.maximum(self.n_blocks - 1, 1)[:, None]
        return _with_mean((scaled * np.roll(scaled, -1, axis=0) + correction) * self.has_next[:, None])

    def correlations(self, products: Floats) -> Floats:
        blocks_per_pair = np.bincount(self.group) / np.maximum(np.bincount(self.group, self.has_next), 1.0)
        correlations: Floats = self.sums(products) * blocks_per_pair[:, None]
        return correlations


def _with_mean(columns: Floats) -> Floats:
    return np.column_stack((columns, columns.sum(axis=1) / max(columns.shape[1], 1)))


def chance_of_scatter(influences: Influences, blocks: TimeBlocks) -> Floats:
    """For each stratum, the chance that its trajectories would differ as much if these blocks were independent.

    A state that changes hardly ever within a trajectory shows only so. This is the F test of the analysis of variance.
    """
    strata = influences.strata
    runs = strata.cut(strata.longest.astype(np.intp))
    between = indicator(runs.stratum) @ influences.on(runs) ** 2
    within = indicator(blocks.stratum) @ blocks.deviations(influences.on(blocks), blocks.run) ** 2
    # Of the variance of independent blocks, the runs' means take these fractions.
    in_between = 1.0 - 1.0 / runs.worth
    run_frames = np.bincount(blocks.run, blocks.frames)[blocks.run]
    in_within = 1.0 - np.bincount(blocks.stratum, blocks.frames**2 / run_frames) / strata.frames

    free_within = np.bincount(blocks.stratum) - np.bincount(runs.stratum)
    can_tell = (runs.worth >= _FEWEST_RUNS) & (free_within > 0)
    # A quantity that a stratum does not move has no ratio.
    with np.errstate(all="ignore"):
        ratios = (between / in_between[:, None]) / (within / in_within[:, None])
    largest_ratio = np.where(np.isnan(ratios), 0.0, ratios).max(axis=1, initial=0.0)
    chance = np.ones(strata.size)
    free_between = np.maximum(runs.worth - 1.0, 1.0)
    chance[can_tell] = fdtrc(free_between[can_tell], free_within[can_tell], largest_ratio[can_tell])
    return chance
