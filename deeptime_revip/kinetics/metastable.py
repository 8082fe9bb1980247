"""PCCA+ (Röblitz and Weber, 2013) by deeptime's own search, on our eigenvectors."""

from dataclasses import replace

import numpy as np
from deeptime.markov import PCCAModel
from deeptime.markov.tools.analysis.dense import _pcca as host_search

from .._messages import warn
from ..exceptions import InputWarning
from ..numerics.arrays import EPS, Floats
from ..numerics.sparsity import Matrix
from .modes import modes
from .network import Network


def metastable_sets(matrix: Matrix, network: Network, n_sets: int) -> PCCAModel:
    """For two sets or more. Nothing here is dense in the states."""
    values, vectors = _slow_processes(network, n_sets)
    memberships = _memberships(vectors)
    if _n_empty(memberships):
        message = (
            f"{_n_empty(memberships)} of the {n_sets} sets of PCCA+ are empty: no state belongs to them most. "
            f"{_supported_sets(values, vectors)}"
        )
        warn(InputWarning(message))

    weights = memberships.T * network.stationary
    populations = weights.sum(axis=1)
    # The matrix that moves the memberships as P does, in the sense of least squares.
    coarse = np.linalg.solve(memberships.T @ memberships, memberships.T @ (matrix @ memberships))
    coarse /= coarse.sum(axis=1, keepdims=True)
    return PCCAModel(coarse, populations, memberships, weights / populations[:, None])


def _slow_processes(network: Network, count: int) -> tuple[Floats, Floats]:
    """The largest eigenvalues, and their right vectors. One near -1 is an alternation within a basin, and not slow."""
    values, vectors, _ = modes(network, count)
    if values.min() >= 0:
        return values, vectors
    # A chain that stays put half of the time has the same vectors, and no negative eigenvalue.
    lazy = replace(network, jumps=0.5 * network.jumps)
    values, vectors, _ = modes(lazy, count)
    return 2.0 * values - 1.0, vectors


def _memberships(vectors: Floats) -> Floats:
    """The combinations of the right eigenvectors that come closest to being 0 or 1."""
    n_sets = vectors.shape[1]
    _, rotation = host_search._pcca_connected_isa(vectors, n_sets)
    rotation = host_search._opt_soft(vectors, rotation, n_sets)
    memberships: Floats = np.clip(vectors @ rotation, 0.0, 1.0)
    memberships /= memberships.sum(axis=1, keepdims=True)
    return memberships


def _n_empty(memberships: Floats) -> int:
    return int(memberships.shape[1] - np.unique(memberships.argmax(axis=1)).size)


def _supported_sets(values: Floats, vectors: Floats) -> str:
    """A sentence with the number of sets before the widest gap in the timescales, of those that leave none empty."""
    rates = -np.log(np.clip(values[1:], EPS, 1.0 - EPS))
    gaps = rates[1:] / rates[:-1]
    for index in np.argsort(-gaps):
        n_sets = index + 2
        if not _n_empty(_memberships(vectors[:, :n_sets])):
            return f"The spectrum supports {n_sets} sets: after them, the timescales fall {gaps[index]:.3g}-fold."
    return "The spectrum supports no metastable sets."
