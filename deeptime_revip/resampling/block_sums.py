"""What each block of time adds to the optimality conditions, and the reweighting of many resamples at once.

The conditions are sums over transitions and frames; ``solver/program.py`` has their symbols. So a block's part of them
is all that a linear resample needs to know of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..kernels.gram import sums_by_block
from ..kernels.responsibilities import Slots
from ..kernels.reweighting import add_resampled
from ..likelihood.batches import pieces, record_size, records_of
from ..likelihood.layout import Layout
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Sparse, row_indices

# In kT. A larger change of u is beyond a linear step anyway, and would overflow.
_LARGEST_CHANGE = 100.0
# So many products cost as much as one exponential.
_PRODUCTS_IN_AN_EXP = 12


class BlockSums(NamedTuple):
    """The matrices are (nodes, blocks). Both lack ``outer(spread, excess)``, which would make them dense."""

    totals: Sparse  #: each block's part of ``Q``
    nets: Sparse  #: and of ``Q - counts``
    spread: Floats | None = None  #: for each node
    excess: Floats | None = None  #: for each block

    def above(self, other: "BlockSums") -> "BlockSums":
        """With the nodes of the frame term below."""
        assert other.spread is not None
        totals = sparse.csr_array(sparse.vstack((self.totals, other.totals), format="csr"))
        nets = sparse.csr_array(sparse.vstack((self.nets, other.nets), format="csr"))
        return BlockSums(totals, nets, np.append(np.zeros(self.totals.shape[0]), other.spread), other.excess)

    def under(self, changes: Floats) -> tuple[Floats, Floats]:
        """The changes of the totals and of the nets, from those of the weights as (blocks, columns)."""
        if self.spread is None or self.excess is None:
            return self.totals @ changes, self.nets @ changes
        common = np.outer(self.spread, self.excess @ changes)
        return self.totals @ changes + common, self.nets @ changes + common

    def effects(self, by_total: Floats, by_net: Floats) -> Floats:
        """(quantities, blocks), from how much each node's total and net move some quantities."""
        effects: Floats = (self.totals.T @ by_total.T + self.nets.T @ by_net.T).T
        if self.spread is not None and self.excess is not None:
            effects += np.outer((by_total + by_net) @ self.spread, self.excess)
        return effects


def transition_sums(counts: Sparse, fractions: Sparse, u: Floats) -> BlockSums:
    """``fractions`` holds that of each stored count in each block."""
    sources = row_indices(counts)
    targets = counts.indices
    # Q gives each count to its two ends, in the ratio of their exp(u).
    to_target = counts.data * expit(u[targets] - u[sources])
    places = (np.append(sources, targets), np.tile(np.arange(counts.nnz), 2))
    shape = (u.size, counts.nnz)
    totals = sparse.csr_array((np.append(counts.data - to_target, to_target), places), shape)
    nets = sparse.csr_array((np.append(-to_target, to_target), places), shape)
    return BlockSums(totals @ fractions, nets @ fractions)


def frame_sums(store: FrameStore, layout: Layout, slot_u: Floats, counts: Sparse) -> BlockSums:
    """One pass over the frames, whose labels hold their blocks. ``counts`` is each node's frames in each block."""
    parts = store.reduce(_summed_responsibilities, joined, layout.at(slot_u))
    values, slots, blocks = map(np.concatenate, zip(*parts, strict=True))
    totals = sparse.csr_array((values, (layout.nodes[slots], blocks)), shape=counts.shape)
    # The fit scales all frames alike, to make room for those that are counted in no cell. A weight changes that scale.
    totals.data *= counts.sum() / totals.sum()
    ones = np.ones(counts.shape[0])
    spread = (totals @ np.ones(counts.shape[1])) / totals.sum()
    return BlockSums(totals, totals - counts, spread, excess=ones @ counts - ones @ totals)


def _summed_responsibilities(chunk: Chunk, slots: Slots) -> list[tuple[Floats, Ints, Ints]]:
    """Sums over some frames of one block, each with its slot and its block."""
    assert chunk.labels.blocks is not None
    found = [(np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))]
    for record, frames in records_of(chunk, slots, record_size(chunk.labels.states.size, slots)):
        found.append(sums_by_block(record, slots, chunk.labels.blocks[frames]))
    return found


def resampled_growth(
    store: FrameStore, layout: Layout, slot_u: Floats, log_sums: Floats, changes: Floats, weights: Floats
) -> Floats:
    """In one pass, each resample's sums of weights over those in ``log_sums``, as (states, resamples, ensembles + 1).

    ``changes`` is (slots, resamples), for ``slot_u``, and ``weights`` is (blocks, resamples).
    """
    units = np.where(np.isfinite(log_sums), log_sums, 0.0)
    changes = np.clip(changes, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    # A slot that is negligible in the fit may not be so in a resample.
    slots = layout.at(slot_u, margins=float(np.ptp(changes, axis=0).max()))
    factors = np.exp(changes, order="C")
    return store.reduce(_resampled_sums, _Part.merge, slots, units, factors, np.ascontiguousarray(weights)).whole()


def grown(log_sums: Floats, growth: Floats) -> Floats:
    """A resample's ``log_sums``, from its part of :func:`resampled_growth`."""
    with np.errstate(divide="ignore"):
        logs: Floats = np.log(growth)
    logs += log_sums
    return logs


class _Part(NamedTuple):
    """The sums of some chunks, which may hold only some of the states."""

    n_states: int
    states: Ints
    sums: Floats  #: with a row for each of them

    def whole(self) -> Floats:
        """With a row for every state."""
        if self.states.size == self.n_states:
            return self.sums
        table = np.zeros((self.n_states, *self.sums.shape[1:]))
        table[self.states] = self.sums
        return table

    def merge(self, other: "_Part") -> "_Part":
        table = self.whole()
        for state, row in zip(other.states, other.sums, strict=True):  # all at once would copy them twice
            table[state] += row
        return _Part(self.n_states, np.arange(self.n_states), table)


def _resampled_sums(chunk: Chunk, slots: Slots, units: Floats, factors: Floats, weights: Floats) -> _Part:
    assert chunk.labels.blocks is not None
    n_states, n_columns = units.shape
    n_resamples = weights.shape[1]
    present = np.flatnonzero(chunk.labels.frames_per_state())
    own_units = units[present]
    table = np.zeros((present.size, n_resamples, n_columns))
    for piece in pieces(chunk, slots, work=n_columns * (1 + n_resamples // _PRODUCTS_IN_AN_EXP)):
        blocks = chunk.labels.blocks[piece.numbers]
        rows = np.searchsorted(present, piece.bins)
        add_resampled(piece.frames, slots, factors, weights, blocks, rows, own_units, table)
    return _Part(n_states, present, table)
