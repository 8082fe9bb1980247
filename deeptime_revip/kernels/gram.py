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
    result = np.zeros(slots.size + (slots.gram_starts[-1] if with_products else 0))
    gram = result[slots.size :] if with_products else None
    sums = np.zeros((slots.size, 2))
    for record in records:
        places = np.empty(record.most_kept, np.int64)
        scratch = lines(record.most_kept)
        call("add_gram", record.struct(slots), slots.starts, slots.gram_starts, factors, sums, gram, scratch, places)
    np.add(sums[:, 0], sums[:, 1], out=result[: slots.size])
    return result


def sums_by_block(record: Record, slots: Slots, blocks: Array) -> tuple[Array, Array, Array]:
    """Sums of responsibilities, each with its slot and its block. A pair of those may occur several times."""
    blocks = integers(blocks, record.n_frames)
    # A batch has one run, and one more for each change of the block.
    changes = np.flatnonzero(blocks[1:] != blocks[:-1]) + 1
    room = int(record.n_kept @ (1 + np.diff(np.searchsorted(changes, record.starts))))
    sums = np.empty(room)
    sum_slots = np.empty(room, np.int64)
    sum_blocks = np.empty(room, np.int64)
    count = call("sum_by_block", record.struct(slots), np.ones(slots.size), blocks, sums, sum_slots, sum_blocks)
    return sums[:count], sum_slots[:count], sum_blocks[:count]
