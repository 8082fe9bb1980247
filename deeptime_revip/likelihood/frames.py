r"""The frame term: the likelihood of each frame's ensemble, given its biases.

It is ``G(u) = sum over frames of log sum_k exp(u_k - bias_k) - counts @ u``, where ``k`` runs over the slots of the
frame's state. With ``w`` the normalised terms of the inner sum, all derivatives follow from one small Gram matrix
``w.T @ w`` for each state: its off-diagonal entries are the Laplacian's weights, and its row sums are ``Q``.
"""

import operator
from collections.abc import Iterable, Iterator

import numpy as np

from ..biases.stores.chunks import Chunk, FrameStore, Prepared, Record
from ..numerics.arrays import Floats, Ints, Scratch, max_by, ranges, sum_by
from ..numerics.graph import Graph
from ..solver.program import Derivatives
from .responsibilities import ROOM, WIDE, shares
from .tiles import Layout

# Exponentials are kept from step to step, and taken anew before u has drifted far enough for their floor to matter.
_MAX_DRIFT = 100.0
_BAND, _MANY_COLUMNS = 20, 60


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
        self._leeway = np.where(width > WIDE, ROOM, _MAX_DRIFT)
        self._kept: tuple[Floats, Prepared] | None = None

    def slot_u(self, u: Floats) -> Floats:
        """The full exponent of each slot."""
        return (self.base + u)[self.layout.nodes]

    def release(self) -> None:
        """Free the exponentials."""
        self._kept = None

    def _exponentials(self, u: Floats) -> tuple[Prepared, Floats]:
        """Those at a nearby ``u``, and the factor for each slot that brings them up to date."""
        here = u[self.layout.nodes]
        if self._kept is not None:
            drift = here - self._kept[0]
            drift -= max_by(self._state, drift, self.layout.widths.size)[self._state]
            if (drift >= -self._leeway).all():
                return self._kept[1], np.exp(drift)
        self.release()
        self._kept = here, self.store.prepare(_records, self.layout, self.slot_u(u))
        return self._kept[1], np.ones(here.size)

    def derivatives(self, u: Floats, with_expected: bool, with_net: bool = True) -> Derivatives:
        layout, graph = self.layout, self.graph
        prepared, factors = self._exponentials(u)
        gram = prepared.reduce(_gram, operator.add, layout, factors)
        gram *= self.scale
        weights = sum_by(self._edge, gram[self._above], graph.n_edges)
        curvature = sum_by(layout.nodes, gram[self._on_diagonal], graph.size)
        degree = graph.gather(weights, weights)
        return Derivatives(
            curvature - self.counts + degree, np.zeros(graph.size), weights, curvature + degree, curvature
        )

    def shared(self, derivatives: Derivatives, ensembles: Ints, n_ensembles: int) -> Floats:
        """For each pair of ensembles, the sum over the frames of the product of their shares. The term is the last."""
        graph = self.graph
        weights, curvature = derivatives.weights[derivatives.weights.size - graph.n_edges :], derivatives.curvature
        pairs = ensembles[graph.tail] * n_ensembles + ensembles[graph.head]
        upper = sum_by(pairs, weights, n_ensembles**2).reshape(n_ensembles, -1)
        return upper + upper.T + np.diag(sum_by(ensembles, curvature[-graph.size :], n_ensembles))


def _records(chunk: Chunk, layout: Layout, slot_u: Floats) -> Iterator[Record]:
    for item in shares(chunk, layout, slot_u):
        weights = item.tile.weights
        yield item.tile.states, item.slots, item.terms, np.ones(1) if weights is None else np.sqrt(weights)[:, None]


def _upper_products(terms: Floats, scale: Floats, scaled: Floats) -> Floats:
    """For each piece, at least the upper triangle of ``(terms * scale) @ (terms * scale).T``, by way of ``scaled``."""
    pieces, width, _ = terms.shape
    if width > _MANY_COLUMNS:
        np.multiply(terms, scale, out=scaled)
        return np.dot(scaled[0], scaled[0].T)[None] if pieces == 1 else scaled @ scaled.transpose(0, 2, 1)
    # Below that, general products in bands of rows beat BLAS's symmetric one, which repacks its factors.
    np.multiply(terms, np.square(scale, out=scale), out=scaled)
    products = np.zeros((pieces, width, width))
    for first in range(0, width, _BAND):
        band, rest = scaled[:, first : first + _BAND], terms[:, first:].transpose(0, 2, 1)
        # matmul would hold the interpreter lock for one small product.
        products[:, first : first + _BAND, first:] = np.dot(band[0], rest[0]) if pieces == 1 else band @ rest
    return products


def _gram(records: Iterable[Record], layout: Layout, factors: Floats) -> Floats:
    gram, scratch = np.zeros(layout.gram_starts[-1]), Scratch()
    for states, slots, terms, roots in records:
        factor, start, width = factors[slots][:, None], layout.gram_starts[states], layout.widths[states[0]]
        totals = np.dot(factor[0], terms[0])[None] if states.size == 1 else factor @ terms
        products = _upper_products(terms, np.divide(roots, totals, out=totals), scratch.shaped(*terms.shape))
        products *= factor
        products *= factor.transpose(0, 2, 1)
        if states.size > 1:
            gram[start[:, None] + np.arange(width**2)] += products.reshape(states.size, -1)
        elif slots.size == width:
            gram[start[0] : start[0] + width**2] += products.ravel()
        else:
            places = slots[0] - layout.starts[states[0]]
            gram[start[0] + width * places[:, None] + places] += products[0]
    return gram
