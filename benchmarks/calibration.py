"""Whether the bootstrap's error bars mean what they say, over independent simulations with an exact answer."""

import warnings

import joblib
import numpy as np
from scipy.special import logsumexp

import deeptime_revip as revip
from deeptime_revip.studies.markov import free_energies

from .measure import figure


def between_halves(energies, middle):
    return logsumexp(-energies[:middle]) - logsumexp(-energies[middle:])


def umbrella(seed):
    data = revip.datasets.double_well_umbrella(40, 20, 1200, seed)
    return revip.TRAM(), (data.dtrajs, data.bias_matrices), data.free_energies, 20


def temperatures(seed):
    data = revip.datasets.double_well_temperatures(100, 5, 50_000, seed)
    return revip.DTRAM(), (data.dtrajs, data.bias_energies, data.ttrajs), data.free_energies, 49


def unbiased(seed):
    data = revip.datasets.three_well(10, 300_000, 50, seed)
    return revip.MaximumLikelihoodMSM(lagtime=50), data.dtrajs, -np.log(data.stationary_distribution), 50


SYSTEMS = {"umbrella sampling, TRAM": umbrella, "temperatures, dTRAM": temperatures, "three-well, MSM": unbiased}


def one(system, seed):
    estimator, data, exact, middle = system(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = revip.bootstrap(
            estimator, data, statistic=lambda model: between_halves(free_energies(model), middle), seed=seed
        )
    truth, (low, high) = between_halves(exact, middle), result.interval()
    return low <= truth <= high, result.estimate - truth, result.std, result.n_failed


def table(run):
    """The statistic is the free-energy difference between the left and the right half."""
    size = 100 if run.full else 4
    for name, system in SYSTEMS.items():
        covered, misses, errors, failed = np.array(
            joblib.Parallel(-1)(joblib.delayed(one)(system, seed) for seed in range(size))
        ).T
        yield {
            "system": name,
            "simulations": size,
            "covered by the 95 % interval": f"{covered.mean():.0%}",
            "true scatter (kT)": figure(misses.std(ddof=1)),
            "mean standard error / scatter": figure(errors.mean() / misses.std(ddof=1)),
            "failed resamples": int(failed.sum()),
        }
