"""The slowest relaxation processes of a reversible transition matrix.

Such a matrix ``P`` has the eigenvalues of the symmetric matrix ``sqrt(P * P.T)``, taken entry by entry, so no
stationary distribution is needed. An eigenvalue ``e`` is a process with the timescale ``-lagtime / log(e)``.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from ..numerics.arrays import Floats, Mask
from ..numerics.sparsity import Matrix

# Up to so many states, a dense eigensolver is quicker.
_DENSE_EIGENVALUES = 1500
# The sparse one finds the eigenvalues nearest to this shift. At 1 itself its matrix would be singular.
_SHIFT = 1.0 + 1e-7
# Rounding may put a second eigenvalue at 1, whose timescale would be infinite.
_BELOW_ONE = 1.0 - 2e-16


class SlowProcesses(NamedTuple):
    timescales: Floats  #: the slowest first, of positive eigenvalues only
    side: Mask  #: the states on one side of the slowest process


def slowest_processes(matrix: Matrix, lagtime: int, count: int) -> SlowProcesses:
    matrix = sparse.csr_array(matrix)
    size = matrix.shape[0]
    symmetric = matrix.multiply(matrix.T).sqrt()
    if size <= _DENSE_EIGENVALUES:
        values, vectors = eigh(symmetric.toarray(), subset_by_index=(max(size - count - 1, 0), size - 1))
    else:
        values, vectors = eigsh(symmetric.tocsc(), count + 1, sigma=_SHIFT)
    order = np.argsort(-values)
    relaxing = values[order[1:]]
    timescales = -lagtime / np.log(np.minimum(relaxing[relaxing > 0], _BELOW_ONE))
    stationary = vectors[:, order[0]]
    slowest = vectors[:, order[min(size - 1, 1)]]
    return SlowProcesses(timescales, stationary * slowest > 0)
