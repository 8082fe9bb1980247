"""The frames in the order of their labels."""

import numpy as np

from .library import Array, call, indices


def sort_by_key(keys: Array, frames: Array | None = None) -> tuple[Array, Array]:
    """A stable sort of some frames, or of all, without those whose key is negative.

    Returns them, and where each key's frames start and the last one's end.
    """
    n_keys = int(keys.max(initial=-1)) + 1
    if keys.ndim != 1 or keys.dtype.kind not in "iu" or n_keys >= 2**31:
        raise ValueError("A kernel needs keys that are whole numbers of 32 bits, in a vector.")
    if keys.dtype != np.int32 or not keys.flags.carray:
        keys = np.where(keys < 0, -1, keys).astype(np.int32)
    if frames is not None:
        frames = indices(frames, keys.size, None)
    order = np.empty(keys.size if frames is None else frames.size, np.int64)
    starts = np.zeros(n_keys + 2, np.int64)
    call("sort_by_key", keys, n_keys, frames, order.size, order, starts)
    return order[: starts[n_keys]], starts[:-1]
