"""Factorisation of symmetric matrices that share one pattern: dense, banded or sparse, whichever is cheapest.

Costs are rough seconds on one current core. Only their ratios matter. They decide which method runs, and so never
move the optimum.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ..numerics.arrays import Floats, Ints, Operator, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from ..numerics.sparsity import for_csgraph
from ..numerics.threads import interruptible
from .peeling import Peeling, independent_nodes

Result = TypeVar("Result")
Scheme: TypeAlias = Literal["dense", "band", "sparse"]


class Cost(NamedTuple):
    """Seconds for one call, and for each of the things that it works on."""

    call: float = 0.0
    per_unknown: float = 0.0
    per_entry: float = 0.0
    per_flop: float = 0.0

    def of(self, unknowns: float = 0.0, entries: float = 0.0, flops: float = 0.0) -> float:
        return self.call + self.per_unknown * unknowns + self.per_entry * entries + self.per_flop * flops


_PRODUCT = Cost(call=2.5e-5, per_unknown=6e-9, per_entry=1.6e-9)
_ORDERING = Cost(call=2e-4, per_entry=6e-8)
_DENSE = Cost(per_entry=3e-9, per_flop=4e-11)
_BAND = Cost(per_unknown=3e-8, per_entry=4e-9, per_flop=4e-11)
_SPARSE = Cost(call=2e-4, per_unknown=5e-7, per_entry=1.5e-8, per_flop=1.6e-10)
_SOLVE = Cost(call=5e-6, per_unknown=2e-8, per_entry=6e-10)

#: The most entries that a factor may have: 4 GB with their indices.
MAX_FILL = 3e8
# The same for a dense or banded one: 400 MB.
_MAX_ARRAY_ENTRIES = 5e7
# In seconds. Ctrl-C has to wait for a banded factorisation, so none may take longer.
_LONGEST_BAND_CALL = 1.0
# Other factorisations that take longer than this run on a thread that Ctrl-C can abandon.
_LONG_CALL = 0.1
# A dense Cholesky factorisation of more than so many panels of columns runs a panel at a time, for the same reason.
_PANEL = 256
_MOST_PANELS_AT_ONCE = 12
# Before a dense factorisation of at least so many unknowns, some are peeled off, if they are at least this fraction.
_SIZE_WORTH_PEELING = 600
_LEAST_PEELED = 0.1
# SuperLU swaps rows of an indefinite matrix only if the diagonal is below this fraction of its column.
_PIVOT_THRESHOLD = 1e-4


def product_cost(graph: Graph) -> float:
    """The cost of one Krylov iteration on a graph, without the preconditioner."""
    return _PRODUCT.of(unknowns=graph.size, entries=graph.n_edges)


def solve_cholesky(lower: Floats, b: Floats) -> Floats:
    """Solve with a factor from :func:`cholesky`."""
    x: Floats
    if b.ndim == 1:  # LAPACK's routine is made for many columns, and takes three times as long for one
        forward = blas.dtrsv(lower, b, lower=1)
        x = blas.dtrsv(lower, forward, lower=1, trans=1, overwrite_x=1)
    else:
        x, _ = lapack.dpotrs(lower, b, lower=1)
    return x


def cholesky(matrix: Floats) -> tuple[Floats, int]:
    """Factorise the lower triangle of a Fortran array in place. As in LAPACK, the second value is 0 on success."""
    size = len(matrix)
    if size <= _MOST_PANELS_AT_ONCE * _PANEL:
        lower, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        return lower, info
    for start in range(0, size, _PANEL):
        stop = start + _PANEL
        # Subtract what the earlier columns contribute, factorise the panel's corner, and solve for the rows below it.
        matrix[start:, start:stop] -= (matrix[start:stop, :start] @ matrix[start:, :start].T).T
        corner, info = lapack.dpotrf(matrix[start:stop, start:stop], lower=1)
        if info != 0:
            return matrix, start + info
        matrix[start:stop, start:stop] = corner
        if stop < size:
            matrix[stop:, start:stop] = blas.dtrsm(1.0, corner, matrix[stop:, start:stop], side=1, lower=1, trans_a=1)
    return matrix, 0


class _Storage(NamedTuple):
    """A matrix in LAPACK's flat storage, column after column."""

    column_length: int
    diagonal: Ints  #: the place of each diagonal entry
    entries: Ints  #: that of each other entry; for an indefinite matrix, then also that of its mirror image


