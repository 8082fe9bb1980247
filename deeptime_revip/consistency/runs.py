"""What the order of the columns of pymbar's ``u_kn`` shows, which does not say where each frame came from.

A *run* is a stretch of columns from one ensemble. Where one run ends and the next begins, the frames change in a
*step*. Steps are sought in the ranks of a few differences between the rows. Those depend neither on the free energies
nor on the unit, and no outlier can move them far.

Here ``potentials`` is ``u_kn`` transposed, wherever it is stored.
"""

from collections import deque
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..biases.stores.chunks import load_rows
from ..numerics.arrays import TINY, Floats, Ints, Mask, offsets
from .statistics import WALL

# So many frames on each side of a border are swapped. None counts for a larger gain than the second number, in kT.
_MOST_SWAPS = 256
_LARGEST_GAIN = 3.0
# Right borders reach this evidence, beyond the logarithm of their number, in less than 1 % of all data.
_ACCUSING = 5.0

# So many differences between rows are ranked, on about so many columns, or so many of each run if that is more.
_PROBES = 8
_COLUMNS = 20_000
_COLUMNS_OF_A_RUN = 200
# A border is sought among so many columns of its two runs, and all borders in turn at most so many times.
_COLUMNS_OF_A_PAIR = 4000
_SWEEPS = 6
# A run has at least so many of those columns, and a step is sought only among the second number.
_SHORTEST_RUN = 8
_SHORTEST_STRETCH = 48
# The noise of a stretch is read from so many batches, and from some that are the second number of times shorter.
_BATCHES = 64
_SHORTER_BATCHES = 4
# It is at least this part of the variance.
_LEAST_NOISE = 1e-6
# Steps would pose as noise, so the largest fifth of its squares are lowered. That leaves this much of a normal's.
_WINSORISED = 0.8
_WINSORISED_SQUARE = 0.678
# A step must explain so many times the noise. The best of all places in a run without one gives about ten.
_CLEAR_STEP = 35.0
# One that explains this much, beyond what the number of series allows for, is worth a closer look.
_LIKELY_STEP = 16.0
# Runs are evident if they differ by so many times their noise, and if steps within them explain less than the second
# number of their variance. That is too little to pose as a wrong unit.
_CLEAR_RUNS = 10.0
_INNER_STEPS = 0.2
# Nor may their standard deviation exceed this many times their interquartile range. A normal one's is 0.74.
_WIDEST_TAILS = 0.95

# The sum over replicas varies less than this part of what it would if they were independent.
_REPLICA_VARIANCE = 0.4
_REPLICA_BATCHES = 32
# A sum over consecutive columns must fall short by so many standard errors.
_STANDARD_ERRORS = 5.0
# Shuffled columns have less than this much of the variance of independent ones in their sums.
_SHUFFLED_VARIANCE = 2.0


class Runs(NamedTuple):
    """In the order of the columns. None is empty."""

    ensembles: Ints
    lengths: Ints

    @classmethod
    def claimed_by(cls, sizes: Ints) -> "Runs":
        """As pymbar's ``N_k`` suggests."""
        sampled = np.flatnonzero(sizes)
        return cls(sampled, sizes[sampled])

    @property
    def bounds(self) -> Ints:
        return offsets(self.lengths)

    def sizes(self, n_ensembles: int) -> Ints:
        """The ``N_k`` that describes them."""
        return np.bincount(self.ensembles, self.lengths, n_ensembles).astype(np.intp)


def entries(potentials: Any, frames: Ints, ensembles: Ints) -> Floats:
    """``potentials[frames, ensembles]``, all finite."""
    if not isinstance(potentials, np.ndarray):  # other arrays take only one list of indices
        wanted, places = np.unique(frames, return_inverse=True)
        return entries(load_rows(potentials[wanted]), places.reshape(frames.shape), ensembles)
    values: Floats = np.minimum(potentials[frames, ensembles], WALL, dtype=np.float64)
    return values


