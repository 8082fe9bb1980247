"""The passes over the frames that a fit repeats: sums of the responsibilities, and of their products.

They work on *records*, which hold the exponentials of a tile at some earlier ``u``. A factor for each slot brings them
up to date.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ..biases.stores.chunks import Chunk, Record
from ..numerics.arrays import Floats, Ints, Scratch, stacked_product
from .responsibilities import responsibilities
from .tiles import Layout

# Up to so many slots, general products in bands of so many rows beat BLAS's symmetric one, which repacks its factors.
_MANY_SLOTS = 60
_BAND = 20


def make_records(chunk: Chunk, layout: Layout, slot_u: Floats) -> Iterator[Record]:
    """For each tile: its states, its slots, its exponentials, and the square roots of its frames' weights."""
    for item in responsibilities(chunk, layout, slot_u):
        weights = item.tile.weights
        root_weights = np.ones(1) if weights is None else np.sqrt(weights)[:, None]
        yield item.tile.states, item.slots, item.terms, root_weights


def slot_sums(records: Iterable[Record], factors: Floats) -> Floats:
    """One chunk's part of each slot's sum of responsibilities."""
    sums = np.zeros(factors.size)
    for _, slots, terms, root_weights in records:
        factor = factors[slots][:, None]
        frame_scale = root_weights**2 / stacked_product(factor, terms)
        sums[slots] += (factor * stacked_product(frame_scale, terms.transpose(0, 2, 1)))[:, 0]
    return sums


def gram_matrices(records: Iterable[Record], layout: Layout, factors: Floats) -> Floats:
    """One chunk's part of all states' Gram matrices, in one vector. Only their upper triangles are meaningful."""
    gram = np.zeros(layout.gram_starts[-1])
    scratch = Scratch()
    for states, slots, terms, root_weights in records:
        # A responsibility is factor * term / total. The factors are applied last, to the small matrices.
        factor = factors[slots][:, None]
        totals = stacked_product(factor, terms)
        frame_scale = np.divide(root_weights, totals, out=totals)
        products = _upper_products(terms, frame_scale, scratch.shaped(*terms.shape))
        products *= factor
        products *= factor.transpose(0, 2, 1)
        _add_products(gram, layout, states, slots, products)
    return gram


def _add_products(gram: Floats, layout: Layout, states: Ints, slots: Ints, products: Floats) -> None:
    start = layout.gram_starts[states]
    width = layout.widths[states[0]]
    if states.size > 1:
        gram[start[:, None] + np.arange(width**2)] += products.reshape(states.size, -1)
    elif slots.size == width:
        gram[start[0] : start[0] + width**2] += products.ravel()
    else:  # some slots of a wide state were skipped
        places = slots[0] - layout.starts[states[0]]
        gram[start[0] + width * places[:, None] + places] += products[0]


def _upper_products(terms: Floats, scale: Floats, scratch: Floats) -> Floats:
    """For each piece, at least the upper triangle of ``(terms * scale) @ (terms * scale).T``. Overwrites ``scale``."""
    n_pieces, width, _ = terms.shape
    if width > _MANY_SLOTS:
        scaled = np.multiply(terms, scale, out=scratch)
        return stacked_product(scaled, scaled.transpose(0, 2, 1))
    scaled_twice = np.multiply(terms, np.square(scale, out=scale), out=scratch)
    products = np.zeros((n_pieces, width, width))
    for first in range(0, width, _BAND):
        band = slice(first, first + _BAND)
        products[:, band, first:] = stacked_product(scaled_twice[:, band], terms[:, first:].transpose(0, 2, 1))
    return products
