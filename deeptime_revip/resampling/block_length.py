"""How long the blocks of a bootstrap must be, read from the influence of short ones on the estimate."""

import numpy as np

from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats
from ..numerics.sparsity import indicator
from .blocks import Blocks, strata

#: With fewer blocks in any ensemble there is a warning.
FEW_BLOCKS = 10
_SHORT_BLOCKS, _FEWEST_BLOCKS = 128, 5  # in a typical ensemble
_SIGNIFICANT = 3.0  # standard errors
# Correlations between neighbouring blocks. Each leaves the variance short by twice its size.
_WANTED, _TOLERATED = 0.03, 0.15


def typical_frames(trajectories: Trajectories) -> float:
    """The median length of an ensemble's data in time."""
    lengths, stratum = np.diff(trajectories.bounds), strata(trajectories)
    replicas = stratum == trajectories.n_ensembles
    frames = np.append(np.bincount(stratum[~replicas], lengths[~replicas]), lengths[replicas].max(initial=0))
    return float(np.median(frames[frames > 0]))


def short_length(trajectories: Trajectories, lagtime: int) -> int:
    """That of the blocks whose influences are read. The default length is a multiple of it."""
    return max(int(typical_frames(trajectories)) // _SHORT_BLOCKS, lagtime + 1)


def memory(trajectories: Trajectories, short: Blocks, influences: Floats) -> float:
    """The correlation between the influences of neighbouring blocks times their length, for the slowest quantity.

    Once blocks are longer than the correlation time, that product no longer changes, and is half of that time. So it
    is read from the longest blocks on which the correlation is still clear.
    """
    found, length = 0.0, short.length
    while influences.size and length <= typical_frames(trajectories) / _FEWEST_BLOCKS:
        blocks = Blocks.cut(trajectories, length)
        sums, by_stratum = indicator(short.within(blocks), blocks.size) @ influences.T, indicator(blocks.stratum)
        sums -= blocks.frames[:, None] * ((by_stratum @ sums) / (by_stratum @ blocks.frames)[:, None])[blocks.stratum]
        sums /= np.maximum(np.sqrt((sums**2).sum(axis=0)), 1e-300)
        # Removing the mean of n blocks leaves a correlation of -1 / n among them.
        follows, sizes = np.flatnonzero(np.diff(blocks.run) == 0), np.bincount(blocks.stratum)[blocks.stratum]
        products = sums[follows] * sums[follows + 1] + (sums**2 / np.maximum(sizes - 1, 1)[:, None])[follows]
        products = np.column_stack((products, products.mean(axis=1))) * blocks.size / max(follows.size, 1)
        correlations = np.abs(products.sum(axis=0))
        clear = correlations > _SIGNIFICANT * np.sqrt((products**2).sum(axis=0))
        found, length = max(found, length * correlations[clear].max(initial=0.0)), 2 * length
    return found


def default_length(trajectories: Trajectories, lagtime: int, short: Blocks, influences: Floats) -> int:
    """Long enough for the slowest influence and for 25 lags, or less if that leaves too few blocks."""
    typical, slow = typical_frames(trajectories), memory(trajectories, short, influences)
    ample = max(min(25.0 * lagtime, typical / (2 * FEW_BLOCKS)), min(slow / _WANTED, typical / FEW_BLOCKS))
    least = min(max(slow / _TOLERATED, 10.0 * lagtime), typical / _FEWEST_BLOCKS)
    return short.length * max(int(max(ample, least) // short.length), 1)
