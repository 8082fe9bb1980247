"""MBAR beside its fastest peers, pymbar with JAX and FastMBAR."""

from functools import partial

import numpy as np

import deeptime_revip as revip
from tests import real_data

from .measure import exp_pass, figure, peer, timed
from .peers.sweeps import distance

PEERS = {"pymbar": "pymbar with JAX", "fastmbar": "FastMBAR"}
PATIENCE = 100  # seconds, for both of a peer's calls


def systems(run):
    """The name, and ``(dtrajs, bias_matrices, ttrajs)``."""

    def umbrellas(n_windows, n_frames):
        data = revip.datasets.double_well_umbrella(100, n_windows, n_frames)
        return data.dtrajs, data.bias_matrices, [np.full(n_frames, k) for k in range(n_windows)]

    for size in run.sizes(2, 5):
        x = np.arange(size)[:, None] + np.random.default_rng(0).normal(size=(size, 1000))
        yield "harmonic windows", (None, 0.5 * (x[:, :, None] - np.arange(size)) ** 2, np.indices(x.shape)[0])
    yield "double-well umbrellas", umbrellas(30, 1000)
    if run.data:
        yield "lysozyme umbrellas", real_data.lysozyme(run.data)[0]
    if run.data and run.full:
        yield "alanine tempering", real_data.tempering(run.data)[0]
    if run.full:
        yield "double-well umbrellas", umbrellas(20, 100_000)


def table(run):
    """All three get pymbar's arrays."""
    for name, (_, biases, ttrajs) in systems(run):
        ensembles = np.concatenate(ttrajs)
        u_kn = np.ascontiguousarray(np.concatenate(biases)[np.argsort(ensembles, kind="stable")].T)
        N_k = np.bincount(ensembles)
        seconds, estimator = timed(partial(revip.MBAR().fit_from_potentials, u_kn, N_k), 1.5)
        one_pass = exp_pass(u_kn)
        row = {
            "system": name,
            "frames x ensembles": f"{N_k.sum():,} x {N_k.size}",
            "s": figure(seconds),
            "steps": estimator.report.iterations,
            "in exp passes": figure(seconds / one_pass),
        }
        for task, title in PEERS.items():
            theirs = peer("mbar", task, timeout=PATIENCE, u_kn=u_kn, N_k=N_k)
            columns = [theirs] * 3
            if not isinstance(theirs, str):
                difference = distance(np.array(theirs["energies"]), estimator.model.therm_state_energies)
                columns = figure(theirs["seconds"] / one_pass), figure(theirs["seconds"] / seconds), f"{difference:.0e}"
            row |= zip((f"{title} in exp passes", f"{title} ratio", f"{title} differs by"), columns, strict=True)
        yield row
