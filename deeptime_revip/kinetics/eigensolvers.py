"""The eigenvalues of largest magnitude of ``S = sqrt(P * P.T)``, and their orthonormal vectors.

``S`` is symmetric and has the eigenvalues of a reversible ``P``. Its first vector is ``sqrt(pi)``, with the
eigenvalue 1. That one is known exactly, so each solver here finds only the others.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ..exceptions import NotSolvedError
from ..numerics.arrays import Floats, Operator
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from ..solver.linear.factor import Factoriser
from .absorption import iterated_inverse
from .network import UNDERFLOW, Network, suitable_threads

# The dense solver is quicker up to so many states, or for more than this fraction of the eigenvalues...
_FEW_STATES = 300
_MANY_WANTED = 0.05
# ...and up to so many it is the fallback wherever the Lanczos method could miss one.
_DENSE_AFFORDABLE = 3000
# The Lanczos method can take two eigenvalues that are this close for one.
_DEGENERATE = 1e-8
# It stops at this residual. An eigenvalue's error is about the square of that, and a vector's is in proportion.
_VALUE_RESIDUAL = 1e-9
_VECTOR_RESIDUAL = 1e-14
# Where it has not converged after so many restarts, the wanted eigenvalues lie too close to 1.
_RESTARTS = 30
# The inverse of (1 + shift) I - S spreads those apart. In seconds, the most that its factorisation may take.
_SHIFT = 1e-9
_COSTLY_FACTOR = 5.0
# Otherwise conjugate gradients apply it, to this relative accuracy.
_ITERATED_RESIDUAL = 1e-9
# The lowest eigenvalue is first estimated to this relative accuracy, to see whether it is among the wanted.
_ROUGH = 1e-3


class Eigenpairs(NamedTuple):
    values: Floats
    vectors: Floats  #: as columns; there are none unless they were asked for


class Symmetrised:
    """``S`` of a connected network."""

    def __init__(self, network: Network) -> None:
        self.graph = network.graph
        self.size = network.graph.size
        self.links = np.sqrt(network.forward) * np.sqrt(network.backward)
        self.leaving = network.leaving
        self.first = np.exp(0.5 * network.log_stationary)

    def relaxing(self, count: int, with_vectors: bool) -> Eigenpairs:
        """So many eigenvalues after the first, by falling magnitude."""
        if count == 0:
            return Eigenpairs(np.empty(0), np.empty((self.size, 0)))
        found = None
        with suitable_threads(self.size):
            if self.size > _FEW_STATES and count < _MANY_WANTED * self.size:
                found = self._iterated(count, with_vectors)
            if found is None:
                found = self._dense(with_vectors)
        values = np.clip(found.values, -1.0, 1.0)
        # Of two eigenvalues of equal magnitude, the positive one comes first.
        order = np.lexsort((-values, -np.abs(values)))[:count]
        return Eigenpairs(values[order], found.vectors[:, order] if with_vectors else found.vectors)

    def _dense(self, with_vectors: bool) -> Eigenpairs:
        # This moves the first eigenvalue to -2, below all others, so that its vector cannot mix with a slow one.
        matrix = np.outer(-3.0 * self.first, self.first)
        matrix[self.graph.head, self.graph.tail] += self.links
        matrix.flat[:: self.size + 1] += 1.0 - self.leaving
        if not with_vectors:
            return Eigenpairs(eigh(matrix, eigvals_only=True, driver="ev", check_finite=False)[1:], np.empty(0))
        values, vectors = eigh(matrix, driver="evd", check_finite=False)
        return Eigenpairs(values[1:], vectors[:, 1:])

    def _iterated(self, count: int, with_vectors: bool) -> Eigenpairs | None:
        """None if the dense solver is the safer way."""
        if self.size > _DENSE_AFFORDABLE:
            try:
                return self._large(count)
            except NotSolvedError as error:
                raise np.linalg.LinAlgError("The iteration for this model's slowest processes failed.") from error
        if self._may_be_symmetric():
            return None
        try:
            found = self._lanczos(
                self._product, count, "LM", _VECTOR_RESIDUAL if with_vectors else _VALUE_RESIDUAL, _RESTARTS
            )
        except ArpackNoConvergence:
            return None
        gaps = np.diff(np.sort(np.append(found.values, 1.0)))
        return found if gaps.min() > _DEGENERATE else None

    def _may_be_symmetric(self) -> bool:
        """Whether many states look alike, as on a ring. Such a matrix has multiple eigenvalues."""
        return 2 * np.unique(self.graph.degrees(self.links).round(12)).size <= self.size + 1

    def _large(self, count: int) -> Eigenpairs:
        factoriser = Factoriser.of_graph(self.graph)
        can_factorise = factoriser.feasible and factoriser.cost < _COSTLY_FACTOR
        # The Lanczos method is quick by itself if the model mixes fast.
        if not can_factorise:
            with suppress(ArpackNoConvergence):
                return self._lanczos(self._product, count, "LM", _VECTOR_RESIDUAL, _RESTARTS)
        inverse = factoriser.factor(self.leaving + _SHIFT, -self.links) if can_factorise else self._iterated_inverse()
        upper = self._through_inverse(inverse, count, _VECTOR_RESIDUAL if can_factorise else _ITERATED_RESIDUAL)
        least_wanted = upper.values.min()
        if not self._may_go_below(-least_wanted):
            return upper

        if can_factorise:
            inverse = factoriser.factor(2.0 - self.leaving + _SHIFT, self.links)  # of (1 + shift) I + S
            lower = self._through_inverse(inverse, count, _VECTOR_RESIDUAL)
        else:
            lower = self._lanczos(self._product, count, "SA", _ITERATED_RESIDUAL)
        is_new = lower.values < least_wanted - _DEGENERATE
        values = np.append(upper.values, lower.values[is_new])
        return Eigenpairs(values, np.hstack((upper.vectors, lower.vectors[:, is_new])))

    def _may_go_below(self, bound: float) -> bool:
        # By Gershgorin's theorem, only a state that is mostly left can give a large negative eigenvalue.
        if 1.0 - 2.0 * self.leaving.max() >= bound:
            return False
        lowest = self._lanczos(self._product, 1, "SA", _ROUGH).values[0]
        return bool(lowest - 10 * _ROUGH < bound)

    def _iterated_inverse(self) -> Operator:
        """Of ``(1 + shift) I - S``. Times ``sqrt(pi)`` on both sides, that is a Laplacian plus a diagonal."""
        roots = np.maximum(self.first, np.sqrt(UNDERFLOW))
        fluxes = roots[self.graph.tail] * self.links * roots[self.graph.head]
        solve = iterated_inverse(self.graph, fluxes, _SHIFT * roots**2, _ITERATED_RESIDUAL)
        return lambda v: roots * solve(roots * v)

    def _through_inverse(self, inverse: Operator, count: int, residual: float) -> Eigenpairs:
        _, vectors = self._lanczos(lambda v: inverse(self._without_first(v)), count, "LA", residual)
        return Eigenpairs(np.einsum("ik,ik->k", vectors, self.matrix @ vectors), vectors)

    @cached_property
    def matrix(self) -> Sparse:
        upper = self.graph.upper_triangle(self.links)
        return sparse.csr_array(upper + upper.T + sparse.diags(1.0 - self.leaving))

    def _product(self, v: Floats) -> Floats:
        product: Floats = self.matrix @ v
        return product

    def _without_first(self, v: Floats) -> Floats:
        rest: Floats = v - (self.first @ v) * self.first
        return rest

    def _lanczos(
        self, multiply: Operator, count: int, which: str, residual: float, restarts: int | None = None
    ) -> Eigenpairs:
        shape = (self.size, self.size)
        operator = LinearOperator(shape, lambda v: self._without_first(multiply(v)), dtype=np.float64)
        start = self._without_first(np.random.default_rng(0).standard_normal(self.size))
        return Eigenpairs(*eigsh(operator, count, which=which, v0=start, tol=residual, maxiter=restarts))
