"""Large problems, and growth with size."""

import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import deeptime_revip as revip

from .measure import figure, peak_megabytes, timed


def _counts_on(first, second, size):
    rng, states = np.random.default_rng(0), np.arange(size, dtype=np.int32)
    places = (
        np.concatenate((first, second, states), dtype=np.int32),
        np.concatenate((second, first, states), dtype=np.int32),
    )
    return sparse.csr_array((rng.poisson(50, places[0].size) + 1.0, places))


def grid_counts(size):
    states = np.arange(round(size**0.5) ** 2).reshape(round(size**0.5), -1)
    return _counts_on(np.append(states[:-1], states[:, :-1]), np.append(states[1:], states[:, 1:]), states.size)


def neighbour_counts(size):
    points = np.random.default_rng(0).random((size, 5))
    nearest = KDTree(points).query(points, range(2, 8), workers=-1)[1]
    return _counts_on(np.repeat(np.arange(size), 6), nearest.ravel(), size)


def chain_counts(size):
    return revip.datasets.birth_death(size).counts


def _large_msm(make, size):
    """In a process of its own, whose peak then includes the factors, the input and the interpreter."""
    counts, options = make(size), revip.SolverOptions(on_failure="raise")

    def fit():
        revip.MaximumLikelihoodMSM(sparse=True, solver=options).fit(counts)

    seconds = min(timed(fit, 1e-9)[0] for _ in range(3))
    # getrusage would report the peak of the parent process, if that is higher.
    return seconds, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def _ensembles(estimator, n_states, n_windows, n_frames):
    data = revip.datasets.double_well_umbrella(n_states, n_windows, n_frames)
    if estimator is revip.DTRAM:
        fit = partial(estimator().fit_from_counts, data.count_matrices, data.bias_energies)
    else:
        fit = partial(estimator().fit, (data.dtrajs, data.bias_matrices))
    return timed(fit)[0], peak_megabytes(fit)


def table(run):
    def row(name, small, large):
        return {
            "problem": name,
            "s": figure(large[0]),
            "MB": figure(large[1]),
            "time grew": figure(large[0] / small[0]),
            "memory grew": figure(large[1] / small[1]),
        }

    size = 1_000_000 if run.full else 50_000
    for name, make in (("chain", chain_counts), ("2-d grid", grid_counts), ("6 neighbours in 5-d", neighbour_counts)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield row(f"MSM, {name}, {size:,} states", *pool.map(_large_msm, [make] * 2, [size // 10, size]))
    frames = 50_000 if run.full else 5000
    for name, estimator, small, large in (
        ("dTRAM, 1,000 states x 20 windows", revip.DTRAM, (100, 20, frames), (1000, 20, frames)),
        ("dTRAM, 100 states x 200 windows", revip.DTRAM, (100, 20, frames), (100, 200, frames)),
        (f"TRAM, {20 * frames:,} frames x 20 windows", revip.TRAM, (100, 20, frames // 10), (100, 20, frames)),
    ):
        yield row(name, _ensembles(estimator, *small), _ensembles(estimator, *large))
