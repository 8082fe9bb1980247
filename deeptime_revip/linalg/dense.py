"""The Cholesky factorisation of a dense matrix, in steps so short that Ctrl-C need not wait."""

import numpy as np
from scipy.linalg import blas, lapack

from ..numerics.arrays import Floats, Operator

# So many columns are factorised at a time.
_PANEL = 256


def cholesky_inverse(matrix: Floats) -> Operator:
    """Of a positive definite matrix in Fortran's order. Only its lower triangle is read, and it is overwritten."""
    size = len(matrix)
    for start in range(0, size, _PANEL):
        stop = start + _PANEL
        # Subtract what the earlier columns contribute, factorise the panel's corner, and solve for the rows below it.
        matrix[start:, start:stop] -= (matrix[start:stop, :start] @ matrix[start:, :start].T).T
        corner, info = lapack.dpotrf(matrix[start:stop, start:stop], lower=1)
        if info != 0:
            raise np.linalg.LinAlgError("The matrix is singular to working precision.")
        matrix[start:stop, start:stop] = corner
        if stop < size:
            matrix[stop:, start:stop] = blas.dtrsm(1.0, corner, matrix[stop:, start:stop], side=1, lower=1, trans_a=1)
    return lambda b: blas.dtrsv(matrix, blas.dtrsv(matrix, b, lower=1), lower=1, trans=1)
