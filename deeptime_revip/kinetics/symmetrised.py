"""``S = sqrt(P * P.T)``, taken entry by entry, which is symmetric and has the eigenvalues of a reversible ``P``.

Its first vector is ``sqrt(pi)``, with the eigenvalue 1. That one is known exactly, so the solvers find only the others.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from .network import Network


class Eigenpairs(NamedTuple):
    values: Floats
    vectors: Floats  #: orthonormal columns; a solver may leave them out unless they were asked for


class Symmetrised:
    """``S`` of a connected network."""

    def __init__(self, network: Network) -> None:
        self.graph = network.graph
        self.size = network.graph.size
        self.links = np.sqrt(network.forward) * np.sqrt(network.backward)
        self.leaving = network.leaving
        self.first = np.exp(0.5 * network.log_stationary)

    @cached_property
    def matrix(self) -> Sparse:
        upper = self.graph.upper_triangle(self.links)
        return sparse.csr_array(upper + upper.T + sparse.diags(1.0 - self.leaving))

    def lower_triangle(self) -> Floats:
        """A new dense array, in LAPACK's order."""
        flat = np.zeros(self.size**2)
        flat[self.graph.tail * self.size + self.graph.head] = self.links
        flat[:: self.size + 1] = 1.0 - self.leaving
        return flat.reshape(self.size, self.size).T
