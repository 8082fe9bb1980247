"""Sums over the frames, each with the weight ``1 / sum_k exp(u_k - bias_k)`` that a fit gave it."""

from typing import NamedTuple

import numpy as np

from ..biases.formulas import LogWeights, log_sums
from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..numerics.arrays import Floats, Ints, Scratch, logsumexp
from .responsibilities import shares
from .tiles import Layout, tiles

# Beyond this many kT from the zero of the biases, rounding would show in the differences between ensembles.
_FARTHEST_ZERO = 1e7


class Reweighted(NamedTuple):
    """The last column is the zero of the biases."""

    log_sums: Floats  #: (states, ensembles + 1): of the weights times ``exp(-bias)``
    log_squares: Floats  #: (ensembles + 1,): of their squares, over all states
    log_likelihood: float  #: the sum of the weights' logarithms

    @property
    def effective_frames(self) -> Floats:
        """Kish's number for each ensemble and for the zero: the squared sum of the weights over the sum of squares."""
        with np.errstate(invalid="ignore"):
            return np.exp(np.nan_to_num(2.0 * logsumexp(self.log_sums, axis=0) - self.log_squares, nan=-np.inf))

    def scaled(self, scale: float) -> "Reweighted":
        shift = np.log(scale)
        return Reweighted(self.log_sums + shift, self.log_squares + 2.0 * shift, self.log_likelihood * scale)


def normalised(log_sums: Floats) -> tuple[Floats, Floats, float]:
    """The free energies of the states and of the cells, and what was added to the latter to give them the same zero.

    If that zero lies too far from all ensembles, the lowest of them is the cells' zero instead.
    """
    totals = logsumexp(log_sums, axis=0)
    zero = totals[-1] if np.abs(totals[-1] - totals[:-1]).min() < _FARTHEST_ZERO else totals[:-1].max()
    states = log_sums[:, -1].max() - log_sums[:, -1]
    return states + logsumexp(-states), np.ascontiguousarray(zero - log_sums[:, :-1].T), float(zero)


class _Part(NamedTuple):
    states: Ints
    sums: Reweighted  #: with a row for each of them

    def merge(self, other: "_Part") -> "_Part":
        states, mine, theirs = np.union1d(self.states, other.states), self.sums, other.sums
        table = np.full((states.size, mine.log_squares.size), -np.inf)
        table[np.searchsorted(states, self.states)] = mine.log_sums
        rows = np.searchsorted(states, other.states)
        table[rows] = np.logaddexp(table[rows], theirs.log_sums)
        squares = np.logaddexp(mine.log_squares, theirs.log_squares)
        return _Part(states, Reweighted(table, squares, mine.log_likelihood + theirs.log_likelihood))


def reweight(store: FrameStore, layout: Layout, slot_u: Floats, n_bins: int | None = None) -> Reweighted:
    """One pass over all biases, those of ensembles that never visited a state included."""
    states, sums = store.reduce(_reweight, _Part.merge, layout, slot_u, n_bins)
    table = np.full((n_bins or layout.widths.size, sums.log_squares.size), -np.inf)
    table[states] = sums.log_sums
    return sums._replace(log_sums=table)


def _reweight(chunk: Chunk, layout: Layout, slot_u: Floats, n_bins: int | None) -> _Part:
    formula, likelihood, scratch = chunk.formula, 0.0, Scratch()
    present = np.flatnonzero(np.bincount(chunk.labels.states + 1)[1:])
    table, squares = (
        np.full((present.size, formula.n_ensembles + 1), -np.inf),
        np.full(formula.n_ensembles + 1, -np.inf),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        for item in shares(chunk, layout, slot_u, n_bins, formula.reweighted_width):
            weights, rows = item.log_weights(), np.searchsorted(present, item.tile.states)
            unbiased = weights.level + weights.rest
            likelihood += float(unbiased.ravel() @ weights.counts.ravel())
            both = zip(formula.reweighted(item.rows, weights, scratch), log_sums(unbiased, weights.counts), strict=True)
            first, second = map(np.hstack, both)
            table[rows] = np.logaddexp(table[rows], first)
            squares = np.logaddexp(squares, second[0] if len(second) == 1 else logsumexp(second, axis=0))
    return _Part(present, Reweighted(table, squares, likelihood))


def mean_exponentials(store: FrameStore, n_states: int) -> Floats:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over the state's frames; +inf without any."""
    states, sums = store.reduce(_plain_sums, _Part.merge, n_states)
    result = np.full((store.formula.n_ensembles, n_states), np.inf)
    result[:, states] = (sums.log_sums[:, -1:] - sums.log_sums[:, :-1]).T
    return result


def _plain_sums(chunk: Chunk, n_states: int) -> _Part:
    formula, rows, scratch = chunk.formula, chunk.read(), Scratch()
    sizes = np.bincount(chunk.labels.states + 1)[1:]
    present = np.flatnonzero(sizes)
    table = np.full((present.size, formula.n_ensembles + 1), -np.inf)
    table[:, -1] = np.log(sizes[present])
    with np.errstate(divide="ignore", invalid="ignore"):
        for tile in tiles(chunk.labels, np.full(n_states, formula.reweighted_width)):
            zeros, places = np.zeros(tile.frames.shape)[:, None], np.searchsorted(present, tile.states)
            counts = (zeros[:, 0] + (1.0 if tile.weights is None else tile.weights))[:, :, None]
            sums = formula.reweighted(rows.take(tile.frames, axis=0), LogWeights(zeros, zeros, counts), scratch)
            table[places, :-1] = np.logaddexp(table[places, :-1], sums.of_weights)
    return _Part(present, Reweighted(table, np.zeros(table.shape[1]), 0.0))


def frame_log_weights(store: FrameStore, layout: Layout, slot_u: Floats, ensemble: int | None) -> Floats:
    """Each frame's, in one ensemble or at the zero of the biases; -inf for an unassigned one."""
    return np.concatenate(store.reduce(_frame_log_weights, joined, layout, slot_u, ensemble))


def _frame_log_weights(chunk: Chunk, layout: Layout, slot_u: Floats, ensemble: int | None) -> list[Floats]:
    result = np.full(chunk.labels.states.size, -np.inf)
    for item in shares(chunk, layout, slot_u):
        level, rest, _ = item.log_weights()
        if ensemble is not None:
            level = level - chunk.formula.evaluate(item.rows, np.full((len(level), 1), ensemble))
        result[item.tile.frames] = (level + rest)[:, 0]
    return [result]
