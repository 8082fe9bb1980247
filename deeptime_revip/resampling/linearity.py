"""Whether linear steps give the statistic that refits would, judged by refitting the most extreme resamples."""

from collections.abc import Callable

import numpy as np

from .._messages import FEW_LABELS, listing
from ..numerics.arrays import EPS, Floats

# An extreme resample may be off by this many standard errors. An interval is four wide, and its ends are off by less.
_TOLERATED_MISS = 0.8
#: So much of a long array may be off. The farthest bins of any profile hold only a few frames.
STRAY_ENTRIES = 0.05
# One refit is enough if it is off by less than this. Otherwise there are up to so many.
_SMALL_MISS = 0.2
_MOST_REFITS = 3
# In relative terms, a fit and its statistic are no more accurate than this.
_FIT_NOISE = np.sqrt(EPS) * 100


def statistic_nonlinearity(
    estimate: Floats, samples: Floats, std: Floats, refit: Callable[[int], Floats], is_suspect: bool = False
) -> str:
    """Why the ``samples`` of linear steps are not right, or an empty string. ``refit`` gives one that is.

    If the steps are suspect, a refit that agrees may do so by chance, so there are more of them.
    """
    values = samples.reshape(len(samples), -1)
    estimate = np.ravel(estimate)
    with np.errstate(all="ignore"):  # entries that are constant or not finite are not judged
        scale = np.where(np.ravel(std) > _FIT_NOISE * np.abs(estimate), np.ravel(std), np.nan)
        distances = np.nan_to_num((values - estimate) / scale, posinf=0.0, neginf=0.0)

    n_tolerated = STRAY_ENTRIES * np.isfinite(scale).sum()
    worst = np.zeros(estimate.size)
    for n_refits in range(_MOST_REFITS * (2 if is_suspect else 1)):
        if n_refits and not distances.any():
            break
        resample, entry = np.unravel_index(np.abs(distances).argmax(), distances.shape)
        refitted = np.ravel(refit(int(resample)))
        is_lost = np.isfinite(scale + values[resample]) & ~np.isfinite(refitted)
        if is_lost.sum() > n_tolerated:
            return "the refit of an extreme resample fails, or its statistic is not finite"
        with np.errstate(all="ignore"):
            has_moved = np.abs(refitted - estimate) > _FIT_NOISE * np.maximum(np.abs(estimate), 1.0)
            if (has_moved & (values == estimate).all(axis=0)).sum() > n_tolerated:
                return "the statistic moves in a refit, but not in the linear steps"
            misses = np.nan_to_num(np.abs(refitted - values[resample]) / scale, posinf=0.0)
        worst = np.maximum(worst, misses)
        is_off = worst > _TOLERATED_MISS
        if is_off.sum() > n_tolerated:
            entries = listing(np.flatnonzero(is_off), FEW_LABELS)
            subject = "the statistic" if estimate.size == 1 else f"the statistic's entries {entries}"
            return f"a refit differs by {worst.max():.1f} standard errors in {subject}"
        if not is_suspect and np.count_nonzero(misses > _SMALL_MISS) <= n_tolerated:
            break
        # The next one is extreme in another entry, or on the other side. Suspect steps are simply taken in turn.
        on_same_side = np.sign(distances[:, entry]) == np.sign(distances[resample, entry])
        distances[on_same_side & (not is_suspect), entry] = 0.0
        distances[resample] = 0.0
    return ""
