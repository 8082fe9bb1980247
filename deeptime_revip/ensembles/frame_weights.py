"""Profiles and averages over frames, with the methods and conventions of deeptime's ``TRAMModel``.

deeptime joins all bias matrices into one array. These take a chunk at a time, so they serve biases on disk and as
formulas, and they give the frames of a resample their weights.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from deeptime.markov.msm import TRAMModel

from ..biases.matrices import read_biases
from ..inputs.containers import items_of, loaded
from ..inputs.trajectories import Trajectories, read_trajectories
from ..likelihood.reweighting import frame_log_weights
from ..likelihood.tiles import Layout
from ..numerics.arrays import Floats, logsumexp, logsumexp_by, offsets
from ..numerics.threads import thread_count

#: ``modified_state_counts_log`` of a dropped state. deeptime's weights are zero with this, and NaN with +inf.
NO_WEIGHT = 1e300


class Resample(Protocol):
    """What a resample's model knows about the frames."""

    def log_weights(self, trajectories: Trajectories) -> Floats | float:
        """The logarithm of how often the resample counts each of these frames."""

    def note(self, trajectories: Trajectories, logs: Floats, values: np.ndarray, binned: bool) -> None:
        """Hear of values that are averaged, or binned, with these log weights."""


def log_weights(modified: Floats, trajectories: Trajectories, bias_matrices: Any, ensemble: int | None) -> Floats:
    """Each frame's, not normalised. ``modified`` is (ensembles, states), or a single column for all states."""
    biases, trajectories = read_biases(bias_matrices, trajectories)
    n_ensembles, n_states = modified.shape
    if biases.n_ensembles != n_ensembles or (n_states > 1 and trajectories.n_states > n_states):
        raise ValueError(
            f"The frames have {biases.n_ensembles} ensembles and {trajectories.n_states} states, but the model has "
            f"{n_ensembles} and {n_states}."
        )
    if ensemble is not None and not 0 <= ensemble < n_ensembles:
        raise ValueError(f"therm_state must be -1, or an ensemble from 0 to {n_ensembles - 1}, not {ensemble}.")
    slots = (-np.inf < modified.T) & (modified.max(axis=0) < NO_WEIGHT)[:, None]
    states = np.minimum(trajectories.states, n_states - 1)
    labels = replace(trajectories, states=states).only(slots.any(axis=1)).labels
    layout = Layout(offsets(slots.sum(axis=1)), np.arange(slots.sum()), np.nonzero(slots)[1])
    result = frame_log_weights(biases.open(labels, thread_count(None)), layout, modified.T[slots], ensemble)
    if np.isnan(result).any():
        raise ValueError(
            f"The biases of {trajectories.locate(int(np.isnan(result).argmax()))} hold NaN, or are all infinite."
        )
    return result


def per_frame(values: Any, name: str, trajectories: Trajectories) -> np.ndarray:
    """Values for each trajectory, joined."""
    items = items_of(values, name)
    joined = np.asarray(items) if items and np.isscalar(items[0]) else np.concatenate([loaded(item) for item in items])
    if len(joined) != trajectories.states.size:
        raise ValueError(f"{name} covers {len(joined)} frames, but dtrajs has {trajectories.states.size}.")
    return joined


class FrameMethods:
    """For a model with ``modified_state_counts_log``."""

    _modified_state_counts_log: Floats
    _resample: Resample | None = None

    def compute_sample_weights_log(self, dtrajs: Any, bias_matrices: Any, therm_state: int = -1) -> list[Floats]:
        """For each trajectory, its frames' normalised log weights in an ensemble; -1 is the zero of the biases."""
        trajectories, logs = _normalised(self, dtrajs, bias_matrices, therm_state)
        return trajectories.split(logs)

    def compute_observable(self, observable_values: Any, dtrajs: Any, bias_matrices: Any, therm_state: int = -1) -> Any:
        """The mean of a value for each frame."""
        trajectories, logs = _normalised(self, dtrajs, bias_matrices, therm_state)
        used, values = logs > -np.inf, per_frame(observable_values, "observable_values", trajectories)
        if (resample := getattr(self, "_resample", None)) is not None:
            resample.note(trajectories, logs, values, binned=False)
        return np.exp(logs[used]) @ values[used]

    def compute_PMF(
        self, dtrajs: Any, bias_matrices: Any, bin_indices: Any, n_bins: int | None = None, therm_state: int = -1
    ) -> Floats:
        """The free energy of each bin in kT, or +inf for an empty one. A frame with a negative bin is in none."""
        trajectories, logs = _normalised(self, dtrajs, bias_matrices, therm_state)
        bins = per_frame(bin_indices, "bin_indices", trajectories).astype(np.intp).ravel()
        n_bins = int(bins.max()) + 1 if n_bins is None else n_bins
        bins[(bins < 0) | (bins >= n_bins)] = n_bins
        if (resample := getattr(self, "_resample", None)) is not None:
            resample.note(trajectories, logs, bins, binned=True)
        return -logsumexp_by(bins, logs, n_bins + 1)[:n_bins]


def _normalised(model: FrameMethods, dtrajs: Any, bias_matrices: Any, therm_state: int) -> tuple[Trajectories, Floats]:
    trajectories, ensemble = read_trajectories(dtrajs, one_ensemble=True), None if therm_state == -1 else therm_state
    logs = log_weights(model._modified_state_counts_log, trajectories, bias_matrices, ensemble)
    resample = getattr(model, "_resample", None)
    if resample is not None:
        logs += resample.log_weights(trajectories)
    logs -= logs.max()
    return trajectories, logs - logsumexp(logs)


class _Lent(partial):
    """One of our methods on a model of deeptime's own class. It pickles as deeptime's, to load without us."""

    def __reduce__(self) -> Any:
        return partial, (getattr(TRAMModel, self.func.__name__), *self.args)


def lend_methods(model: TRAMModel) -> None:
    for method in (FrameMethods.compute_sample_weights_log, FrameMethods.compute_observable, FrameMethods.compute_PMF):
        setattr(model, method.__name__, _Lent(method, model))
