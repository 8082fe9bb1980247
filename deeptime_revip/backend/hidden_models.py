"""Keeping deeptime's hidden Markov models on deeptime's own solvers.

Their counts are often nearly one-way. The exact optimum then has probabilities like 1e-290, which the later steps of
those fits cannot handle, and with a handful of states there is no time to gain. So each way into them is wrapped in
``unregistered()``.
"""

from collections.abc import Callable
from types import FunctionType

from deeptime.markov.hmm import BayesianHMM, MaximumLikelihoodHMM, _maximum_likelihood_hmm, init

from .deeptime_functions import estimate_p
from .registry import Patches, unregistered

# The steps are for subclasses that have a ``fit`` of their own.
_METHODS = (
    (MaximumLikelihoodHMM, "fit"),
    (MaximumLikelihoodHMM, "_update_model"),
    (BayesianHMM, "fit"),
    (BayesianHMM, "_update"),
)
_FUNCTIONS = (init.discrete.metastable_from_data, init.discrete.metastable_from_msm, init.gaussian.from_data)


def _forward(*args: object, _revip_target: Callable[..., object], **kwargs: object) -> object:
    """The body that a wrapped function gets. It runs among deeptime's globals, so it can use none of ours."""
    return _revip_target(*args, **kwargs)


def _wrapping_in_place(function: FunctionType) -> Patches:
    """Scripts import these functions by name, often before ``register()``, and would keep the unwrapped ones.

    So the function object stays, and its body becomes a call of a wrapped copy.
    """
    original = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
    original.__kwdefaults__ = function.__kwdefaults__
    original.__annotations__ = function.__annotations__
    return {
        (function, "__wrapped__"): original,  # for help() and inspect
        (function, "__kwdefaults__"): {**(function.__kwdefaults__ or {}), "_revip_target": unregistered()(original)},
        (function, "__code__"): _forward.__code__,
    }


def _patches() -> Patches:
    patches: Patches = {(owner, name): unregistered()(getattr(owner, name)) for owner, name in _METHODS}
    for function in _FUNCTIONS:
        patches.update(_wrapping_in_place(function))
    # This one step is ours even there, since deeptime's fails with a fixed distribution.
    patches[_maximum_likelihood_hmm, "estimate_P"] = estimate_p
    return patches


PATCHES = _patches()
