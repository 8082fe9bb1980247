"""What each block of time adds to the optimality conditions, and the reweighting of many resamples at once.

The conditions are sums over transitions and frames; ``solver/program.py`` has their symbols. So a block's part of them
is all that a linear resample needs to know of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ..biases.formulas import floored_exp
from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..likelihood.responsibilities import responsibilities
from ..likelihood.tiles import Layout
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Sparse, row_indices

# In kT. A larger change of u is beyond a linear step anyway, and would overflow.
_LARGEST_CHANGE = 100.0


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
    parts = store.reduce(_summed_responsibilities, joined, layout, slot_u)
    values, nodes, blocks = map(np.concatenate, zip(*parts, strict=True))
    totals = sparse.csr_array((values, (nodes, blocks)), shape=counts.shape)
    # The fit scales all frames alike, to make room for those that are counted in no cell. A weight changes that scale.
    totals.data *= counts.sum() / totals.sum()
    ones = np.ones(counts.shape[0])
    spread = (totals @ np.ones(counts.shape[1])) / totals.sum()
    return BlockSums(totals, totals - counts, spread, excess=ones @ counts - ones @ totals)


def _summed_responsibilities(chunk: Chunk, layout: Layout, slot_u: Floats) -> list[tuple[Floats, Ints, Ints]]:
    """Sums over the frames of one block in one piece, each with its node and its block."""
    assert chunk.labels.blocks is not None
    found = [(np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))]
    for tile, _, slots, terms, _, _ in responsibilities(chunk, layout, slot_u):
        terms *= (tile.counts() / terms.sum(axis=1))[:, None]
        # A piece's frames are in order of time, so those of one block lie together.
        blocks = chunk.labels.blocks[tile.frames]
        piece, first_frame = np.nonzero(np.diff(blocks, prepend=-1))
        by_slot = terms.transpose(1, 0, 2).reshape(slots.shape[1], -1)
        sums = np.add.reduceat(by_slot, piece * blocks.shape[1] + first_frame, axis=1)
        nodes = layout.nodes[slots[piece]].T
        found.append((sums.ravel(), nodes.ravel(), np.tile(blocks[piece, first_frame], len(sums))))
    return found


def resampled_log_sums(
    store: FrameStore,
    layout: Layout,
    slot_u: Floats,
    log_sums: Floats,
    changes: Floats,
    weights: Floats,
    n_bins: int | None,
) -> Floats:
    """In one pass, what each resample adds to ``log_sums``, as (states, ensembles + 1, resamples).

    ``changes`` is (slots, resamples), for ``slot_u``, and ``weights`` is (blocks, resamples).
    """
    scales = np.where(np.isfinite(log_sums), log_sums, 0.0)
    factors = np.exp(np.clip(changes, -_LARGEST_CHANGE, _LARGEST_CHANGE))
    weights = np.ascontiguousarray(weights)
    states, sums = store.reduce(_resampled_sums, _add_rows, layout, slot_u, scales, factors, weights, n_bins)
    table = np.full((*log_sums.shape, weights.shape[1]), -np.inf)
    with np.errstate(divide="ignore"):
        table[states] = np.log(sums, out=sums)
    return table


def _add_rows(first: tuple[Ints, Floats], second: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    """Two tables, each with the states of its rows."""
    states = np.union1d(first[0], second[0])
    table = np.zeros((states.size, *first[1].shape[1:]))
    for own_states, values in (first, second):
        if own_states.size == states.size:
            table += values
        else:
            table[np.searchsorted(states, own_states)] += values
    return states, table


def _resampled_sums(
    chunk: Chunk, layout: Layout, slot_u: Floats, scales: Floats, factors: Floats, weights: Floats, n_bins: int | None
) -> tuple[Ints, Floats]:
    """A frame's weight is a numerator for each ensemble over a denominator for each resample: one matrix product."""
    assert chunk.labels.blocks is not None
    n_columns = scales.shape[1]
    n_resamples = weights.shape[1]
    present = np.flatnonzero(chunk.labels.frames_per_state())
    table = np.zeros((present.size, n_columns, n_resamples))
    entries = max(n_resamples // 2, n_columns)
    for tile, rows, slots, terms, level, top in responsibilities(chunk, layout, slot_u, n_bins, entries):
        logs = np.concatenate((level - chunk.formula.evaluate(rows), level), axis=1)
        logs -= top
        logs -= scales[tile.states][:, :, None]
        numerators = floored_exp(logs)
        if tile.weights is not None:
            numerators *= tile.weights[:, None]
        denominators = terms.transpose(0, 2, 1) @ factors[slots]
        block_weights = weights.take(chunk.labels.blocks[tile.frames], axis=0)
        quotients = np.divide(block_weights, denominators, out=denominators)
        table[np.searchsorted(present, tile.states)] += numerators @ quotients
    return present, table
