"""``S = sqrt(P * P.T)``, taken entry by entry, which is symmetric and has the eigenvalues of a reversible ``P``.

Its first vector is ``sqrt(pi)``, with the eigenvalue 1. That one is known exactly, so the solvers find only the others.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.chains import symmetrise
from ..kernels.edges import fill_matrix
from ..kernels.elimination import Factor
from ..kernels.lanczos import tridiagonal_eigenvalues
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from .network import Network

# Magnitudes that differ by less are equal.
_TIE = 1e-13


class Eigenpairs(NamedTuple):
    values: Floats
    vectors: Floats  #: orthonormal columns; a solver may leave them out unless they were asked for


class Symmetrised:
    """``S`` of a connected network."""

    def __init__(self, network: Network) -> None:
        self.pattern = network.pattern
        self.graph = network.graph
        self.size = network.graph.size
        self.links, self.leaving, self._link_sums = symmetrise(self.graph.edges, network.jumps)
        self.diagonal = 1.0 - self.leaving
        self.first = np.exp(0.5 * network.log_stationary)

    @cached_property
    def matrix(self) -> Sparse:
        return self.graph.matrix(self.links, self.links, self.diagonal)

    def shifted_factor(self, sign: float, shift: float) -> Factor:
        """Of ``shift - sign * S``, for a pattern that has a plan. Here the elimination does subtract."""
        assert self.pattern.plan is not None
        row_sums = self._link_sums + self.diagonal
        return Factor(self.pattern.plan.panels, sign * self.links, exits=shift - sign * row_sums)

    def count_beyond(self, sign: float, bound: float) -> int:
        """The eigenvalues of ``sign * S`` above a bound. By Sylvester's law, each gives a negative pivot."""
        return int(np.count_nonzero(~(self.shifted_factor(sign, bound).pivots > 0)))

    def dense(self) -> Floats:
        """A new array, in LAPACK's order."""
        return fill_matrix(self.graph.edges, self.links, self.links, self.diagonal, np.zeros((self.size, self.size))).T


def outer_eigenvalues(diagonal: Floats, beside: Floats, count: int, n_passed_over: int = 0) -> Floats:
    """So many of largest magnitude of a tridiagonal matrix, rising. Some of its lowest may be passed over."""
    # They are among so many at each end.
    ranks = np.arange(n_passed_over, diagonal.size)
    if ranks.size > 2 * count:
        ranks = np.concatenate((ranks[:count], ranks[-count:]))
    values = tridiagonal_eigenvalues(diagonal, beside, ranks)
    outer: Floats = values[np.sort(by_magnitude(values)[:count])]
    return outer


def by_magnitude(values: Floats) -> Ints:
    """The falling order. Of two of equal magnitude the positive one comes first, whichever solver has rounded them."""
    return np.where(values > 0, -_TIE - values, values).argsort(kind="stable")
