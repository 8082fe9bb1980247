"""Profiles and averages over frames, with the methods and conventions of deeptime's ``TRAMModel``.

A model's ``modified_state_counts_log`` is the ``u`` of each cell's slot, from which any frame's weight follows.
deeptime's methods join all bias matrices into one array. These take a chunk at a time, so they serve biases on disk
and as formulas, and they give the frames of a resample their weights.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from deeptime.markov.msm import TRAMModel

from ..biases.matrices import Biases, FrameValues, read_biases
from ..inputs.aliases import PerTrajectory
from ..inputs.containers import is_groupby, items_of, loaded
from ..inputs.trajectories import Trajectories, read_trajectories
from ..likelihood.reweighting import frame_log_weights
from ..likelihood.tiles import Layout
from ..numerics.arrays import HUGE, Floats, Ints, logsumexp, logsumexp_by, offsets
from ..numerics.threads import thread_count

#: ``modified_state_counts_log`` of a dropped state. deeptime's weights are zero with this, and NaN with +inf.
NO_WEIGHT = HUGE


class Resample(Protocol):
    """What a resample's model knows about the frames."""

    def blocks_of(self, trajectories: Trajectories, biases: Biases) -> Ints:
        """The block of each of these frames. It raises ``ValueError`` unless they are whole fitted trajectories."""

    def log_weights(self, blocks: Ints) -> Floats | float:
        """The logarithm of how often the resample counts the frames in these blocks."""

    def record_influences(self, blocks: Ints, logs: Floats, values: np.ndarray, binned: bool) -> None:
        """Hear of values that are averaged, or binned, with these log weights."""


class _Frames(NamedTuple):
    """Those that a method was given."""

    trajectories: Trajectories
    logs: Floats  #: of their weights, which sum to 1
    #: Tells a resample of values that are averaged or binned; see :meth:`Resample.record_influences`.
    record: Callable[[Floats, np.ndarray, bool], None]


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
        frames = _weighted_frames(self, dtrajs, bias_matrices, therm_state)
        return frames.trajectories.split(frames.logs)

    def compute_observable(
        self, observable_values: PerTrajectory, dtrajs: PerTrajectory, bias_matrices: FrameValues, therm_state: int = -1
    ) -> float | Floats:
        """The mean of an observable in an ensemble.

        Parameters
        ----------
        observable_values : list of array_like
            For each trajectory, (frames,) or (frames, components). Masked values are left out, and the weights of
            the others renormalised.
        dtrajs, bias_matrices, therm_state
            As for :meth:`compute_sample_weights_log`.

        Returns
        -------
        float or (components,) ndarray
            In the unit of the values.
        """
        frames = _weighted_frames(self, dtrajs, bias_matrices, therm_state)
        values = _joined_values(observable_values, "observable_values", frames.trajectories)
        if not np.ma.is_masked(values):
            return _mean(frames, frames.logs, values)
        # Each component has a mask of its own.
        components = values.reshape(len(values), -1).T
        means = [_mean(frames, _unmasked(frames.logs, each, "observable_values"), each) for each in components]
        mean: float | Floats = np.array(means).reshape(values.shape[1:])[()]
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
            The bin of each frame. A frame with a negative bin is in none, but keeps its weight. One with a masked
            bin is left out, and the weights of the others renormalised.
        n_bins : int, optional
            The default is one more than the highest index.

        Returns
        -------
        (n_bins,) ndarray
            Minus the logarithm of each bin's probability, in kT, or +inf for an empty bin.
        """
        frames = _weighted_frames(self, dtrajs, bias_matrices, therm_state)
        given = _joined_values(bin_indices, "bin_indices", frames.trajectories).ravel()
        logs = _unmasked(frames.logs, given, "bin_indices")
        bins = np.ma.filled(given, 0).astype(np.intp)
        if n_bins is None:
            n_bins = int(bins.max()) + 1
        bins[(bins < 0) | (bins >= n_bins)] = n_bins  # one more bin takes the frames that are in none
        frames.record(logs, bins, True)
        return -logsumexp_by(bins, logs, n_bins + 1)[:n_bins]


def resample_of(model: object) -> Resample | None:
    """A model of deeptime's own class lacks the attribute."""
    resample: Resample | None = getattr(model, "_resample", None)
    return resample


