"""A few eigenvalues of largest magnitude of a model of middling size, by the Lanczos method without restarts.

A posterior asks for hundreds of these, and ARPACK's restarts and calls back into Python would take most of the time.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..exceptions import NotSolvedError
from ..linalg.factor import cholesky
from ..numerics.arrays import Floats
from .symmetrised import Eigenpairs, Symmetrised

# After as many steps as this fraction of the states, the dense solver takes over.
_MOST_STEPS = 0.6
# The first test of convergence comes after so many steps for each wanted eigenvalue, and the next after so many more.
_STEPS_PER_VALUE = 6
_STEPS_PER_TEST = 8
# A residual relative to 1 - |eigenvalue| bounds the timescale's relative error, which is mostly near its square.
_TIMESCALE_RESIDUAL = 1e-7
# A vector's error is in proportion to its residual.
_VECTOR_RESIDUAL = 1e-14
# A new direction that is shorter than this is mostly rounding: the matrix has few distinct eigenvalues.
_BREAKDOWN = 1e-9
# An eigenvalue that is this close to the last of the wanted may take its place.
_TWIN_TOLERANCE = 1e-13


class _Krylov:
    """An orthonormal basis, at right angles to the first eigenvector, in which a matrix is tridiagonal."""

    def __init__(self, lower_triangle: Floats, first: Floats, most_steps: int) -> None:
        self.lower_triangle = lower_triangle
        self.most_steps = most_steps
        self.n_steps = 0
        start = np.random.default_rng(0).standard_normal(first.size)
        start -= (first @ start) * first
        self.rows = np.empty((most_steps + 2, first.size))
        self.rows[0] = first
        self.rows[1] = start / np.linalg.norm(start)
        self.diagonal = np.empty(most_steps)
        self.lengths = np.empty(most_steps)  #: of each new direction; they are the entries beside the diagonal

    def extend(self, n_steps: int) -> None:
        """To so many steps in all."""
        rows = self.rows
        for step in range(self.n_steps, n_steps):
            latest = step + 1
            direction = blas.dsymv(1.0, self.lower_triangle, rows[latest], lower=1)
            if step:
                blas.daxpy(rows[latest - 1], direction, a=-self.lengths[step - 1])
            self.diagonal[step] = entry = blas.ddot(rows[latest], direction)
            blas.daxpy(rows[latest], direction, a=-entry)
            # Rounding brings back the directions that have converged, so all are taken out again.
            basis = rows[: latest + 1]
            direction -= basis.dot(direction).dot(basis)
            self.lengths[step] = length = blas.dnrm2(direction)
            if length < _BREAKDOWN:
                raise NotSolvedError
            np.divide(direction, length, out=rows[latest + 1])
        self.n_steps = n_steps

    @property
    def basis(self) -> Floats:
        return self.rows[1 : self.n_steps + 1]

    def values(self) -> Floats:
        """The eigenvalues of the tridiagonal matrix, rising."""
        values: Floats
        values, _ = lapack.dsterf(self.diagonal[: self.n_steps], self.lengths[: self.n_steps - 1])
        return values

    def coefficients(self, values: Floats) -> Floats:
        """Its eigenvectors for some of those, as columns."""
        n_steps = self.n_steps
        in_one_block = (np.ones(n_steps, np.int32), np.full(n_steps, n_steps, np.int32))
        vectors: Floats
        vectors, n_failed = lapack.dstein(self.diagonal[:n_steps], self.lengths[: n_steps - 1], values, *in_one_block)
        if n_failed:
            raise NotSolvedError
        return vectors


def by_lanczos(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    """It raises ``NotSolvedError`` where the dense solver is the quicker or the safer way."""
    matrix = symmetrised.lower_triangle()
    krylov = _Krylov(matrix, symmetrised.first, most_steps=int(_MOST_STEPS * symmetrised.size))
    found = _converged(krylov, count, with_vectors)
    _check_for_twins(matrix, symmetrised.first, found)
    return found


def _check_for_twins(matrix: Floats, first: Floats, found: Eigenpairs) -> None:
    """One start finds a multiple eigenvalue only once.

    None is missing if ``bound - S`` is positive definite once the known vectors are lifted, and likewise ``bound + S``.
    """
    known = np.column_stack((first, found.vectors))
    bound = np.abs(found.values).min() + _TWIN_TOLERANCE
    for sign in np.unique(np.sign(found.values)):
        lifted = blas.dsyrk(2.0, known, beta=-sign, c=matrix, lower=1)
        lifted[np.diag_indices(len(matrix))] += bound
        _, failed = cholesky(lifted)
        if failed:
            raise NotSolvedError


def _converged(krylov: _Krylov, count: int, with_vectors: bool) -> Eigenpairs:
    for n_steps in range(_STEPS_PER_VALUE * count + _STEPS_PER_TEST, krylov.most_steps + 1, _STEPS_PER_TEST):
        krylov.extend(n_steps)
        values = krylov.values()
        wanted = np.sort(np.argsort(np.abs(values))[-count:])
        coefficients = krylov.coefficients(values[wanted])
        residuals = krylov.lengths[n_steps - 1] * np.abs(coefficients[-1])

        for_values = np.maximum(_TIMESCALE_RESIDUAL * (1.0 - np.abs(values[wanted])), _VECTOR_RESIDUAL)
        tolerated = _VECTOR_RESIDUAL if with_vectors else for_values
        if (residuals <= tolerated).all():
            return Eigenpairs(values[wanted], krylov.basis.T @ coefficients)
    raise NotSolvedError
