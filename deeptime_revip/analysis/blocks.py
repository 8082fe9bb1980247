"""Blocks of trajectory for the bootstrap: their length, and drawing them."""

from dataclasses import dataclass, replace

import numpy as np

from ..estimators.trajectories import Trajectories
from ..solver.arrays import Ints, offsets, ranges

_MAX_TRAJECTORIES, _MAX_FRAMES = 50, 500_000  # that the correlation time is read from


def correlation_time(trajectories: Trajectories) -> float:
    """The slowest relaxation time within a trajectory, in frames: the 90th percentile over the trajectories.

    The probabilities of finding each state again after a lag add up to ``1 + sum(exp(-lag / timescale))``.
    This finds the lag at which that sum has fallen to ``1 / e``, which needs no coordinate and no model.
    """
    paths = trajectories.split(trajectories.states)
    times = []
    for path in paths[:: -(-len(paths) // _MAX_TRAJECTORIES)]:
        path, lag = path[:_MAX_FRAMES] + 1, 1
        while lag < path.size // 2:
            start = path[:-lag]
            returns = np.bincount(start, start == path[lag:]) / np.maximum(np.bincount(start), 1)
            if returns[1:].sum() < 1.0 + np.exp(-1.0):
                break
            lag = max(lag + 1, int(1.4 * lag))
        times.append(lag)
    return float(np.percentile(times, 90))


def _strata(trajectories: Trajectories) -> tuple[Ints, Ints]:
    """The length of each trajectory, and its stratum: its ensemble, or ``n_ensembles`` if it is a replica."""
    bounds, ensembles = trajectories.bounds, trajectories.ensembles
    stratum = ensembles[np.minimum(bounds[:-1], ensembles.size - 1)].astype(np.intp)
    if trajectories.has_ttrajs:
        changes = np.setdiff1d(np.flatnonzero(ensembles[1:] != ensembles[:-1]) + 1, bounds)
        exchanging = np.unique(np.searchsorted(bounds, changes, "right") - 1)
        lengths = np.diff(bounds)
        # A replica that never swapped still belongs with the others.
        stratum[np.isin(lengths, lengths[exchanging])] = trajectories.n_ensembles
    return np.diff(bounds), stratum


def default_length(trajectories: Trajectories, lagtime: int) -> int:
    """Five correlation times and 25 lags, or less if that leaves a typical ensemble with too few blocks."""
    lengths, stratum = _strata(trajectories)
    replicas = stratum == trajectories.n_ensembles
    frames = np.append(np.bincount(stratum[~replicas], lengths[~replicas]), lengths[replicas].max(initial=0))
    typical, time = float(np.median(frames[frames > 0])), correlation_time(trajectories)
    ample, least = max(5.0 * time, 25.0 * lagtime), max(2.0 * time, 10.0 * lagtime)
    return int(max(min(ample, typical / 20), min(least, typical / 5), 2 * lagtime))


@dataclass(frozen=True)
class Blocks:
    """Trajectories cut into *pieces*. A block is one piece, or the pieces of all replicas in one stretch of time."""

    piece_bounds: Ints
    block_of_piece: Ints
    strata: list[Ints]  #: the blocks among which each draw is made

    @classmethod
    def cut(cls, trajectories: Trajectories, length: int) -> "Blocks":
        lengths, stratum = _strata(trajectories)
        replicas = stratum == trajectories.n_ensembles
        span = np.where(replicas, lengths[replicas].max(initial=0), lengths)
        counts = np.maximum(np.rint(span / length).astype(np.intp), 1)
        trajectory, place = np.repeat(np.arange(counts.size), counts), ranges(0 * counts, counts)
        start = place * span[trajectory] // counts[trajectory]
        block = np.where(replicas[trajectory], place + offsets(counts)[-1], np.arange(place.size))
        inside = start < lengths[trajectory]
        trajectory, start = trajectory[inside], start[inside]
        block = np.unique(block[inside], return_inverse=True)[1]
        strata = [np.unique(block[stratum[trajectory] == k]) for k in np.unique(stratum[trajectory])]
        return cls(np.append(trajectories.bounds[trajectory] + start, trajectories.bounds[-1]), block, strata)

    def resample(self, trajectories: Trajectories, rng: np.random.Generator) -> Trajectories:
        """Each frame weighted by how often its block was drawn. No transition crosses the edge of a block."""
        drawn = np.concatenate([rng.choice(blocks, blocks.size) for blocks in self.strata])
        times = np.bincount(drawn, minlength=self.block_of_piece.max() + 1).astype(np.float64)
        weights = np.repeat(times[self.block_of_piece], np.diff(self.piece_bounds))
        states = np.where(weights > 0, trajectories.states, np.int32(-1))
        return replace(trajectories, states=states, weights=weights, cuts=self.piece_bounds)
