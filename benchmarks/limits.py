"""Refusals under a memory cap, and how long Ctrl-C has to wait. Both need Linux."""

import signal
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from time import perf_counter

import numpy as np

import deeptime_revip as revip
from tests.oversized import refusals_under_cap

from .measure import figure
from .scale import grid_counts, neighbour_counts


def refusals(run):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for name, seconds, error in pool.submit(refusals_under_cap).result():
            yield {"input": name, "ms": figure(1e3 * seconds), "outcome": type(error).__name__ if error else "fitted"}


def _longest_wait(fit):
    """The fit's time, and the longest that a signal waited for its handler, as that of Ctrl-C would."""
    handled = [perf_counter()]
    previous = signal.signal(signal.SIGALRM, lambda *_: handled.append(perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        fit()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    handled.append(perf_counter())
    return {"s": figure(handled[-1] - handled[0]), "longest wait in s": figure(np.diff(handled).max())}


def interrupts(run):
    scale = 10 if run.full else 1
    for name, counts, solver in (
        ("5-d graph", neighbour_counts(100_000 * scale), "auto"),
        ("2-d grid", grid_counts(10_000 * scale), "direct"),
        ("2-d grid", grid_counts(500 * scale), "schur-direct"),
    ):
        estimator = revip.MaximumLikelihoodMSM(sparse=True, solver=revip.SolverOptions(solver))
        yield {
            "fit": f"MSM, {name}, {counts.shape[0]:,} states, {solver}",
            **_longest_wait(partial(estimator.fit, counts)),
        }
    data = revip.datasets.double_well_umbrella(500, 50, 10_000 * scale)
    fit = partial(revip.TRAM().fit, (data.dtrajs, data.bias_matrices))
    yield {"fit": f"TRAM, {500_000 * scale:,} frames x 50 windows", **_longest_wait(fit)}
