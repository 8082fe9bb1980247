"""Whether the error bars mean what they say, over independent simulations, and what they cost."""

import warnings
from functools import partial
from time import perf_counter

import joblib
import numpy as np
from deeptime.util.stats import confidence_interval
from scipy.special import logsumexp, ndtr

import deeptime_revip as revip
from deeptime_revip.estimation.free_energies import free_energies
from tests import real_data
from tests.problems import (
    autoregressive,
    double_well_matrix,
    double_well_walk,
    expanded_ensembles,
    replica_exchange,
    slow_windows,
    two_states,
    unlike_windows,
)

from .measure import figure, timed

METHODS = "refit", "linear"
RESAMPLES = 100


def between_halves(middle, model):
    energies = free_energies(model)
    return logsumexp(-energies[:middle]) - logsumexp(-energies[middle:])


def between_ends(model):
    return model.therm_state_energies[-1] - model.therm_state_energies[0]


# Each system gives an estimator, its data, a statistic and the exact value.


def umbrella(seed):
    data, statistic = revip.datasets.double_well_umbrella(40, 20, 1200, seed), partial(between_halves, 20)
    return revip.TRAM(), (data.dtrajs, data.bias_matrices), statistic, statistic(data.free_energies)


def temperatures(seed):
    data, statistic = revip.datasets.double_well_temperatures(100, 5, 50_000, seed), partial(between_halves, 49)
    return revip.DTRAM(), (data.dtrajs, data.bias_energies, data.ttrajs), statistic, statistic(data.free_energies)


def unbiased(seed):
    data, statistic = revip.datasets.three_well(10, 300_000, 50, seed), partial(between_halves, 50)
    return (
        revip.MaximumLikelihoodMSM(lagtime=50),
        data.dtrajs,
        statistic,
        statistic(-np.log(data.stationary_distribution)),
    )


def slow_biases(seed):
    rng = np.random.default_rng(seed)
    return revip.TRAM(), (list(rng.integers(2, size=(4, 20_000))), slow_windows(rng)[1]), between_ends, 0.0


def windows(seed):
    biases = slow_windows(np.random.default_rng(seed), 2000, 10.0)[1]
    return revip.MBAR(), ([np.zeros(2000, int)] * 4, biases), between_ends, 0.0


def profile(seed):
    x, biases = slow_windows(np.random.default_rng(seed), 2000, 10.0)
    data, bins = ([np.zeros(2000, int)] * 4, biases), list(np.digitize(x, [1.5, 2.0]))
    return (
        revip.MBAR(),
        data,
        lambda model: model.compute_PMF(*data, bins, therm_state=0)[1],
        -np.log(ndtr(2) - ndtr(1.5)),
    )


def timescale(seed):
    dtraj = two_states(np.random.default_rng(seed), 20_000, (0.01, 0.02))
    return revip.MaximumLikelihoodMSM(lagtime=5), dtraj, lambda model: model.timescales(1)[0], -1 / np.log(0.97)


def between_states(model):
    return np.diff(free_energies(model))[0]


def unlike(seed):
    return revip.MBAR(), unlike_windows(np.random.default_rng(seed)), between_ends, 0.0


def expanded(seed):
    return revip.MBAR(), expanded_ensembles(np.random.default_rng(seed)), between_states, 0.5


def slow_exchange(seed):
    return revip.MBAR(), replica_exchange(np.random.default_rng(seed)), between_states, 1.0


def unequal_trajectories(seed):
    rng = np.random.default_rng(seed)
    dtrajs = [two_states(rng, 2000 + length, (0.01, 0.02))[:length] for length in [15_000, 2000] + 100 * [30]]
    return revip.MaximumLikelihoodMSM(lagtime=5), dtrajs, between_states, np.log(2)


def unequal_windows(seed):
    rng = np.random.default_rng(seed)
    x = [k + autoregressive(rng, (length,), 10.0) for k, length in enumerate([600, 30_000, 2000, 10_000])]
    data = [np.zeros(each.size, int) for each in x], [0.5 * (each[:, None] - np.arange(4.0)) ** 2 for each in x]
    return revip.MBAR(), data, between_ends, 0.0


