"""The eigenvalues of largest magnitude of the symmetrised matrix, by whichever solver suits its size."""

from contextlib import nullcontext, suppress

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import ArpackError

from ..exceptions import NotSolvedError
from ..numerics.threads import suitable_threads
from .arpack import by_arpack, by_products
from .lanczos import by_lanczos
from .symmetrised import Eigenpairs, Symmetrised, by_magnitude, outer_eigenvalues

# The dense solver is quicker up to so many states, without and with vectors, or for this fraction of the eigenvalues.
_FEW_STATES = 150
_FEW_STATES_FOR_VECTORS = 60
_MANY_TO_ITERATE = 0.06
# It finds fewer than this fraction one by one.
_MANY_WANTED = 0.125
# Up to so many states, limiting BLAS's threads would take longer than the eigenvalues.
_SERIAL_STATES = 32
# LAPACK gets room to work on so many columns at a time.
_PANEL = 32
# Up to so many states, or with this fraction of their square as edges, an iteration is quickest with a dense matrix.
_DENSE_PRODUCTS = 700
_DENSE_EDGES = 0.1
# Up to so many, the dense solver is the fallback wherever an iteration fails.
_DENSE_AFFORDABLE = 3000


def relaxing(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    """So many eigenvalues after the first, by falling magnitude."""
    if count == 0:
        return Eigenpairs(np.empty(0), np.empty((symmetrised.size, 0)))
    found = _at_least(symmetrised, count, with_vectors)
    values = found.values.clip(-1.0, 1.0)
    order = by_magnitude(values)[:count]
    return Eigenpairs(values[order], found.vectors[:, order] if with_vectors else np.empty(0))


def _at_least(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    size = symmetrised.size
    few_states = _FEW_STATES_FOR_VECTORS if with_vectors else _FEW_STATES
    if size <= few_states or count >= _MANY_TO_ITERATE * size:
        return _dense(symmetrised, count, with_vectors)
    if size > _DENSE_AFFORDABLE:
        try:
            return by_arpack(symmetrised, count)
        except (NotSolvedError, ArpackError) as error:
            raise np.linalg.LinAlgError("The iteration for this model's slowest processes failed.") from error
    if size <= _DENSE_PRODUCTS or symmetrised.graph.n_edges > _DENSE_EDGES * size**2:
        with suppress(NotSolvedError):
            return by_lanczos(symmetrised, count, with_vectors)
    else:
        for solver in (by_products, by_arpack):
            with suppress(NotSolvedError, ArpackError), suitable_threads(size):
                return solver(symmetrised, count)
    return _dense(symmetrised, count, with_vectors)


def _dense(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    size = symmetrised.size
    with nullcontext() if size <= _SERIAL_STATES else suitable_threads(size):
        # This moves the first eigenvalue to -2, below all others, so that its vector cannot mix with a slow one.
        matrix = blas.dsyr(-3.0, symmetrised.first, a=symmetrised.dense(), lower=1, overwrite_a=1)
        if not with_vectors and count < _MANY_WANTED * size:
            _, diagonal, beside, _, _ = lapack.dsytrd(matrix, lower=1, lwork=_PANEL * size, overwrite_a=1)
            return Eigenpairs(outer_eigenvalues(diagonal, beside, count, n_passed_over=1), np.empty(0))
        workspace, _, _ = lapack.dsyevd_lwork(size, compute_v=with_vectors, lower=1)
        values, vectors, failed = lapack.dsyevd(matrix, with_vectors, lower=1, lwork=int(workspace), overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("LAPACK did not find this model's eigenvalues.")
    return Eigenpairs(values[1:], vectors[:, 1:] if with_vectors else np.empty(0))
