"""Factorisation of symmetric matrices that share one pattern: dense, banded or sparse, whichever is cheapest.

Costs are rough seconds on one current core. Only their ratios matter.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ...numerics.arrays import Floats, Ints, Operator, sum_by
from ...numerics.caching import cached_property
from ...numerics.graph import Graph
from ...numerics.sparsity import for_csgraph
from ...numerics.threads import interruptible

Result = TypeVar("Result")

_SECONDS_PER_FLOP = 4e-11
_MAX_BAND_ENTRIES = 5e7
_LONGEST_CALL = 1.0  # that Ctrl-C may have to wait for
_PANEL = 256
#: The most entries that a factor may have: 4 GB with their indices.
MAX_FILL = 3e8


def product_cost(graph: Graph) -> float:
    """The cost of one Krylov iteration on a graph, without the preconditioner."""
    return 2.5e-5 + 1.6e-9 * graph.n_edges + 6e-9 * graph.size


def solve_cholesky(lower: Floats, b: Floats) -> Floats:
    """LAPACK's own solver repacks the factor, which for one vector takes longer than the solution."""
    if b.ndim > 1 or b.size < 100:
        return lapack.dpotrs(lower, b, lower=1)[0]
    return blas.dtrsv(lower, blas.dtrsv(lower, b, lower=1), lower=1, trans=1, overwrite_x=1)


def cholesky(matrix: Floats) -> tuple[Floats, int]:
    """As LAPACK does on the lower triangle of a Fortran array, but in panels, so that Ctrl-C gets through."""
    size = len(matrix)
    if size <= 12 * _PANEL:
        return lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    for start in range(0, size, _PANEL):
        stop = start + _PANEL
        matrix[start:, start:stop] -= (matrix[start:stop, :start] @ matrix[start:, :start].T).T
        corner, info = lapack.dpotrf(matrix[start:stop, start:stop], lower=1)
        if info != 0:
            return matrix, start + info
        matrix[start:stop, start:stop] = corner
        if stop < size:
            matrix[stop:, start:stop] = blas.dtrsm(1.0, corner, matrix[stop:, start:stop], side=1, lower=1, trans_a=1)
    return matrix, 0


