"""Effective counts and Bayesian MSMs, registered against unregistered. deeptime runs to its end."""

from functools import partial

import numpy as np
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import BayesianMSM

import deeptime_revip as revip
from deeptime_revip.comparison.posterior import effective_size
from deeptime_revip.comparison.processes import slowest_processes
from tests import real_data
from tests.problems import autoregressive

from .measure import both_ways, figure


def metastable(n_frames):
    """One trajectory that hops between two wells of 60 states about a hundred times."""
    rng = np.random.default_rng(0)
    well = np.cumsum(rng.random(n_frames) < 100 / n_frames) % 2
    return [60 * well + np.clip(30 + 10 * autoregressive(rng, (n_frames,), 10.0), 0, 59).astype(int)]


def systems(run):
    for bins in run.sizes(12, 18, None) if run.data else ():
        yield "alanine", *real_data.alanine(run.data, bins)
    if run.full:
        yield "one metastable trajectory", metastable(1_000_000), 5
        yield "three-well", revip.datasets.three_well(20, 400_000, 20).dtrajs, 2
        yield "2,000 short trajectories", revip.datasets.three_well(14, 200_000, 2000).dtrajs, 2
    yield "fast mixing", revip.datasets.fast_mixing(100, n_frames=20_000).dtrajs, 1


def independent(posterior, n_chains):
    prior = posterior.prior
    side = slowest_processes(prior.transition_matrix, prior.stationary_distribution, 1, 1).side
    return effective_size(np.array([each.stationary_distribution[side].sum() for each in posterior.samples]), n_chains)


def table(run):
    for name, dtrajs, lag in systems(run):
        (counting, _), (their_counting, _) = both_ways(partial(TransitionCountEstimator(lag, "effective").fit, dtrajs))
        (seconds, ours), (their_seconds, theirs) = both_ways(lambda d=dtrajs, k=lag: BayesianMSM(100, lagtime=k).fit(d))
        yield {
            "system": name,
            "states": ours.model.prior.n_states,
            "counting s": figure(counting),
            "counting ratio": figure(their_counting / counting),
            "fit s": figure(seconds),
            "ratio": figure(their_seconds / seconds),
            "effective samples / s": figure(independent(ours.model, ours.report.n_chains) / seconds),
            "deeptime's": figure(independent(theirs.model, 1) / their_seconds),
        }
