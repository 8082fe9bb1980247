"""Keeping deeptime's hidden and augmented Markov models on deeptime's own solvers.

The counts of hidden models are often nearly one-way. The exact optimum then has probabilities like 1e-290, which the
later steps of those fits cannot handle, and with a handful of states there is no time to gain. An augmented model's
outer iteration can oscillate, and then turns the least change of its start into another answer. So each way into them
is wrapped in ``unregistered()``.
"""

from deeptime.markov.hmm import BayesianHMM, MaximumLikelihoodHMM, _maximum_likelihood_hmm, init
from deeptime.markov.msm import AugmentedMSMEstimator

from .deeptime_functions import estimate_p
from .in_place import wrapping_in_place
from .registry import Patches, unregistered

# The steps are for subclasses that have a ``fit`` of their own.
_METHODS = (
    (MaximumLikelihoodHMM, "fit"),
    (MaximumLikelihoodHMM, "_update_model"),
    (BayesianHMM, "fit"),
    (BayesianHMM, "_update"),
    (AugmentedMSMEstimator, "fit"),
)
_FUNCTIONS = (init.discrete.metastable_from_data, init.discrete.metastable_from_msm, init.gaussian.from_data)


def _patches() -> Patches:
    patches: Patches = {(owner, name): unregistered()(getattr(owner, name)) for owner, name in _METHODS}
    for function in _FUNCTIONS:
        patches.update(wrapping_in_place(function, unregistered()))
    # This one step is ours even there, since deeptime's fails with a fixed distribution.
    patches[_maximum_likelihood_hmm, "estimate_P"] = estimate_p
    return patches


PATCHES = _patches()
