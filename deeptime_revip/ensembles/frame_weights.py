"""Profiles and averages over frames, with the methods and conventions of deeptime's ``TRAMModel``.

A model's ``modified_state_counts_log`` is the ``u`` of each cell's slot, from which any frame's weight follows.
deeptime's methods join all bias matrices into one array. These take a chunk at a time, so they serve biases on disk
and as formulas, and they give the frames of a resample their weights.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from deeptime.markov.msm import TRAMModel

from ..biases.matrices import FrameValues, read_biases
from ..inputs.aliases import PerTrajectory
from ..inputs.containers import items_of, loaded
from ..inputs.trajectories import Trajectories, read_trajectories
from ..likelihood.reweighting import frame_log_weights
from ..likelihood.tiles import Layout
from ..numerics.arrays import HUGE, Floats, logsumexp, logsumexp_by, offsets
from ..numerics.threads import thread_count

#: ``modified_state_counts_log`` of a dropped state. deeptime's weights are zero with this, and NaN with +inf.
NO_WEIGHT = HUGE


class Resample(Protocol):
    """What a resample's model knows about the frames."""

    def log_weights(self, trajectories: Trajectories) -> Floats | float:
        """The logarithm of how often the resample counts each of these frames."""

    def record_influences(self, trajectories: Trajectories, logs: Floats, values: np.ndarray, binned: bool) -> None:
        """Hear of values that are averaged, or binned, with these log weights."""


class FrameMethods:
    """For a model with ``modified_state_counts_log``."""

    _modified_state_counts_log: Floats
    _resample: Resample | None = None

    def compute_sample_weights_log(
        self, dtrajs: PerTrajectory, bias_matrices: FrameValues, therm_state: int = -1
    ) -> list[Floats]:
        """The logarithm of each frame's weight in an ensemble. The weights of all frames sum to 1.

        Parameters
        ----------
        dtrajs : list of (frames,) array_like
            The state of each frame.
        bias_matrices : list of (frames, ensembles) array_like
            In kT, in any form that ``fit`` takes.
        therm_state : int, default=-1
            The ensemble, or -1 for the zero of the biases.

        Returns
        -------
        list of (frames,) ndarray
            For each trajectory. It is -inf for a frame that is unassigned or in a dropped state.
        """
        trajectories, logs = _normalised_log_weights(self, dtrajs, bias_matrices, therm_state)
        return trajectories.split(logs)

    def compute_observable(
        self, observable_values: PerTrajectory, dtrajs: PerTrajectory, bias_matrices: FrameValues, therm_state: int = -1
    ) -> float | Floats:
        """The mean of an observable in an ensemble.

        Parameters
        ----------
        observable_values : list of array_like
            For each trajectory, (frames,) or (frames, components).
        dtrajs, bias_matrices, therm_state
            As for :meth:`compute_sample_weights_log`.

        Returns
        -------
        float or (components,) ndarray
            In the unit of the values.
        """
        trajectories, logs = _normalised_log_weights(self, dtrajs, bias_matrices, therm_state)
        values = _joined_values(observable_values, "observable_values", trajectories)
        resample = resample_of(self)
        if resample is not None:
            resample.record_influences(trajectories, logs, values, binned=False)
        has_weight = logs > -np.inf  # the others' values may be NaN
        mean: float | Floats = np.exp(logs[has_weight]) @ values[has_weight]
        return mean

    def compute_PMF(
        self,
        dtrajs: PerTrajectory,
        bias_matrices: FrameValues,
        bin_indices: PerTrajectory,
        n_bins: int | None = None,
        therm_state: int = -1,
    ) -> Floats:
        """The potential of mean force: the free energy of each bin in an ensemble.

        Parameters
        ----------
        dtrajs, bias_matrices, therm_state
            As for :meth:`compute_sample_weights_log`.
        bin_indices : list of (frames,) array_like
            The bin of each frame. A frame with a negative bin is in none.
        n_bins : int, optional
            The default is one more than the highest index.

        Returns
        -------
        (n_bins,) ndarray
            Minus the logarithm of each bin's probability, in kT, or +inf for an empty bin.
        """
        trajectories, logs = _normalised_log_weights(self, dtrajs, bias_matrices, therm_state)
        bins = _joined_values(bin_indices, "bin_indices", trajectories).astype(np.intp).ravel()
        if n_bins is None:
            n_bins = int(bins.max()) + 1
        bins[(bins < 0) | (bins >= n_bins)] = n_bins  # one more bin takes the frames that are in none
        resample = resample_of(self)
        if resample is not None:
            resample.record_influences(trajectories, logs, bins, binned=True)
        return -logsumexp_by(bins, logs, n_bins + 1)[:n_bins]


