"""How long the blocks of a bootstrap must be, read from the influence of short ones on the estimate.

Blocks are resampled as if they were independent. A correlation ``r`` between neighbouring blocks leaves the variance
short by ``2 r``. Longer blocks are less correlated, but fewer, and few blocks make the error bars rough.
"""

import numpy as np

from ..inputs.trajectories import Trajectories
from ..numerics.arrays import TINY, Floats
from ..numerics.sparsity import indicator
from .blocks import TimeBlocks, strata

#: With fewer blocks in any ensemble there is a warning.
FEW_BLOCKS = 10
# A typical ensemble is cut into so many short blocks, and into no fewer than so many final ones.
_SHORT_BLOCKS = 128
_FEWEST_BLOCKS = 5
# A correlation counts if it is so many standard errors from zero.
_SIGNIFICANT = 3.0
# The correlation, and the length in lags, that blocks should have, and that they must have.
_WANTED_CORRELATION = 0.03
_TOLERATED_CORRELATION = 0.15
_WANTED_LAGS = 25.0
_TOLERATED_LAGS = 10.0


def short_length(trajectories: Trajectories, lagtime: int) -> int:
    """That of the blocks whose influences are read. The default length is a multiple of it."""
    return max(int(_typical_frames(trajectories)) // _SHORT_BLOCKS, lagtime + 1)


def default_length(trajectories: Trajectories, lagtime: int, short: TimeBlocks, influences: Floats) -> int:
    """Long enough for the slowest influence and for the lag, or less if that leaves too few blocks."""
    typical = _typical_frames(trajectories)
    memory = _memory(trajectories, short, influences)
    for_lag = min(_WANTED_LAGS * lagtime, typical / (2 * FEW_BLOCKS))
    for_memory = min(memory / _WANTED_CORRELATION, typical / FEW_BLOCKS)
    needed = max(memory / _TOLERATED_CORRELATION, _TOLERATED_LAGS * lagtime)
    length = max(for_lag, for_memory, min(needed, typical / _FEWEST_BLOCKS))
    return short.length * max(int(length // short.length), 1)


def _typical_frames(trajectories: Trajectories) -> float:
    """The median length of an ensemble's data in time. Replicas run side by side, and count as their longest."""
    lengths = trajectories.lengths
    stratum = strata(trajectories)
    is_replica = stratum == trajectories.n_ensembles
    frames = np.append(np.bincount(stratum[~is_replica], lengths[~is_replica]), lengths[is_replica].max(initial=0))
    return float(np.median(frames[frames > 0]))


def _memory(trajectories: Trajectories, short: TimeBlocks, influences: Floats) -> float:
    """The correlation between the influences of neighbouring blocks times their length, for the slowest quantity.

    Once blocks are longer than the correlation time, that product no longer changes, and is half of that time. So it
    is read from the longest blocks on which the correlation is still clear.
    """
    longest = _typical_frames(trajectories) / _FEWEST_BLOCKS
    memory = 0.0
    length = short.length
    while influences.size and length <= longest:
        blocks = TimeBlocks.cut(trajectories, length)
        of_blocks = indicator(short.within(blocks), blocks.size) @ influences.T
        memory = max(memory, length * _clear_correlation(blocks, of_blocks))
        length *= 2
    return memory


def _clear_correlation(blocks: TimeBlocks, influences: Floats) -> float:
    """From (blocks, quantities): the largest significant correlation between neighbouring blocks, or 0."""
    by_stratum = indicator(blocks.stratum)
    mean_per_frame = (by_stratum @ influences) / (by_stratum @ blocks.frames)[:, None]
    deviations = influences - blocks.frames[:, None] * mean_per_frame[blocks.stratum]
    deviations /= np.maximum(np.sqrt((deviations**2).sum(axis=0)), TINY)

    # Removing the mean of n blocks leaves a correlation of about -1 / n among them, which is added back.
    n_blocks = np.bincount(blocks.stratum)[blocks.stratum]
    correction = deviations**2 / np.maximum(n_blocks - 1, 1)[:, None]
    has_next = np.flatnonzero(np.diff(blocks.run) == 0)
    products = deviations[has_next] * deviations[has_next + 1] + correction[has_next]
    # The mean over the quantities may be clear where no single one is.
    products = np.column_stack((products, products.mean(axis=1)))
    products = products * blocks.size / max(has_next.size, 1)

    correlations = np.abs(products.sum(axis=0))
    standard_errors = np.sqrt((products**2).sum(axis=0))
    return float(correlations[correlations > _SIGNIFICANT * standard_errors].max(initial=0.0))
