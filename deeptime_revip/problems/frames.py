r"""The frame term: the likelihood of each frame's ensemble, given its biases.

It is ``G(u) = sum over frames of log sum_k exp(u_k - bias_k) - counts @ u``, where ``k`` runs over the slots of the
frame's state. With ``w`` the normalised terms of the inner sum, all derivatives follow from one small Gram matrix
``w.T @ w`` for each state: its off-diagonal entries are the Laplacian's weights, and its row sums are ``Q``.
"""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..solver.arrays import Floats, Ints, max_by, ranges, sum_by
from ..solver.graph import Graph
from ..solver.program import Derivatives
from .chunks import Chunk, FrameStore
from .tiles import Layout, Tile, tiles

# Exponentials are kept from step to step. Those below the floor count as the floor, which keeps their products
# clear of the slow subnormal range; they are taken anew before u has drifted far enough for that to matter.
_FLOOR = -200.0
_MAX_DRIFT = 100.0
_BAND, _MANY_COLUMNS = 20, 60


class Reweighted(NamedTuple):
    """Sums over frames, each weighted by ``1 / sum_k exp(u_k - bias_k)``."""

    log_weights: Floats  #: (states, ensembles + 1): of ``exp(-bias)`` in each ensemble, and last of 1
    log_likelihood: float  #: of the logarithm of that weight

    def merge(self, other: "Reweighted") -> "Reweighted":
        return Reweighted(np.logaddexp(self.log_weights, other.log_weights), self.log_likelihood + other.log_likelihood)


class FrameTerm:
    """``base`` is added to ``u``, so that the solver's variables stay small under biases of thousands of kT.

    Every frame counts ``scale`` times its own weight.
    """

    def __init__(self, store: FrameStore, layout: Layout, counts: Floats, base: Floats, scale: float = 1.0) -> None:
        self.store, self.layout, self.base, self.scale = store, layout, base, scale
        self.counts = self.volume = counts
        self.self_counts = np.zeros(counts.size)
        self.unit = min(float(counts.min()), 1.0)

        self._state = np.repeat(np.arange(layout.widths.size), layout.widths)
        slot = np.arange(self._state.size)
        place, width = slot - layout.starts[self._state], layout.widths[self._state]
        self._on_diagonal = layout.gram_starts[self._state] + place * (width + 1)
        later = width - place - 1
        self._above = ranges(self._on_diagonal + 1, later)
        first, second = np.repeat(layout.nodes, later), layout.nodes[ranges(slot + 1, later)]
        self.graph, self._edge = Graph.from_pairs(counts.size, first, second)
        self.edge_unit = np.full(self.graph.n_edges, self.unit)
        self._reference: Floats | None = None
        store.forget()

    def derivatives(self, u: Floats, with_share: bool, with_net: bool = True) -> Derivatives:
        layout, graph, slot_u = self.layout, self.graph, u[self.layout.nodes]
        drift = slot_u - (slot_u if self._reference is None else self._reference)
        drift -= max_by(self._state, drift, layout.widths.size)[self._state]
        if self._reference is None or drift.min() < -_MAX_DRIFT:
            self.store.forget()
            self._reference, drift = slot_u, np.zeros(drift.size)
        gram = self.store.reduce(_gram, operator.add, layout, self.base[layout.nodes] + self._reference, np.exp(drift))
        gram *= self.scale
        weights = sum_by(self._edge, gram[self._above], graph.n_edges)
        curvature = sum_by(layout.nodes, gram[self._on_diagonal], graph.size)
        degree = graph.gather(weights, weights)
        return Derivatives(
            curvature - self.counts + degree, np.zeros(graph.size), weights, curvature + degree, curvature
        )

    def reweight(self, u: Floats) -> Reweighted:
        result = reweight(self.store, self.layout, (self.base + u)[self.layout.nodes])
        return Reweighted(result.log_weights + np.log(self.scale), result.log_likelihood * self.scale)


def reweight(store: FrameStore, layout: Layout, slot_u: Floats) -> Reweighted:
    """One pass over all biases, those of ensembles that never visited a state included."""
    return store.reduce(_reweight, Reweighted.merge, layout, slot_u)


