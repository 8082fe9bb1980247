"""The slowest processes of some trajectories, and how long they really last.

A Markov model at a short lag takes misassigned frames and recrossings for transitions, so its processes are too fast.
The correlation of an eigenvector along the trajectories then has a slow tail, which shows the true relaxation time.
"""

from dataclasses import dataclass

import numpy as np

from ..kinetics.eigensolvers import relaxing
from ..kinetics.network import Network
from ..kinetics.symmetrised import Symmetrised
from ..likelihood.transitions import TransitionTerm
from ..linalg.elimination import Pattern
from ..numerics.arrays import EPS, TINY, Floats, Ints, offsets, places_in_runs, ranges
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, components, submatrix

# So many processes are always followed, with their tails.
_PROCESSES = 4
# And up to so many, if they are within this factor of the slowest, or if a model has no others. Among still more, the
# lifetime of some rare state would pose as the slowest process in nearly every resample.
_MOST_PROCESSES = 16
_AS_SLOW = 10.0
# The tail is read from the means of about so many bins of time, which resolve far less than the shortest block.
_TAIL_BINS = 8192
# A correlation counts down to so many standard errors, and in any case down to the second number.
_SIGNIFICANT = 3.0
_HIGH_CORRELATION = 0.5


@dataclass(frozen=True)
class Runs:
    """Some of the trajectories, joined."""

    states: Ints  #: of each frame
    lengths: Ints
    starts: Ints  #: of each run, among all the trajectories

    @classmethod
    def among(cls, states: Ints, bounds: Ints, chosen: Ints) -> "Runs":
        starts = bounds[chosen]
        lengths = bounds[chosen + 1] - starts
        are_adjacent = starts[-1] + lengths[-1] - starts[0] == lengths.sum()
        frames = slice(starts[0], starts[-1] + lengths[-1]) if are_adjacent else ranges(starts, lengths)
        return cls(states[frames], lengths, starts)

    @cached_property
    def n_assigned(self) -> int:
        return int(np.count_nonzero(self.states >= 0))


