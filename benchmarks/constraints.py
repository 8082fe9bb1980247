"""What constraints cost, in free fits."""

from functools import partial

import numpy as np

import deeptime_revip as revip
from deeptime_revip import Population

from .measure import figure, timed
from .scale import grid_counts


def cases(pi, rng):
    """Bounds around a noisy copy of the free optimum, a quarter of them violated, and a bound on half the states."""
    states = np.flatnonzero(pi)
    noisy, half = pi * np.exp(0.2 * rng.normal(size=pi.size)), states[: states.size // 2]
    noisy /= noisy.sum()
    yield "bounds on every state", [Population(k, lower=0.8 * noisy[k], upper=min(1.25 * noisy[k], 1)) for k in states]
    yield "upper bound on half the states", [Population(half, upper=pi[half].sum() / 2)]


def table(run):
    def markov(counts, constraints=()):
        return revip.MaximumLikelihoodMSM(sparse=True, constraints=constraints).fit(counts)

    def dtram(data, constraints=()):
        return revip.DTRAM(constraints=constraints).fit_from_counts(data.count_matrices, data.bias_energies)

    systems = {
        "dTRAM, 500 states x 20 windows": lambda: partial(dtram, revip.datasets.double_well_umbrella(500)),
        "grid, 10,000 states": lambda: partial(markov, grid_counts(10_000)),
        "three-well, 10,000 states": lambda: partial(markov, revip.datasets.three_well(130).counts),
        "birth-death, 10,000 states": lambda: partial(markov, revip.datasets.birth_death(10_000).counts),
    }
    for name in run.sizes(*systems):
        fit = systems[name]()
        free, estimator = timed(fit)
        model = estimator.fetch_model()
        pi = (
            np.exp(-model.markov_state_energies)
            if isinstance(estimator, revip.DTRAM)
            else model.stationary_distribution
        )
        for kind, constraints in cases(pi, np.random.default_rng(0)):
            seconds, estimator = timed(partial(fit, constraints))
            report = estimator.report
            yield {
                "system": name,
                "constraints": kind,
                "free ms": figure(1e3 * free),
                "ms": figure(1e3 * seconds),
                "in free fits": figure(seconds / free),
                "steps": report.iterations,
                "status": report.status,
                "certified": report.global_optimum,
            }