def _exponentials(tile: Tile, layout: Layout, slot_u: Floats) -> tuple[Floats, Floats]:
    """``exp(u - bias)`` with each frame's largest term scaled to 1, and the logarithm of that scale."""
    terms = tile.own_biases(layout)
    np.subtract(slot_u[tile.slots][:, :, None], terms, out=terms)
    top = terms.max(axis=1, keepdims=True)
    terms -= top
    np.clip(terms, _FLOOR, 0.0, out=terms)
    return np.exp(terms, out=terms), top


class _Prepared(NamedTuple):
    slots: Ints
    gram_starts: Ints
    terms: Floats
    root_weights: Floats | float


def _prepared(chunk: Chunk, layout: Layout, reference: Floats) -> Iterator[_Prepared]:
    if "tiles" in chunk.cache:
        yield from chunk.cache["tiles"]
        return
    states = chunk.labels.states
    keep = 8.0 * layout.widths[states[states >= 0]].sum() <= chunk.cache_bytes
    kept = []
    for tile in tiles(chunk, layout):
        roots = 1.0 if tile.weights is None else np.sqrt(tile.weights)[:, None]
        item = _Prepared(
            tile.slots, layout.gram_starts[tile.states, None], _exponentials(tile, layout, reference)[0], roots
        )
        if keep:
            kept.append(item)
        yield item
    if keep:
        chunk.cache["tiles"] = kept


def _upper_products(terms: Floats, scale: Floats) -> Floats:
    """For each piece, at least the upper triangle of ``(terms * scale) @ (terms * scale).T``."""
    pieces, width, _ = terms.shape
    if width > _MANY_COLUMNS:
        scaled = terms * scale
        return scaled @ scaled.transpose(0, 2, 1)
    # Below that, general products in bands of rows beat BLAS's symmetric one, which repacks its factors.
    scaled, products = terms * np.square(scale, out=scale), np.zeros((pieces, width, width))
    for first in range(0, width, _BAND):
        band, rest = scaled[:, first : first + _BAND], terms[:, first:].transpose(0, 2, 1)
        # matmul would hold the interpreter lock for one small product.
        products[:, first : first + _BAND, first:] = np.dot(band[0], rest[0]) if pieces == 1 else band @ rest
    return products


def _gram(chunk: Chunk, layout: Layout, reference: Floats, factors: Floats) -> Floats:
    gram = np.zeros(layout.gram_starts[-1])
    for slots, starts, terms, roots in _prepared(chunk, layout, reference):
        factor = factors[slots][:, None]
        products = _upper_products(terms, np.divide(roots, factor @ terms))
        products *= factor
        products *= factor.transpose(0, 2, 1)
        if len(starts) == 1:
            gram[starts[0, 0] : starts[0, 0] + products.size] += products.ravel()
        else:
            gram[starts + np.arange(products[0].size)] += products.reshape(len(starts), -1)
    return gram


def _reweight(chunk: Chunk, layout: Layout, slot_u: Floats) -> Reweighted:
    table, likelihood = None, 0.0
    for tile in tiles(chunk, layout):
        pieces, n_ensembles, n_frames = tile.biases.shape
        if table is None:
            table = np.full((layout.widths.size, n_ensembles + 1), -np.inf)
        terms, top = _exponentials(tile, layout, slot_u)
        logs = np.empty((pieces, n_ensembles + 1, n_frames))
        logs[:, -1] = log_weight = -(np.log(terms.sum(axis=1)) + top[:, 0])
        likelihood += float(log_weight.sum() if tile.weights is None else (log_weight * tile.weights).sum())
        np.subtract(logs[:, -1:], tile.biases, out=logs[:, :-1])
        peak = logs.max(axis=2, keepdims=True)
        logs -= np.maximum(peak, -1e300)
        np.exp(np.clip(logs, _FLOOR, 0.0, out=logs), out=logs)
        sums = logs.sum(axis=2) if tile.weights is None else (logs @ tile.weights[:, :, None])[:, :, 0]
        table[tile.states] = np.logaddexp(table[tile.states], np.log(sums) + peak[:, :, 0])
    return Reweighted(np.full((1, 1), -np.inf) if table is None else table, likelihood)
