"""Matrices that may be dense or sparse, and SciPy's graph routines on them."""

from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..kernels.rows import Rows, compress_rows, is_strongly_connected
from .arrays import Floats, Ints, index_type, offsets

Sparse: TypeAlias = sparse.csr_array
Matrix: TypeAlias = Floats | Sparse


def to_dense(matrix: Matrix) -> Floats:
    """A sparse matrix as an ndarray, or an ndarray itself."""
    dense: Floats = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return dense


def to_sparse(matrix: Matrix) -> Sparse:
    """Any matrix as CSR, or one that is CSR itself."""
    if type(matrix) is np.ndarray and matrix.dtype == np.float64 and matrix.shape == (len(matrix),) * 2:
        return from_rows(compress_rows(matrix))  # SciPy's constructor takes longer than a fit
    return matrix if getattr(matrix, "format", None) == "csr" else sparse.csr_array(matrix)


def as_rows(matrix: Matrix) -> Rows:
    """A square matrix, for the kernels."""
    if isinstance(matrix, np.ndarray):
        return compress_rows(matrix)
    matrix = to_sparse(matrix)
    return Rows(matrix.data, matrix.indices, matrix.indptr)


def from_rows(matrix: Rows) -> Sparse:
    size = matrix.starts.size - 1
    starts = matrix.starts.astype(index_type(matrix.values.size), copy=False)
    return sparse.csr_array((matrix.values, matrix.columns, starts), shape=(size, size))


def for_csgraph(matrix: Matrix) -> Sparse:
    """As CSR with 32-bit indices. The graph routines of some SciPy releases reject any other."""
    rows = to_sparse(matrix)
    if rows.indices.dtype == rows.indptr.dtype == np.int32:
        return rows
    return sparse.csr_array((rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape)


def components(counts: Matrix, directed: bool, threshold: float = 0.0) -> tuple[int, Ints]:
    """The number of strongly or weakly connected sets over the counts that reach a threshold, and each state's."""
    links = counts >= threshold if threshold > 0 else counts
    if is_strongly_connected(as_rows(links)):  # the usual case, which takes a fifth of the time of SciPy's search
        return 1, np.zeros(links.shape[0], dtype=np.intp)
    count, label = csgraph.connected_components(for_csgraph(links), directed=directed, connection="strong")
    return count, label


def reached(links: Sparse, root: int) -> Ints:
    """The nodes to which directed paths lead from one."""
    nodes: Ints = csgraph.breadth_first_order(for_csgraph(links), root, return_predecessors=False)
    return nodes


def spanning_parents(lengths: Matrix, root: int) -> Ints:
    """Each node's parent in the minimum spanning tree around a root. The root, and all out of reach, get the root."""
    tree = for_csgraph(csgraph.minimum_spanning_tree(for_csgraph(lengths)))
    parent = csgraph.breadth_first_order(tree, root, directed=False)[1]
    return np.where(parent < 0, root, parent)


def sum_to_root(values: Floats, parent: Ints) -> Floats:
    """For each node of a tree, the sum over itself and its ancestors. The root is its own parent, with the value 0."""
    # Each round doubles how far the pointers reach, so a tree of depth d takes log2(d) rounds.
    while (parent != parent[parent]).any():
        values = values + values[parent]
        parent = parent[parent]
    return values


def sum_over_subtrees(values: Floats, parent: Ints) -> Floats:
    """For each node of a tree but the root, the sum over itself and its descendants."""
    while (parent != parent[parent]).any():
        values = values + np.bincount(parent, values, values.size)
        parent = parent[parent]
    return values


def sets_of(count: int, label: Ints) -> list[Ints]:
    """The states of each label, in deeptime's order: the largest set first. Label -1 is no set."""
    if count == 1 and label.min() == 0:
        return [np.arange(label.size)]
    kept = np.flatnonzero(label >= 0)
    sizes = np.bincount(label[kept], minlength=count)
    order = kept[np.argsort(label[kept], kind="stable")]
    sets = [order[start:stop] for start, stop in pairwise(np.unique(offsets(sizes)))]
    return sorted(sets, key=len, reverse=True)


def submatrix(counts: Matrix, states: Ints) -> Matrix:
    """The rows and columns of some states, given in order."""
    if states.size == counts.shape[0]:
        return counts
    if isinstance(counts, np.ndarray):
        return counts[np.ix_(states, states)]
    return counts[states][:, states]


def row_indices(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_values(matrix: Sparse, values: Floats) -> Sparse:
    """Other values on the same pattern, which is shared."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def indicator(label: Ints, size: int | None = None) -> Sparse:
    """The matrix that adds up the entries of each label."""
    if size is None:
        size = int(label.max()) + 1
    places = (label, np.arange(label.size))
    return sparse.csr_array((np.ones(label.size), places), shape=(size, label.size))


def with_unit_rows(matrix: Sparse) -> Sparse:
    """Each row that has entries, divided by its sum."""
    totals = matrix @ np.ones(matrix.shape[1])
    return with_values(matrix, matrix.data / totals[row_indices(matrix)])
