"""What ``bootstrap`` and ``compare`` get from a Bayesian MSM: its prior and both samplers, but no resamples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from deeptime.markov.msm import MarkovStateModel

from ..resampling.blocks import TimeBlocks
from ..resampling.protocol import PreparedFit, Resampler, Timeseries

#: From a number of samples to as many models.
Sampler: TypeAlias = Callable[[int], list[MarkovStateModel]]
_NOT_RESAMPLED = (
    "A BayesianMSM gives samples, not one model. For bootstrap or time_convergence, use MaximumLikelihoodMSM."
)


@dataclass
class PreparedPosterior(PreparedFit):
    prior: MarkovStateModel
    n_samples: int
    n_chains: int  #: of our sampler, which gives a sample from each in turn
    our_sampler: Sampler
    host_sampler: Sampler

    def timeseries(self) -> Timeseries:
        raise TypeError(_NOT_RESAMPLED)

    def resampler(self, blocks: TimeBlocks) -> Resampler:
        raise TypeError(_NOT_RESAMPLED)
