"""The states' free energies, from any kind of model or fitted estimator."""

from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel

from ..numerics.arrays import Floats


def state_energies(model: MarkovStateModel) -> Floats:
    """Each state's free energy in kT, over all labels, with +inf for states that the model lacks."""
    with np.errstate(divide="ignore"):
        energies = -np.log(model.stationary_distribution)
    if model.count_model is None:
        return energies
    result = np.full(model.count_model.n_states_full, np.inf)
    result[model.count_model.state_symbols] = energies
    return result


def model_of(result: Any) -> Any:
    """An estimator stands for its model, and a posterior for its prior."""
    model = result.fetch_model() if hasattr(result, "fetch_model") else result
    if model is None:
        raise ValueError(f"The {type(result).__name__} has not been fitted.")
    return getattr(model, "prior", model)


def free_energies(result: Any) -> Floats:
    """Each state's free energy in kT, over all labels, from a model or a fitted estimator. Values pass through."""
    model = model_of(result)
    for name in ("markov_state_energies", "f_full_state"):
        if hasattr(model, name):
            return getattr(model, name)
    return state_energies(model) if hasattr(model, "count_model") else np.asarray(model, dtype=np.float64)
