"""How long the blocks of each stratum must be.

Blocks are resampled as if they were independent. A correlation ``r`` between neighbouring blocks leaves the variance
short by ``2 r``. Longer blocks are less correlated, but fewer, and few blocks make the error bars rough.

Replicas that exchange depend on each other, and so share the weight of each stretch of time. That needs many stretches
that are longer than the memory. Without them each replica has blocks of its own, up to its whole length, since a slow
state shows only in the scatter between replicas.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import TINY, Floats, Ints, Mask
from ..numerics.caching import cached_property
from ..numerics.sparsity import indicator
from .blocks import Strata, TimeBlocks
from .memory import Influences, certain_correlations, chance_of_scatter, likely_correlations, memory
from .slow_processes import SlowProcesses

#: With fewer blocks in any stratum there is a warning.
FEW_BLOCKS = 10
# A stratum, or each replica, is cut into so many short blocks, but all replicas together into no more than so many.
_SHORT_BLOCKS = 128
_MOST_SHORT_BLOCKS = 2048
# A stratum is cut into no fewer than so many final blocks, unless those are its whole trajectories.
_FEWEST_BLOCKS = 5
# The correlation, and the length in lags, that blocks should have, and that they must have.
_WANTED_CORRELATION = 0.03
_TOLERATED_CORRELATION = 0.15
_WANTED_LAGS = 25.0
_TOLERATED_LAGS = 10.0
# They should also be so many times as long as the slowest process, in case its tail was too faint to see.
_WANTED_TIMES = 3.0
# Blocks of a given length get a warning from this correlation on.
_HIGH_CORRELATION = 0.3
# Trajectories differ if their scatter has a smaller chance than the first of these. That costs little if they are
# many. If they are few it brings a warning, and must be as certain as the second, for all strata together.
_LIKELY_SCATTER = 0.02
_CERTAIN_SCATTER = 5e-4


@dataclass(frozen=True)
class Blocking:
    """The blocks that get weights. The arrays have an entry for each stratum."""

    influences: Influences
    lengths: Ints
    shared: bool  #: whether the replicas share their weights
    inflation: Floats  #: the factor on the variance that makes up for the correlation that is left
    is_correlated: Mask  #: whether blocks of a given length are clearly too short

    @property
    def strata(self) -> Strata:
        return self.influences.strata

    @cached_property
    def blocks(self) -> TimeBlocks:
        return self.strata.cut(self.lengths, self.shared)

    @property
    def n_blocks(self) -> Ints:
        return np.rint(self.blocks.worth).astype(np.intp)

    def inflated(self, factors: Floats) -> "Blocking":
        return replace(self, inflation=self.inflation * factors)

    def degrees_of_freedom(self, is_exact: Mask | bool = False) -> float:
        """Of a standard error, after Welch and Satterthwaite.

        A statistic may draw on one stratum or on all, so this is the geometric mean of the two cases. It may draw on
        them as the influences do, or on all alike, and the worse of those counts. Strata whose weights allow for
        their few blocks already are ``exact``.
        """
        if np.all(is_exact):
            return np.inf
        of_each = np.where(is_exact, np.inf, self._degrees_of_each())
        variances = indicator(self.blocks.stratum) @ self.influences.on(self.blocks) ** 2
        as_influences = (variances / np.maximum(variances.sum(axis=0), TINY)).sum(axis=1) + TINY
        shares = np.array([as_influences / as_influences.sum(), np.full(of_each.size, 1.0 / of_each.size)])
        with np.errstate(divide="ignore", over="ignore"):  # all the influence may lie in exact strata
            of_one = 1.0 / (shares / of_each).sum(axis=1)
            of_all = 1.0 / (shares**2 / of_each).sum(axis=1)
            return float(np.sqrt(of_one * of_all).min())

    def _degrees_of_each(self) -> Floats:
        """Heavy tails make a stratum's variance less certain than its number of blocks says, by up to a half."""
        short = self.influences.short
        by_stratum = indicator(short.stratum)
        squares = self.influences.on(short) ** 2
        squares /= np.maximum(by_stratum @ squares, TINY)[short.stratum]
        # The excess kurtosis over the number of blocks, which is the same for short and long ones.
        excess = (by_stratum @ squares**2).sum(axis=1) / max(squares.shape[1], 1) - 3.0 / short.worth
        normal = np.maximum(self.blocks.worth - 1.0, 1.0)
        degrees = 2.0 / (2.0 / normal + np.clip(excess, 0.0, 2.0 / normal))
        return np.asarray(np.maximum(degrees, 1.0))

    def doubts(self) -> list[str]:
        """Why error bars from these blocks may be too small."""
        doubts = []
        fewest = int(self.n_blocks.argmin())
        if self.n_blocks[fewest] < FEW_BLOCKS:
            doubts.append(
                f"Too few blocks remain: {self.strata.name(fewest)} make only {self.n_blocks[fewest]}, of up to "
                f"{self.lengths[fewest]:,} frames. So the error bars are rough, and may be too small. Simulate for "
                "longer, or add independent runs."
            )
        if self.is_correlated.any():
            first = int(self.is_correlated.argmax())
            doubts.append(
                f"In blocks of {self.lengths[first]:,} frames, {self.strata.name(first)} are still correlated, so the "
                "error bars are too small. Pass a longer block_length, or leave it out."
            )
        return doubts


