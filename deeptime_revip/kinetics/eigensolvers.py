"""The eigenvalues of largest magnitude of the symmetrised matrix, by whichever solver suits its size."""

from contextlib import suppress

import numpy as np
from scipy.linalg import blas, eigh
from scipy.sparse.linalg import ArpackError

from ..exceptions import NotSolvedError
from ..numerics.threads import suitable_threads
from .arpack import by_arpack, by_products
from .lanczos import by_lanczos
from .symmetrised import Eigenpairs, Symmetrised

# The dense solver is quicker up to so many states, without and with vectors, or for this fraction of the eigenvalues.
_FEW_STATES = 200
_FEW_STATES_FOR_VECTORS = 120
_MANY_WANTED = 0.05
# Up to so many states, an iteration is quickest with a dense matrix.
_DENSE_PRODUCTS = 700
# Up to so many, the dense solver is the fallback wherever an iteration fails.
_DENSE_AFFORDABLE = 3000


def relaxing(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    """So many eigenvalues after the first, by falling magnitude."""
    if count == 0:
        return Eigenpairs(np.empty(0), np.empty((symmetrised.size, 0)))
    with suitable_threads(symmetrised.size):
        found = _at_least(symmetrised, count, with_vectors)
    values = np.clip(found.values, -1.0, 1.0)
    # Of two eigenvalues of equal magnitude, the positive one comes first.
    order = np.lexsort((-values, -np.abs(values)))[:count]
    return Eigenpairs(values[order], found.vectors[:, order] if with_vectors else np.empty(0))


def _at_least(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    size = symmetrised.size
    few_states = _FEW_STATES_FOR_VECTORS if with_vectors else _FEW_STATES
    if size <= few_states or count >= _MANY_WANTED * size:
        return _dense(symmetrised, with_vectors)
    if size > _DENSE_AFFORDABLE:
        try:
            return by_arpack(symmetrised, count)
        except NotSolvedError as error:
            raise np.linalg.LinAlgError("The iteration for this model's slowest processes failed.") from error
    if size <= _DENSE_PRODUCTS:
        with suppress(NotSolvedError):
            return by_lanczos(symmetrised, count, with_vectors)
    else:
        for solver in (by_products, by_arpack):
            with suppress(NotSolvedError, ArpackError):
                return solver(symmetrised, count)
    return _dense(symmetrised, with_vectors)


def _dense(symmetrised: Symmetrised, with_vectors: bool) -> Eigenpairs:
    # This moves the first eigenvalue to -2, below all others, so that its vector cannot mix with a slow one.
    matrix = blas.dsyr(-3.0, symmetrised.first, a=symmetrised.lower_triangle(), lower=1, overwrite_a=1)
    if not with_vectors:
        values = eigh(matrix, eigvals_only=True, driver="ev", overwrite_a=True, check_finite=False)
        return Eigenpairs(values[1:], np.empty(0))
    values, vectors = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    return Eigenpairs(values[1:], vectors[:, 1:])
