"""Readers of the real simulations, shared by the tests and the benchmarks. The manual lists the files."""

import numpy as np
from scipy import sparse

from deeptime_revip.counting.cells import diagonal_block
from deeptime_revip.counting.transitions import Counting, count
from deeptime_revip.inputs.trajectories import read_trajectories


def _split(archive, values):
    return np.split(values, np.cumsum(archive["lengths"])[:-1])


def _grid(archive, bins):
    phi, psi = (np.floor((archive[name] + 180.0) / 360 * bins).astype(np.int32) % bins for name in ("phi", "psi"))
    return bins * phi + psi


def alanine(folder, bins=None):
    """Discrete trajectories and their lag, optionally on another grid over the two angles."""
    archive = np.load(folder / "alanine_dipeptide.npz")
    return _split(archive, archive["dtrajs"] if bins is None else _grid(archive, bins)), int(archive["lagtime"])


def alanine_given_pi(folder):
    archive = np.load(folder / "alanine_302K_given_pi.npz")
    return _split(archive, archive["dtrajs"]), int(archive["lagtime"]), archive["pi"]


def lysozyme(folder):
    """``(dtrajs, bias_matrices, ttrajs)`` and the lag."""
    archive = np.load(folder / "us_lysozyme_chi.npz")
    offsets = (archive["chi"][:, None] - archive["centers"] + 180) % 360 - 180
    arrays = archive["dtrajs"], 0.5 * archive["force_constants"] * offsets**2, archive["ttrajs"]
    return tuple(_split(archive, array) for array in arrays), int(archive["lagtime"])


def tempering(folder, bins=None, frames=None, first=0):
    """Optionally on another grid, and only so many frames of each replica from the ``first`` on."""
    archive = np.load(folder / "pt_alanine_dipeptide.npz")
    beta = 1 / (archive["kB"] * archive["temperatures"])
    states = archive["dtrajs"] if bins is None else _grid(archive, bins)
    arrays = states, archive["energies"][:, None] * (beta - beta[5]), archive["ttrajs"]
    return tuple([part[first:][:frames] for part in _split(archive, array)] for array in arrays), int(
        archive["lagtime"]
    )


def tempering_counts(folder, bins, frames=None):
    """The same for dTRAM. A state's bias is ``-log`` of the mean of ``exp(-bias)`` over its frames, as in PyEMMA."""
    (dtrajs, biases, ttrajs), lag = tempering(folder, bins, frames)
    counts, _ = count(read_trajectories(dtrajs, ttrajs), Counting(lag))
    blocks = [diagonal_block(counts.matrix, k, counts.n_states, counts.n_states) for k in range(counts.n_ensembles)]
    states, sums = np.concatenate(dtrajs), np.full((counts.n_states, counts.n_ensembles), -np.inf)
    np.logaddexp.at(sums, states, -np.concatenate(biases))
    return blocks, np.log(np.maximum(np.bincount(states), 1)) - sums.T


def dtram_counts(folder, name):
    """Sparse count matrices and their biases."""
    archive = dict(np.load(folder / f"{name}.npz"))
    n_ensembles, n = archive["bias"].shape
    rows = archive["ensemble"] * n + archive["row"]
    stacked = sparse.csr_array((archive["counts"].astype(float), (rows, archive["col"])), shape=(n_ensembles * n, n))
    return [stacked[k * n : (k + 1) * n] for k in range(n_ensembles)], archive["bias"]
