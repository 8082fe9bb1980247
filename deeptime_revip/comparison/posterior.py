"""Our sampler of the posterior beside deeptime's, on the same counts."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.stats import rankdata

from ..numerics.arrays import Floats
from ..posterior.fit import independent_samples
from ..posterior.resample import PreparedPosterior, Sampler
from .processes import slowest_processes
from .result import SamplerRun

# So many of deeptime's samples tell how many the budget allows.
_TRIAL_SAMPLES = 2


@dataclass(frozen=True)
class SamplerBenchmark:
    prepared: PreparedPosterior

    @property
    def title(self) -> str:
        return f"Bayesian MSM, {self.prepared.prior.n_states:,} states"

    def run_revip(self) -> SamplerRun:
        return self._run("revip", self.prepared.our_sampler, self.prepared.n_samples, self.prepared.n_chains)

    def run_deeptime(self, budget: float) -> SamplerRun:
        began = perf_counter()
        self.prepared.host_sampler(_TRIAL_SAMPLES)
        seconds_per_sample = (perf_counter() - began) / _TRIAL_SAMPLES
        affordable = max(int(budget / seconds_per_sample) - _TRIAL_SAMPLES, _TRIAL_SAMPLES)
        return self._run("deeptime", self.prepared.host_sampler, min(self.prepared.n_samples, affordable), n_chains=1)

    def _run(self, name: str, sampler: Sampler, n_samples: int, n_chains: int) -> SamplerRun:
        began = perf_counter()
        samples = sampler(n_samples)
        seconds = perf_counter() - began

        prior = self.prepared.prior
        side = slowest_processes(prior.transition_matrix, prior.stationary_distribution, prior.lagtime, 1).side
        populations = np.array([sample.stationary_distribution[side].sum() for sample in samples])
        timescales = np.array([_slowest_timescale(sample, prior.lagtime) for sample in samples])
        note = "stopped by the time budget" if n_samples < self.prepared.n_samples else ""
        return SamplerRun(name, seconds, timescales, populations, effective_size(populations, n_chains), note)


def _slowest_timescale(model: MarkovStateModel, lagtime: int) -> float:
    """0 for a single state."""
    timescales = slowest_processes(model.transition_matrix, model.stationary_distribution, lagtime, 1).timescales
    return float(timescales[0]) if timescales.size else 0.0


def effective_size(values: Floats, n_chains: int = 1) -> float:
    """How many independent values these are worth, by their ranks. They come from each chain in turn."""
    ranks = rankdata(values) - 0.5 * (values.size + 1)
    if values.size <= n_chains or not ranks.any():
        return float(values.size)
    autocorrelation = np.mean(ranks[n_chains:] * ranks[:-n_chains]) / ranks.var()
    return max(independent_samples(values.size, float(autocorrelation)), 1.0)
