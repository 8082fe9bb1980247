"""Large problems, growth with size, and bias matrices beyond memory."""

import re
import tempfile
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


def streaming(run):
    """One simulation repeated until its biases fill the size, which leaves the answer as it is in memory."""
    data = revip.datasets.double_well_umbrella(100, 50, 10_000)
    expected = revip.TRAM().fit_fetch((data.dtrajs, data.bias_matrices)).therm_state_energies
    with tempfile.TemporaryDirectory() as folder:
        mapped = []
        for copy in range(20 if run.full else 2):
            for k, matrix in enumerate(data.bias_matrices):
                np.save(path := Path(folder, f"{copy}-{k}.npy"), matrix)
                mapped.append(np.load(path, mmap_mode="r"))

        def row(name, biases, traced=True):
            estimator, copies = revip.TRAM(), len(biases) // len(data.dtrajs)
            fit, times = partial(estimator.fit, (data.dtrajs * copies, biases, data.ttrajs * copies)), []
            memory = (
                peak_megabytes(lambda: times.append(timed(fit, 1e-9)[0]))
                if traced
                else times.append(timed(fit, 1e-9)[0])
            )
            difference = np.abs(estimator.fetch_model().therm_state_energies - expected).max()
            return {
                "storage": name,
                "GB of biases": figure(sum(b.nbytes for b in biases) / 1e9),
                "s": figure(times[0]),
                "steps": estimator.report.iterations,
                "MB allocated": figure(memory) if traced else "",
                "difference from memory": f"{difference:.0e}",
            }

        for count in sorted({100, len(mapped)}):
            yield row("memory maps", mapped[:count])
        try:
            import dask.array
            from distributed import Client, LocalCluster, wait
        except ImportError:
            return
        for workers in run.sizes(2, 1):
            with (
                LocalCluster(
                    n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
                ) as cluster,
                Client(cluster) as client,
            ):
                load = dask.delayed(np.load)
                held = client.persist(
                    [dask.array.from_delayed(load(b.filename), b.shape, b.dtype) for b in mapped[:100]]
                )
                wait(held)
                yield row(f"Dask, {workers} worker(s)", held, traced=False)
