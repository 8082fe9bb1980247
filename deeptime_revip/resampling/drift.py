"""Whether runs were still relaxing from their start, and for how long.

Each run is cut into equal *slices* of time. The influences of its slices on the estimate are fitted with *shapes* of a
relaxation, and a shape's amplitude is tested against the scatter. Influences are what the estimator has not explained,
so an MSM shows no drift merely because its runs start far from equilibrium.

A *group* is one run, or all runs of a stratum that has many. Each group is tested, and so are all together: windows
that were pulled one way may each drift too little to show, and still add up to a large error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._messages import FEW_LABELS, listing
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import TINY, Floats, Ints, Mask
from ..numerics.sparsity import indicator
from .blocks import Strata, TimeBlocks

_SLICES = 64
# From so many runs on, those of a stratum are one group. Of all such groups, about the second number of runs is sliced.
_MANY_RUNS = 10
_MOST_RUNS = 128
# The chance of a false alarm is less than this for all the groups, and again for their sum.
_FALSE_ALARMS = 0.01
_SHAPE_TESTS = 4.0
# A shape fits as well as the best if its chi-square is within this.
_AS_WELL = 4.0
# What is left of the drift after the discarded frames, in standard errors, summed over the runs that drift alike.
_LEFT_OVER = 0.5
# An abrupt end of the drift is known only roughly, so this multiple of it is discarded.
_MARGIN_OF_A_STEP = 1.5
# A relative deviation below this is none.
_ROUNDING = 1e-9

_TIMES = np.arange(_SLICES) + 0.5
_DECAYS = np.exp(-_TIMES / np.geomspace(1.0, 32.0, 11)[:, None])
_STEP_ENDS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32])
_SHAPES = np.vstack((_DECAYS, _STEP_ENDS[:, None] > _TIMES))
_CENTRED = _SHAPES - _SHAPES.mean(axis=1, keepdims=True)
_NORMS = np.linalg.norm(_CENTRED, axis=1)
_UNIT_SHAPES = _CENTRED / _NORMS[:, None]


class _Drift(NamedTuple):
    """Of the quantity that shows one most clearly."""

    chance: float  #: of so clear a one in a stationary series
    scores: Floats  #: the amplitude of each shape, in standard errors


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
            long_enough = np.flatnonzero((strata.of_trajectory == stratum) & (strata.lengths >= _SLICES))
            for run in long_enough[:: max(-(-long_enough.size // most), 1)]:
                start, stop = strata.bounds[run : run + 2]
                start += np.argmax(trajectories.states[start:stop] >= 0)
                if stop - start >= _SLICES:
                    runs.append(run)
                    cuts.append(start + (stop - start) * np.arange(_SLICES + 1) // _SLICES)
        self.runs = np.array(runs, dtype=np.intp)  #: those that are sliced
        self.cuts = np.array(cuts, dtype=np.intp).reshape(-1, _SLICES + 1)

    def discard(self, pieces: TimeBlocks, influences: Floats) -> Ints:
        """For each run, the frames until it has settled. ``influences`` is (pieces, quantities)."""
        discard = np.zeros(self.group.size, dtype=np.intp)
        if not (self.runs.size and influences.shape[1]):
            return discard
        series = self._series(pieces, influences)
        group = self.group[self.runs]
        groups = np.unique(group)

        # 1. The groups that drift by themselves, and then all others together.
        each = {(number,): _clearest(series[group == number], group[group == number]) for number in groups}
        found = {numbers: drift for numbers, drift in each.items() if drift.chance < _FALSE_ALARMS / groups.size}
        is_left = ~np.isin(group, list(found))
        if is_left.any() and groups.size > 1:
            together = _clearest(series[is_left], group[is_left])
            if together.chance < _FALSE_ALARMS:
                found[tuple(group[is_left])] = together
        if not found:
            return discard

        # 2. What is left of each drift may add up, and all together show its end better than any one.
        common = _slices_to_discard(np.array([drift.scores for drift in found.values()]))
        firsts = np.zeros(self.group.size, dtype=np.intp)
        firsts[self.runs] = self.cuts[:, 0] - self.strata.bounds[self.runs]
        for numbers, drift in found.items():
            share = max(common, _slices_to_discard(drift.scores[None])) / _SLICES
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


def _clearest(series: Floats, group: Ints) -> _Drift:
    """In the sum of some runs' series. An amplitude's variance is the largest of three estimates."""
    of_runs = series @ _UNIT_SHAPES.T  # (runs, quantities, shapes)
    amplitudes = of_runs.sum(axis=0)

    # 1. From what the shape leaves unexplained, as a series with one correlation time.
    residuals = series.sum(axis=0)[:, None, :] - amplitudes[:, :, None] * _UNIT_SHAPES
    squares = np.maximum((residuals**2).sum(axis=2), TINY)
    correlations = (residuals[:, :, 1:] * residuals[:, :, :-1]).sum(axis=2) / squares
    # Fitting a mean and a slow shape lowers a correlation r by about (2 + 4 r) / n.
    correlations = np.clip(correlations + (2.0 + 4.0 * correlations) / _SLICES, 0.0, 1.0 - 1.0 / _SLICES)
    inefficiencies = (1.0 + correlations) / (1.0 - correlations)
    of_residuals = inefficiencies * squares / (_SLICES - 2)
    degrees = np.maximum((_SLICES - 2) / inefficiencies, 1.0)

    # 2. From the jumps between neighbouring slices, where the shape is high. Early slices may be the noisiest.
    jumps = 0.5 * (np.diff(series) ** 2).sum(axis=0)
    of_jumps = jumps @ (0.5 * (_UNIT_SHAPES[:, 1:] ** 2 + _UNIT_SHAPES[:, :-1] ** 2)).T

    # 3. From the scatter between the runs of each group. Only that shows a state which hardly ever changes.
    _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
    by_run = of_runs.reshape(len(series), -1)
    scatter = by_run - ((indicator(group) @ by_run) / sizes[:, None])[group]
    of_scatter = ((sizes / np.maximum(sizes - 1, 1))[group] @ scatter**2).reshape(amplitudes.shape)

    scores = np.abs(amplitudes) / np.sqrt(np.max([of_residuals, of_jumps, of_scatter], axis=0))
    # The shapes are much alike, and so are the quantities. These are about as many independent tests as they make.
    n_tests = _SHAPE_TESTS * np.sqrt(len(amplitudes))
    chances = 2.0 * n_tests * stdtr(degrees, -scores).min(axis=1)
    quantity = chances.argmin()
    return _Drift(float(chances[quantity]), np.abs(amplitudes[quantity]) / np.sqrt(of_residuals[quantity].min()))


def _slices_to_discard(scores: Floats) -> float:
    """From (drifts, shapes): the most that any shape needs which fits them about as well as the best.

    It is at most half, since the rest has to tell what is settled.
    """
    heights = scores.sum(axis=0) / np.sqrt(len(scores) * _SLICES) / _NORMS  # in standard errors of all slices' sum
    left_over = heights[: len(_DECAYS), None] * np.cumsum(_DECAYS[:, ::-1], axis=1)
    needed = np.append(np.count_nonzero(left_over > _LEFT_OVER, axis=1), _MARGIN_OF_A_STEP * _STEP_ENDS)
    fits = (scores**2).sum(axis=0)
    return float(np.clip(needed[fits >= fits.max() - _AS_WELL].max(), 1.0, _SLICES / 2))


def drift_doubt(discard: Ints, lengths: Ints) -> str:
    """For a warning."""
    drifts: Mask = discard > 0
    subject = "The run has" if discard.size == 1 else f"The runs {listing(np.flatnonzero(drifts), FEW_LABELS)} have"
    return (
        f"{subject} not settled: up to the first {(discard[drifts] / lengths[drifts]).max():.0%} of the frames drift "
        "by more than the scatter of the rest explains. So the estimate is biased, and its error bars do not cover "
        "that. Leave out the first frames that discard on the result gives; time_convergence shows their effect."
    )
