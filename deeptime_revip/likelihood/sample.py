"""A few frames of each ensemble, spread over its whole time, which stand for all in a fit's start and in its checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..biases.formulas import Formula, Table
from ..biases.matrices import Biases
from ..biases.stores.chunks import FrameStore, load_rows
from ..inputs.trajectories import Labels, Trajectories
from ..kernels.sorting import sort_by_key
from ..numerics.arrays import Floats, Ints, offsets, places_in_runs
from ..numerics.threads import thread_map

# A sample has between so many frames for each ensemble, and about so many biases in all.
_LEAST_FRAMES = 20
_MOST_FRAMES = 80
_ENTRIES = 2_000_000
# With few ensembles it still has this many frames in all, which a test of the units needs.
_LEAST_TOTAL = 2000
# A closer look takes up to so many frames of each ensemble, and so many times those biases.
_MOST_CLOSER_FRAMES = 640
_CLOSER_ENTRIES = 4
# All frames are thinned alike first, to about so many times the sample of the smallest ensemble. That is cheap.
_OVERSAMPLING = 2
# Biases in all ensembles are evaluated for about so many entries at a time.
_BLOCK_ENTRIES = 2**17
# So many of those blocks repay a thread.
_BLOCKS_PER_THREAD = 4
# Multiples of this number have evenly spread fractional parts, without any period.
_GOLDEN_RATIO = 1.618033988749895


@dataclass(frozen=True)
class FrameSample:
    """Equally many frames from each of some *groups*, in the order of time. A group is an ensemble, or a trajectory.

    A group with too few frames repeats them.
    """

    formula: Formula
    ensembles: Ints  #: (groups,): to which each is said to belong
    sizes: Ints  #: (groups,): the distinct frames of each
    frames: Ints  #: (groups, frames): their numbers among all trajectories joined
    states: Ints  #: (groups, frames)
    rows: Floats  #: (groups, frames, row)
    n_threads: int = 1  #: that may evaluate its biases
    #: Takes a larger sample of the same data, for a closer look. None if there is no larger one.
    larger: Callable[[], "FrameSample"] | None = None

    def only(self, groups: Ints) -> "FrameSample":
        """With these groups alone."""
        by_group = ("ensembles", "sizes", "frames", "states", "rows")
        return replace(self, larger=None, **{name: getattr(self, name)[groups] for name in by_group})

    def as_store(self, states: Ints) -> FrameStore:
        """For a pass over these frames alone, with ``states`` in the shape of the sample's own."""
        labels = Labels(states.ravel(), np.repeat(self.ensembles, states.shape[1]))
        return Biases([self.rows.reshape(states.size, -1)], self.formula).open(labels, self.n_threads)

    def in_all_ensembles(self, summarise: Callable[[slice, Floats], Floats], stride: int = 1) -> Floats:
        """Evaluate every ``stride``-th frame in every ensemble, for some groups at a time.

        ``summarise`` gets those groups and their (groups, ensembles, frames) biases. Its results are joined.
        """
        rows = self.rows[:, stride // 2 :: stride]
        block_size = max(_BLOCK_ENTRIES // (rows.shape[1] * self.formula.n_ensembles), 1)
        blocks = [slice(first, first + block_size) for first in range(0, len(rows), block_size)]

        def summary(block: slice) -> Floats:
            return summarise(block, self.formula.evaluate(rows[block]))

        n_threads = max(min(self.n_threads, len(blocks) // _BLOCKS_PER_THREAD), 1)
        return np.concatenate(list(thread_map(summary, blocks, n_threads)))


class Picked(NamedTuple):
    """Frames in the order of time within each ensemble, before they are made equally many."""

    frames: Ints
    rows: Floats


class Picker:
    """Chooses frames from the data, given how many each ensemble has in all."""

    def __init__(self, frames_per_ensemble: Floats, n_ensembles: int, closer: bool = False) -> None:
        sampled = frames_per_ensemble[frames_per_ensemble > 0]
        self.wanted = _frames_wanted(sampled.size, n_ensembles)
        more = min(_CLOSER_ENTRIES * _ENTRIES // (sampled.size * n_ensembles), _MOST_CLOSER_FRAMES)
        self.has_larger = not closer and self.wanted < min(more, sampled.max())
        if closer:
            self.wanted = more
        strides = np.maximum(frames_per_ensemble // self.wanted, 1).astype(np.intp)
        self.thinning = max(int(sampled.min()) // (self.wanted * _OVERSAMPLING), 1)
        self.strides = np.maximum(strides // self.thinning, 1)

    def pick(self, labels: Labels) -> Ints:
        """One in ``thinning`` frames is a candidate, and each ensemble takes its candidates at its own stride."""
        candidates = _one_in(self.thinning, labels.states.size)
        candidates = candidates[labels.states[candidates] >= 0]
        by_ensemble, _ = sort_by_key(labels.ensembles[candidates])
        candidates = candidates[by_ensemble]
        ensembles = labels.ensembles[candidates]
        round_number, place = np.divmod(places_in_runs(np.bincount(ensembles)), self.strides[ensembles])
        picked: Ints = candidates[place == _irregular(round_number, self.strides[ensembles])]
        return picked

    def sample(self, picked: Picked, labels: Labels, formula: Formula) -> FrameSample:
        ensembles = labels.ensembles[picked.frames]
        chosen, sizes = equally_many(ensembles, self.wanted)
        frames = picked.frames[chosen]
        return FrameSample(formula, ensembles[chosen[:, 0]], sizes, frames, labels.states[frames], picked.rows[chosen])


def _frames_wanted(n_sampled: int, n_ensembles: int) -> int:
    """From each of the sampled ensembles."""
    for_each = min(max(_ENTRIES // n_ensembles**2, _LEAST_FRAMES), _MOST_FRAMES)
    return max(for_each * n_ensembles, _LEAST_TOTAL) // n_sampled


def _irregular(index: Ints, size: Ints | int) -> Ints:
    """A place below ``size`` for each index, and 0 for the first. A regular stride would keep in step with data that
    cycle through the ensembles."""
    multiples = index * _GOLDEN_RATIO
    fractions = multiples - np.floor(multiples)  # several times faster than % 1
    places: Ints = (fractions * size).astype(np.intp)
    return places


def _one_in(stride: int, size: int) -> Ints:
    """One position from each stretch of this length."""
    if stride == 1:
        return np.arange(size)
    stretches = np.arange(-(-size // stride))
    return np.minimum(stride * stretches + _irregular(stretches, stride), size - 1)


def equally_many(group: Ints, most: int) -> tuple[Ints, Ints]:
    """For each group that occurs, equally many of its positions, evenly spread, and how many of them are distinct."""
    sizes = np.bincount(group)
    starts = offsets(sizes)[:-1][sizes > 0]
    sizes = sizes[sizes > 0]
    n_frames = min(most, int(sizes.max(initial=1)))
    places = starts[:, None] + np.arange(n_frames) * sizes[:, None] // n_frames
    by_group, _ = sort_by_key(group)
    return by_group[places], np.minimum(sizes, n_frames)


def sample_in_memory(
    trajectories: Trajectories, biases: Biases, frames_per_ensemble: Floats, closer: bool = False
) -> FrameSample:
    """Without a pass over the biases, from arrays that take any index."""
    picker = Picker(frames_per_ensemble, biases.n_ensembles, closer)
    frames = np.sort(picker.pick(trajectories.labels))
    if isinstance(biases.formula, Table):
        rows = trajectories.states[frames, None]
    else:
        by_trajectory = np.split(frames, np.searchsorted(frames, trajectories.bounds[1:-1]))
        places = zip(biases.arrays, by_trajectory, trajectories.bounds[:-1], strict=True)
        parts = [load_rows(array[own - first]) for array, own, first in places if own.size]
        rows = np.concatenate([part.reshape(-1, biases.formula.row_size) for part in parts])
    sample = picker.sample(Picked(frames, rows), trajectories.labels, biases.formula)
    larger = partial(sample_in_memory, trajectories, biases, frames_per_ensemble, closer=True)
    return replace(sample, larger=larger if picker.has_larger else None)


def sample_of_histograms(frames: Floats, bias: Floats) -> FrameSample:
    """Frames that would give these (ensembles, states) histograms. Their order means nothing."""
    totals = frames.sum(axis=1)
    ensembles = np.flatnonzero(totals)
    n_frames = _frames_wanted(ensembles.size, len(frames))

    # Ensemble number g takes up the stretch from g to g + 1 of one cumulative distribution.
    group, state = np.nonzero(frames[ensembles])
    cumulative = np.cumsum(frames[ensembles[group], state] / totals[ensembles[group]])
    quantiles = (np.arange(ensembles.size * n_frames) + 0.5) / n_frames
    in_order = state[np.searchsorted(cumulative, quantiles)].reshape(-1, n_frames)
    states = np.random.default_rng(0).permuted(in_order, axis=1)
    sizes = np.minimum(totals[ensembles], n_frames).astype(np.intp)
    numbers = np.arange(states.size).reshape(states.shape)
    return FrameSample(Table(bias), ensembles, sizes, numbers, states, states[:, :, None])
