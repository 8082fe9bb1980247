"""The relaxation processes of a connected network: its eigenvalues, and its left and right eigenvectors.

From the orthonormal vectors ``v`` of the symmetrised matrix, the right eigenvectors are ``v / sqrt(pi)`` and the left
ones ``v * sqrt(pi)``. So they are normalised as in deeptime, and left times right is the identity.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._messages import listing, warn
from ..exceptions import PrecisionWarning
from ..numerics.arrays import EPS, TINY, Floats, largest
from ..numerics.sparsity import for_csgraph
from .eigensolvers import relaxing
from .network import UNDERFLOW, Network
from .symmetrised import Symmetrised

# An eigenvalue is known to about 1e-16, so closer to 1 than this its timescale has fewer than four digits.
_UNRESOLVED_GAP = 1e-12
# The same rounding in ``v`` leaves an entry below this with fewer than eight digits...
_FAINT = 1e-7
# ...which matters if it is above this fraction of the right eigenvector's largest entry.
_VECTOR_TOLERANCE = 1e-9
# A repair may move an entry of ``v`` only so far, which keeps the vectors orthogonal.
_CONSISTENT = 1e-9
# Of a right eigenvector, whose variance is 1.
_CLEAR_ENTRY = 0.1


class Modes(NamedTuple):
    """By falling magnitude of the eigenvalue. The first is the stationary one."""

    values: Floats
    right: Floats  #: (states, modes)
    left: Floats  #: (modes, states)


def eigenvalues(network: Network, count: int) -> Floats:
    values, _ = relaxing(Symmetrised(network), count - 1, with_vectors=False)
    _warn_if_rounded_to_one(values)
    return np.append(1.0, values)


def modes(network: Network, count: int) -> Modes:
    symmetrised = Symmetrised(network)
    values, vectors = relaxing(symmetrised, count - 1, with_vectors=True)
    _warn_if_rounded_to_one(values)
    if network.stationary.min() < UNDERFLOW:
        rare = listing(np.flatnonzero(network.stationary < UNDERFLOW))
        message = f"The populations of states {rare} are below double precision, and so are their eigenvector entries."
        warn(PrecisionWarning(message))
    roots = np.maximum(symmetrised.first, np.sqrt(TINY))
    _repair_rare_states(symmetrised, roots, values, vectors)

    # The sign is arbitrary. With the first clear entry positive, it is the same for most samples of a posterior.
    first_clear = (np.abs(vectors) > _CLEAR_ENTRY * roots[:, None]).argmax(axis=0)
    vectors *= np.where(vectors[first_clear, np.arange(values.size)] < 0, -1.0, 1.0)
    right = np.column_stack((np.ones(roots.size), vectors / roots[:, None]))
    left = np.vstack((network.stationary, vectors.T * roots))
    return Modes(np.append(1.0, values), right, left)


def _warn_if_rounded_to_one(values: Floats) -> None:
    n_unresolved = np.count_nonzero(1.0 - values < _UNRESOLVED_GAP)
    if n_unresolved:
        message = (
            f"{n_unresolved} process(es) take more than {1 / _UNRESOLVED_GAP:.0e} lag times, so their eigenvalues "
            "round to 1 in double precision. Their timescales are not accurate, and may be infinite. Use passage "
            "times or rates, which are accurate."
        )
        warn(PrecisionWarning(message))


def _repair_rare_states(symmetrised: Symmetrised, roots: Floats, values: Floats, vectors: Floats) -> None:
    """Dividing by a tiny ``sqrt(pi)`` would magnify the rounding of ``v``.

    Such entries are solved for anew, in place: from their own rows of ``(P - eigenvalue) r = 0``, with the others held.
    """
    if EPS / roots.min() < _VECTOR_TOLERANCE:
        return
    is_faint = np.abs(vectors) < _FAINT
    largest_entries = np.where(is_faint, 0.0, np.abs(vectors) / roots[:, None]).max(axis=0, initial=0.0)
    is_lost = is_faint & (EPS / roots[:, None] > _VECTOR_TOLERANCE * largest_entries)

    transitions = sparse.csr_array(sparse.diags(1.0 / roots) @ symmetrised.matrix @ sparse.diags(roots))
    n_failed = 0
    for mode in np.flatnonzero(is_lost.any(axis=0)):
        lost = np.flatnonzero(is_lost[:, mode])
        rows = transitions[lost]
        own_part = values[mode] * sparse.eye(lost.size) - rows[:, lost]
        from_others = rows @ np.where(is_lost[:, mode], 0.0, vectors[:, mode] / roots)
        try:
            repaired = roots[lost] * splu(for_csgraph(own_part).tocsc()).solve(from_others)
        except RuntimeError:  # the rare states have this very eigenvalue by themselves
            repaired = np.full(lost.size, np.inf)
        if largest(repaired - vectors[lost, mode]) <= _CONSISTENT:
            vectors[lost, mode] = repaired
        else:
            n_failed += 1
    if n_failed:
        message = (
            f"{n_failed} eigenvector(s) have nearly the eigenvalue of a process among very rare states. Double "
            "precision cannot give their right eigenvectors on those states."
        )
        warn(PrecisionWarning(message))
