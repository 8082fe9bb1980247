"""Sums over recorded frames of the responsibilities, and of their products. ``gram.c`` has the formulas."""

from collections.abc import Iterable

import numpy as np

from .biases import lines
from .library import Array, call, doubles, integers
from .responsibilities import Record, Slots


def gram_sums(records: Iterable[Record], slots: Slots, factors: Array, with_products: bool) -> Array:
    """Each slot's sum of responsibilities. ``with_products``, each state's Gram matrix follows in the same vector.

    Only the upper triangles of those are meaningful.
    """
    factors = doubles(factors, slots.size)
    gram_starts = np.zeros(slots.n_states + 1, np.int64)
    if with_products:
        np.cumsum(slots.widths**2, out=gram_starts[1:])
    result = np.zeros(slots.size + gram_starts[-1])
    gram = result[slots.size :] if with_products else None
    sums = np.zeros((slots.size, 2))
    for record in records:
        struct = record.struct(slots.n_states, slots.size)
        most_kept = int(record.n_kept.max(initial=0))
        places = np.empty(most_kept, np.int64)
        call("add_gram", struct, slots.starts, gram_starts, factors, sums, gram, lines(most_kept), places)
    np.add(sums[:, 0], sums[:, 1], out=result[: slots.size])
    return result


def sums_by_block(record: Record, slots: Slots, blocks: Array) -> tuple[Array, Array, Array]:
    """Sums of responsibilities, each with its slot and its block. A pair of those may occur several times."""
    struct = record.struct(slots.n_states, slots.size)
    blocks = integers(blocks, int(record.starts[-1]))
    # A batch has one run, and one more for each change of the block.
    changes = np.flatnonzero(blocks[1:] != blocks[:-1]) + 1
    room = int(record.n_kept @ (1 + np.diff(np.searchsorted(changes, record.starts))))
    sums = np.empty(room)
    sum_slots = np.empty(room, np.int64)
    sum_blocks = np.empty(room, np.int64)
    count = call("sum_by_block", struct, np.ones(slots.size), blocks, sums, sum_slots, sum_blocks)
    return sums[:count], sum_slots[:count], sum_blocks[:count]