def resample_of(model: object) -> Resample | None:
    """A model of deeptime's own class lacks the attribute."""
    resample: Resample | None = getattr(model, "_resample", None)
    return resample


def log_weights(
    log_modified_counts: Floats, trajectories: Trajectories, bias_matrices: FrameValues, ensemble: int | None
) -> Floats:
    """Each frame's, not normalised. The first argument is (ensembles, states), or a single column for all states."""
    biases, trajectories = read_biases(bias_matrices, trajectories)
    n_ensembles, n_states = log_modified_counts.shape
    if biases.n_ensembles != n_ensembles or (n_states > 1 and trajectories.n_states > n_states):
        raise ValueError(
            f"The frames have {biases.n_ensembles} ensembles and {trajectories.n_states} states, but the model has "
            f"{n_ensembles} and {n_states}."
        )
    if ensemble is not None and not 0 <= ensemble < n_ensembles:
        raise ValueError(f"therm_state must be -1, or an ensemble from 0 to {n_ensembles - 1}, not {ensemble}.")

    by_state = log_modified_counts.T
    is_slot = (by_state > -np.inf) & (by_state.max(axis=1, keepdims=True) < NO_WEIGHT)
    _, slot_ensembles = np.nonzero(is_slot)
    layout = Layout(offsets(is_slot.sum(axis=1)), np.arange(slot_ensembles.size), slot_ensembles)
    model_states = np.minimum(trajectories.states, n_states - 1)
    labels = replace(trajectories, states=model_states).only(is_slot.any(axis=1)).labels
    result = frame_log_weights(biases.open(labels, thread_count(None)), layout, by_state[is_slot], ensemble)
    if np.isnan(result).any():
        place = trajectories.locate(int(np.isnan(result).argmax()))
        raise ValueError(f"The biases of {place} hold NaN, or are all infinite.")
    return result


def _normalised_log_weights(
    model: FrameMethods, dtrajs: PerTrajectory, bias_matrices: FrameValues, therm_state: int
) -> tuple[Trajectories, Floats]:
    trajectories = read_trajectories(dtrajs, one_ensemble=True)
    ensemble = None if therm_state == -1 else therm_state
    logs = log_weights(model._modified_state_counts_log, trajectories, bias_matrices, ensemble)
    resample = resample_of(model)
    if resample is not None:
        logs += resample.log_weights(trajectories)
    logs -= logs.max()  # first, so that a large constant does not take the digits of the normalisation
    return trajectories, logs - logsumexp(logs)


def _joined_values(values: PerTrajectory, name: str, trajectories: Trajectories) -> np.ndarray:
    items = items_of(values, name)
    if items and np.isscalar(items[0]):
        all_values = np.asarray(items)
    else:
        all_values = np.concatenate([loaded(item) for item in items])
    if len(all_values) != trajectories.states.size:
        raise ValueError(f"{name} covers {len(all_values)} frames, but dtrajs has {trajectories.states.size}.")
    return all_values


class _BoundOverride(partial[object]):
    """One of our methods on a model of deeptime's own class. It pickles as deeptime's, to load without us."""

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (getattr(TRAMModel, self.func.__name__), *self.args)


def override_frame_methods(model: TRAMModel) -> None:
    """On this one model, so that it never loads its biases whole."""
    for method in (FrameMethods.compute_sample_weights_log, FrameMethods.compute_observable, FrameMethods.compute_PMF):
        setattr(model, method.__name__, _BoundOverride(method, model))
