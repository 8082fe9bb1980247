"""Names for the kinds of array, and the vectorised steps that stand in for loops over states, edges and frames."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names say what an array holds. NumPy's stubs cannot follow a dtype through arithmetic, so it is left open.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
#: A linear map, such as the product with a matrix or with its inverse.
Operator: TypeAlias = Callable[[Floats], Floats]

EPS = float(np.finfo(np.float64).eps)
#: Stands in for zero under a logarithm or in a divisor. It is a little above the smallest normal float.
TINY = 1e-300
#: Stands in for infinity where that would give NaN.
HUGE = 1e300
#: The largest exponent that ``exp`` is given. It overflows from 709.8 on.
MAX_EXPONENT = 700.0

# Until it has freed one large block, glibc hands freed memory straight back to the system. Each fit of a few
# milliseconds would then spend half its time on page faults. This block is never touched, and so costs nothing.
np.empty(30 * 2**20, dtype=np.uint8)


def largest(values: Floats) -> float:
    """The maximum norm: 0 for an empty array, NaN if any entry is NaN."""
    if not values.size:
        return 0.0
    magnitudes = np.abs(values)
    return float(magnitudes.item(magnitudes.argmax()))  # on a short vector, max() takes twice as long


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add up the values that share an index. The result has at least ``size`` entries."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def max_by(index: Ints, values: Floats, size: int) -> Floats:
    """The largest of the values that share an index, or -inf where there is none."""
    result = np.full(size, -np.inf)
    np.maximum.at(result, index, values)
    return result


def argmax_by(index: Ints, values: Floats, size: int) -> Ints:
    """The position of the largest of the values that share an index, or -1 where there is none."""
    is_largest = values == max_by(index, values, size)[index]
    # Of equal values the last one written stays, so writing backwards keeps the first.
    winners = np.flatnonzero(is_largest)[::-1]
    result = np.full(size, -1)
    result[index[winners]] = winners
    return result


def logsumexp(values: Floats, axis: int = -1) -> Floats:
    """``log(sum(exp(values)))`` along an axis. SciPy's version costs more than a small fit's Newton step."""
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    totals = np.exp(values - top).sum(axis=axis)
    with np.errstate(divide="ignore"):
        result: Floats = np.log(totals) + top.squeeze(axis)
    return result


def logsumexp_by(index: Ints, values: Floats, size: int) -> Floats:
    """``log(sum(exp(values)))`` over the values that share an index, or -inf where there is none."""
    top = max_by(index, values, size)
    top[~np.isfinite(top)] = 0.0
    totals = sum_by(index, np.exp(values - top[index]), size)
    with np.errstate(divide="ignore"):
        result: Floats = np.log(totals) + top
    return result


def distribution_of(log_weights: Floats) -> Floats:
    """Probabilities in proportion to ``exp(log_weights)``."""
    weights: Floats = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return weights


def offsets(lengths: Ints) -> Ints:
    """Where consecutive runs of these lengths start, and where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.intp)))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of ``arange(start, start + length)`` for each pair."""
    bounds = offsets(lengths)
    result: Ints = np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], lengths)
    return result


def places_in_runs(lengths: Ints) -> Ints:
    """0, 1, 2, ... within each of some consecutive runs."""
    return ranges(np.zeros_like(lengths), lengths)


def changes_of(values: np.ndarray) -> Ints:
    """The positions at which a value differs from the one before it."""
    return np.flatnonzero(values[1:] != values[:-1]) + 1


def index_type(size: int) -> type[np.signedinteger[Any]]:
    """The narrowest of SciPy's two types of index that can hold this number."""
    return np.int32 if size < 2**31 else np.int64


def relabel(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct keys, all in ``range(size)``, in order, and the position of each key among them."""
    # A table over all possible keys beats sorting, unless it is far longer than the list of keys.
    if size > 16 * keys.size + 4096:
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(size, dtype=bool)
    seen[keys] = True
    distinct = np.flatnonzero(seen)
    position = np.empty(size, dtype=np.intp)
    position[distinct] = np.arange(distinct.size)
    return distinct, position[keys]


def on_cells(values: Floats, cells: Ints, shape: tuple[int, ...], elsewhere: float) -> Floats:
    """An array with the values at some flat positions."""
    result = np.full(shape, elsewhere)
    result.ravel()[cells] = values
    return result
