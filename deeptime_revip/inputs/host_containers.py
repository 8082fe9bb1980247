"""The kinds of sparse matrix that deeptime takes and returns."""

import deeptime
from scipy import sparse

from ..numerics.sparsity import Sparse

#: deeptime 0.4 returns SciPy's sparse matrices, and later versions its sparse arrays.
HOST_USES_MATRICES = deeptime.__version__.startswith("0.4.")


def host_sparse(matrix: Sparse) -> Sparse:
    """A CSR array in the container that the installed deeptime returns."""
    return sparse.csr_matrix(matrix) if HOST_USES_MATRICES else matrix


def is_spmatrix(matrix: object) -> bool:
    """Whether it is one of SciPy's sparse matrices, and not a sparse array. In SciPy 1.10 those derive from them."""
    return bool(sparse.isspmatrix(matrix)) and not getattr(matrix, "_is_array", False)
