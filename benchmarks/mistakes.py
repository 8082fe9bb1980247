"""The checks of the frames against their biases: how often they accuse sound data, and what they cost."""

import warnings
from collections import Counter
from contextlib import nullcontext
from functools import partial
from itertools import product
from time import perf_counter

import numpy as np

import deeptime_revip as revip
from deeptime_revip.consistency.checks import already_checked
from tests import problems, real_data, simulations
from tests.mbar.potentials import harmless_orders, wells

SIMULATIONS_OF_A_KIND = 25
DESCRIPTIONS = {
    simulations.long_windows: "umbrella windows of 2,000 frames",
    simulations.steep_walls: "umbrella windows far up steep walls",
    simulations.short_windows: "umbrella windows of 10 to 100 correlated frames",
    simulations.relaxing_windows: "short runs that start off their window's centre",
    simulations.hidden_barrier: "windows stuck on either side of a hidden barrier",
    simulations.stuck_temperatures: "temperatures whose cold runs stay in one well",
    simulations.replica_exchange: "replica exchange with a slow state",
    simulations.alchemical: "alchemical wells, some nearly alike",
    simulations.torus: "windows on two angles",
}


def _is_accused(estimator, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator().fit(data)
    return any(warning.category is revip.InputWarning for warning in caught)


def false_alarms(run):
    for kind, description in DESCRIPTIONS.items():
        n_alarms = 0
        for seed in range(SIMULATIONS_OF_A_KIND):
            simulation = kind(np.random.default_rng(1000 + seed))  # not the seeds of the tests
            n_alarms += any(_is_accused(estimator, simulation.data) for estimator in simulation.estimators)
        yield {"sound simulations": description, "number": SIMULATIONS_OF_A_KIND, "false alarms": n_alarms}


def columns(run):
    """pymbar's arrays: harmonic wells of 300 to 2,000 frames each, in harmless orders and with mistakes."""
    n_cases = Counter()
    n_alarms = Counter()
    kinds = product(run.sizes(3, 2, 6, 12, 24), run.sizes(1.0, 0.5, 2.0), run.sizes(0.0, 0.9), (False, True))
    for seed, (n_ensembles, spacing, memory, are_equal) in enumerate(kinds):
        sizes = (
            np.full(n_ensembles, 1000) if are_equal else np.random.default_rng(seed).integers(300, 2000, n_ensembles)
        )
        u_kn, _ = wells(sizes, spacing, memory, seed)
        cases = {name: (u_kn[:, order], sizes) for name, order in harmless_orders(u_kn, list(sizes), seed).items()}
        cases["mistake: kJ/mol"] = 2.494 * u_kn, sizes
        cases["mistake: kcal/mol"] = 0.596 * u_kn, sizes
        if not are_equal:
            cases["mistake: N_k reversed"] = u_kn, sizes[::-1]
        for name, data in cases.items():
            key = "replicas" if name.startswith("replicas") else name, memory > 0
            n_cases[key] += 1
            n_alarms[key] += _is_accused(revip.MBAR, data)
    for name in dict.fromkeys(name for name, _ in sorted(n_cases, key=lambda key: key[0].startswith("mistake"))):
        of_each = [f"{n_alarms[name, has_memory]} of {n_cases[name, has_memory]}" for has_memory in (False, True)]
        yield dict(
            zip(("columns", "alarms, independent frames", "alarms, correlated frames"), [name, *of_each], strict=True)
        )


def _cost(fit, seconds=3.0):
    """Fits with and without the checks take turns, so that a busy machine slows both alike."""
    times = {nullcontext: [], already_checked: []}
    while sum(times[nullcontext]) < seconds or len(times[nullcontext]) < 5:
        for context, own in times.items():
            with context():
                began = perf_counter()
                fit()
                own.append(perf_counter() - began)
    checked, unchecked = (np.quantile(own, 0.25) for own in times.values())
    return {"the checks add": f"{max(checked / unchecked - 1, 0):.0%}"}


def cost(run):
    windows = revip.datasets.double_well_umbrella(n_frames=2000)
    angles, dtrajs, centres, constant = problems.torus(16, 500)
    on_torus = revip.HarmonicBias(angles, centres, constant, period=2 * np.pi)
    cases = {
        "double well, 20 windows x 2,000 frames": ((windows.dtrajs, windows.bias_matrices), 1),
        "torus, 256 windows x 500 frames": (
            (dtrajs, on_torus),
            1,
        ),
    }
    if run.data:
        cases["lysozyme"] = real_data.lysozyme(run.data)
        cases["tempering"] = real_data.tempering(run.data)
    for name, (data, lag) in cases.items():
        yield {"fit": f"MBAR, {name}", **_cost(partial(revip.MBAR().fit, data))}
        yield {"fit": f"TRAM, {name}", **_cost(partial(revip.TRAM(lag).fit, data))}
    fit = partial(revip.DTRAM().fit, (windows.dtrajs, windows.bias_energies))
    yield {"fit": "dTRAM, double well, 20 windows x 2,000 frames", **_cost(fit)}
    if run.data:
        fit = partial(revip.DTRAM().fit_from_counts, *real_data.dtram_counts(run.data, "dtram_glic_channel"))
        yield {"fit": "dTRAM, GLIC channel", **_cost(fit)}