def log_weights(
    log_modified_counts: Floats, trajectories: Trajectories, biases: Biases, ensemble: int | None
) -> Floats:
    """Each frame's, not normalised. The first argument is (ensembles, states), or a single column for all states."""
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


def _weighted_frames(
    model: FrameMethods, dtrajs: PerTrajectory, bias_matrices: FrameValues, therm_state: int
) -> _Frames:
    biases, trajectories = read_biases(bias_matrices, read_trajectories(dtrajs, one_ensemble=True))
    ensemble = None if therm_state == -1 else therm_state
    logs = log_weights(model._modified_state_counts_log, trajectories, biases, ensemble)
    resample = resample_of(model)
    if resample is None:
        return _Frames(trajectories, _normalised(logs), record=lambda *_: None)
    blocks = resample.blocks_of(trajectories, biases)
    logs += resample.log_weights(blocks)
    return _Frames(trajectories, _normalised(logs), partial(resample.record_influences, blocks))


def _normalised(logs: Floats) -> Floats:
    # The largest goes first, so that a large constant does not take the digits of the normalisation.
    shifted: Floats = logs - logs.max()
    shifted -= logsumexp(shifted)
    return shifted


def _unmasked(logs: Floats, values: np.ndarray, name: str) -> Floats:
    """The log weights of only the frames whose value is not masked."""
    if not np.ma.is_masked(values):
        return logs
    logs = np.where(np.ma.getmaskarray(values), -np.inf, logs)
    if logs.max() == -np.inf:
        raise ValueError(f"{name} is masked in every frame that has any weight.")
    return _normalised(logs)


def _mean(frames: _Frames, logs: Floats, values: np.ndarray) -> float | Floats:
    values = np.ma.getdata(values)
    frames.record(logs, values, False)
    has_weight = logs > -np.inf  # the others' values may be NaN
    mean: float | Floats = np.exp(logs[has_weight]) @ values[has_weight]
    return mean


def _joined_values(values: PerTrajectory, name: str, trajectories: Trajectories) -> np.ndarray:
    """From values for each trajectory, or for all frames in one array. The result keeps their masks."""
    n_frames = trajectories.states.size
    collection: Any = values
    is_array = hasattr(collection, "shape") and not is_groupby(collection)
    items = collection if is_array else items_of(collection, name)
    # A list with an item for each frame holds numbers or vectors, unless each trajectory is a single frame.
    has_item_for_each_frame = len(items) == n_frames > trajectories.lengths.size
    if has_item_for_each_frame or (len(items) and np.ndim(next(iter(items))) == 0):
        joined = loaded(items)
    else:
        parts = [loaded(item) for item in items]
        joined = np.concatenate([np.ma.getdata(part) for part in parts])
        if any(map(np.ma.is_masked, parts)):
            joined = np.ma.masked_array(joined, np.concatenate([np.ma.getmaskarray(part) for part in parts]))
    if len(joined) != n_frames:
        raise ValueError(f"{name} covers {len(joined)} frames, but dtrajs has {n_frames}.")
    return joined


class _BoundOverride(partial[object]):
    """One of our methods on a model of deeptime's own class. It pickles as deeptime's, to load without us."""

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (getattr(TRAMModel, self.func.__name__), *self.args)

    def __deepcopy__(self, memo: dict[int, object]) -> _BoundOverride:
        return _BoundOverride(self.func, *copy.deepcopy(self.args, memo))


def override_frame_methods(model: TRAMModel) -> None:
    """On this one model, so that it heeds masks, and never loads its biases whole."""
    for method in (FrameMethods.compute_sample_weights_log, FrameMethods.compute_observable, FrameMethods.compute_PMF):
        setattr(model, method.__name__, _BoundOverride(method, model))