class Factoriser:
    """Plans an ordering and a storage scheme once, for the off-diagonal entries ``(rows, columns)`` of one triangle.

    Entries may repeat, and are then added. The matrices are positive definite, or else quasi-definite.
    ``position`` proposes an ordering, and ``search=False`` skips the search for a better one. ``scattered`` says
    that the graph consists of small clusters with few links between them, so that a sparse factor has no dense core.

    Attributes
    ----------
    cost, solve_cost : float
        Of one factorisation, and of one solve with it.
    feasible : bool
        Whether the factor fits :data:`MAX_FILL`.
    """

    def __init__(
        self,
        size: int,
        rows: Ints,
        columns: Ints,
        definite: bool,
        position: Ints | None = None,
        search: bool = True,
        scattered: bool = False,
    ) -> None:
        self.size = size
        self.rows = rows
        self.columns = columns
        self.definite = definite
        self.position = position
        self.width = self._band_width(position)
        if search and self._band_cost() > _ORDERING.of(entries=rows.size):
            self._search_ordering()

        core, self.fill = self._sparse_factor_size(scattered)
        costs: dict[Scheme, float] = {
            "dense": self._dense_cost(),
            "band": self._band_cost(),
            "sparse": _SPARSE.of(unknowns=size, entries=self.fill, flops=core**3),
        }
        self.scheme = min(costs, key=costs.__getitem__)
        self.cost = costs[self.scheme]
        self.solve_cost = _SOLVE.of(unknowns=size, entries=self._factor_entries())
        self.feasible = self._factor_entries() <= MAX_FILL

    @classmethod
    def of_graph(cls, graph: Graph) -> "Factoriser":
        """For definite matrices with an entry on each edge."""
        return cls(graph.size, graph.tail, graph.head, definite=True)

    # Planning.

    def _band_width(self, position: Ints | None) -> int:
        if position is None:
            spans = self.rows - self.columns
        else:
            spans = position[self.rows] - position[self.columns]
        return int(np.abs(spans).max(initial=0))

    def _search_ordering(self) -> None:
        pattern = sparse.csr_array((np.ones(self.rows.size, bool), (self.rows, self.columns)), (self.size, self.size))
        position = np.empty(self.size, dtype=np.intp)
        position[csgraph.reverse_cuthill_mckee(for_csgraph(pattern))] = np.arange(self.size)
        width = self._band_width(position)
        if width < self.width:
            self.position = position
            self.width = width

    def _dense_cost(self) -> float:
        if self.size**2 >= _MAX_ARRAY_ENTRIES:
            return np.inf
        cholesky_flops = self.size**3 / 3
        return _DENSE.of(entries=self.size**2, flops=cholesky_flops if self.definite else 2 * cholesky_flops)

    def _band_cost(self) -> float:
        # LU needs both halves of the band, and as much again for the rows that it swaps.
        entries = self.size * (self.width + 1.0) * (1 if self.definite else 3)
        cost = _BAND.of(unknowns=self.size, entries=entries, flops=entries * self.width)
        if entries >= _MAX_ARRAY_ENTRIES or cost >= _LONGEST_BAND_CALL:
            return np.inf
        return cost

    def _sparse_factor_size(self, scattered: bool) -> tuple[float, float]:
        """Estimates of the unknowns in the dense core in which a sparse factorisation ends, and of all its entries.

        The core is a separator of the graph, and the band's width estimates that. Few independent cycles bound it too,
        since a tree has no fill. The factors are empirical.
        """
        n_entries = self.rows.size
        n_cycles = max(n_entries - self.size + 1, 0)
        core = min(2.2 * self.width, 2.0 * n_cycles + 0.2 * min(self.width, 200), self.size)
        if scattered:
            core = 0.0
        nested_fill = core**2 + 2.0 * n_entries * np.log2(self.size + 1)
        band_fill = 2.0 * self.size * self.width
        return core, 2.0 * n_entries + min(nested_fill, band_fill)

    def _factor_entries(self) -> float:
        if self.scheme == "dense":
            return self.size**2 / 2
        if self.scheme == "band":
            return self.size * self.width * (1.0 if self.definite else 1.5)
        return self.fill

    @cached_property
    def _storage(self) -> _Storage:
        """In all three of LAPACK's forms, entry (i, j) lies at ``j * step + i + shift``."""
        rows = self.rows
        columns = self.columns
        nodes = np.arange(self.size)
        if self.scheme == "band" and self.position is not None:
            rows = self.position[rows]
            columns = self.position[columns]
            nodes = self.position

        shift = 0
        if self.scheme == "dense":
            column_length = step = self.size
        elif self.definite:
            step = self.width
            column_length = step + 1
        else:
            step = 3 * self.width
            column_length = step + 1
            shift = 2 * self.width

        low = np.minimum(rows, columns)
        high = np.maximum(rows, columns)
        places = low * step + high
        if not self.definite:
            places = np.concatenate((places, high * step + low))
        return _Storage(column_length, nodes * (step + 1) + shift, places + shift)

    @cached_property
    def _peeling(self) -> Peeling | None:
        if self.scheme != "dense" or not self.definite or self.size < _SIZE_WORTH_PEELING:
            return None
        is_peeled = independent_nodes(self.size, self.rows, self.columns)
        if not _LEAST_PEELED < is_peeled.mean() < 1.0:
            return None
        return Peeling(is_peeled, self.rows, self.columns)

    # Factorising.

    def factor(self, diagonal: Floats, entries: Floats) -> Operator:
        """Factorise. The result solves for a vector, or for each column of a matrix."""
        if self.scheme == "sparse":
            return self._factor_sparse(diagonal, entries)
        if self._peeling is not None:
            return self._peeling.factor(diagonal, entries, _factor_core)
        matrix = self._assembled(diagonal, entries)
        solve, info = self._factor_dense(matrix) if self.scheme == "dense" else self._factor_band(matrix)
        if info != 0:
            raise np.linalg.LinAlgError("The Newton matrix is singular to working precision.")
        position = self.position
        if self.scheme == "dense" or position is None:
            return solve

        def solve_in_order(b: Floats) -> Floats:
            ordered = np.empty_like(b)
            ordered[position] = b
            return solve(ordered)[position]

        return solve_in_order

    def _assembled(self, diagonal: Floats, entries: Floats) -> Floats:
        storage = self._storage
        if not self.definite:
            entries = np.concatenate((entries, entries))
        flat = sum_by(storage.entries, entries, storage.column_length * self.size)
        flat[storage.diagonal] = diagonal
        return flat.reshape(self.size, storage.column_length).T

    def _run(self, call: Callable[[], Result]) -> Result:
        return interruptible(call) if self.cost > _LONG_CALL else call()

    def _factor_dense(self, matrix: Floats) -> tuple[Operator, int]:
        if self.definite:
            lower, info = cholesky(matrix)
            return partial(solve_cholesky, lower), info
        lu, pivots, info = self._run(partial(lapack.dgetrf, matrix, overwrite_a=1))
        return lambda b: lapack.dgetrs(lu, pivots, b)[0], info

    def _factor_band(self, matrix: Floats) -> tuple[Operator, int]:
        width = self.width
        if self.definite and width == 1:  # a chain, for which LAPACK has a much quicker routine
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
        # Definite and quasi-definite matrices have a factorisation in any symmetric order.
        threshold = 0.0 if self.definite else _PIVOT_THRESHOLD
        try:
            factors = self._run(partial(splu, matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True}))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        solve: Operator = factors.solve
        return solve


def _factor_core(diagonal: Floats, rows: Ints, columns: Ints, entries: Floats) -> Operator:
    """The dense Cholesky factorisation of what a :class:`Peeling` leaves."""
    size = diagonal.size
    places = np.minimum(rows, columns) * size + np.maximum(rows, columns)
    matrix = sum_by(places, entries, size**2).reshape(size, size)
    np.fill_diagonal(matrix, diagonal)
    lower, info = cholesky(matrix.T)
    if info != 0:
        raise np.linalg.LinAlgError("The Newton matrix is singular to working precision.")
    return partial(solve_cholesky, lower)
