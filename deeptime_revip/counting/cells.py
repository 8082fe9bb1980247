"""Data of several ensembles, stored by cell: an (ensemble, state) pair, numbered ``ensemble * n_states + state``."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, row_indices


@dataclass(frozen=True)
class CellCounts:
    """Transitions between cells, and the frames that were counted in each.

    ``matrix`` is a block-diagonal CSR array without duplicates or stored zeros. ``frames`` is (ensembles, states).
    """

    matrix: Sparse
    frames: Floats

    @property
    def n_ensembles(self) -> int:
        return self.frames.shape[0]

    @property
    def n_states(self) -> int:
        return self.frames.shape[1]

    @cached_property
    def rows(self) -> Ints:
        """The cell in which each stored count starts."""
        return row_indices(self.matrix)

    @cached_property
    def outgoing(self) -> Floats:
        return sum_by(self.rows, self.matrix.data, self.frames.size).reshape(self.frames.shape)

    @cached_property
    def incoming(self) -> Floats:
        return sum_by(self.matrix.indices, self.matrix.data, self.frames.size).reshape(self.frames.shape)

    @cached_property
    def has_transitions(self) -> Mask:
        return (self.outgoing > 0) | (self.incoming > 0)

    def restricted(self, keep: Mask) -> "CellCounts":
        """Only the data within some cells. ``keep`` is (ensembles, states), or one row for all ensembles."""
        keep = np.broadcast_to(keep, self.frames.shape)
        if keep[self.has_transitions | (self.frames > 0)].all():
            return self
        matrix, flat = self.matrix.copy(), keep.ravel()
        matrix.data *= flat[self.rows] & flat[matrix.indices]
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix, frames=self.frames * keep)

    @cached_property
    def compact(self) -> tuple[Ints, Sparse]:
        """The cells that have transitions, and the counts between only these."""
        matrix = self.matrix
        cells = np.flatnonzero(self.has_transitions)
        position = np.cumsum(self.has_transitions.ravel(), dtype=matrix.indices.dtype) - 1
        arrays = matrix.data, position[matrix.indices], np.append(matrix.indptr[cells], matrix.indptr[-1])
        return cells, sparse.csr_array(arrays, shape=(cells.size, cells.size))

    def summed(self) -> Sparse:
        """The counts of all ensembles added up."""
        n = self.n_states
        return sparse.csr_array((self.matrix.data, (self.rows % n, self.matrix.indices % n)), shape=(n, n))


def diagonal_block(matrix: Sparse, index: int, stride: int, size: int) -> Sparse:
    """A block of a block-diagonal CSR array, cut to ``size`` rows and columns that hold all its entries."""
    starts = matrix.indptr[index * stride : index * stride + size + 1]
    entries = slice(starts[0], starts[-1])
    arrays = matrix.data[entries].copy(), matrix.indices[entries] - index * stride, starts - starts[0]
    return sparse.csr_array(arrays, shape=(size, size))
