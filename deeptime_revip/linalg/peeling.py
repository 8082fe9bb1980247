"""Nodes with few neighbours, which are eliminated before a dense factorisation.

In a graph of counts, rarely visited states hang on the well-sampled ones and seldom touch each other. A set of nodes
without an edge among them has a diagonal matrix, so one sparse product eliminates them all. If that leaves two thirds
of the nodes, the dense factorisation has less than a third of its work left.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, Mask, Operator

# A node's elimination takes the square of its number of neighbours. Up to this number, that is less than it saves.
_FEW_NEIGHBOURS = 60
# Later rounds of the search add very few nodes.
_ROUNDS = 2

#: From the diagonal, and the rows, columns and values of one triangle, to the inverse of a dense matrix.
DenseFactor = Callable[[Floats, Ints, Ints, Floats], Operator]


def independent_nodes(size: int, rows: Ints, columns: Ints) -> Mask:
    """Many nodes with few neighbours, of which no two share an edge (Luby, 1986)."""
    n_neighbours = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    is_open = n_neighbours <= _FEW_NEIGHBOURS
    is_chosen = np.zeros(size, dtype=bool)
    for _ in range(_ROUNDS):
        between_open = np.flatnonzero(is_open[rows] & is_open[columns])
        rows = rows[between_open]
        columns = columns[between_open]
        # Of two open neighbours, the one with more neighbours waits. Whoever need not wait is chosen.
        wins = is_open.copy()
        wins[np.where(n_neighbours[rows] > n_neighbours[columns], rows, columns)] = False
        is_chosen |= wins
        is_open &= ~wins
        is_open[rows[wins[columns]]] = False
        is_open[columns[wins[rows]]] = False
    return is_chosen


class Peeling:
    """The plan for one pattern of a positive definite matrix. The nodes that are not peeled off are the *core*."""

    def __init__(self, is_peeled: Mask, rows: Ints, columns: Ints) -> None:
        self._peeled = np.flatnonzero(is_peeled)
        self._core = np.flatnonzero(~is_peeled)
        place = np.where(is_peeled, np.cumsum(is_peeled), np.cumsum(~is_peeled)) - 1

        is_link = is_peeled[rows] | is_peeled[columns]
        self._in_core = np.flatnonzero(~is_link)
        self._core_rows = place[rows[self._in_core]]
        self._core_columns = place[columns[self._in_core]]

        self._links = np.flatnonzero(is_link)
        ends = np.array([rows[self._links], columns[self._links]])
        peeled_end, core_end = np.where(is_peeled[ends[0]], ends, ends[::-1])
        self._link_places = (place[peeled_end], place[core_end])

    def factor(self, diagonal: Floats, entries: Floats, factor_core: DenseFactor) -> Operator:
        peeled = self._peeled
        core = self._core
        pivots = diagonal[peeled]
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("The Newton matrix is singular to working precision.")

        # With these factors of the links, the core's matrix loses scaled.T @ scaled.
        roots = np.sqrt(pivots)
        values = entries[self._links] / roots[self._link_places[0]]
        scaled = sparse.csr_array((values, self._link_places), shape=(peeled.size, core.size))
        transposed = scaled.T.tocsr()
        lost = (transposed @ scaled).tocoo()
        above = np.flatnonzero(lost.row < lost.col)
        solve_core = factor_core(
            diagonal[core] - lost.diagonal(),
            np.concatenate((self._core_rows, lost.row[above])),
            np.concatenate((self._core_columns, lost.col[above])),
            np.concatenate((entries[self._in_core], -lost.data[above])),
        )

        def solve(b: Floats) -> Floats:
            own_roots = roots if b.ndim == 1 else roots[:, None]
            half_solved = b[peeled] / own_roots
            x = np.empty(b.shape)
            x[core] = on_core = solve_core(b[core] - transposed @ half_solved)
            x[peeled] = (half_solved - scaled @ on_core) / own_roots
            return x

        return solve
