"""Whether the posterior of counts has been led away from the estimate by states that were hardly ever left.

Its prior has no scale, so the few counts of such a state allow any lifetime. Among many of them, every sample has one
that is all but cut off. That then poses as the slowest process, and often holds much of the population.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from deeptime.markov.msm import MarkovStateModel
from scipy.special import rel_entr

from .._messages import FEW_LABELS, listing, warn
from ..exceptions import SamplingWarning
from ..inputs.checks import clean_counts
from ..kinetics.chain import read_network
from ..kinetics.eigensolvers import relaxing
from ..kinetics.symmetrised import Symmetrised
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import TINY, Floats
from ..numerics.sparsity import Matrix

# A state is thin if it has fewer counts that leave it.
_FEW_EXITS = 5.0
# Fewer samples might all be slower than the estimate by chance.
_FEWEST_SAMPLES = 10
# So many samples are judged. If only one of them is faster, the estimate is outside the 95 % interval.
_JUDGED_SAMPLES = 40


class Sample(Protocol):
    transition_matrix: Matrix
    stationary_distribution: Floats


def misleading_states(prior: MarkovStateModel, samples: Sequence[Sample]) -> tuple[int, ...]:
    """None of them if the samples surround the slowest timescale. Else the thin states whose population strays most."""
    if len(samples) < _FEWEST_SAMPLES or prior.n_states == 1:
        return ()
    counts = TransitionTerm.from_matrix(clean_counts(prior.count_model.count_matrix))
    thin = np.flatnonzero(counts.counts - counts.self_counts < _FEW_EXITS)
    judged = samples[:_JUDGED_SAMPLES]
    if not thin.size or _are_surrounding(prior, judged):
        return ()
    populations = np.array([sample.stationary_distribution[thin] for sample in judged])
    straying = rel_entr(populations, np.maximum(prior.stationary_distribution[thin], TINY)).sum(axis=0)
    worst = thin[np.argsort(-straying)[:FEW_LABELS]]
    return tuple(np.asarray(prior.count_model.state_symbols)[worst].tolist())


def _are_surrounding(prior: MarkovStateModel, samples: Sequence[Sample]) -> bool:
    estimate = _slowest_eigenvalue(prior)
    n_faster = 0
    for sample in samples:
        n_faster += _slowest_eigenvalue(sample) <= estimate
        if n_faster > len(samples) // _JUDGED_SAMPLES:
            return True
    return False


def _slowest_eigenvalue(model: Sample) -> float:
    """In magnitude. It is 1 for a model in which some states are cut off beyond double precision."""
    network = read_network(model.transition_matrix, model.stationary_distribution)
    if network is None:
        return 1.0
    try:
        return abs(float(relaxing(Symmetrised(network), 1, with_vectors=False).values[0]))
    except np.linalg.LinAlgError:
        return 1.0


def warn_if_misled(states: tuple[int, ...], remedy: str) -> None:
    if states:
        message = (
            "The samples do not surround the estimate: nearly all have a longer slowest timescale. The posterior all "
            f"but cuts off states that were seldom left, such as {listing(states)}, and so its intervals mean little. "
            f"Use fewer states, or resample the trajectories: {remedy}"
        )
        warn(SamplingWarning(message))