class Bins:
    """Runs cut into stretches of so many frames. The last one of each run may be shorter."""

    def __init__(self, runs: Runs, width: int) -> None:
        self.states = runs.states
        self.width = width
        n_bins = -(-runs.lengths // width)
        self.run = np.repeat(np.arange(n_bins.size), n_bins)
        offset = width * places_in_runs(n_bins)
        self.lengths = np.minimum(runs.lengths[self.run] - offset, width)
        self.starts = runs.starts[self.run] + offset  #: among all the trajectories
        self._firsts = offsets(runs.lengths)[self.run] + offset

    def sums(self, of_state: Floats) -> Floats:
        """Of a value for each state. An unassigned frame adds nothing, since its label of -1 picks the zero."""
        sums: Floats = np.add.reduceat(np.append(of_state, 0.0)[self.states], self._firsts)
        return sums


@dataclass(frozen=True)
class SlowProcesses:
    """The arrays over states have zeros outside the largest connected set. All times are in frames."""

    runs: Runs
    populations: Floats  #: each state's share of the counts
    vectors: Floats  #: (states, processes): right eigenvectors, each with a mean of 0 and a variance of 1
    taking_part: Floats  #: the frames in which each is far from 0: for two basins, 1 to 2 times the lesser one's
    model_times: Floats  #: the implied timescales at the lag
    times: Floats  #: the longest implied timescales at that lag or any longer one

    def only(self, some: Ints) -> "SlowProcesses":
        per_process = (self.vectors[:, some], self.taking_part[some], self.model_times[some], self.times[some])
        return SlowProcesses(self.runs, self.populations, *per_process)

    @cached_property
    def points(self) -> Floats:
        """The vectors after the stationary one, which is 1."""
        return np.column_stack((self.populations > 0, self.vectors))

    @property
    def memory(self) -> float:
        """The correlation between neighbouring blocks times their length, as in ``memory.py``."""
        return float(np.max(0.5 * self.times * unexplained(self.model_times, self.times), initial=0.0))


def unexplained(model_times: Floats, times: Floats) -> Floats:
    """The share of a population's variance that single transitions do not show, but only long blocks."""
    shares: Floats = 1.0 - (model_times / np.maximum(times, TINY)) ** 2
    return shares


def slow_processes(runs: Runs, counts: Sparse, lagtime: int) -> SlowProcesses:
    """The frames stand for the populations, so that the processes are those that these runs have seen."""
    symmetric = counts + counts.T
    populations, eigenvalues, vectors = _eigenvectors(symmetric, _PROCESSES)
    model_times = _implied_times(eigenvalues, lagtime)
    has_few_states = np.count_nonzero(populations) <= _MOST_PROCESSES + 1
    least_time = 0.0 if has_few_states else model_times[0] / _AS_SLOW
    if model_times.size == _PROCESSES and model_times[-1] > max(least_time, shortest_time(lagtime)):
        _, eigenvalues, vectors = _eigenvectors(symmetric, _MOST_PROCESSES)
        model_times = _implied_times(eigenvalues, lagtime)
        model_times = model_times[model_times > least_time]
        vectors = vectors[:, : model_times.size]

    taking_part = runs.n_assigned / (populations @ vectors**4)
    first = slice(_PROCESSES)
    times = model_times.copy()
    times[first] = _longest_times(runs, vectors[:, first], taking_part[first], model_times[first], lagtime)
    return SlowProcesses(runs, populations, vectors, taking_part, model_times, times)


def shortest_time(lagtime: int) -> float:
    """Of a process between basins. The counts of a faster one hold next to no dwelling."""
    return max(0.5 * lagtime, 3.0)


def _eigenvectors(symmetric: Sparse, count: int) -> tuple[Floats, Floats, Floats]:
    """The populations, and up to so many of the largest eigenvalues after the first with their vectors."""
    totals = symmetric @ np.ones(symmetric.shape[0])
    _, component = components(symmetric, directed=False)
    states = np.flatnonzero(component == np.bincount(component, totals).argmax())
    populations = np.zeros(totals.size)
    vectors = np.zeros((totals.size, min(count, states.size - 1)))
    if states.size == 1:
        return populations, np.zeros(0), vectors

    term = TransitionTerm.from_matrix(submatrix(symmetric, states))
    graph = term.graph
    populations[states] = term.counts / term.counts.sum()
    # A chain that stays put half of the time has the same vectors, and no negative eigenvalue.
    jumps = 0.5 * term.forward / np.array([term.counts[graph.tail], term.counts[graph.head]])
    lazy = Symmetrised(Network(Pattern(graph), jumps, populations[states]))
    found = relaxing(lazy, vectors.shape[1], with_vectors=True)
    vectors[states] = found.vectors / lazy.first[:, None]
    return populations, 2.0 * found.values - 1.0, vectors


def _implied_times(correlations: Floats, lag: int) -> Floats:
    times: Floats = -lag / np.log(np.clip(correlations, TINY, 1.0 - EPS))
    return times


def _longest_times(runs: Runs, vectors: Floats, taking_part: Floats, times: Floats, lagtime: int) -> Floats:
    """From the implied timescales at the lag. The lag doubles for as long as a correlation stands out of its noise."""
    if not times.size:
        return times
    n_frames = runs.states.size
    bins = Bins(runs, max(n_frames // _TAIL_BINS, 1))
    means = np.array([bins.sums(vector) for vector in vectors.T]) / bins.lengths
    squares = np.array([bins.sums(vector**2) for vector in vectors.T]) / bins.lengths

    is_followed = np.ones(times.size, dtype=bool)
    distance = -(-2 * lagtime // bins.width)  # in bins
    while is_followed.any() and distance * bins.width < runs.lengths.max() / 2:
        pairs = np.where(bins.run[distance:] == bins.run[:-distance], bins.lengths[distance:], 0.0)
        covariances = (means[:, distance:] * means[:, :-distance]) @ pairs
        variances = 0.5 * (squares[:, distance:] + squares[:, :-distance]) @ pairs
        correlations = covariances / np.maximum(variances, TINY)
        noise = np.sqrt(np.maximum(2.0 * times, 1.0) / pairs.sum())
        is_followed &= correlations > np.minimum(_SIGNIFICANT * noise, _HIGH_CORRELATION)
        # Runs that never relax would give an infinite time. And the largest of noisy times would be too long.
        lag = distance * bins.width
        at_this_lag = np.minimum(_implied_times(correlations, lag), n_frames) / (1.0 + np.sqrt(lag / taking_part))
        times = np.where(is_followed, np.maximum(times, at_this_lag), times)
        distance *= 2
    return times
