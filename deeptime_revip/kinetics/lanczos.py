"""A few eigenvalues of largest magnitude of a model of middling size, by the Lanczos method without restarts.

A posterior asks for hundreds of these, and ARPACK's restarts and calls back into Python would take most of the time.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from ..exceptions import NotSolvedError
from ..kernels.lanczos import Krylov
from ..numerics.arrays import Floats
from .symmetrised import Eigenpairs, Symmetrised, outer_eigenvalues

# After so many steps, or as many as this fraction of the states, the dense solver takes over.
_MOST_STEPS = 300
_STEPS_PER_STATE = 0.8
# The first test of convergence comes after so many steps, and so many more for each wanted eigenvalue. A test costs as
# much as 20 steps, so each later one comes after this factor more.
_FIRST_STEPS = 24
_STEPS_PER_VALUE = 5
_GROWTH = 1.4
# A residual relative to 1 - |eigenvalue| bounds the timescale's relative error, which is mostly near its square.
_TIMESCALE_RESIDUAL = 1e-7
# A vector's error is in proportion to its residual.
_VECTOR_RESIDUAL = 1e-14
# A new direction that is shorter than this is mostly rounding: the matrix has few distinct eigenvalues.
_BREAKDOWN = 1e-9
# Eigenvalues that are closer than this leave no safe place between them at which to count.
_CLEAR_GAP = 1e-9


def by_lanczos(symmetrised: Symmetrised, count: int, with_vectors: bool) -> Eigenpairs:
    """It raises ``NotSolvedError`` where the dense solver is the quicker or the safer way."""
    first = symmetrised.first
    start = _random_vector(first.size)
    start = start - (first @ start) * first
    first_rows = np.array([first, start / np.sqrt(start @ start)])
    most_steps = min(int(_STEPS_PER_STATE * first.size), _MOST_STEPS)
    krylov = Krylov(symmetrised.graph.edges, symmetrised.links, symmetrised.diagonal, first_rows, most_steps)

    n_steps = min(_FIRST_STEPS + _STEPS_PER_VALUE * count, most_steps)
    while n_steps > count and krylov.extend(n_steps, _BREAKDOWN):
        found = _converged(krylov, count, with_vectors)
        if found is not None:
            _check_for_twins(symmetrised, found.values)
            return found
        if n_steps == most_steps:
            break
        n_steps = min(int(_GROWTH * n_steps), most_steps)
    raise NotSolvedError


@functools.lru_cache(maxsize=1)
def _random_vector(size: int) -> Floats:
    return np.random.default_rng(0).standard_normal(size)


def _converged(krylov: Krylov, count: int, with_vectors: bool) -> Eigenpairs | None:
    """From the eigenvalues and vectors of the tridiagonal matrix."""
    diagonal, lengths = krylov.tridiagonal
    values = outer_eigenvalues(diagonal, lengths[:-1], count)
    in_one_block = np.ones(diagonal.size, np.int32), np.full(diagonal.size, diagonal.size, np.int32)
    coefficients, n_failed = lapack.dstein(diagonal, lengths[:-1], values, *in_one_block)
    if n_failed:
        raise NotSolvedError

    residuals = lengths[-1] * np.abs(coefficients[-1])
    for_values = np.maximum(_TIMESCALE_RESIDUAL * (1.0 - np.abs(values)), _VECTOR_RESIDUAL)
    if not (residuals <= (_VECTOR_RESIDUAL if with_vectors else for_values)).all():
        return None
    return Eigenpairs(values, np.einsum("ks,kv->sv", krylov.basis, coefficients) if with_vectors else np.empty(0))


def _check_for_twins(symmetrised: Symmetrised, values: Floats) -> None:
    """One start finds a multiple eigenvalue only once. So count those above the last, whose twin would not matter."""
    values = np.append(values, 1.0)
    least, next_least = np.sort(np.abs(values))[:2]
    if next_least - least < _CLEAR_GAP:
        raise NotSolvedError
    bound = 0.5 * (least + next_least)
    for sign in (1.0, -1.0):
        n_found = np.count_nonzero(sign * values > bound)
        if n_found and symmetrised.count_beyond(sign, bound) != n_found:
            raise NotSolvedError