def short_lengths(strata: Strata, lagtime: int, given: int | None = None) -> Ints:
    """Those of the blocks whose influences are read. The final lengths are multiples of them."""
    if given is not None:
        # A single block has no scatter, so it is cut in halves.
        lengths = np.minimum(given, strata.longest).astype(np.intp)
        is_single = np.bincount(strata.cut(lengths).stratum) == 1
        return np.where(is_single, np.maximum(strata.longest // 2, 1), lengths).astype(np.intp)
    of_replicas = np.maximum(strata.longest // _SHORT_BLOCKS, strata.frames // _MOST_SHORT_BLOCKS)
    lengths = np.where(strata.holds_replicas, of_replicas, strata.frames // _SHORT_BLOCKS)
    shortest = np.clip(strata.frames // 2, 1, lagtime + 1)
    return np.asarray(np.maximum(lengths, shortest), dtype=np.intp)


def given_blocking(influences: Influences) -> Blocking:
    """The short blocks themselves, whose length the user chose."""
    strata, lengths, short, _ = influences
    correlations = certain_correlations(short, influences.on(short), short.stratum).max(axis=1)
    chance = chance_of_scatter(influences, short)
    is_correlated = (correlations > _HIGH_CORRELATION) | (chance < _CERTAIN_SCATTER / strata.size)
    can_share = (strata.longest >= FEW_BLOCKS * lengths) & ~is_correlated
    shared = bool((can_share & strata.holds_replicas).any())
    return Blocking(influences, lengths, shared, np.ones(strata.size), is_correlated)


def default_blocking(influences: Influences, lagtime: int, slow: list[SlowProcesses]) -> Blocking:
    """Long enough for the slowest influence, the slowest process and the lag, or less if that leaves too few blocks.

    ``slow`` has an entry for each stratum, unless the estimator knows no transitions.
    """
    strata = influences.strata
    longest_judged = np.minimum(strata.frames / _FEWEST_BLOCKS, strata.longest / 2)
    # A likely memory lengthens the blocks. Only a certain one may leave so few that there is a warning.
    certain = memory(influences, longest_judged, certain_correlations)
    likely = memory(influences, longest_judged, likely_correlations)
    likely += memory(influences, longest_judged, likely_correlations, together=likely == 0)
    # A test would miss a slow tail at one lag and find it at the next. So that of the slowest processes always counts.
    likely = np.maximum(likely, [each.memory for each in slow] or 0.0)
    slowest = np.array([each.times.max(initial=0.0) for each in slow] or 0.0)
    needed = np.maximum(certain / _TOLERATED_CORRELATION, _TOLERATED_LAGS * lagtime)

    # 1. The time that a stratum's blocks divide. Replicas that share them run side by side.
    can_share = strata.holds_replicas & (FEW_BLOCKS * needed <= strata.longest)
    span = np.where(can_share, strata.longest, strata.frames)
    for_lag = np.minimum(_WANTED_LAGS * lagtime, span / (2 * FEW_BLOCKS))
    wanted = np.maximum(np.maximum(certain, likely) / _WANTED_CORRELATION, _WANTED_TIMES * slowest)
    for_memory = np.minimum(wanted, span / FEW_BLOCKS)
    lengths = np.max([for_lag, for_memory, np.minimum(needed, span / _FEWEST_BLOCKS)], axis=0)
    lengths = influences.lengths * np.maximum(lengths // influences.lengths, 1).astype(np.intp)

    # 2. Trajectories that differ by more than such blocks explain are one block each.
    whole_runs = strata.longest.astype(np.intp)
    runs = strata.cut(whole_runs)
    are_many = runs.worth >= FEW_BLOCKS - 0.5  # the warning rounds this number
    chance = chance_of_scatter(influences, strata.cut(lengths))
    runs_differ = chance < np.where(are_many, _LIKELY_SCATTER, _CERTAIN_SCATTER / strata.size)
    lengths = np.where(runs_differ, whole_runs, np.minimum(lengths, whole_runs))
    shared = bool((can_share & ~runs_differ).any())

    # 3. Only blocks that have a neighbour miss any correlation.
    correlation = np.minimum(likely / lengths, _HIGH_CORRELATION)
    with_neighbour = 1.0 - np.bincount(runs.stratum) / np.bincount(strata.cut(lengths).stratum)
    inflation = 1.0 + 2.0 * correlation * with_neighbour
    return Blocking(influences, lengths, shared, inflation, is_correlated=np.zeros(strata.size, dtype=bool))
