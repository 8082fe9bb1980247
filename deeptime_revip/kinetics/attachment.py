"""Our kinetics for a single one of deeptime's Markov models, without registration."""

from deeptime.markov.msm import MarkovStateModel, MarkovStateModelCollection
from numpy.typing import ArrayLike

from .._handles import Overrides
from . import functions
from .methods import METHODS


def attach_kinetics(model: MarkovStateModel) -> MarkovStateModel:
    """Returns the same model. A subclass of the user's is left as it is."""
    is_hosts = type(model) in (MarkovStateModel, MarkovStateModelCollection)
    return _OVERRIDES.attach(model) if is_hosts else model


def set_stationary(model: MarkovStateModel) -> None:
    """Replace deeptime's stationary distribution by ours, which is accurate across weak links and on rare states."""
    stationary = functions.stationary_distribution(model.transition_matrix)
    if stationary is not None:
        model.update_stationary_distribution(stationary)
    if isinstance(model, MarkovStateModelCollection):
        for index, matrix in enumerate(model._transition_matrices):
            own = stationary if index == model.current_model else functions.stationary_distribution(matrix)
            if own is not None:
                model._stationary_distributions[index] = own


def _submodel(self: MarkovStateModel, states: ArrayLike) -> MarkovStateModel:
    model = type(self).submodel(self, states)
    set_stationary(model)
    return attach_kinetics(model)


_OVERRIDES = Overrides(MarkovStateModel, {**{method.__name__: method for method in METHODS}, "submodel": _submodel})
