"""Whether runs were still relaxing from their start, and for how long.

Each run is cut into equal slices of time, and ``relaxation.py`` judges their influences on the estimate. Influences are
what the estimator has not explained, so an MSM shows no drift merely because its runs start far from equilibrium.

A *group* is one run, or all runs of a stratum that has many. Each group is tested, and so are all together: windows
that were pulled one way may each drift too little to show, and still add up to a large error.
"""

import numpy as np

from .._messages import FEW_LABELS, listing
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, Mask
from .blocks import Strata, TimeBlocks
from .relaxation import SLICES, Relaxation, relaxation, share_to_discard

# From so many runs on, those of a stratum are one group. Of all such groups, about the second number of runs is sliced.
_MANY_RUNS = 10
_MOST_RUNS = 128
# The best of all shapes and quantities reaches this score in less than 1 % of stationary data.
_CERTAIN = 4.3
# Once some runs certainly drift, this score condemns all the others together.
_LIKELY = 3.5
# Among many groups, one starts with its largest excursion by chance. So one alone needs this score, and must also
# move the estimate by so many of its standard errors.
_CERTAIN_ALONE = 5.2
_HARMFUL = 1.5
# A relative deviation below this is none.
_ROUNDING = 1e-9


class Slices:
    """They divide a run from its first assigned frame on, since people discard a start by masking it."""

    def __init__(self, trajectories: Trajectories, strata: Strata) -> None:
        self.strata = strata
        n_runs = np.bincount(strata.of_trajectory, strata.lengths > 0)
        is_one_group = (n_runs >= _MANY_RUNS) | strata.holds_replicas
        own_number = strata.size + np.arange(strata.lengths.size)
        self.group = np.where(is_one_group[strata.of_trajectory], strata.of_trajectory, own_number)  #: of each run

        runs = []
        cuts = []
        most = max(_MOST_RUNS // strata.size, _MANY_RUNS)
        for stratum in range(strata.size):
            long_enough = np.flatnonzero((strata.of_trajectory == stratum) & (strata.lengths >= SLICES))
            for run in long_enough[:: max(-(-long_enough.size // most), 1)]:
                start, stop = strata.bounds[run : run + 2]
                start += np.argmax(trajectories.states[start:stop] >= 0)
                if stop - start >= SLICES:
                    runs.append(run)
                    cuts.append(start + (stop - start) * np.arange(SLICES + 1) // SLICES)
        self.runs = np.array(runs, dtype=np.intp)  #: those that are sliced
        self.cuts = np.array(cuts, dtype=np.intp).reshape(-1, SLICES + 1)

    def discard(self, pieces: TimeBlocks, influences: Floats) -> Ints:
        """For each run, the frames until it has settled. ``influences`` is (pieces, quantities)."""
        discard = np.zeros(self.group.size, dtype=np.intp)
        if not (self.runs.size and influences.shape[1]):
            return discard
        drifts = _drifts(self._series(pieces, influences), self.group[self.runs])
        if not drifts:
            return discard

        # All the drifts together show their end better than any one.
        common = share_to_discard(list(drifts.values()))
        firsts = np.zeros(self.group.size, dtype=np.intp)
        firsts[self.runs] = self.cuts[:, 0] - self.strata.bounds[self.runs]
        for numbers, drift in drifts.items():
            share = max(common, share_to_discard([drift]))
            runs = np.isin(self.group, numbers)  # a run that was not sliced goes with its group
            discard[runs] = firsts[runs] + share * (self.strata.lengths - firsts)[runs]
        return discard

    def _series(self, pieces: TimeBlocks, influences: Floats) -> Floats:
        """(runs, quantities, slices): the influences, less each run's mean."""
        so_far = np.vstack((np.zeros(influences.shape[1]), np.cumsum(influences, axis=0)))
        sums = np.diff(so_far[np.searchsorted(pieces.piece_bounds, self.cuts)], axis=1).transpose(0, 2, 1)
        shares = np.diff(self.cuts) / np.ptp(self.cuts, axis=1)[:, None]
        deviations = sums - sums.sum(axis=2, keepdims=True) * shares[:, None]
        # Where all frames have the same influence, their rounding would pass for a trend.
        rounding = _ROUNDING * np.abs(so_far).max(axis=0)[:, None]
        return np.where(np.abs(deviations) > rounding, deviations, 0.0)


def _drifts(series: Floats, group: Ints) -> dict[tuple[int, ...], Relaxation]:
    """By the groups that have them."""
    each = {number: relaxation(series[group == number], group[group == number]) for number in np.unique(group)}
    errors = np.linalg.norm([drift.errors for drift in each.values()], axis=0)
    is_harmful = any(
        ((drift.scores > _CERTAIN_ALONE) & (drift.sums > _HARMFUL * errors)).any() for drift in each.values()
    )
    if not (is_harmful or relaxation(series, group).scores.max() > _CERTAIN):
        return {}

    drifts: dict[tuple[int, ...], Relaxation]
    drifts = {(number,): drift for number, drift in each.items() if drift.scores.max() > _CERTAIN}
    is_left = ~np.isin(group, list(drifts))
    if is_left.any():
        together = relaxation(series[is_left], group[is_left])
        if together.scores.max() > _LIKELY:
            drifts[tuple(group[is_left])] = together
    return drifts


def drift_doubt(discard: Ints, lengths: Ints) -> str:
    """For a warning."""
    drifts: Mask = discard > 0
    subject = "The run has" if discard.size == 1 else f"The runs {listing(np.flatnonzero(drifts), FEW_LABELS)} have"
    return (
        f"{subject} not settled: up to the first {(discard[drifts] / lengths[drifts]).max():.0%} of the frames drift "
        "by more than the scatter of the rest explains. So the estimate is biased, and its error bars do not cover "
        "that. Leave out the first frames that discard on the result gives; time_convergence shows their effect."
    )
