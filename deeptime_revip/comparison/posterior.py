"""Our sampler of the posterior beside deeptime's, on the same counts."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
from scipy.stats import rankdata

from ..kinetics.spectrum import slowest_processes
from ..posterior.resample import PosteriorStudy, Sampler
from .result import SamplerRun


@dataclass(frozen=True)
class SamplerContest:
    study: PosteriorStudy

    @property
    def title(self) -> str:
        return f"Bayesian MSM, {self.study.prior.n_states:,} states"

    def _run(self, name: str, sampler: Sampler, count: int, stride: int) -> SamplerRun:
        began = perf_counter()
        samples = sampler(count)
        seconds, lag = perf_counter() - began, self.study.prior.lagtime
        side = slowest_processes(self.study.prior.transition_matrix, lag, 1).side
        populations = np.array([sample.stationary_distribution[side].sum() for sample in samples])
        timescales = np.array([np.append(slowest_processes(s.transition_matrix, lag, 1)[0], 0.0)[0] for s in samples])
        note = "stopped by the time budget" if count < self.study.n_samples else ""
        return SamplerRun(name, seconds, timescales, populations, effective_size(populations, stride), note)

    def ours(self) -> SamplerRun:
        return self._run("revip", self.study.our_sampler, self.study.n_samples, self.study.n_chains)

    def theirs(self, budget: float) -> SamplerRun:
        began = perf_counter()
        self.study.their_sampler(2)
        affordable = int(2 * budget / (perf_counter() - began)) - 2
        return self._run("deeptime", self.study.their_sampler, max(min(self.study.n_samples, affordable), 2), 1)


def effective_size(values: np.ndarray, stride: int = 1) -> float:
    """From the ranks' autocorrelation between values ``stride`` apart, as for a process of first order."""
    ranks = rankdata(values) - 0.5 * (values.size + 1)
    if values.size <= stride or not ranks.any():
        return float(values.size)
    memory = np.clip(np.mean(ranks[stride:] * ranks[:-stride]) / ranks.var(), 0.0, 1.0)
    return float(max(values.size * (1.0 - memory) / (1.0 + memory), 1.0))
