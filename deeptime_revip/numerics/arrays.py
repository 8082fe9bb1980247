"""Array types and the few array helpers that every layer uses."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

# The names say what an array holds. NumPy's stubs cannot follow a dtype through arithmetic, so it is left open.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Operator: TypeAlias = Callable[[Floats], Floats]

EPS = float(np.finfo(np.float64).eps)

# Until it has freed one large block, glibc hands freed memory straight back to the system. Each fit of a few
# milliseconds would then spend half its time on page faults. This block is never touched, and so costs nothing.
np.empty(30 * 2**20, dtype=np.uint8)


def largest(values: Floats) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is NaN."""
    return float(np.abs(values).max()) if values.size else 0.0


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add up the values that share an index."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def max_by(index: Ints, values: Floats, size: int) -> Floats:
    """The largest of the values that share an index, or -inf where there is none."""
    result = np.full(size, -np.inf)
    np.maximum.at(result, index, values)
    return result


def argmax_by(index: Ints, values: Floats, size: int) -> Ints:
    """The position of the largest of the values that share an index, or -1 where there is none."""
    winners = np.flatnonzero(values == max_by(index, values, size)[index])[::-1]
    result = np.full(size, -1)
    result[index[winners]] = winners
    return result


def logsumexp(values: Floats, axis: int = -1) -> Any:
    """``log(sum(exp(values)))`` along an axis. SciPy's version costs more than a small fit's Newton step."""
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def logsumexp_by(index: Ints, values: Floats, size: int) -> Floats:
    """``log(sum(exp(values)))`` over the values that share an index, or -inf where there is none."""
    top = max_by(index, values, size)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(sum_by(index, np.exp(values - top[index]), size)) + top


def distribution_of(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def offsets(lengths: Ints) -> Ints:
    """Where consecutive runs of these lengths start, and where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.intp)))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of ``arange(start, start + length)`` for each pair."""
    bounds = offsets(lengths)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], lengths)


def relabel(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct keys, all in ``range(size)``, in order, and the position of each key among them."""
    if size > 16 * keys.size + 4096:
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(size, dtype=bool)
    seen[keys] = True
    distinct = np.flatnonzero(seen)
    position = np.empty(size, dtype=np.intp)
    position[distinct] = np.arange(distinct.size)
    return distinct, position[keys]


def stable_order(keys: Ints, size: int) -> Ints:
    """The stable ``argsort`` of keys in ``range(size)``. NumPy sorts 16-bit keys by radix, in linear time."""
    if size <= 2**16:
        return np.argsort(keys.astype(np.uint8 if size <= 2**8 else np.uint16), kind="stable")
    if size > 2**32:
        return np.argsort(keys, kind="stable")
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    return order[np.argsort((keys[order] >> 16).astype(np.uint16), kind="stable")]


def on_cells(values: Floats, cells: Ints, shape: tuple[int, ...], elsewhere: float) -> Floats:
    """An array with the values at some flat positions."""
    result = np.full(shape, elsewhere)
    result.ravel()[cells] = values
    return result


class Scratch:
    """Memory for one temporary array at a time. Dask's workers hand each freed array back to the system, and would
    spend half their time on faulting the next one in.
    """

    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        self._memory = np.empty(0, dtype)

    def shaped(self, *shape: int) -> Floats:
        size = math.prod(shape)
        if size > self._memory.size:
            self._memory = np.empty(size + size // 4, self._memory.dtype)
        return self._memory[:size].reshape(shape)
