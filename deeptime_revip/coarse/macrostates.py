"""From a model or a posterior to the populations, passage times and rates of some sets."""

from numbers import Real
from typing import Any

import numpy as np
from deeptime.markov.msm import MarkovStateModel

from .._public import public
from ..inputs.containers import scalar
from ..kinetics.chain import Chain, read_chain
from ..kinetics.passage import origin_weights, passage_times
from ..kinetics.stationary import stationary_of
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import to_sparse, with_unit_rows
from .events import count_events
from .sets import SetsLike, labels_of, read_sets
from .table import MacrostateTable


@public
def macrostates(model: Any, sets: SetsLike, dt: float = 1.0, kT: float = 1.0) -> MacrostateTable:
    """The table of some sets of states: their populations and free energies, and the kinetics between all pairs.

    A rate is 1 over the mean first passage time, from equilibrium within one set to the first arrival in the other.

    Parameters
    ----------
    model : Markov model, posterior, or fitted estimator of either
        For TRAM or dTRAM, take :func:`ensemble_msm`. A posterior gives intervals too, on the same sets for all samples.
    sets : int, or list or dict of sets of labels
        A number of sets for PCCA+ to find, or your own, which must not overlap. They hold the labels of your data, and
        not the model's indices. In the statistic of a :func:`bootstrap`, all resamples get the sets of the full fit.
    dt : float, default=1.0
        The time from one frame to the next, in the unit that you want. The lag is allowed for.
    kT : float, default=1.0
        In the unit of energy that you want.

    Returns
    -------
    MacrostateTable

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> model = revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch(([1] * 30 + [2] * 10) * 8 + [1])
    >>> table = revip.macrostates(model, {"folded": [1], "unfolded": [2]}, dt=0.5)
    >>> print(table.populations, table.mfpt[0, 1].round(6), table.events[0, 1])
    [0.75 0.25] 15.0 8.0
    """
    dt, kT = _positive(dt, "dt"), _positive(kT, "kT")
    if hasattr(model, "fetch_model"):
        if not model.has_model:
            raise ValueError(f"The {type(model).__name__} has not been fitted.")
        model = model.fetch_model()
    estimate = _markov_model(getattr(model, "prior", model))
    named = read_sets(estimate, sets)
    labels = labels_of(estimate)
    indices = [np.flatnonzero(np.isin(labels, states)) for states in named]
    step = dt * estimate.lagtime

    populations, times, mfpt = _measure(estimate, indices)
    events = count_events(estimate.count_model, indices, times, mfpt)
    samples = []
    for sample in getattr(model, "samples", None) or ():
        of_sample, _, its_mfpt = _measure(_markov_model(sample), indices)
        samples.append(MacrostateTable(named, of_sample, step * its_mfpt, None, kT))
    return MacrostateTable(named, populations, step * mfpt, events, kT, tuple(samples))


def _positive(value: object, name: str) -> float:
    number = scalar(value)
    if not (isinstance(number, Real) and 0 < float(number) < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def _markov_model(given: object) -> MarkovStateModel:
    model = getattr(given, "deeptime_model", given)  # the PyEMMA layer's hold one
    if isinstance(model, MarkovStateModel):
        return model
    hint = " For TRAM or dTRAM, pass ensemble_msm(model, k)." if hasattr(model, "msm_collection") else ""
    raise TypeError(f"macrostates needs a Markov model or a posterior, not {type(given).__name__}.{hint}")


def _measure(model: MarkovStateModel, sets: list[Ints]) -> tuple[Floats, Floats, Floats]:
    """The populations; in steps, the passage times as (to, from a state), and their means as (from, to)."""
    times = np.zeros((len(sets), model.n_states))
    mfpt = np.zeros((len(sets), len(sets)))
    if model.n_states == 1:
        return np.ones(1), times, mfpt
    chain = _chain(model)
    in_any = np.concatenate(sets)
    for target, states in enumerate(sets):
        times[target, in_any] = passage_times(chain, states, in_any)
    for origin, states in enumerate(sets):
        weights = origin_weights(chain, states)
        mfpt[origin] = times[:, states[weights > 0]] @ weights[weights > 0]
    stationary = stationary_of(chain)
    return np.array([stationary[states].sum() for states in sets]), times, mfpt


def _chain(model: MarkovStateModel) -> Chain:
    chain = read_chain(model.transition_matrix, model._stationary_distribution)
    if chain is None:  # deeptime allows single precision, and rows that sum to 1 only roughly
        matrix = to_sparse(model.transition_matrix).astype(np.float64)
        chain = read_chain(with_unit_rows(matrix))
    if chain is None:
        raise ValueError("The model's transition matrix has negative entries, so it has no passage times.")
    return chain
