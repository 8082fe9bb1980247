"""A few eigenvalues of largest magnitude of a large sparse model, by ARPACK, with nothing dense.

Slow processes have eigenvalues that crowd below 1. The inverse of ``(1 + shift) I - S`` spreads them apart.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..exceptions import NotSolvedError
from ..numerics.arrays import Floats, Operator
from .absorption import iterated_inverse
from .network import UNDERFLOW
from .symmetrised import Eigenpairs, Symmetrised

_SHIFT = 1e-9
# ARPACK stops at this relative residual, or at the second where conjugate gradients apply the inverse.
_RESIDUAL = 1e-14
_ITERATED_RESIDUAL = 1e-9
# Where products with S alone have not converged after so many restarts, the inverse is needed.
_RESTARTS = 30
# To see whether an eigenvalue is among the wanted, it is first estimated to this relative residual.
_ROUGH = 1e-3
# The residual bounds the distance to some eigenvalue, but the outermost of a crowd can lie several times as far.
_ROUGH_MARGIN = 10 * _ROUGH
# Two eigenvalues that are closer than this may be one, found from both ends of the spectrum.
_SAME_VALUE = 1e-8


def by_products(symmetrised: Symmetrised, count: int) -> Eigenpairs:
    """This is quick if the model mixes fast, and otherwise raises ``ArpackError`` or ``NotSolvedError``."""
    return _largest(symmetrised, symmetrised.matrix.dot, count, _RESIDUAL, _RESTARTS)


def by_arpack(symmetrised: Symmetrised, count: int) -> Eigenpairs:
    """At least so many, in any order. It may raise ``NotSolvedError``."""
    product = symmetrised.matrix.dot
    can_factorise = symmetrised.pattern.cheap_plan is not None
    if can_factorise:
        inverse = symmetrised.shifted_factor(1.0, 1.0 + _SHIFT).solve
        upper = _largest(symmetrised, inverse, count, _RESIDUAL)
    else:
        with suppress(ArpackError, NotSolvedError):
            return by_products(symmetrised, count)
        upper = _largest(symmetrised, _iterated_inverse(symmetrised), count, _ITERATED_RESIDUAL)

    least_wanted = np.sort(upper.values)[-count]
    if not _may_go_below(symmetrised, -least_wanted):
        return upper
    if can_factorise:
        inverse = symmetrised.shifted_factor(-1.0, 1.0 + _SHIFT).solve
        lower = _largest(symmetrised, inverse, count, _RESIDUAL)
    else:
        lower = _largest(symmetrised, lambda v: v - product(v), count, _ITERATED_RESIDUAL)
    is_new = lower.values < upper.values.min() - _SAME_VALUE
    values = np.append(upper.values, lower.values[is_new])
    return Eigenpairs(values, np.hstack((upper.vectors, lower.vectors[:, is_new])))


def _may_go_below(symmetrised: Symmetrised, bound: float) -> bool:
    # By Gershgorin's theorem, only a state that is mostly left can give a large negative eigenvalue.
    if 1.0 - 2.0 * symmetrised.leaving.max() >= bound:
        return False
    lowest = _arpack(symmetrised.matrix.dot, symmetrised.first[None], 1, _ROUGH, which="SA").values[0]
    return bool(lowest - _ROUGH_MARGIN < bound)


def _iterated_inverse(symmetrised: Symmetrised) -> Operator:
    """Of ``(1 + shift) I - S``. Times ``sqrt(pi)`` on both sides, that is a Laplacian plus a diagonal."""
    graph = symmetrised.graph
    roots = np.maximum(symmetrised.first, np.sqrt(UNDERFLOW))
    fluxes = roots[graph.tail] * symmetrised.links * roots[graph.head]
    solve = iterated_inverse(graph, fluxes, _SHIFT * roots**2, _ITERATED_RESIDUAL)
    return lambda v: roots * solve(roots * v)


def _largest(
    symmetrised: Symmetrised, function: Operator, count: int, residual: float, restarts: int | None = None
) -> Eigenpairs:
    """The eigenpairs of ``S`` on which a function of ``S`` is largest in magnitude: so many, or a few more."""
    magnified, vectors = _arpack(function, symmetrised.first[None], count, residual, restarts)
    # One start may find a multiple eigenvalue only once. So the rest is searched, until it holds nothing larger.
    # Each search finds the largest that is left, so no more can be missing than are wanted.
    for _ in range(count):
        known = np.vstack((symmetrised.first, vectors.T))
        least_wanted = np.sort(np.abs(magnified))[-count]
        if least_wanted < _SAME_VALUE:  # a vector that the function takes to zero may hold any of the known ones
            raise NotSolvedError
        if abs(_arpack(function, known, 1, _ROUGH, restarts).values[0]) < (1.0 - _ROUGH_MARGIN) * least_wanted:
            break
        missed = _arpack(function, known, 1, residual, restarts)
        if abs(missed.values[0]) <= (1.0 + residual) * least_wanted:
            break
        magnified = np.append(magnified, missed.values)
        vectors = np.hstack((vectors, missed.vectors))
    return Eigenpairs(np.einsum("ik,ik->k", vectors, symmetrised.matrix @ vectors), vectors)


def _arpack(
    multiply: Operator, known: Floats, count: int, residual: float, restarts: int | None = None, which: str = "LM"
) -> Eigenpairs:
    """At right angles to the rows of ``known``."""
    size = known.shape[1]

    def without_known(v: Floats) -> Floats:
        rest: Floats = v - (known @ v) @ known
        return rest

    operator = LinearOperator((size, size), lambda v: without_known(multiply(without_known(v))), dtype=np.float64)
    start = without_known(np.random.default_rng(len(known)).standard_normal((size,)))
    return Eigenpairs(*eigsh(operator, count, which=which, v0=start, tol=residual, maxiter=restarts))
