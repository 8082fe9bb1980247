"""How the states of a fit relate to the user's *labels*.

Usually they are the same. Where most labels are unused, the fit has a state for each visited label, and one more that
stands for all the others. Its arrays are then small, and only its results are spread out over all labels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics.arrays import Ints
from ..numerics.sparsity import Sparse, row_indices


class Numbering:
    """Each label is a state."""

    def labels_of(self, states: Ints) -> Ints:
        """A negative state stays as it is."""
        return states

    def by_label(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """From a value for each state, one for each label."""
        return values

    def by_state(self, values: np.ndarray) -> np.ndarray:
        """The reverse, along the last axis."""
        return values

    def matrix_by_label(self, matrix: Sparse) -> Sparse:
        """For a matrix of cells x cells, which has a diagonal block for each ensemble."""
        return matrix


@dataclass(frozen=True, eq=False)
class Renumbering(Numbering):
    """The states keep the order of their labels. The lowest unused label stands for all unused ones."""

    labels: Ints  #: of each state
    states: Ints  #: of each label

    def labels_of(self, states: Ints) -> Ints:
        return np.where(states < 0, states, self.labels[states])

    def by_label(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        return values.take(self.states, axis)

    def by_state(self, values: np.ndarray) -> np.ndarray:
        return values.take(self.labels, axis=-1)

    def matrix_by_label(self, matrix: Sparse) -> Sparse:
        cells = np.arange(matrix.shape[0], dtype=np.int32).reshape(-1, self.labels.size)
        own_cell = self.by_label(cells).ravel()
        picked = matrix[own_cell]
        rows = row_indices(picked)
        ensembles, states = np.divmod(picked.indices, self.labels.size)
        columns = ensembles * self.states.size + self.labels[states]
        # The unused labels share a row, and each takes its diagonal entry along.
        np.copyto(columns, rows, where=picked.indices == own_cell[rows], casting="same_kind")
        return sparse.csr_array((picked.data, columns, picked.indptr), shape=(own_cell.size, own_cell.size))


#: That of all data that were not renumbered.
AS_GIVEN = Numbering()
