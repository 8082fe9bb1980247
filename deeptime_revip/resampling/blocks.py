"""Trajectories cut into blocks of time, the random weights of a resample, and how the counts divide among the blocks.

A resample gives each block a positive weight instead of drawing it a whole number of times (Rubin's Bayesian
bootstrap). So no state is ever lost, and every resample has the same pattern of counts. Weights are drawn within
*strata*: each ensemble is one, and all replicas that exchange are one together.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..counting.cells import CellCounts
from ..counting.transitions import Counting, find_fragments, frame_batches, tally_all, transition_batches
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, changes_of, places_in_runs, sum_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, indicator, with_values

# With this weight, a state that only one block holds stays within the range that a fit resolves.
_SMALLEST_WEIGHT = 1e-4
# The gamma shape that gives the unbiased variance would be 0 for two blocks.
_SMALLEST_SHAPE = 0.25


def strata(trajectories: Trajectories) -> Ints:
    """For each trajectory: its ensemble, or ``n_ensembles`` if it is one of the replicas that exchange."""
    bounds = trajectories.bounds
    ensembles = trajectories.ensembles
    first_frames = np.minimum(bounds[:-1], ensembles.size - 1)  # the last trajectory may be empty
    stratum = ensembles[first_frames].astype(np.intp)
    if trajectories.has_ttrajs:
        exchanges = np.setdiff1d(changes_of(ensembles), bounds)
        exchanging = np.unique(np.searchsorted(bounds, exchanges, "right") - 1)
        # A replica that never swapped is known by its length, and still belongs with the others.
        is_replica = np.isin(trajectories.lengths, trajectories.lengths[exchanging])
        stratum[is_replica] = trajectories.n_ensembles
    return stratum


@dataclass(frozen=True)
class TimeBlocks:
    """Trajectories cut into *pieces*. A block is one piece, or the pieces of all replicas in one stretch of time.

    Cuts lie at multiples of the length, so blocks of a multiple of that length are unions of these.
    """

    length: int
    piece_bounds: Ints  #: among all trajectories joined
    block_of_piece: Ints
    stratum: Ints  #: of each block
    run: Ints  #: of each block: equal for those that follow each other in time

    @classmethod
    def cut(cls, trajectories: Trajectories, length: int) -> "TimeBlocks":
        lengths = trajectories.lengths
        stratum = strata(trajectories)
        is_replica = stratum == trajectories.n_ensembles

        # 1. The pieces. All replicas are cut like the longest. A rest of under half a block joins the last one.
        span = np.where(is_replica, lengths[is_replica].max(initial=0), lengths)
        n_pieces = np.maximum((span + length // 2) // length, 1)
        trajectory = np.repeat(np.arange(lengths.size), n_pieces)
        place = places_in_runs(n_pieces)
        # A piece is a block of its own, but the replicas' pieces share a number for each place.
        number = np.where(is_replica[trajectory], place.size + place, np.arange(place.size))

        # 2. Only those that hold frames, and their blocks.
        has_frames = place * length < lengths[trajectory]
        trajectory = trajectory[has_frames]
        starts = trajectories.bounds[trajectory] + place[has_frames] * length
        _, first_piece, block_of_piece = np.unique(number[has_frames], return_index=True, return_inverse=True)
        of_block = trajectory[first_piece]
        _, block_stratum = np.unique(stratum[of_block], return_inverse=True)
        run = np.where(is_replica[of_block], -1, of_block)
        return cls(length, np.append(starts, trajectories.bounds[-1]), block_of_piece, block_stratum, run)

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
        """The block of each frame."""
        return self.spread(np.arange(self.size, dtype=np.int32))

    def within(self, coarse: "TimeBlocks") -> Ints:
        """For each block, the longer one that holds it."""
        coarse_piece = np.searchsorted(coarse.piece_bounds, self.piece_bounds[:-1], "right") - 1
        result = np.empty(self.size, dtype=np.intp)
        result[self.block_of_piece] = coarse.block_of_piece[coarse_piece]
        return result

    def draw(self, rng: np.random.Generator, n_resamples: int) -> Floats:
        """(blocks, resamples): positive weights under which each stratum keeps its number of frames."""
        n_blocks = np.bincount(self.stratum)[self.stratum]
        # This shape gives a weighted mean the unbiased variance.
        shape = np.maximum(1.0 - 2.0 / n_blocks, _SMALLEST_SHAPE)
        drawn = rng.standard_gamma(shape, (n_resamples, self.size)).T
        drawn = np.maximum(drawn, _SMALLEST_WEIGHT)

        by_stratum = indicator(self.stratum)
        frames = self.frames[:, None]
        correction = (by_stratum @ frames) / (by_stratum @ (drawn * frames))
        weights: Floats = drawn * correction[self.stratum]
        return weights


def transition_fractions(
    counts: CellCounts, trajectories: Trajectories, counting: Counting, blocks: TimeBlocks
) -> Sparse:
    """(stored counts, blocks): the fraction of each count that lies in each block.

    A transition belongs to the block of its last frame. Then no cell is entered more often than it has frames.
    """
    n_states = counts.n_states
    n_keys = np.int64(counts.frames.size * n_states)
    block_of_end = blocks.of_frames()[counting.lagtime :]
    batches = transition_batches(trajectories, find_fragments(trajectories, counting.join_lone), counting)
    tallied, amounts = tally_all(block_of_end[batch.frames][batch.begins] * n_keys + batch.keys for batch in batches)
    block, keys = np.divmod(tallied, n_keys)

    # The counts may have been restricted to a connected set, so some transitions are not among them.
    stored_keys = counts.rows * n_states + counts.matrix.indices % n_states
    order = np.argsort(stored_keys, kind="stable")
    entry = order[np.minimum(np.searchsorted(stored_keys[order], keys), order.size - 1)]
    is_stored = stored_keys[entry] == keys
    return _fractions(entry[is_stored], block[is_stored], amounts[is_stored], (order.size, blocks.size))


def frame_fractions(trajectories: Trajectories, blocks: TimeBlocks) -> Sparse:
    """(cells, blocks): the fraction of each cell's frames that lies in each block."""
    n_cells = trajectories.n_states * trajectories.n_ensembles
    block_of_frame = blocks.of_frames()

    def keys_in(batch: slice) -> Ints:
        states = trajectories.states[batch]
        cells = trajectories.ensembles[batch] * trajectories.n_states + states
        keys: Ints = (block_of_frame[batch] * np.int64(n_cells) + cells)[states >= 0]
        return keys

    tallied, amounts = tally_all(map(keys_in, frame_batches(block_of_frame.size)))
    block, cell = np.divmod(tallied, n_cells)
    return _fractions(cell, block, amounts, (n_cells, blocks.size))


def _fractions(rows: Ints, blocks: Ints, amounts: Floats, shape: tuple[int, int]) -> Sparse:
    totals = sum_by(rows, amounts, shape[0])
    return sparse.csr_array((amounts / totals[rows], (rows, blocks)), shape=shape)


def weighted(totals: Floats, fractions: Sparse, weights: Floats) -> Floats:
    """Totals that have these fractions in the blocks, under a weight on each block. One in no block stays as it is."""
    growth = np.where(np.diff(fractions.indptr) > 0, fractions @ weights, 1.0)
    result: Floats = totals * growth.reshape(totals.shape)
    return result


def weighted_matrix(counts: Sparse, fractions: Sparse, weights: Floats) -> Sparse:
    """The same for a matrix of counts."""
    return with_values(counts, weighted(counts.data, fractions, weights))
