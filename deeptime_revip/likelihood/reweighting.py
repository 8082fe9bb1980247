"""Sums over the frames, each with the weight that a fit gave it.

At the zero of the biases, a frame has the weight ``1 / sum_k exp(u_k - bias_k)`` over the slots of its state. In an
ensemble, that is multiplied by ``exp(-bias)``. A cell's free energy is minus the logarithm of its frames' sum of
weights, whether its ensemble ever visited that state or not.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..biases.formulas import Columns, LogWeights, log_sums
from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..numerics.arrays import Floats, Ints, Scratch, logsumexp, relabel
from .responsibilities import WIDE, responsibilities
from .tiles import Layout, Tile, tiles

# Beyond this many kT from the zero of the biases, rounding would show in the differences between ensembles.
_FARTHEST_ZERO = 1e7


class Reweighted(NamedTuple):
    """There is a column for each ensemble, and a last one for the zero of the biases."""

    log_sums: Floats  #: (states, ensembles + 1): of the weights
    log_squares: Floats  #: (ensembles + 1,): of their squares, over all states
    log_likelihood: float  #: the sum of the logarithms of the weights at the zero

    @property
    def effective_frames(self) -> Floats:
        """Kish's number for each ensemble: the squared sum of the weights over the sum of their squares."""
        return self._effective_frames()[:-1]

    @property
    def effective_frames_at_zero(self) -> float:
        return float(self._effective_frames()[-1])

    def _effective_frames(self) -> Floats:
        with np.errstate(invalid="ignore"):
            logs = 2.0 * logsumexp(self.log_sums, axis=0) - self.log_squares
        numbers: Floats = np.exp(np.nan_to_num(logs, nan=-np.inf))
        return numbers

    def scaled(self, scale: float) -> "Reweighted":
        """As if every frame counted so many times."""
        shift = np.log(scale)
        return Reweighted(self.log_sums + shift, self.log_squares + 2.0 * shift, self.log_likelihood * scale)


def normalised(log_sums: Floats) -> tuple[Floats, Floats, float]:
    """The free energies of the states and of the cells, and what was added to the latter to give them the same zero.

    If that zero lies too far from all ensembles, the lowest of them is the cells' zero instead.
    """
    totals = logsumexp(log_sums, axis=0)
    zero = totals[-1]
    if not np.abs(zero - totals[:-1]).min() < _FARTHEST_ZERO:
        zero = totals[:-1].max()
    states = log_sums[:, -1].max() - log_sums[:, -1]
    cells = np.ascontiguousarray(zero - log_sums[:, :-1].T)
    return states + logsumexp(-states), cells, float(zero)


class _Part(NamedTuple):
    """The sums of some chunks, which hold only some of the states."""

    states: Ints
    sums: Reweighted  #: with a row for each of them

    def merge(self, other: "_Part") -> "_Part":
        both = np.concatenate((self.states, other.states))
        states, place = relabel(both, int(both.max(initial=0)) + 1)
        own_rows, rows = np.split(place, [self.states.size])
        table = np.full((states.size, self.sums.log_squares.size), -np.inf)
        table[own_rows] = self.sums.log_sums
        table[rows] = np.logaddexp(table[rows], other.sums.log_sums)
        squares = np.logaddexp(self.sums.log_squares, other.sums.log_squares)
        return _Part(states, Reweighted(table, squares, self.sums.log_likelihood + other.sums.log_likelihood))


def reweight(store: FrameStore, layout: Layout, slot_u: Floats, n_bins: int | None = None) -> Reweighted:
    """One pass over all biases. ``n_bins`` is as for :func:`responsibilities`."""
    states, sums = store.reduce(_reweight_chunk, _Part.merge, layout, slot_u, n_bins)
    table = np.full((n_bins or layout.widths.size, sums.log_squares.size), -np.inf)
    table[states] = sums.log_sums
    return sums._replace(log_sums=table)


