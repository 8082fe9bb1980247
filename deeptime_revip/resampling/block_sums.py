"""What each block of the data adds to the optimality conditions, and the reweighting of many resamples at once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ..biases.formulas import FLOOR
from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..likelihood.responsibilities import responsibilities
from ..likelihood.tiles import Layout
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Sparse, row_indices


class BlockSums(NamedTuple):
    """(nodes, blocks): the parts of ``Q``, and of ``Q - counts``."""

    totals: Sparse
    nets: Sparse

    def above(self, other: "BlockSums") -> "BlockSums":
        """With the nodes of the next term below."""
        return BlockSums(
            *(sparse.csr_array(sparse.vstack(pair, format="csr")) for pair in zip(self, other, strict=True))
        )


def transition_sums(counts: Sparse, in_blocks: Sparse, u: Floats) -> BlockSums:
    """``in_blocks`` holds the share of each stored count in each block."""
    rows, entries = row_indices(counts), np.arange(counts.nnz)
    arriving = counts.data * expit(u[counts.indices] - u[rows])
    places, shape = (np.append(rows, counts.indices), np.tile(entries, 2)), (u.size, counts.nnz)
    totals, nets = (
        sparse.csr_array((np.append(own, arriving), places), shape) for own in (counts.data - arriving, -arriving)
    )
    return BlockSums(totals @ in_blocks, nets @ in_blocks)


def frame_sums(store: FrameStore, layout: Layout, slot_u: Floats, counts: Sparse) -> BlockSums:
    """One pass over the frames, whose labels hold their blocks. ``counts`` is each node's frames in each block."""
    values, nodes, blocks = map(np.concatenate, zip(*store.reduce(_frame_sums, joined, layout, slot_u), strict=True))
    totals = sparse.csr_array((values, (nodes, blocks)), shape=counts.shape)
    # Frames that are counted in no cell make room for themselves in their block, as they do in the whole fit.
    counted, shared = (np.ones(counts.shape[0]) @ matrix for matrix in (counts, totals))
    totals.data *= (counted / np.maximum(shared, 1e-300))[totals.indices]
    return BlockSums(totals, totals - counts)


def _frame_sums(chunk: Chunk, layout: Layout, slot_u: Floats) -> list[tuple[Floats, Ints, Ints]]:
    assert chunk.labels.blocks is not None
    found = [(np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))]
    for tile, _, slots, terms, _, _ in responsibilities(chunk, layout, slot_u):
        terms *= ((1.0 if tile.weights is None else tile.weights) / terms.sum(axis=1))[:, None]
        blocks = chunk.labels.blocks[tile.frames]
        piece, first = np.nonzero(np.diff(blocks, prepend=-1))
        sums = np.add.reduceat(
            terms.transpose(1, 0, 2).reshape(slots.shape[1], -1), piece * blocks.shape[1] + first, axis=1
        )
        found.append((sums.ravel(), layout.nodes[slots[piece]].T.ravel(), np.tile(blocks[piece, first], len(sums))))
    return found


def resampled_sums(
    store: FrameStore,
    layout: Layout,
    slot_u: Floats,
    log_sums: Floats,
    changes: Floats,
    weights: Floats,
    n_bins: int | None,
) -> Floats:
    """In one pass, each resample's factor on ``exp(log_sums)``, as (states, ensembles + 1, resamples).

    ``changes`` is (slots, resamples), for ``slot_u``, and ``weights`` is (blocks, resamples).
    """
    table = np.zeros((*log_sums.shape, weights.shape[1]))
    scales = np.where(np.isfinite(log_sums), log_sums, 0.0)
    factors = np.exp(np.clip(changes, -100.0, 100.0))
    states, sums = store.reduce(
        _resampled_sums, _add_rows, layout, slot_u, scales, factors, np.ascontiguousarray(weights), n_bins
    )
    table[states] = sums
    return table


def _add_rows(first: tuple[Ints, Floats], second: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    states = np.union1d(first[0], second[0])
    table = np.zeros((states.size, *first[1].shape[1:]))
    for rows, values in (first, second):
        table[np.searchsorted(states, rows) if rows.size < states.size else ...] += values
    return states, table


def _resampled_sums(
    chunk: Chunk, layout: Layout, slot_u: Floats, scales: Floats, factors: Floats, weights: Floats, n_bins: int | None
) -> tuple[Ints, Floats]:
    assert chunk.labels.blocks is not None
    formula, present = chunk.formula, np.flatnonzero(np.bincount(chunk.labels.states + 1)[1:])
    table = np.zeros((present.size, scales.shape[1], weights.shape[1]))
    for tile, rows, slots, terms, level, top in responsibilities(
        chunk, layout, slot_u, n_bins, max(weights.shape[1] // 2, scales.shape[1])
    ):
        logs = np.concatenate((level - formula.evaluate(rows), level), axis=1)
        logs -= top
        logs -= scales[tile.states][:, :, None]
        np.exp(np.maximum(logs, FLOOR, out=logs), out=logs)
        if tile.weights is not None:
            logs *= tile.weights[:, None]
        each = terms.transpose(0, 2, 1) @ factors[slots]
        np.divide(weights.take(chunk.labels.blocks[tile.frames], axis=0), each, out=each)
        table[np.searchsorted(present, tile.states)] += logs @ each
    return present, table
