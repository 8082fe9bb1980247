"""The slowest relaxation processes of a reversible transition matrix."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix

_DENSE_EIGENVALUES = 1500


def slowest_processes(matrix: Matrix, lagtime: int, count: int) -> tuple[Floats, Floats]:
    """Of a reversible matrix: the slowest timescales of positive eigenvalues, and the signs of the slowest process."""
    matrix = sparse.csr_array(matrix)
    symmetric, size = matrix.multiply(matrix.T).sqrt(), matrix.shape[0]
    if size <= _DENSE_EIGENVALUES:
        values, vectors = eigh(symmetric.toarray(), subset_by_index=(max(size - count - 1, 0), size - 1))
    else:
        values, vectors = eigsh(symmetric.tocsc(), count + 1, sigma=1.0 + 1e-7)
    order = np.argsort(-values)
    slow, first, second = values[order[1:]], vectors[:, order[0]], vectors[:, order[min(size - 1, 1)]]
    return -lagtime / np.log(np.minimum(slow[slow > 0], 1.0 - 2e-16)), first * second