class Borders(NamedTuple):
    """A first look at the borders between some runs."""

    lack_steps: Mask  #: for each, whether the frames on its two sides are not those of the two ensembles
    is_doubtful: bool  #: whether any does, or a run seems to have a step inside
    n_independent: float = 0.0  #: of the frames that were read in a typical run. It is 0 if they are too few to tell.


def look_at_borders(potentials: Any, runs: Runs) -> Borders:
    """This is cheap. We swap frames across each border, from the nearest outwards.

    If the runs are right, the odds that those frames are in any order, against their being in this one, are a
    martingale. So they exceed ``exp(t)`` with a probability below ``exp(-t)``, however far we go.
    """
    if runs.lengths.size < 2:
        return Borders(np.zeros(0, dtype=bool), False)
    sides = np.array([runs.lengths[:-1], runs.lengths[1:]])[:, :, None]
    n_swaps = np.minimum(sides.min(axis=0), _MOST_SWAPS)
    swap = np.arange(n_swaps.max())
    # How far from its border each swapped frame lies. They spread over the whole of their run.
    before, after = np.minimum(swap, n_swaps - 1) * sides // n_swaps
    borders = runs.bounds[1:-1, None]
    frames = np.array([borders - 1 - before, borders + after])
    neighbours = np.array([runs.ensembles[:-1], runs.ensembles[1:]])
    in_first, in_second = entries(potentials, frames, neighbours[:, None, :, None])
    gaps = in_second - in_first

    gains = np.minimum(gaps[1] - gaps[0], _LARGEST_GAIN)
    log_odds = np.log(0.5 + 0.5 * np.exp(gains)) * (swap < n_swaps)
    evidence = log_odds.cumsum(axis=1).max(axis=1)
    needed = _ACCUSING + np.log(borders.size)
    series = gaps[:, n_swaps[:, 0] == swap.size].reshape(-1, swap.size)
    if swap.size < _SHORTEST_STRETCH:
        return Borders(evidence > needed, evidence.max() > needed)
    steps = _best_steps(series)
    inflation = max(np.sort(steps.inflations)[len(series) // 2], 1.0)  # the median
    lack_steps = evidence > needed * inflation
    has_step = steps.scores.max() > _LIKELY_STEP + 2.0 * np.log(len(series))
    return Borders(lack_steps, lack_steps.any() or has_step, swap.size / inflation)


class _BestSteps(NamedTuple):
    """One in each of some series."""

    places: Ints
    scores: Floats  #: the squares that it explains, over the noise
    shares: Floats  #: of the variance, that it explains
    inflations: Floats  #: how many values of the series make an independent one


def _best_steps(series: Floats) -> _BestSteps:
    size = series.shape[1]
    centred = series - series.mean(axis=1, keepdims=True)
    sums = centred.cumsum(axis=1)
    squares = np.einsum("kn,kn->k", centred, centred) + TINY
    n_before = np.arange(_SHORTEST_RUN, size - _SHORTEST_RUN + 1)
    of_places = sums[:, n_before - 1] ** 2 * (size / (n_before * (size - n_before)))
    explained = of_places.max(axis=1)

    # Where longer batches show more noise, the memory outlasts them. For one that decays exponentially, the root of
    # that growth is about what they still miss.
    length = max(size // _BATCHES, _SHORTER_BATCHES)
    least = _LEAST_NOISE * squares / size
    noise = _noise(sums, length) + least
    growth = noise / (_noise(sums, length // _SHORTER_BATCHES) + least)
    noise *= np.sqrt(np.maximum(growth, 1.0))
    inflations = noise * size / np.maximum(squares - explained, least)
    return _BestSteps(n_before[of_places.argmax(axis=1)], explained / noise, explained / squares, inflations)


def _noise(sums: Floats, length: int) -> Floats:
    """The variance of a long sum for each of its terms, from the differences between successive batches."""
    squares = np.sort(np.diff(sums[:, length - 1 :: length], 2) ** 2)
    squares = np.minimum(squares, squares[:, int(_WINSORISED * squares.shape[1]), None])
    noise: Floats = squares.mean(axis=1) / (2 * length * _WINSORISED_SQUARE)
    return noise


def _ranks(potentials: Any, frames: Ints, sampled: Ints) -> Floats:
    """(probes, *frames): for some pairs of ensembles, the rank of each frame's difference. Equal ones share theirs."""
    rows = sampled[np.linspace(0, sampled.size - 1, min(sampled.size, _PROBES + 1)).round().astype(np.intp)]
    gaps = np.diff(entries(potentials, frames.reshape(1, -1), rows[:, None]), axis=0)
    ranks = np.empty(gaps.shape)
    for of_probe, values in zip(ranks, gaps, strict=True):
        _, value, counts = np.unique(values, return_inverse=True, return_counts=True)
        of_probe[:] = (counts.cumsum() - 0.5 * counts)[value]
    return ranks.reshape(-1, *frames.shape)


class Steps:
    """A closer look at evenly spaced columns."""

    def __init__(self, potentials: Any, claimed: Runs) -> None:
        self.n_columns = int(claimed.lengths.sum())
        n_read = min(max(_COLUMNS, _COLUMNS_OF_A_RUN * claimed.lengths.size), self.n_columns)
        self._frames = np.arange(n_read) * self.n_columns // n_read
        self._ranks = _ranks(potentials, self._frames, claimed.ensembles)

    def bounds(self, most_runs: int) -> Ints | None:
        """Those of the runs that the columns themselves show, by binary segmentation. None if there are too many."""
        places = [0, self._frames.size]
        stretches = deque([(0, self._frames.size)])
        while stretches and len(places) <= 3 * most_runs:
            first, stop = stretches.popleft()
            place, share = self._best_step(first, stop)
            if share:
                places.append(place)
                stretches += [(first, place), (place, stop)]

        # Among many steps, a cut may fall between two of them. So each is judged anew between its neighbours.
        kept = [0]
        for stop in sorted(places)[2:]:
            place, share = self._best_step(kept[-1], stop)
            if share:
                kept.append(place)
        if stretches or len(kept) > most_runs:
            return None
        return np.append(self._frames[kept], self.n_columns)

    def within(self, runs: Runs) -> Floats:
        """For each run, the share of its variance that a clear step inside it explains, or 0."""
        places = np.searchsorted(self._frames, runs.bounds)
        return np.array([self._best_step(first, stop)[1] for first, stop in pairwise(places)])

    def are_evident(self, runs: Runs) -> bool:
        """Whether these runs differ from each other, while each stays much the same."""
        return self.differ(runs) and self.within(runs).mean() < _INNER_STEPS and not self._hold_strays(runs)

    def differ(self, runs: Runs) -> bool:
        run = np.searchsorted(runs.bounds, self._frames, "right") - 1
        sizes = np.maximum(np.bincount(run), 1)
        centred = self._ranks - self._ranks.mean(axis=1, keepdims=True)
        between = np.array([(np.bincount(run, ranks) ** 2 / sizes).sum() for ranks in centred])
        within = (centred**2).sum(axis=1) - between
        return bool((between / (runs.lengths.size - 1) > _CLEAR_RUNS * within / run.size).any())

    def _hold_strays(self, runs: Runs) -> bool:
        """Whether some columns are out of their place. They widen a run, but not its middle half."""
        places = np.searchsorted(self._frames, runs.bounds)
        of_runs = [self._ranks[:, first:stop] for first, stop in pairwise(places) if stop - first >= _SHORTEST_RUN]
        widths = sum(ranks.std(axis=1).sum() for ranks in of_runs)
        middles = sum(np.ptp(np.quantile(ranks, [0.25, 0.75], axis=1), axis=0).sum() for ranks in of_runs)
        return bool(widths > _WIDEST_TAILS * middles)

    def _best_step(self, first: int, stop: int) -> tuple[int, float]:
        """Its place in a stretch, and the share of the variance that it explains. That is 0 unless it is clear."""
        if stop - first < _SHORTEST_STRETCH:
            return first, 0.0
        steps = _best_steps(self._ranks[:, first:stop])
        probe = steps.scores.argmax()
        share = steps.shares[probe] if steps.scores[probe] > _CLEAR_STEP else 0.0
        return first + int(steps.places[probe]), share


def moved_to_steps(potentials: Any, claimed: Runs) -> Runs:
    """With each border that lacks its step moved to the step between its two ensembles, if that is clear.

    This needs only one clear step, where a search for all runs needs every one.
    """
    bounds = claimed.bounds
    for _ in range(_SWEEPS):
        before = bounds.copy()
        lack_steps = look_at_borders(potentials, Runs(claimed.ensembles, np.diff(bounds))).lack_steps
        for border in np.flatnonzero(lack_steps) + 1:
            first, old, stop = bounds[border - 1 : border + 2]
            frames = np.arange(first, stop, (stop - first) // _COLUMNS_OF_A_PAIR + 1)
            ranks = _ranks(potentials, frames, claimed.ensembles[border - 1 : border + 1])
            if frames.size < _SHORTEST_STRETCH:
                continue
            (place,) = _best_steps(ranks).places
            in_its_run = ranks[:, (frames < old) == (frames[place] < old)]
            if in_its_run.size >= _SHORTEST_STRETCH and _best_steps(in_its_run).scores[0] > _CLEAR_STEP:
                bounds[border] = frames[place]
        if np.array_equal(bounds, before):
            break
    return Runs(claimed.ensembles, np.diff(bounds))


def are_replicas(potentials: Any, claimed: Runs) -> bool:
    """Whether the columns are one replica after the other.

    Each replica wanders through the ensembles. But at any time they hold one frame of each, so their sum stays put.
    """
    n_times = int(claimed.lengths[0])
    if claimed.lengths.size < 2 or np.ptp(claimed.lengths) or n_times < _REPLICA_BATCHES:
        return False
    n_read = min(max(_COLUMNS // claimed.lengths.size, _COLUMNS_OF_A_RUN), n_times)
    n_read -= n_read % _REPLICA_BATCHES
    times = (np.arange(n_read) * n_times // n_read).reshape(_REPLICA_BATCHES, -1)
    means = _ranks(potentials, claimed.bounds[:-1, None, None] + times, claimed.ensembles).mean(axis=3)
    return bool(means.sum(axis=1).var(axis=1).sum() < _REPLICA_VARIANCE * means.var(axis=2).sum())


def are_interleaved(potentials: Any, claimed: Runs) -> bool:
    """Whether the columns are one time after the other, each with a frame of every ensemble."""
    if claimed.lengths.size < 2 or np.ptp(claimed.lengths):
        return False
    n_times = min(int(claimed.lengths[0]), max(_COLUMNS // claimed.lengths.size, _COLUMNS_OF_A_RUN))
    ratio = np.median(_variance_of_sums(potentials, claimed, n_times, claimed.lengths.size))
    return bool(np.log(max(ratio, TINY)) < -_STANDARD_ERRORS * np.sqrt(2.0 / n_times))


def are_shuffled(potentials: Any, claimed: Runs) -> bool:
    """Whether a column tells nothing about those near it."""
    length = min(int(claimed.lengths.sum()), _COLUMNS) // _BATCHES
    return length > 1 and bool(_variance_of_sums(potentials, claimed, _BATCHES, length).max() < _SHUFFLED_VARIANCE)


def _variance_of_sums(potentials: Any, claimed: Runs, n_stretches: int, length: int) -> Floats:
    """For each probe, that of stretches of consecutive columns, over what independent columns would give."""
    starts = length * (np.arange(n_stretches) * (claimed.lengths.sum() // length) // n_stretches)
    ranks = _ranks(potentials, starts[:, None] + np.arange(length), claimed.ensembles)
    # The ones keep a probe that is constant at a ratio of 1.
    ratios: Floats = (1.0 + ranks.sum(axis=2).var(axis=1)) / (1.0 + length * ranks.var(axis=(1, 2)))
    return ratios
