"""Between a sparse matrix that is stored by rows (CSR), and values on the edges of a graph."""

from typing import NamedTuple

import numpy as np

from .edges import Edges
from .library import Array, Struct, call, doubles, indices, integers

# Columns have 32 bits, as SciPy's usually do.
_MOST_COLUMNS = 2**31


class Rows(NamedTuple):
    """A square matrix, as SciPy's ``csr_array`` takes it."""

    values: Array
    columns: Array
    starts: Array


class Pairs(NamedTuple):
    """Its entries, by pairs of states."""

    tail: Array
    head: Array
    forward: Array  #: at (tail, head)
    backward: Array  #: at (head, tail)
    diagonal: Array


def _to_read(matrix: Rows) -> Struct:
    """The kernels check the starts and the columns as they go."""
    size = matrix.starts.size - 1
    n_entries = matrix.values.size
    columns = matrix.columns
    if not (columns.shape == (n_entries,) and columns.dtype == np.int32 and columns.flags.carray):
        columns = indices(columns, _MOST_COLUMNS, n_entries).astype(np.int32)
    return Struct(size, n_entries, integers(matrix.starts, size + 1), columns, doubles(matrix.values, n_entries))


def _to_write(size: int, room: int) -> tuple[Rows, Struct]:
    if not 0 <= size <= _MOST_COLUMNS:
        raise ValueError("A kernel needs columns of 32 bits.")
    matrix = Rows(np.empty(room), np.empty(room, np.int32), np.zeros(size + 2, np.int64))
    return matrix, Struct(size, room, matrix.starts, matrix.columns, matrix.values)


def compress_rows(dense: Array) -> Rows:
    """The entries of a square array that are not 0."""
    size = len(dense)
    dense = doubles(dense, size, size)
    matrix, struct = _to_write(size, int(np.count_nonzero(dense != 0.0)) + 1)
    return _cut(matrix, call("compress_rows", dense, struct))


def _cut(matrix: Rows, n_entries: int) -> Rows:
    return Rows(matrix.values[:n_entries], matrix.columns[:n_entries], matrix.starts[:-1])


def pair_entries(matrix: Rows) -> Pairs:
    """The columns must rise within each row. The pairs come sorted by tail, and then by head."""
    size = matrix.starts.size - 1
    room = matrix.values.size
    given = _to_read(matrix)
    _, transposed = _to_write(size, room)
    call("transpose_lower", given, transposed)
    on_edges = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room), np.empty(room)
    diagonal = np.zeros(size)
    n_edges = call("pair_entries", given, transposed, *on_edges, diagonal)
    for array in on_edges:  # gives the room back without a copy
        array.resize(n_edges, refcheck=False)
    return Pairs(*on_edges, diagonal)


def fill_rows(edges: Edges, forward: Array, backward: Array, diagonal: Array) -> Rows:
    """For edges that are sorted by tail. Zeros are left out."""
    matrix, struct = _to_write(edges.size, 2 * edges.n_edges + edges.size)
    values = doubles(forward, edges.n_edges), doubles(backward, edges.n_edges), doubles(diagonal, edges.size)
    return _cut(matrix, call("fill_rows", edges.struct, *values, struct))


def is_strongly_connected(matrix: Rows) -> bool:
    """Whether the stored entries lead from every state to every other."""
    size = matrix.starts.size - 1
    return size > 0 and bool(call("is_strongly_connected", _to_read(matrix), np.zeros(4 * size, np.int64)))