SYSTEMS = {
    "umbrella sampling, TRAM": umbrella,
    "temperatures, dTRAM": temperatures,
    "three-well, MSM": unbiased,
    "slow biases in fast states, TRAM": slow_biases,
    "harmonic windows, MBAR": windows,
    "a bin of a PMF, MBAR": profile,
    "a timescale, MSM": timescale,
    "one slow window among fast ones, MBAR": unlike,
    "expanded ensembles with a slow state, MBAR": expanded,
    "replica exchange with a slow state, MBAR": slow_exchange,
    "trajectories of 30 to 15,000 frames, MSM": unequal_trajectories,
    "windows of 600 to 30,000 frames, MBAR": unequal_windows,
}


def one(system, seed, methods=METHODS):
    warnings.simplefilter("ignore")
    *arguments, statistic, exact = system(seed)
    results = [revip.bootstrap(*arguments, RESAMPLES, statistic, seed=seed, method=method) for method in methods]
    return [(each.estimate - exact, each.std, each.interval()[0] <= exact <= each.interval()[1]) for each in results]


def table(run):
    size = 200 if run.full else 6
    for name, system in SYSTEMS.items():
        outcomes = np.array(joblib.Parallel(-1)(joblib.delayed(one)(system, seed) for seed in range(size)))
        row = {"system": name, "true scatter": figure(outcomes[:, 0, 0].std(ddof=1))}
        for method, (misses, errors, covered) in zip(METHODS, outcomes.transpose(1, 2, 0), strict=True):
            row[f"{method}: covered"] = f"{covered.mean():.1%}"
            row[f"{method}: error / scatter"] = f"{errors.mean() / misses.std(ddof=1):.2f}"
        yield row


def one_walk(seed, lag):
    """For each way of sampling: whether the two intervals hold the truth, the overconfidence, and the seconds."""
    warnings.simplefilter("ignore")
    dtraj = double_well_walk(seed + 1)
    exact = [0.0, -1 / np.log(np.sort(np.linalg.eigvals(double_well_matrix()).real)[-2])]
    outcomes = []
    for sampling in ("counts", "blocks"):
        began = perf_counter()
        estimator = revip.BayesianMSM(lagtime=lag, seed=seed, sampling=sampling).fit(dtraj)
        seconds = perf_counter() - began
        values = [(between_halves(15, sample), sample.timescales(1)[0]) for sample in estimator.model.samples]
        low, high = confidence_interval(np.array(values), 0.95)
        outcomes.append([*((low <= exact) & (exact <= high)), estimator.report.overconfidence, seconds])
    return outcomes


def posterior(run):
    """Both ways of sampling a Bayesian MSM, on a walk over a barrier."""
    for lag in (1, 10, 100):
        walks = joblib.Parallel(-1)(joblib.delayed(one_walk)(seed, lag) for seed in range(200 if run.full else 6))
        counts, blocks = np.mean(walks, axis=0)
        yield {
            "lag": lag,
            "counts: population": f"{counts[0]:.1%}",
            "counts: timescale": f"{counts[1]:.1%}",
            "overconfidence": f"{counts[2]:.1f}",
            "blocks: population": f"{blocks[0]:.1%}",
            "blocks: timescale": f"{blocks[1]:.1%}",
            "time of blocks / counts": f"{blocks[3] / counts[3]:.1f}",
        }


def cost(run):
    """100 resamples. Refits of the largest data are timed on ten."""
    systems = [("lysozyme", *real_data.lysozyme(run.data))] if run.data else []
    for frames in run.sizes(500, 50_000):
        data = revip.datasets.double_well_umbrella(n_frames=frames)
        systems.append(("umbrella", (data.dtrajs, data.bias_matrices), 1))
    for name, data, lag in systems:
        for estimator in (revip.TRAM(lag), revip.MBAR()):
            frames, call = sum(map(len, data[0])), partial(revip.bootstrap, estimator, data, seed=0)
            fit, linear = timed(partial(estimator.fit, data), 2)[0], timed(partial(call, method="linear"), 2)[0]
            count = 100 if frames < 100_000 else 10
            refits = fit + (timed(partial(call, count))[0] - fit) * 100 / count
            yield {
                "system": f"{name}, {type(estimator).__name__}",
                "frames": f"{frames:,}",
                "linear s": figure(linear),
                "in fits": figure(linear / fit),
                "refits / linear": figure(refits / linear, "" if count == 100 else "~"),
            }
