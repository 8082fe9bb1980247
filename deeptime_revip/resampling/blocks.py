"""Trajectories cut into blocks, the random weights of a resample, and how the counts divide among the blocks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..counting.cells import CellCounts
from ..counting.transitions import Counting, find_fragments, tally_all, transition_batches
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, offsets, ranges, sum_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, indicator

_LIGHTEST = 1e-4  # weight; a state that one block holds stays within the range that a fit resolves
_BATCH = 2**20


def strata(trajectories: Trajectories) -> Ints:
    """For each trajectory: its ensemble, or ``n_ensembles`` if it is one of the replicas that exchange."""
    bounds, ensembles = trajectories.bounds, trajectories.ensembles
    stratum = ensembles[np.minimum(bounds[:-1], ensembles.size - 1)].astype(np.intp)
    if trajectories.has_ttrajs:
        changes = np.setdiff1d(np.flatnonzero(ensembles[1:] != ensembles[:-1]) + 1, bounds)
        exchanging = np.unique(np.searchsorted(bounds, changes, "right") - 1)
        lengths = np.diff(bounds)
        # A replica that never swapped still belongs with the others.
        stratum[np.isin(lengths, lengths[exchanging])] = trajectories.n_ensembles
    return stratum


@dataclass(frozen=True)
class Blocks:
    """Trajectories cut into *pieces*. A block is one piece, or the pieces of all replicas in one stretch of time.

    Edges lie at multiples of the length, so blocks of a multiple of that length are unions of these.
    """

    length: int
    piece_bounds: Ints
    block_of_piece: Ints
    stratum: Ints  #: of each block; weights are drawn within each
    run: Ints  #: of each block: equal for those that follow each other in time

    @classmethod
    def cut(cls, trajectories: Trajectories, length: int) -> "Blocks":
        lengths, stratum = np.diff(trajectories.bounds), strata(trajectories)
        replicas = stratum == trajectories.n_ensembles
        span = np.where(replicas, lengths[replicas].max(initial=0), lengths)
        counts = np.maximum((span + length // 2) // length, 1)
        trajectory, place = np.repeat(np.arange(counts.size), counts), ranges(0 * counts, counts)
        block = np.where(replicas[trajectory], place + offsets(counts)[-1], np.arange(place.size))
        inside = place * length < lengths[trajectory]
        trajectory, start = trajectory[inside], place[inside] * length
        _, first, block = np.unique(block[inside], return_index=True, return_inverse=True)
        bounds = np.append(trajectories.bounds[trajectory] + start, trajectories.bounds[-1])
        run = np.where(replicas, -1, np.arange(counts.size))[trajectory[first]]
        return cls(length, bounds, block, np.unique(stratum[trajectory[first]], return_inverse=True)[1], run)

    @property
    def size(self) -> int:
        return self.stratum.size

    @cached_property
    def frames(self) -> Floats:
        """The number in each block."""
        return sum_by(self.block_of_piece, np.diff(self.piece_bounds), self.size)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value for each block as one for each frame."""
        return np.repeat(values[self.block_of_piece], np.diff(self.piece_bounds))

    def of_frames(self) -> Ints:
        return self.spread(np.arange(self.size, dtype=np.int32))

    def within(self, coarse: "Blocks") -> Ints:
        """For each block, the longer one that holds it."""
        result = np.empty(self.size, dtype=np.intp)
        result[self.block_of_piece] = coarse.block_of_piece[
            np.searchsorted(coarse.piece_bounds, self.piece_bounds[:-1], "right") - 1
        ]
        return result

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """(blocks, resamples): positive weights under which each stratum keeps its frames (Rubin's Bayesian bootstrap).

        With ``n`` blocks, the gamma shape ``(n - 2) / n`` gives a weighted mean the unbiased variance.
        """
        n, by_stratum, frames = np.bincount(self.stratum)[self.stratum], indicator(self.stratum), self.frames[:, None]
        weights = np.maximum(rng.standard_gamma(np.maximum(1.0 - 2.0 / n, 0.25), (count, self.size)).T, _LIGHTEST)
        return weights * ((by_stratum @ frames) / (by_stratum @ (weights * frames)))[self.stratum]


def _shares(rows: Ints, blocks: Ints, amounts: Floats, shape: tuple[int, int]) -> Sparse:
    return sparse.csr_array((amounts / sum_by(rows, amounts, shape[0])[rows], (rows, blocks)), shape=shape)


def factors(shares: Sparse, weights: Floats) -> Floats:
    """How totals with these shares in the blocks grow under weights. One without any share stays as it is."""
    return np.where(np.diff(shares.indptr) > 0, shares @ weights, 1.0)


def transition_shares(counts: CellCounts, trajectories: Trajectories, counting: Counting, blocks: Blocks) -> Sparse:
    """For each stored count, its share in each block.

    A transition belongs to the block of its last frame. Then no cell is entered more often than it has frames.
    """
    of_frames, n = blocks.of_frames()[counting.lagtime :], counts.n_states
    batches = transition_batches(trajectories, find_fragments(trajectories, counting.join_lone), counting)
    keys, amounts = tally_all(
        of_frames[here][begins] * np.int64(counts.frames.size * n) + keys for here, begins, keys in batches
    )
    block, keys = np.divmod(keys, counts.frames.size * n)
    stored = counts.rows * n + counts.matrix.indices % n
    order = np.argsort(stored, kind="stable")
    entry = order[np.minimum(np.searchsorted(stored[order], keys), stored.size - 1)]
    kept = stored[entry] == keys
    return _shares(entry[kept], block[kept], amounts[kept], (stored.size, blocks.size))


def frame_shares(trajectories: Trajectories, blocks: Blocks) -> Sparse:
    """For each cell, the share of its frames in each block."""
    states, size, of_frames = trajectories.states, trajectories.n_states * trajectories.n_ensembles, blocks.of_frames()
    batches = (slice(first, first + _BATCH) for first in range(0, states.size, _BATCH))
    keys, amounts = tally_all(
        (of_frames[here] * np.int64(size) + trajectories.ensembles[here] * trajectories.n_states + states[here])[
            states[here] >= 0
        ]
        for here in batches
    )
    return _shares(keys % size, keys // size, amounts, (size, blocks.size))
