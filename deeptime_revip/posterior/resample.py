"""What ``bootstrap`` and ``compare`` get from a Bayesian MSM: its prior and both samplers, but no resamples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from deeptime.markov.msm import MarkovStateModel

from ..inputs.trajectories import Trajectories
from ..resampling.blocks import Blocks
from ..resampling.protocol import Resamples, Study
from ..solver.options import SolverOptions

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
