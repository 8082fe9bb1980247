"""The rare crossings between metastable basins, on which the slowest processes rest.

A basin is a *membership*: a combination of slow eigenvectors that is 1 inside it and 0 in all others. A *passage* is
a stretch of a run in which a membership is neither. It is an *event* if it leads from 0 to 1, or from 1 to 0. All this
is read from means over short bins of time, so that a few misassigned frames are no event.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import EPS, TINY, Floats, Ints, Mask
from ..numerics.sparsity import indicator
from .slow_processes import Bins, SlowProcesses, shortest_time, unexplained

#: With fewer events in either direction there is a warning.
FEW_EVENTS = 4.5
# With more, blocks of time show their scatter well enough.
_MOST_EVENTS = 60
# A run is inside a basin, or outside, where its membership is this close to 1, or to 0.
_CORE = 0.15
# The least change of a membership on the way from one of those to the other.
_CROSSING = 1.0 - 2.0 * _CORE
# The time in neither, over the lesser of those two, is less than this for a basin. More is diffusion, or sparse counts.
_MOST_BLUR = 0.5
# Biased runs were held back if their counts imply so many times the crossings that they made. Less is chance.
_HELD_BACK = 3.0
# A basin's relaxation time is cut into so many bins, but the runs into no more than the second number.
_BINS_IN_A_TIME = 50
_MOST_BINS = 2**21


@dataclass(frozen=True)
class Basin:
    membership: Floats  #: of each state
    unexplained: float  #: see :func:`.slow_processes.unexplained`
    bins: Bins
    inside: Floats  #: the mean membership in each bin
    firsts: Ints  #: for each passage, the bin before it, or the first of its run
    lasts: Ints  #: and the bin after it, or the last of its run

    @property
    def rises(self) -> Floats:
        """Of the membership in each passage."""
        rises: Floats = self.inside[self.lasts] - self.inside[self.firsts]
        return rises

    @property
    def frames_inside(self) -> Floats:
        """For each bin."""
        frames: Floats = np.nan_to_num(self.inside).clip(0.0, 1.0) * self.bins.lengths
        return frames

    def events(self) -> Ints:
        """(2, events): where those of a rare direction begin and end, as frames of all the trajectories."""
        direction = np.sign(self.rises) * (np.abs(self.rises) > _CROSSING)
        rare = [way for way in (-1, 1) if np.count_nonzero(direction == way) <= _MOST_EVENTS]
        is_event = np.isin(direction, rare)
        middles = self.bins.starts + self.bins.lengths // 2
        return np.array([middles[self.firsts[is_event]], middles[self.lasts[is_event]]])


def rare_basins(slow: SlowProcesses, lagtime: int) -> list[Basin]:
    """Those that the processes with few events tell apart, if runs dwell in them far longer than between them."""
    processes = np.flatnonzero(_may_be_rare(slow) & (slow.times > shortest_time(lagtime)))
    while processes.size:
        chosen = slow.only(processes)
        coefficients = _memberships(chosen)
        memberships = chosen.points @ coefficients
        inside = slow.populations @ (memberships > 1.0 - _CORE)
        outside = slow.populations @ (memberships < _CORE)
        blur = (1.0 - inside - outside) / np.maximum(np.minimum(inside, outside), EPS)
        if blur.max() < _MOST_BLUR:
            return [_basin(chosen, column) for column in coefficients.T]
        # The process that carries most of the flux out of the most blurred basin is a relaxation within some other.
        fluxes = coefficients[1:, blur.argmax()] ** 2 / chosen.times
        processes = np.delete(processes, fluxes.argmax())
    return []


def count_events(slow: SlowProcesses, are_biased: bool) -> float | None:
    """How many independent ones the slowest process has in its rarer direction. None stands for many.

    Short runs may cross in stages, and each stage counts by the square of its rise. The number is Kish's. Biased runs
    may be held back from crossing, and then the counts say how much the stages are worth together.
    """
    if not slow.times.size or not _may_be_rare(slow)[slow.times.argmax()]:
        return None
    slowest = slow.only(np.array([slow.times.argmax()]))
    basin = _basin(slowest, _memberships(slowest)[:, 0])
    population = slow.populations @ basin.membership
    implied = slow.runs.n_assigned * population * (1.0 - population) / slowest.model_times[0]
    numbers = []
    for rises in (basin.rises[basin.rises > 0], basin.rises[basin.rises < 0]):
        sizes = np.minimum(np.abs(rises) / _CROSSING, 1.0) ** 2
        total = implied if are_biased and implied > _HELD_BACK * sizes.sum() else sizes.sum()
        if sizes.size:
            numbers.append(float(total**2 / max(sizes @ sizes, TINY)))
    return min(numbers) if numbers and min(numbers) <= _MOST_EVENTS else None


def _may_be_rare(slow: SlowProcesses) -> Mask:
    # For two basins, this ratio is 1 to 4 times the events each way.
    may_be_rare: Mask = slow.taking_part / slow.times < 4 * _MOST_EVENTS
    return may_be_rare


def _basin(slow: SlowProcesses, coefficients: Floats) -> Basin:
    # The vectors are orthonormal, so these are their shares of the membership's variance.
    shares = coefficients[1:] ** 2 / (coefficients[1:] ** 2).sum()
    model_time = 1.0 / (shares @ (1.0 / slow.model_times))
    time = 1.0 / (shares @ (1.0 / slow.times))

    membership = slow.points @ coefficients
    bins = Bins(slow.runs, max(int(time / _BINS_IN_A_TIME), slow.runs.states.size // _MOST_BINS, 1))
    with np.errstate(invalid="ignore"):  # NaN is for a bin without counted frames
        inside = bins.sums(membership) / bins.sums(slow.points[:, 0])
    return Basin(membership, float(unexplained(model_time, time)), bins, inside, *_passages(inside, bins.run))


def _memberships(slow: SlowProcesses) -> Floats:
    """The combinations of the coordinates of the points that are memberships, as columns. The points fill a simplex.

    Each corner is the point that lies farthest from the span of those before, as in PCCA+. It is then
    moved to the centre of its basin, so that the membership is 1 in that basin's bulk and not only in its tip.
    """
    is_counted = slow.populations > 0
    points = slow.points[is_counted]
    corners = []
    rest = points
    for _ in range(points.shape[1]):
        corners.append(int((rest**2).sum(axis=1).argmax()))
        direction = rest[corners[-1]] / np.linalg.norm(rest[corners[-1]])
        rest = rest - np.outer(rest @ direction, direction)
    basin = (points @ np.linalg.inv(points[corners])).argmax(axis=1)
    sums = indicator(basin) @ (slow.populations[is_counted, None] * points)
    coefficients: Floats = np.linalg.pinv(sums / sums[:, :1])
    return coefficients


def _passages(inside: Floats, run: Ints) -> tuple[Ints, Ints]:
    """The bins at their two ends. Those that return to where they began are left out."""
    is_counted = np.isfinite(inside)
    goes_on = is_counted[:-1] & is_counted[1:] & (run[:-1] == run[1:])
    is_run_end = ~np.append(False, goes_on) | ~np.append(goes_on, False)
    side = (inside > 1.0 - _CORE).astype(np.int8) - (inside < _CORE)
    ends = np.flatnonzero((side != 0) | is_run_end)
    firsts, lasts = ends[:-1], ends[1:]
    is_passage = goes_on[firsts] & (side[firsts] * side[lasts] <= 0)
    return firsts[is_passage], lasts[is_passage]
