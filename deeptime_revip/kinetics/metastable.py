"""PCCA+ (Röblitz and Weber, 2013) by deeptime's own search, on our eigenvectors."""

import numpy as np
from deeptime.markov import PCCAModel
from deeptime.markov.tools.analysis.dense import _pcca as host_search

from ..numerics.sparsity import Matrix
from .modes import modes
from .network import Network


def metastable_sets(matrix: Matrix, network: Network, n_sets: int) -> PCCAModel:
    """For two sets or more. Nothing here is dense in the states."""
    # The memberships are the combinations of the slowest right eigenvectors that come closest to being 0 or 1.
    vectors = modes(network, n_sets).right
    _, rotation = host_search._pcca_connected_isa(vectors, n_sets)
    rotation = host_search._opt_soft(vectors, rotation, n_sets)
    memberships = np.clip(vectors @ rotation, 0.0, 1.0)
    memberships /= memberships.sum(axis=1, keepdims=True)

    weights = memberships.T * network.stationary
    populations = weights.sum(axis=1)
    # The matrix that moves the memberships as P does, in the sense of least squares.
    coarse = np.linalg.solve(memberships.T @ memberships, memberships.T @ (matrix @ memberships))
    coarse /= coarse.sum(axis=1, keepdims=True)
    return PCCAModel(coarse, populations, memberships, weights / populations[:, None])
