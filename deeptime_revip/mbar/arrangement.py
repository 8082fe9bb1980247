"""Blocks of time in pymbar's ``u_kn``, where its columns do not come ensemble by ensemble.

The fit needs no frame's ensemble, but a resample must keep each ensemble's number of frames. Otherwise its error bars
come out many times too wide. So blocks are cut on *stand-in* trajectories in which that holds, and each column takes
the block of its place in those.

- Replicas hold one frame of each ensemble at any time. Their stand-in is the time itself.
- Runs in another order than the rows are put into that order.
- Shuffled columns have no time. Each is given an ensemble, drawn with the probabilities that the fit gives it.
"""

from typing import NamedTuple

import numpy as np

from ..biases.stores.chunks import Chunk, joined
from ..consistency.columns import ColumnOrder
from ..consistency.runs import are_interleaved, are_shuffled
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, offsets
from ..resampling.blocks import TimeBlocks
from .fit import MBARResult


class Arrangement(NamedTuple):
    stand_in: Trajectories
    places: Ints  #: of each column, among the stand-in's frames

    def of_columns(self, blocks: TimeBlocks) -> TimeBlocks:
        """The stand-in's blocks, with each column as a piece."""
        return TimeBlocks(np.arange(self.places.size + 1), blocks.of_frames()[self.places], blocks.stratum, blocks.run)


def arrangement_of(order: ColumnOrder, result: MBARResult) -> Arrangement | None:
    """None if the columns come as ``N_k`` suggests, or in no order that we know."""
    claimed = order.claimed
    columns = np.arange(claimed.lengths.sum())
    n_times = claimed.lengths[:1]
    if order.holds_replicas:
        return Arrangement(_stand_in(n_times), columns % n_times)
    if not order.is_doubtful:
        return None
    if order.is_sorted:
        is_as_claimed = np.array_equal(order.runs.ensembles, claimed.ensembles)
        return None if is_as_claimed else _by_ensemble(np.repeat(*order.runs), order.sizes.size)
    if are_interleaved(order.potentials, claimed):
        return Arrangement(_stand_in(n_times), columns // claimed.lengths.size)
    if are_shuffled(order.potentials, claimed):
        log_modified_counts = result.energies.log_modified_counts[:, 0]
        drawn = result.problem.frame_term.store.reduce(_drawn_ensembles, joined, log_modified_counts)
        return _by_ensemble(np.concatenate(drawn), order.sizes.size)
    return None


def _stand_in(lengths: Ints) -> Trajectories:
    ensembles = np.repeat(np.arange(lengths.size, dtype=np.int32), lengths)
    return Trajectories(np.zeros_like(ensembles), ensembles, offsets(lengths), 1, lengths.size)


def _by_ensemble(ensembles: Ints, n_ensembles: int) -> Arrangement:
    places = np.empty(ensembles.size, dtype=np.intp)
    places[np.argsort(ensembles, kind="stable")] = np.arange(ensembles.size)
    return Arrangement(_stand_in(np.bincount(ensembles, minlength=n_ensembles)), places)


def _drawn_ensembles(chunk: Chunk, log_modified_counts: Floats) -> list[Ints]:
    """With Gumbel's noise added to the logarithms of some probabilities, the largest is a draw from them."""
    logs = log_modified_counts - chunk.read()
    logs += np.random.default_rng(chunk.first).gumbel(size=logs.shape)
    return [logs.argmax(axis=1)]