def _reweight_chunk(chunk: Chunk, layout: Layout, slot_u: Floats, n_bins: int | None) -> _Part:
    formula = chunk.formula
    scratch = Scratch()
    present = np.flatnonzero(chunk.labels.frames_per_state())
    table = np.full((present.size, formula.n_ensembles + 1), -np.inf)
    squares = np.full(formula.n_ensembles + 1, -np.inf)
    likelihood = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for tile, tile_rows, weights in _weighted_tiles(chunk, layout, slot_u, n_bins):
            unbiased = weights.level + weights.rest
            likelihood += float(unbiased.ravel() @ weights.counts.ravel())
            in_ensembles = formula.reweighted(tile_rows, weights, scratch)
            at_zero = log_sums(unbiased, weights.counts)

            rows = np.searchsorted(present, tile.states)
            table[rows] = np.logaddexp(table[rows], np.hstack((in_ensembles.of_weights, at_zero.of_weights)))
            by_piece = np.hstack((in_ensembles.of_squares, at_zero.of_squares))
            squares = np.logaddexp(squares, by_piece[0] if len(by_piece) == 1 else logsumexp(by_piece, axis=0))
    return _Part(present, Reweighted(table, squares, likelihood))


def _weighted_tiles(
    chunk: Chunk, layout: Layout, slot_u: Floats, n_bins: int | None
) -> Iterator[tuple[Tile, Floats, LogWeights]]:
    """Each with its rows, and its frames' weights."""
    width = chunk.formula.reweighted_width
    if n_bins in (None, 1) or layout.widths[0] <= WIDE or isinstance(chunk.formula, Columns):
        for item in responsibilities(chunk, layout, slot_u, n_bins, width):
            yield item.tile, item.rows, item.log_weights()
        return

    # Among many slots, each bin would need a tile of its own. So the weights come first, from all bins together.
    states = chunk.labels.states
    rows = chunk.read()
    in_one_state = replace(chunk.labels, states=np.minimum(states, 0))  # unassigned frames stay so
    pooled = Chunk([(rows, slice(None))], chunk.formula, in_one_state, chunk.first)
    level, rest = np.empty((2, states.size))
    for item in responsibilities(pooled, layout, slot_u):
        weights = item.log_weights()
        level[item.tile.frames] = weights.level[:, 0]
        rest[item.tile.frames] = weights.rest[:, 0]
    for tile in tiles(chunk.labels, np.full(n_bins or 0, width)):
        frames = tile.frames[:, None]
        yield tile, rows.take(tile.frames, axis=0), LogWeights(level[frames], rest[frames], tile.counts()[:, :, None])


def mean_exponentials(store: FrameStore, n_states: int) -> Floats:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over the state's frames; +inf without any."""
    states, sums = store.reduce(_unweighted_sums, _Part.merge, n_states)
    result = np.full((store.formula.n_ensembles, n_states), np.inf)
    result[:, states] = (sums.log_sums[:, -1:] - sums.log_sums[:, :-1]).T
    return result


def _unweighted_sums(chunk: Chunk, n_states: int) -> _Part:
    """As if every frame had the weight 1 at the zero of the biases."""
    formula = chunk.formula
    rows = chunk.read()
    scratch = Scratch()
    sizes = chunk.labels.frames_per_state()
    present = np.flatnonzero(sizes)
    table = np.full((present.size, formula.n_ensembles + 1), -np.inf)
    table[:, -1] = np.log(sizes[present])
    with np.errstate(divide="ignore", invalid="ignore"):
        for tile in tiles(chunk.labels, np.full(n_states, formula.reweighted_width)):
            zeros = np.zeros(tile.frames.shape)[:, None]
            weights = LogWeights(zeros, zeros, tile.counts()[:, :, None])
            sums = formula.reweighted(rows.take(tile.frames, axis=0), weights, scratch)
            places = np.searchsorted(present, tile.states)
            table[places, :-1] = np.logaddexp(table[places, :-1], sums.of_weights)
    return _Part(present, Reweighted(table, np.zeros(table.shape[1]), 0.0))


def frame_log_weights(store: FrameStore, layout: Layout, slot_u: Floats, ensemble: int | None) -> Floats:
    """Each frame's, in one ensemble or at the zero of the biases; -inf for an unassigned one."""
    return np.concatenate(store.reduce(_chunk_log_weights, joined, layout, slot_u, ensemble))


def _chunk_log_weights(chunk: Chunk, layout: Layout, slot_u: Floats, ensemble: int | None) -> list[Floats]:
    result = np.full(chunk.labels.states.size, -np.inf)
    for item in responsibilities(chunk, layout, slot_u):
        level, rest, _ = item.log_weights()
        if ensemble is not None:
            level = level - chunk.formula.evaluate(item.rows, np.full((len(level), 1), ensemble))
        result[item.tile.frames] = (level + rest)[:, 0]
    return [result]
