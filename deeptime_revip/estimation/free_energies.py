"""The states' free energies, from any kind of model or fitted estimator: ours, deeptime's, or the PyEMMA layer's."""

from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel

from ..numerics.arrays import Floats, on_cells


def model_of(result: object) -> Any:
    """An estimator stands for its model, and a posterior for its prior."""
    model = result.fetch_model() if hasattr(result, "fetch_model") else result
    if model is None:
        raise ValueError(f"The {type(result).__name__} has not been fitted.")
    return getattr(model, "prior", model)


def free_energies(result: object) -> Floats:
    """Each state's free energy in kT, over all labels, with +inf for states that the model lacks.

    Plain values pass through.
    """
    model = model_of(result)
    if hasattr(model, "markov_state_energies"):
        return np.asarray(model.markov_state_energies)
    if hasattr(model, "f_full_state"):
        return np.asarray(model.f_full_state)
    if hasattr(model, "count_model"):
        return _of_markov_model(model)
    return np.asarray(model, dtype=np.float64)


def _of_markov_model(model: MarkovStateModel) -> Floats:
    with np.errstate(divide="ignore"):
        energies: Floats = -np.log(model.stationary_distribution)
    if model.count_model is None:
        return energies
    return on_cells(energies, model.count_model.state_symbols, (model.count_model.n_states_full,), np.inf)
