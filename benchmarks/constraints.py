"""What constraints cost, in free fits."""

import warnings
from functools import partial

import numpy as np
from deeptime.markov import TransitionCountModel
from scipy import sparse
from scipy.special import expit, logit

import deeptime_revip as revip
from deeptime_revip import Average, Population
from tests import real_data
from tests.problems import noisy_caps, two_state_chain

from .measure import figure, timed
from .scale import grid_counts


def cases(pi, rng):
    """Bounds around a noisy copy of the free optimum, a quarter of them violated, and a bound on half the states."""
    states = np.flatnonzero(pi)
    noisy, half = pi * np.exp(0.2 * rng.normal(size=pi.size)), states[: states.size // 2]
    noisy /= noisy.sum()
    yield "bounds on every state", [Population(k, lower=0.8 * noisy[k], upper=min(1.25 * noisy[k], 1)) for k in states]
    yield "upper bound on half the states", [Population(half, upper=pi[half].sum() / 2)]


def markov(counts, constraints=()):
    return revip.MaximumLikelihoodMSM(
        sparse=sparse.issparse(getattr(counts, "count_matrix", counts)), constraints=constraints
    ).fit(counts)


def proteins(run):
    """Counts on their largest connected set."""
    sources = [real_data.alanine(run.data, bins) for bins in run.sizes(18, 26, None, 56)]
    if run.full:
        sources += [(real_data.alanine(run.data, 26)[0], 100), real_data.alanine_given_pi(run.data)[:2]]
        for bins, ensemble in (12, 0), (24, 20), (18, 39):
            (dtrajs, _, ttrajs), lag = real_data.tempering(run.data, bins)
            sources.append((list(np.where(np.equal(ttrajs, ensemble), dtrajs, -1)), lag))
    for dtrajs, lag in sources:
        yield revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs).count_model.count_matrix


def basin_requests(model):
    """Each set of PCCA+ with two and with three sets, moved by 0.3 and by 1 kT either way."""
    for states in (model.pcca(2).sets[0], *model.pcca(3).sets):
        log_odds = logit(model.stationary_distribution[states].sum())
        for shift in (-1, -0.3, 0.3, 1) if states.size else ():
            yield [Population(states, expit(log_odds + shift))]


def noisy_requests(model):
    """Bounds of 10 % around populations that are off by 1 kT."""
    for seed in range(6):
        near = model.stationary_distribution * np.exp(np.random.default_rng(seed).normal(size=model.n_states))
        near /= near.sum()
        yield [Population(state, lower=0.9 * p, upper=1.1 * p) for state, p in enumerate(near)]


def capped_requests(model):
    """The same, from above alone."""
    return (noisy_caps(model.stationary_distribution, seed) for seed in range(3))


def real(run):
    """Many requests of each kind, on real proteins."""
    kinds = {
        "a basin moved by 0.3 or 1 kT": basin_requests,
        "noisy bounds on every state": noisy_requests,
        "noisy upper bounds alone": capped_requests,
    }
    for kind, requests in kinds.items() if run.data else ():
        ratios, converged = [], []
        for counts in proteins(run):
            free, estimator = timed(partial(markov, counts))
            for constraints in requests(estimator.model):
                seconds, constrained = timed(partial(markov, counts, constraints), 2)
                ratios.append(seconds / free)
                converged.append(constrained.report.converged)
        yield {
            "request": kind,
            "converged": f"{sum(converged)} of {len(converged)}",
            "median, in free fits": figure(np.median(ratios)),
            "worst": figure(max(ratios)),
        }


def table(run):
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
                "status": report.status,
                "certified": report.global_optimum,
            }


def averages(run):
    """A hundred measured averages on 1,000 states. The truth is the simulation, tilted by up to half a kT."""
    data = revip.datasets.three_well(n_bins=39, n_frames=1_000_000 if run.full else 50_000)
    free = revip.MaximumLikelihoodMSM(lagtime=data.lagtime, sparse=True)
    counts = free.fit_fetch(data.dtrajs).count_model
    counts = TransitionCountModel(
        sparse.csr_array(counts.count_matrix), "sliding", data.lagtime, counts.state_histogram
    )
    one_fit, _ = timed(partial(free.fit, counts))
    rng = np.random.default_rng(0)
    truth = free.model.stationary_distribution * np.exp(np.linspace(0, 0.5, counts.n_states))
    values = rng.normal(size=(100, counts.n_states))
    for error in 0.1, 0.01, 0.001, None:
        means = values @ truth / truth.sum() + (error or 0) * rng.normal(size=100)
        constraints = [Average(each, equals=mean, error=error) for each, mean in zip(values, means, strict=True)]
        seconds, fit = timed(partial(markov, counts, constraints), 2.0)
        yield {"error": error or "exact", "steps": fit.report.iterations, "in free fits": figure(seconds / one_fit)}


def measurements(run):
    """How often the 95 % intervals of a population and of a passage time hold the truth."""
    time, lag, n_frames, n_runs = 40.0, 10, 16_000, 200 if run.full else 2
    sigma = np.sqrt(0.25 / np.tanh(0.5 / time) / n_frames)
    truth = np.array([0.5, -2 * lag / np.expm1(-lag / time)])

    def statistic(model):
        return model.stationary_distribution[0], model.mfpt(0, 1)

    def interval(route, dtraj, constraints, seed):
        if route == "bootstrap":
            estimator = revip.MaximumLikelihoodMSM(lagtime=lag, constraints=constraints)
            return revip.bootstrap(estimator, dtraj, 39, statistic, seed=seed).interval()
        posterior = revip.BayesianMSM(39, lagtime=lag, sampling="blocks", constraints=constraints, seed=seed).fit(dtraj)
        table = revip.macrostates(posterior, [0, 1])
        return np.column_stack(
            (np.array(table.interval("populations"))[:, 0], np.array(table.interval("mfpt"))[:, 0, 1])
        )

    for route, ratio in ("bootstrap", 1.0), ("blocks", 0.3), ("blocks", 3.0):
        rng = np.random.default_rng(1)
        covered = np.zeros(2)
        n_alarms = 0
        for seed in range(n_runs):
            dtraj = two_state_chain(rng, time, n_frames)
            measured = Population(0, equals=0.5 + ratio * sigma * rng.normal(), error=ratio * sigma)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                low, high = interval(route, dtraj, [measured], seed)
            covered += (low < truth) & (truth < high)
            n_alarms += any(warning.category is revip.ConstraintWarning for warning in caught)
        yield {
            "intervals from": route,
            "experiment's error over simulation's": ratio,
            "population covered": f"{covered[0] / n_runs:.0%}",
            "passage time covered": f"{covered[1] / n_runs:.0%}",
            "false contradictions": n_alarms,
        }
