"""Large TRAM fits on threads, from disk and on Dask, and hundreds of windows as formulas."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import deeptime_revip as revip
from deeptime_revip.pyemma import thermo
from tests.problems import torus

from .measure import figure, peak_megabytes, timed


def storage(run):
    """One simulation, repeated eight times for the full size. Each time is the best of three."""
    data, copies = revip.datasets.double_well_umbrella(), 8 if run.full else 1
    dtrajs, biases = list(np.tile(data.dtrajs, copies)), list(np.tile(data.bias_matrices, (1, copies, 1)))
    tame, out = np.clip(biases[0], -9, 9), np.empty_like(biases[0])
    one_pass, found = timed(lambda: [np.exp(tame, out=out) for _ in biases], 3)[0], {}

    def row(name, arrays, threads=2, traced=True):
        fit = partial(revip.TRAM(solver=revip.SolverOptions(n_threads=threads)).fit_fetch, (dtrajs, arrays))
        seconds, model = min((timed(fit, 1e-9) for _ in range(3)), key=lambda outcome: outcome[0])
        first, energies = found.setdefault("in memory", (seconds, model.therm_state_energies))
        return {
            "storage": name,
            "s": figure(seconds),
            "over the first": figure(seconds / first),
            "in exp passes": figure(seconds / one_pass),
            "MB allocated": figure(peak_megabytes(fit)) if traced else "",
            "difference (kT)": f"{np.abs(model.therm_state_energies - energies).max():.0e}",
        }

    yield row("in memory, two threads", biases)
    yield row("in memory, one thread", biases, 1, traced=False)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.npy") for k in range(len(biases))]
        for path, matrix in zip(paths, biases, strict=True):
            np.save(path, matrix)
        yield row("memory maps, two threads", [np.load(path, mmap_mode="r") for path in paths])
        import dask.array
        from distributed import Client, wait

        for workers in run.sizes(2, 1):
            with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
                loaded = map(dask.delayed(np.load), paths)
                held = client.persist([dask.array.from_delayed(each, tame.shape, float) for each in loaded])
                wait(held)
                yield row(f"Dask, {workers} worker(s)", held, traced=False)


def formulas(run):
    def row(name, fit, entries):
        seconds, memory = timed(fit, 1e-9)[0], peak_megabytes(fit)
        return {"fit": name, "s": figure(seconds), "MB": figure(memory), "MB as matrices": figure(8e-6 * entries)}

    side = 18 if run.full else 8
    coordinates, dtrajs, centres, constant = torus(side, 2000)
    fit = partial(thermo.estimate_umbrella_sampling, coordinates, dtrajs, centres, constant, width=[2 * np.pi] * 2)
    for name in ("wham", "dtram", "tram", "mbar"):
        yield row(f"{name}, {side**2} windows of 2,000 frames", partial(fit, estimator=name), 2000 * side**4)
    if run.full:
        coordinates, dtrajs, centres, constant = torus(32, 10_000)
        data = dtrajs, revip.HarmonicBias(coordinates, centres, constant, period=2 * np.pi)
        yield row("TRAM, 1,024 windows of 10,000 frames", partial(revip.TRAM().fit, data), 10_000 * 32**4)
