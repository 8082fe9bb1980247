"""Loads the compiled kernels, and calls them with arguments that have been checked."""

import ctypes
import os
import shlex
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import build

Array: TypeAlias = NDArray[Any]

#: The environment variable that names the widest vectors to use.
VARIABLE = "REVIP_VECTORS"
#: The doubles in the widest vector of any machine.
MOST_LANES = 8
#: For indices whose upper end is not yet known, and is checked when it is.
ANY_SIZE = 2**62

# A kernel with an exponential or so for each entry takes about so many at a time, so that Ctrl-C need not wait.
_ENTRIES_IN_A_CALL = 2**22

_DOUBLE = np.dtype(np.float64)
_INTEGER = np.dtype(np.int64)
_address_of = ctypes.addressof
_first_byte: Callable[[Any], ctypes.c_char] = ctypes.c_char.from_buffer


class Library(NamedTuple):
    width: str
    kernels: ctypes.CDLL


def available_widths() -> list[str]:
    """Those that this machine can run, from the narrowest on."""
    return list(build.WIDTHS)[: _load("baseline").widest_vectors() + 1]


@cache
def library() -> Library:
    """With the widest vectors that the machine and the environment allow. One job script may meet unlike nodes."""
    names = list(build.WIDTHS)
    allowed = os.environ.get(VARIABLE, "").strip().lower() or names[-1]
    if allowed not in names:
        raise ValueError(f"The environment variable {VARIABLE} must be one of {', '.join(names)}, not {allowed!r}.")
    width = available_widths()[: names.index(allowed) + 1][-1]
    return Library(width, _load(width))


@cache
def _load(width: str) -> ctypes.CDLL:
    path = build.FOLDER / build.library_name(width)
    remedy = (
        f"Build the kernels in {build.FOLDER.parents[1]} with: "
        f"{shlex.quote(sys.executable)} -m deeptime_revip.kernels.build"
    )
    if not path.exists():
        raise ImportError(f"The compiled library {path} is missing. {remedy}")
    try:
        kernels = ctypes.CDLL(str(path))
    except OSError as error:
        raise ImportError(f"The compiled library {path} cannot be loaded here: {error}. {remedy}") from error
    kernels.source_checksum.restype = ctypes.c_int64
    if kernels.source_checksum() != build.source_checksum():
        raise ImportError(f"The compiled library {path} is older than its source. {remedy}")
    return kernels


class Struct:
    """One of C's, whose fields are all whole numbers of 64 bits or pointers. It keeps alive what they point to."""

    def __init__(self, *fields: "Argument") -> None:
        self.fields = fields
        self.memory = (ctypes.c_int64 * len(fields))(*map(_plain_value, fields))
        self.address = ctypes.addressof(self.memory)

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("A struct holds addresses, which would mean nothing in a copy.")


#: None is C's NULL. An array and a struct are passed by their address.
Argument: TypeAlias = int | Array | Struct | None


def _plain_value(argument: Argument | float) -> Any:
    """An array and a struct as their address. A fit of a few states spends a tenth of its time here."""
    if isinstance(argument, np.ndarray):
        try:  # this takes a third of the time of ctypes.data
            return _address_of(_first_byte(argument))
        except (TypeError, ValueError):  # it is read-only, empty or not contiguous
            return argument.ctypes.data
    if isinstance(argument, Struct):
        return argument.address
    return argument if isinstance(argument, float) else int(argument or 0)


def call(name: str, *arguments: Argument | float) -> int:
    """Run a kernel. Each returns a whole number, which is negative if it has met an index out of range."""
    kernel = getattr(library().kernels, name)
    if kernel.argtypes is None:
        kernel.restype = ctypes.c_int64
        kernel.argtypes = [ctypes.c_double if isinstance(each, float) else ctypes.c_int64 for each in arguments]
    result: int = kernel(*map(_plain_value, arguments))
    if result < 0:
        raise IndexError(f"The kernel {name} has met an index that is out of range.")
    return result


def row_slices(n_rows: int, n_columns: int) -> list[slice]:
    """The rows of a table, a call's worth at a time."""
    size = _ENTRIES_IN_A_CALL // (n_columns + 1) + 1
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def _check_shape(array: Array, shape: tuple[int | None, ...]) -> None:
    """None stands for any length."""
    if array.shape == shape:
        return
    fits = array.ndim == len(shape) and all(n is None or n == own for n, own in zip(shape, array.shape, strict=True))
    if not fits:
        raise ValueError(f"A kernel needs an array of the shape {shape}, not {array.shape}.")


def _plain(values: Array, dtype: DTypeLike, shape: tuple[int | None, ...]) -> Array:
    """Contiguous, aligned and of this type, as a copy only if need be."""
    if values.shape == shape and values.dtype == dtype and values.flags.carray:
        return values
    _check_shape(values, shape)
    array = values.astype(dtype, order="C", casting="same_kind", copy=False)
    return array if array.flags.aligned else array.copy()


def doubles(values: Array, *shape: int | None) -> Array:
    """For a kernel to read."""
    return _plain(values, _DOUBLE, shape)


def integers(values: Array, *shape: int | None) -> Array:
    """Likewise, for numbers that it does not use as indices, or whose range it checks itself."""
    return _plain(values, _INTEGER, shape)


def flags(values: Array, *shape: int | None) -> Array:
    """Likewise, one byte each."""
    return _plain(values, np.bool_, shape)


def indices(values: Array, size: int, *shape: int | None) -> Array:
    """Likewise, all in ``range(size)``."""
    array = integers(values, *shape)
    # Read without its sign, a negative number is larger than any size.
    if array.size and int(array.view(np.uint64).max()) >= size:
        raise IndexError(f"A kernel needs indices below {size}, not from {array.min()} to {array.max()}.")
    return array


def run_starts(values: Array, n_runs: int, total: int, longest: int | None = None) -> Array:
    """Likewise: where some runs start and the last one ends. They must cover ``range(total)``."""
    starts = indices(values, total + 1, n_runs + 1)
    indices(starts[1:] - starts[:-1], (total if longest is None else longest) + 1, n_runs)
    if starts[0] != 0 or starts[-1] != total:
        raise IndexError(f"A kernel needs runs from 0 to {total}, not from {starts[0]} to {starts[-1]}.")
    return starts


def output(array: Array, *shape: int | None) -> Array:
    """Doubles for a kernel to write to."""
    _check_shape(array, shape)
    if array.dtype != np.float64 or not array.flags.carray:
        raise TypeError("A kernel can write only to a contiguous, aligned and writable array of float64.")
    return array


def scratch(size: int) -> Array:
    """Doubles with arbitrary values. They begin where a line of the cache does, so that no vector straddles two."""
    memory = np.empty(size + MOST_LANES)
    first = -(memory.ctypes.data // memory.itemsize) % MOST_LANES
    return memory[first : first + size]
