"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman, 1985), for a chain with absorbing states.

``jumps[i, j]`` is the probability from ``i`` to another state ``j`` that does not absorb, and ``exits[i]`` that into
the absorbing ones. For sources ``b >= 0`` the system is::

    (exits_i + sum_j jumps_ij) x_i - sum_j jumps_ij x_j = b_i

To eliminate some states, the others take over their jumps, exits and sources in proportion. A pivot is always summed
from what is left of its row. Only positive numbers are added, so every entry of ``x`` is accurate, however small.
"""

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Mask
from ..numerics.sparsity import Sparse, row_indices, with_values

# The rest is eliminated densely once it has so few states, or this fraction of all possible jumps.
_FEW_STATES = 200
_DENSE_FRACTION = 0.1
# About 3 GB, with the copies that a round makes.
_MOST_JUMPS = 6e7


def solve_by_elimination(jumps: Sparse, exits: Floats, sources: Floats) -> Floats:
    """``sources`` and the result are (states, columns)."""
    rounds = []
    rng = np.random.default_rng(0)
    while exits.size > _FEW_STATES and jumps.nnz < _DENSE_FRACTION * exits.size**2:
        if jumps.nnz > _MOST_JUMPS:
            raise ValueError(
                "These passage times or committors span too many decades for a factorisation, and the model is too "
                "large for the exact elimination. Lump its states, or choose sets that are reached sooner."
            )
        # No jump joins two of these states, so they can all go at once.
        is_gone = _independent_set(jumps, rng)
        gone = np.flatnonzero(is_gone)
        kept = np.flatnonzero(~is_gone)
        from_gone = jumps[gone][:, kept]
        pivots = exits[gone] + from_gone @ np.ones(kept.size)
        onwards = with_values(from_gone, from_gone.data / pivots[row_indices(from_gone)])
        own_part = sources[gone] / pivots[:, None]
        rounds.append((is_gone, onwards, own_part))

        from_kept = jumps[kept]
        into_gone = from_kept[:, gone]
        jumps = _without_diagonal(from_kept[:, kept] + into_gone @ onwards)
        exits = exits[kept] + into_gone @ (exits[gone] / pivots)
        sources = sources[kept] + into_gone @ own_part

    solution = _solve_densely(jumps.toarray(), exits, sources)
    for is_gone, onwards, own_part in reversed(rounds):
        with_gone = np.empty((is_gone.size, solution.shape[1]))
        with_gone[~is_gone] = solution
        with_gone[is_gone] = own_part + onwards @ solution
        solution = with_gone
    return solution


def _independent_set(jumps: Sparse, rng: np.random.Generator) -> Mask:
    """The states that have fewer neighbours than any of theirs, which keeps the new jumps few. Lots break the ties."""
    rows = row_indices(jumps)
    columns = jumps.indices
    priority = np.diff(jumps.indptr) + rng.random(jumps.shape[0])
    chosen = np.ones(jumps.shape[0], dtype=bool)
    chosen[np.where(priority[rows] > priority[columns], rows, columns)] = False
    return chosen


def _without_diagonal(jumps: Sparse) -> Sparse:
    """A return to the same state is no jump."""
    jumps = sparse.csr_array(jumps)
    jumps.data[row_indices(jumps) == jumps.indices] = 0.0
    jumps.eliminate_zeros()
    return jumps


def _solve_densely(jumps: Floats, exits: Floats, sources: Floats) -> Floats:
    """By halves, so that the work is in products of matrices. The diagonal of ``jumps`` is never read."""
    if exits.size == 1:
        solution: Floats = sources / exits[0]
        return solution
    half = exits.size // 2
    n_second = exits.size - half

    # For the first half, the second absorbs too. Find where a walk leaves the first, and what it collects until then.
    outwards = jumps[:half, half:]
    columns = np.column_stack((outwards, exits[:half], sources[:half]))
    first = _solve_densely(jumps[:half, :half], exits[:half] + outwards.sum(axis=1), columns)

    taken_over = jumps[half:, :half] @ first
    second = _solve_densely(
        jumps[half:, half:] + taken_over[:, :n_second],
        exits[half:] + taken_over[:, n_second],
        sources[half:] + taken_over[:, n_second + 1 :],
    )
    return np.vstack((first[:, n_second + 1 :] + first[:, :n_second] @ second, second))
