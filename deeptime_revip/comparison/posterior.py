"""The study of a Bayesian MSM, which is a comparison of two samplers on the same counts."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import TypeAlias

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.stats import rankdata

from ..inputs.trajectories import Trajectories
from ..msm.model import slowest_processes
from ..resampling.blocks import Blocks
from ..resampling.protocol import Resamples, Study
from ..solver.options import SolverOptions
from .runs import SamplerRun

Sampler: TypeAlias = Callable[[int], list[MarkovStateModel]]
_NOT_RESAMPLED = "A BayesianMSM has error bars of its own. To resample trajectories, use MaximumLikelihoodMSM."


@dataclass
class PosteriorStudy(Study):
    prior: MarkovStateModel
    n_samples: int
    n_chains: int  #: of our sampler, which gives a sample from each in turn
    our_sampler: Sampler
    their_sampler: Sampler

    def frames(self) -> tuple[Trajectories, int, SolverOptions]:
        raise TypeError(_NOT_RESAMPLED)

    def resamples(self, blocks: Blocks) -> Resamples:
        raise TypeError(_NOT_RESAMPLED)

    def contest(self, budget: float) -> "PosteriorStudy":
        return self

    @property
    def title(self) -> str:
        return f"Bayesian MSM, {self.prior.n_states:,} states"

    def _run(self, name: str, sampler: Sampler, count: int, stride: int) -> SamplerRun:
        began = perf_counter()
        samples = sampler(count)
        seconds, lag = perf_counter() - began, self.prior.lagtime
        side = slowest_processes(self.prior.transition_matrix, lag, 1)[1] > 0
        populations = np.array([sample.stationary_distribution[side].sum() for sample in samples])
        timescales = np.array([np.append(slowest_processes(s.transition_matrix, lag, 1)[0], 0.0)[0] for s in samples])
        note = "stopped by the time budget" if count < self.n_samples else ""
        return SamplerRun(name, seconds, timescales, populations, effective_size(populations, stride), note)

    def ours(self) -> SamplerRun:
        return self._run("revip", self.our_sampler, self.n_samples, self.n_chains)

    def theirs(self, budget: float) -> SamplerRun:
        began = perf_counter()
        self.their_sampler(2)
        affordable = int(2 * budget / (perf_counter() - began)) - 2
        return self._run("deeptime", self.their_sampler, max(min(self.n_samples, affordable), 2), 1)


def effective_size(values: np.ndarray, stride: int = 1) -> float:
    """From the ranks' autocorrelation between values ``stride`` apart, as for a process of first order."""
    ranks = rankdata(values) - 0.5 * (values.size + 1)
    if values.size <= stride or not ranks.any():
        return float(values.size)
    memory = np.clip(np.mean(ranks[stride:] * ranks[:-stride]) / ranks.var(), 0.0, 1.0)
    return float(max(values.size * (1.0 - memory) / (1.0 + memory), 1.0))