class Factoriser:
    """Plans an ordering and a storage scheme once, for the off-diagonal entries ``(rows, columns)`` of one triangle.

    Entries may repeat, and are then added. The matrices are positive definite, or else quasi-definite.
    ``position`` proposes an ordering, and ``search=False`` skips the search for a better one.
    """

    def __init__(
        self, size: int, rows: Ints, columns: Ints, definite: bool, position: Ints | None = None, search: bool = True
    ) -> None:
        self.size, self.rows, self.columns, self.definite = size, rows, columns, definite
        self.position = position
        self.width = self._width(position)
        if search and self._band_cost() > 2e-4 + 6e-8 * rows.size:
            self._search_ordering()
        # The band's width estimates that of a separator. Few independent cycles also bound the part that fills in.
        core = min(2.2 * self.width, 2.0 * max(rows.size - size + 1, 0) + 0.2 * min(self.width, 200), size)
        self.fill = 2.0 * rows.size + min(core**2 + 2.0 * rows.size * np.log2(size + 1), 2.0 * size * self.width)
        flops = _SECONDS_PER_FLOP * (1.0 if definite else 2.0)
        costs = {
            "dense": flops * size**3 / 3 + 3e-9 * size**2 if size**2 < _MAX_BAND_ENTRIES else np.inf,
            "band": self._band_cost(),
            "sparse": 2e-4 + 5e-7 * size + 1.5e-8 * self.fill + 4 * _SECONDS_PER_FLOP * core**3,
        }
        self.scheme = min(costs, key=costs.__getitem__)
        self.cost = costs[self.scheme] + 4e-9 * rows.size
        stored = {"dense": size**2 / 2, "band": size * self.width * (1.0 if definite else 1.5), "sparse": self.fill}
        self.solve_cost = 5e-6 + 2e-8 * size + 6e-10 * stored[self.scheme]
        self.feasible = stored[self.scheme] <= MAX_FILL

    def _width(self, position: Ints | None) -> int:
        spans = self.rows - self.columns if position is None else position[self.rows] - position[self.columns]
        return int(np.abs(spans).max(initial=0))

    def _band_cost(self) -> float:
        entries = self.size * (self.width + 1.0) * (1 if self.definite else 3)
        flops = entries * self.width
        cost = _SECONDS_PER_FLOP * flops + 4e-9 * entries + 3e-8 * self.size
        return cost if entries < _MAX_BAND_ENTRIES and cost < _LONGEST_CALL else np.inf

    def _search_ordering(self) -> None:
        pattern = sparse.csr_array((np.ones(self.rows.size, bool), (self.rows, self.columns)), (self.size, self.size))
        position = np.empty(self.size, dtype=np.intp)
        position[csgraph.reverse_cuthill_mckee(for_csgraph(pattern))] = np.arange(self.size)
        width = self._width(position)
        if width < self.width:
            self.position, self.width = position, width

    @cached_property
    def _layout(self) -> tuple[int, Ints, Ints]:
        """LAPACK's leading dimension, and where the diagonal and the other entries lie in its storage."""
        rows, columns, nodes = self.rows, self.columns, np.arange(self.size)
        if self.scheme == "band" and self.position is not None:
            rows, columns, nodes = self.position[rows], self.position[columns], self.position
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        if self.scheme == "dense":
            lead, step, shift = self.size, self.size, 0
        elif self.definite:
            lead, step, shift = self.width + 1, self.width, 0
        else:
            lead, step, shift = 3 * self.width + 1, 3 * self.width, 2 * self.width
        places = low * step + high if self.definite else np.concatenate((low * step + high, high * step + low))
        return lead, nodes * (step + 1) + shift, places + shift

    def factor(self, diagonal: Floats, entries: Floats) -> Operator:
        """Factorise. The result solves for a vector, or for each column of a matrix."""
        if self.scheme == "sparse":
            return self._factor_sparse(diagonal, entries)
        lead, on_diagonal, places = self._layout
        storage = sum_by(places, entries if self.definite else np.concatenate((entries, entries)), lead * self.size)
        storage[on_diagonal] = diagonal
        matrix = storage.reshape(self.size, lead).T
        solve, info = self._factor_dense(matrix) if self.scheme == "dense" else self._factor_band(matrix)
        if info != 0:
            raise np.linalg.LinAlgError("The Newton matrix is singular to working precision.")
        position = self.position
        if self.scheme == "dense" or position is None:
            return solve

        def permuted(b: Floats) -> Floats:
            ordered = np.empty_like(b)
            ordered[position] = b
            return solve(ordered)[position]

        return permuted

    def _run(self, call: Callable[[], Result]) -> Result:
        return interruptible(call) if self.cost > 0.1 * _LONGEST_CALL else call()

    def _factor_dense(self, matrix: Floats) -> tuple[Operator, int]:
        if self.definite:
            lower, info = cholesky(matrix)
            return partial(solve_cholesky, lower), info
        lu, pivots, info = self._run(partial(lapack.dgetrf, matrix, overwrite_a=1))
        return lambda b: lapack.dgetrs(lu, pivots, b)[0], info

    def _factor_band(self, matrix: Floats) -> tuple[Operator, int]:
        width = self.width
        if self.definite and width == 1:
            pivots, multipliers, info = lapack.dpttrf(matrix[0], matrix[1, :-1])
            return lambda b: lapack.dpttrs(pivots, multipliers, b)[0], info
        if self.definite:
            lower, info = lapack.dpbtrf(matrix, lower=1, overwrite_ab=1)
            return lambda b: lapack.dpbtrs(lower, b, lower=1)[0], info
        lu, swaps, info = lapack.dgbtrf(matrix, width, width, overwrite_ab=1)
        return lambda b: lapack.dgbtrs(lu, width, width, b, swaps)[0], info

    def _factor_sparse(self, diagonal: Floats, entries: Floats) -> Operator:
        if not self.feasible:
            raise ValueError(
                f"Factorising this system of {self.size:,} unknowns would take about {self.fill:.0e} entries, above "
                f"the limit of {MAX_FILL:.0e}. Use linear_solver='auto' or 'minres'."
            )
        nodes = np.arange(self.size)
        rows = np.concatenate((self.rows, self.columns, nodes), dtype=np.int32)
        columns = np.concatenate((self.columns, self.rows, nodes), dtype=np.int32)
        matrix = sparse.csc_array((np.concatenate((entries, entries, diagonal)), (rows, columns)))
        try:
            # Definite and quasi-definite matrices have a factorisation in any symmetric order.
            threshold = 0.0 if self.definite else 1e-4
            return self._run(partial(splu, matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True})).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
