"""The everyday calls on one model, registered against unregistered."""

from functools import partial
from time import perf_counter

import numpy as np
from deeptime.markov.msm import MarkovStateModel

import deeptime_revip as revip

from .measure import figure

ROUNDS = 15


def _timescales(model):
    model._eigenvalues = None  # or it would keep them
    return model.timescales(5)


CALLS = {
    "mfpt": lambda model: model.mfpt([0, 1], [model.n_states - 1]),
    "committor": lambda model: model.committor_forward([0, 1], [model.n_states - 1]),
    "flux": lambda model: model.reactive_flux([0, 1], [model.n_states - 1]).rate,
    "five timescales": _timescales,
}


def _model(size, reach):
    """Reversible, with jumps to the states within reach."""
    distances = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    fluxes = np.random.default_rng(0).random((size, size)) * (distances <= reach) / (1 + distances) ** 2
    fluxes += fluxes.T
    return MarkovStateModel(fluxes / fluxes.sum(axis=1, keepdims=True), fluxes.sum(axis=1) / fluxes.sum(), True)


def _seconds(call):
    """The best of a few calls."""
    times = []
    for _ in range(5):
        began = perf_counter()
        result = call()
        times.append(perf_counter() - began)
    return min(times), result


def _ratio(call):
    """The two take turns, so that a busy machine slows both alike."""
    ratios = []
    for _ in range(ROUNDS):
        theirs, expected = _seconds(call)
        with revip.registered():
            ours, found = _seconds(call)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
        ratios.append(theirs / ours)
    return figure(np.median(ratios))


def table(run):
    for size in run.sizes(10, 30, 100, 250, 500):
        for name, reach in (("all", size), ("a tenth", 1 + size // 20)):
            model = _model(size, reach)
            ratios = {call: _ratio(partial(function, model)) for call, function in CALLS.items()}
            yield {"states": size, "pairs with jumps": name, **ratios}
