"""Counts of one ensemble or of several, stored by cell.

A *cell* is an (ensemble, state) pair, numbered ``ensemble * n_states + state``. No transition changes the ensemble,
so all counts form one block-diagonal sparse matrix, and no step needs a loop over the ensembles.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, row_indices


@dataclass(frozen=True)
class CellCounts:
    """Transitions between cells, and the frames that were counted in each."""

    matrix: Sparse  #: (cells, cells), without duplicates or stored zeros
    frames: Floats  #: (ensembles, states)

    @property
    def n_ensembles(self) -> int:
        return len(self.frames)

    @property
    def n_states(self) -> int:
        return int(self.frames.shape[1])

    @cached_property
    def rows(self) -> Ints:
        """The cell in which each stored count starts."""
        return row_indices(self.matrix)

    @cached_property
    def outgoing(self) -> Floats:
        """(ensembles, states): the counts that start in each cell."""
        return sum_by(self.rows, self.matrix.data, self.frames.size).reshape(self.frames.shape)

    @cached_property
    def incoming(self) -> Floats:
        """(ensembles, states): those that end there."""
        return sum_by(self.matrix.indices, self.matrix.data, self.frames.size).reshape(self.frames.shape)

    @cached_property
    def has_transitions(self) -> Mask:
        return (self.outgoing > 0) | (self.incoming > 0)

    @cached_property
    def active_cells(self) -> Ints:
        """The cells that have transitions."""
        return np.flatnonzero(self.has_transitions)

    @cached_property
    def active_matrix(self) -> Sparse:
        """The counts between only those cells, with the stored values in the same order."""
        matrix = self.matrix
        size = self.active_cells.size
        position = np.cumsum(self.has_transitions.ravel(), dtype=matrix.indices.dtype) - 1
        starts = np.append(matrix.indptr[self.active_cells], matrix.indptr[-1])
        return sparse.csr_array((matrix.data, position[matrix.indices], starts), shape=(size, size))

    def restricted(self, keep: Mask) -> "CellCounts":
        """Only the data within some cells. ``keep`` is (ensembles, states), or one row for all ensembles."""
        keep = np.broadcast_to(keep, self.frames.shape)
        if keep[self.has_transitions | (self.frames > 0)].all():
            return self
        by_cell = keep.ravel()
        matrix = self.matrix.copy()
        matrix.data *= by_cell[self.rows] & by_cell[matrix.indices]
        matrix.eliminate_zeros()
        return CellCounts(matrix, self.frames * keep)

    def summed(self) -> Sparse:
        """The counts of all ensembles added up."""
        n = self.n_states
        return sparse.csr_array((self.matrix.data, (self.rows % n, self.matrix.indices % n)), shape=(n, n))


def diagonal_block(matrix: Sparse, index: int, stride: int, size: int) -> Sparse:
    """A block of a block-diagonal CSR array, cut to ``size`` rows and columns that hold all its entries."""
    first = index * stride
    starts = matrix.indptr[first : first + size + 1]
    entries = slice(starts[0], starts[-1])
    arrays = (matrix.data[entries].copy(), matrix.indices[entries] - first, starts - starts[0])
    return sparse.csr_array(arrays, shape=(size, size))
