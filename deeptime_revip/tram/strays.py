"""Stray frames: single ones that hold much of a simulated ensemble, at the maximum of TRAM's likelihood.

TRAM takes each frame's state as given, so it does not learn from a state's being rare. Take a state with a few hot
frames and one cold one, which the cold ensemble enters and never leaves. The likelihood rises, by less than one unit in
all, until that frame holds nearly the whole cold ensemble. A hot frame of low energy can do the same with no cold frame
at all, and its state is then not even undetermined. So we look at the weights, and not at the curvature.
"""

from typing import NamedTuple

import numpy as np

from .._messages import listing
from ..exceptions import DroppedStatesWarning, ReweightingWarning
from ..likelihood.reweighting import Reweighted
from ..numerics.arrays import Floats, Ints, Mask

# A stray weighs more than this fraction of all lighter frames of its ensemble together...
_HEAVY = 0.05
# ...and more than so many of the ensemble's own frames should, since in a short run every frame weighs much.
_OWN_FRAMES = 10.0
# An ensemble has at most so many strays. Far down the tail of any weights, each frame outweighs all lighter ones.
_MOST_STRAYS = 100.0
# So many frames of like weight are a basin, if they come from other ensembles. One visit of the ensemble's own may
# leave more than that in a dead end.
_BASIN_FRAMES = 5.0
# Strays matter if they hold this much of some ensemble together.
_MATTERS = 0.1

# A state with more than this fraction of all frames is no accident of sampling, and is never dropped.
_LARGE_STATE = 0.02
# Nor are more frames than this fraction in all. The states are then too fine everywhere.
_MOST_LOST = 0.1

_ADVICE = "Fit coarser states, and get the profile on the fine bins from that model's compute_PMF."


class Strays(NamedTuple):
    states: Ints  #: that hold them
    population: float  #: the most that those states hold of any simulated ensemble


def check_stray_mode(mode: object) -> None:
    if mode not in ("drop", "keep"):
        raise ValueError(f"strays must be 'drop' or 'keep', not {mode!r}.")


def find_strays(reweighted: Reweighted, own_frames: Floats, visited: Mask) -> Strays | None:
    """None unless there are strays that matter. ``own_frames`` has each ensemble's number of frames.

    ``visited`` flags the (ensembles, states) that have frames. A cell stands for its frames by its *leading
    weight*, ``sum(w**2) / sum(w)``, which is near that of its heaviest.
    """
    assert reweighted.log_cell_squares is not None
    simulated = np.flatnonzero(own_frames)
    log_sums = reweighted.log_sums[:, simulated]
    totals = reweighted.log_totals[simulated]
    with np.errstate(invalid="ignore"):  # a cell without any weight
        log_leading = reweighted.log_cell_squares[:, simulated] - log_sums - totals
    heavy = np.maximum(_HEAVY, _OWN_FRAMES / own_frames[simulated])
    most_strays = np.minimum(_MOST_STRAYS, own_frames[simulated] / _OWN_FRAMES)

    # The heaviest stray weighs at least what each of the most would, if they were equal. Sound fits end here.
    least_heaviest = heavy / (1.0 + heavy * most_strays)
    suspects = np.flatnonzero((log_leading > np.log(least_heaviest)).any(axis=0))
    if not suspects.size:
        return None

    populations = np.exp(log_sums - totals)
    leading = np.exp(np.nan_to_num(log_leading, nan=-np.inf))
    is_stray = np.zeros(len(log_sums), dtype=bool)
    for k in suspects:
        cells = _stray_cells(populations[:, k], leading[:, k], visited[simulated[k]], heavy[k], most_strays[k])
        is_stray[cells] = True
    population = float(populations[is_stray].sum(axis=0).max())
    return Strays(np.flatnonzero(is_stray), population) if population > _MATTERS else None


def _stray_cells(populations: Floats, leading: Floats, visited: Mask, heavy: float, most_strays: float) -> Ints:
    """Of one ensemble: the last cell whose leading frame outweighs the lighter ones, and those before it."""
    order = np.argsort(-leading)[: np.count_nonzero(leading)]
    populations = populations[order]
    leading = leading[order]
    lighter = np.cumsum(populations[::-1])[::-1] - leading
    effective_frames = populations / leading
    stands_out = (leading > heavy * lighter) & (np.cumsum(effective_frames) <= most_strays)
    n_candidates = np.flatnonzero(stands_out).max(initial=-1) + 1
    candidates = slice(n_candidates)

    # The strays end where a basin begins: at the first frame that shares the candidates' remaining weight with many.
    from_here_on = np.cumsum(populations[candidates][::-1])[::-1]
    is_alone = _BASIN_FRAMES * leading[candidates] > from_here_on
    other_frames = effective_frames[candidates] - 1.0  # of the same cell
    is_short_visit = visited[order[candidates]] & (heavy * other_frames < 1.0)
    before_any_basin = np.logical_and.accumulate(is_alone | is_short_visit)
    cells: Ints = order[candidates][before_any_basin]
    return cells


def small_states(strays: Strays, frames: Floats) -> Ints:
    """Those of their states that may be dropped. ``frames`` has each state's number before any was."""
    states: Ints = strays.states[frames[strays.states] <= _LARGE_STATE * frames.sum()]
    return states


def is_affordable(lost: Floats, frames: Floats) -> bool:
    """Whether each state may lose so many of its frames. Connectivity can take more than the strays' own."""
    return bool(lost.max() <= _LARGE_STATE * frames.sum() and lost.sum() <= _MOST_LOST * frames.sum())


def dropped_warning(states: Ints, frames: Floats, population: float) -> Warning:
    """``frames`` is as above, and ``population`` the most that strays held."""
    lost = frames[states].sum()
    return DroppedStatesWarning(
        f"TRAM left out {states.size:,} state(s) with {lost:,.0f} frames ({lost / frames.sum():.2%} of all) for their "
        f"stray frames: {listing(states)}. At the maximum of the likelihood, these few frames held {population:.0%} of "
        f"the population of a simulated ensemble. The model is the fit of the other states, and lacks any real basin "
        f"that only those frames had found. {_ADVICE} "
        "revip.TRAM(strays='keep') gives the maximum on all frames."
    )


def remaining_warning(strays: Strays) -> Warning:
    return ReweightingWarning(
        f"A few stray frames in the states {listing(strays.states)} hold {strays.population:.0%} of the population of "
        "a simulated ensemble, and leaving those states out would lose too much of the data. The populations are not "
        f"sound. {_ADVICE} Or sample longer."
    )
