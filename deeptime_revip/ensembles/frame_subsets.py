"""Whether the frames that a model's method was given can stand for those of the fit.

A frame's weight is right only beside all others, since it divides by what every ensemble contributed. Leaving frames
out by their value is sound, and gives a conditional average. Leaving them out by their time is sound only if each
ensemble loses the same share. Otherwise the ensembles that lost more are missing from the profile.
"""

import numpy as np

from .._messages import listing, warn
from ..exceptions import InputWarning
from ..inputs.trajectories import Trajectories
from ..likelihood.reweighting import Reweighted
from ..numerics.arrays import Floats, Mask

# The frames are those of the fit if their number is, within this fraction.
_SAME_NUMBER = 1e-3
# In kT. The ensembles' shares may differ by this much, and by so many standard errors of each.
_UNEVEN = 0.3
_STANDARD_ERRORS = 2.0


def is_cut_by_time(trajectories: Trajectories, has_weight: Mask, is_kept: Mask, n_fitted: float) -> bool:
    """Whether frames of the fit are missing, and it is not for their values. ``is_kept`` is False where masked."""
    if has_weight.size < (1.0 - _SAME_NUMBER) * n_fitted:
        return True
    parts = zip(trajectories.split(has_weight), trajectories.split(is_kept), strict=True)
    if not is_kept[has_weight].all():
        return all(_is_slice(kept[weighted]) for weighted, kept in parts)
    is_all = abs(np.count_nonzero(has_weight) - n_fitted) <= _SAME_NUMBER * n_fitted
    return not is_all and all(_is_slice(weighted) for weighted, _ in parts)


def _is_slice(is_kept: Mask) -> bool:
    """Whether the kept frames are evenly spaced, as far as whole numbers can be, or lack only one stretch."""
    steps = np.diff(np.flatnonzero(is_kept))
    return bool(np.count_nonzero(steps > 1) <= 1 or np.ptp(steps) <= 1)


def warn_of_uneven_shares(kept: Reweighted, ensemble_energies: Floats, is_sampled: Mask) -> None:
    """``kept`` holds the sums of the kept frames' weights. Those of all frames give the ensembles' free energies."""
    sampled = np.flatnonzero(is_sampled)
    log_shares = kept.log_totals[sampled] + ensemble_energies[sampled]
    noise = _STANDARD_ERRORS / np.sqrt(np.maximum(kept.effective_frames[sampled], 1.0))
    is_short = log_shares + noise < (log_shares - noise).max() - _UNEVEN
    if not is_short.any():
        return
    shortfall = log_shares.max() - log_shares[is_short].min()
    message = (
        f"These are only some of the fitted frames, and the ensembles {listing(sampled[is_short])} have lost a larger "
        f"share of theirs than the others. The weights hold only for all frames together, so profiles and averages "
        f"are off by up to {shortfall:.2g} kT. To leave out frames by their time, such as the first of each run, mask "
        "them in dtrajs or cut them off before the fit, and pass the same data here."
    )
    warn(InputWarning(message))
