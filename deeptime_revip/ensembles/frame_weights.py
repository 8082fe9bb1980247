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
from scipy import sparse

from .._handles import Handle
from ..biases.matrices import Biases, FrameValues, read_biases
from ..biases.stores.chunks import FrameStore
from ..inputs.aliases import PerTrajectory
from ..inputs.trajectories import Trajectories, read_trajectories
from ..likelihood.layout import Layout
from ..likelihood.reweighting import frame_log_weights, reweight
from ..numerics.arrays import HUGE, Floats, Ints, Mask, logsumexp, logsumexp_by, offsets
from ..numerics.threads import thread_count
from .frame_subsets import is_cut_by_time, warn_of_uneven_shares
from .frame_values import joined_values, read_bins, target_biases
from .support import warn_of_few_frames

#: ``modified_state_counts_log`` of a dropped state. deeptime's weights are zero with this, and NaN with +inf.
NO_WEIGHT = HUGE


class Resample(Protocol):
    """What a resample's model knows about the frames."""

    def blocks_of(self, trajectories: Trajectories, biases: Biases) -> Ints:
        """The block of each of these frames. It raises ``ValueError`` unless they are whole fitted trajectories."""

    def log_weights(self, blocks: Ints) -> Floats | float:
        """The logarithm of how often the resample counts the frames in these blocks."""

    def record_influences(self, blocks: Ints, states: Ints, logs: Floats, values: np.ndarray, binned: bool) -> None:
        """Hear of values that are averaged, or binned, with these log weights."""


class _Frames(NamedTuple):
    """Those that a method was given."""

    trajectories: Trajectories
    logs: Floats  #: of their weights, which sum to 1
    #: Tells a resample of values that are averaged or binned; see :meth:`Resample.record_influences`.
    record: Callable[[Floats, np.ndarray, bool], None]
    #: Warns if these log weights, in these bins or all together, rest on a few frames.
    check: Callable[[Floats, Ints | None], None]
    #: Warns if these frames, less those that some values mask, cannot stand for the fitted ones.
    check_subset: Callable[[np.ndarray], None]


class FrameMethods:
    """For a model with ``modified_state_counts_log``."""

    biased_conf_energies: Floats
    therm_state_energies: Floats
    _modified_state_counts_log: Floats
    _resample: Resample | None = None

    def compute_sample_weights_log(
        self,
        dtrajs: PerTrajectory,
        bias_matrices: FrameValues,
        therm_state: int = -1,
        target: FrameValues | None = None,
    ) -> list[Floats]:
        """The logarithm of each frame's weight in an ensemble. The weights of all frames sum to 1.

        There is a :class:`ReweightingWarning` if a handful of frames carry nearly all of it.

        Parameters
        ----------
        dtrajs : list of (frames,) array_like
            The state of each frame. The weights hold for all frames of the fit together. There is an
            :class:`InputWarning` if some ensembles lack a larger share of theirs than others.
        bias_matrices : list of (frames, ensembles) array_like
            In kT, in any form that ``fit`` takes.
        therm_state : int, default=-1
            The ensemble, or -1 for the zero of the biases.
        target : list of (frames,) array_like, or formula, optional
            In place of ``therm_state``, an ensemble that need not have been simulated: each frame's bias in it, in kT
            and from the same zero as ``bias_matrices``. A formula, such as a :class:`TemperatureBias` of one
            temperature, must have one ensemble.

        Returns
        -------
        list of (frames,) ndarray
            For each trajectory. It is -inf for a frame that is unassigned or in a dropped state.
        """
        frames = _weighted_frames(self, dtrajs, bias_matrices, therm_state, target)
        frames.check(frames.logs, frames.trajectories.states)
        frames.check_subset(frames.logs)
        return frames.trajectories.split(frames.logs)

    def compute_observable(
        self,
        observable_values: PerTrajectory,
        dtrajs: PerTrajectory,
        bias_matrices: FrameValues,
        therm_state: int = -1,
        target: FrameValues | None = None,
    ) -> float | Floats:
        """The mean of an observable in an ensemble.

        Parameters
        ----------
        observable_values : list of array_like
            For each trajectory, (frames,) or (frames, components). Masked values are left out, and the weights of
            the others renormalised; see ``bin_indices`` of :meth:`compute_PMF`.
        dtrajs, bias_matrices, therm_state, target
            As for :meth:`compute_sample_weights_log`.

        Returns
        -------
        float or (components,) ndarray
            In the unit of the values.
        """
        frames = _weighted_frames(self, dtrajs, bias_matrices, therm_state, target)
        frames.check(frames.logs, None)
        values = joined_values(observable_values, "observable_values", frames.trajectories)
        frames.check_subset(values)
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
        target: FrameValues | None = None,
    ) -> Floats:
        """The potential of mean force: the free energy of each bin in an ensemble.

        Parameters
        ----------
        dtrajs, bias_matrices, therm_state, target
            As for :meth:`compute_sample_weights_log`.
        bin_indices : list of (frames,) array_like
            The bin of each frame, such as ``np.digitize(x, edges) - 1``. A frame with a negative bin, or one from
            ``n_bins`` on, is in none, but keeps its weight. One with a masked bin is left out, and the weights of the
            others renormalised. Mask frames only by their values, for a conditional profile. To leave out the first
            frames of some runs, mask them in the ``dtrajs`` of the fit.
        n_bins : int, optional
            The default is one more than the highest index.

        Returns
        -------
        (n_bins,) ndarray
            Minus the logarithm of each bin's probability, in kT, or +inf for an empty bin.
        """
        frames = _weighted_frames(self, dtrajs, bias_matrices, therm_state, target)
        given = read_bins(bin_indices, frames.trajectories)
        logs = _unmasked(frames.logs, given, "bin_indices")
        frames.check_subset(given)
        bins = np.ma.filled(given, 0)
        if n_bins is None:
            n_bins = int(bins.max()) + 1
        bins[(bins < 0) | (bins >= n_bins)] = n_bins  # one more bin takes the frames that are in none
        frames.record(logs, bins, True)
        frames.check(logs, bins)
        return -logsumexp_by(bins, logs, n_bins + 1)[:n_bins]


class TRAMMethods(FrameMethods):
    """For a ``TRAMModel``."""

    def compute_log_likelihood(self: TRAMModel, dtrajs: PerTrajectory, bias_matrices: FrameValues) -> float:
        """The same number as :meth:`deeptime.markov.msm.TRAMModel.compute_log_likelihood` gives on dense arrays."""
        total = 0.0
        for k, count_model in enumerate(self._count_models):
            states = np.asarray(count_model.state_symbols)
            counts = sparse.coo_array(count_model.count_matrix)
            counts.eliminate_zeros()
            if counts.nnz:
                probabilities = self._transition_matrices[k][states[counts.row], states[counts.col]]
                total += counts.data @ np.log(np.ravel(probabilities))
            frames = np.asarray(count_model.state_histogram)
            total += frames[frames > 0] @ self._biased_conf_energies[k, states[frames > 0]]
        biases, trajectories = read_biases(bias_matrices, read_trajectories(dtrajs, one_ensemble=True))
        return float(total + logsumexp(log_weights(self._modified_state_counts_log, trajectories, biases, None)))


def resample_of(model: object) -> Resample | None:
    """A model of deeptime's own class lacks the attribute."""
    resample: Resample | None = getattr(model, "_resample", None)
    return resample


def _slots(log_modified_counts: Floats) -> Mask:
    """(states, ensembles): the ensembles that have frames in each state that was not dropped."""
    by_state = log_modified_counts.T
    is_slot: Mask = (by_state > -np.inf) & (by_state.max(axis=1, keepdims=True) < NO_WEIGHT)
    return is_slot


def check_weights(log_modified_counts: Floats, ensemble: int | str | None, logs: Floats, bins: Ints | None) -> None:
    """Warn of too few effective frames in an ensemble of the fit, at the zero of the biases, or in one with a name."""
    is_sampled = np.count_nonzero(_slots(log_modified_counts), axis=0) > 0
    if ensemble is None:
        subject = "The zero of the biases (therm_state=-1)"
    elif isinstance(ensemble, str):
        subject = ensemble
    elif is_sampled[ensemble]:  # however few its frames are, they are its own
        return
    else:
        subject = f"Ensemble {ensemble}"
    warn_of_few_frames(subject, logs, bins, int(is_sampled.sum()))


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

    result = frame_log_weights(*_opened(log_modified_counts, trajectories, biases), ensemble)
    if np.isnan(result).any():
        place = trajectories.locate(int(np.isnan(result).argmax()))
        raise ValueError(f"The biases of {place} hold NaN, or are all infinite.")
    return result


def _opened(
    log_modified_counts: Floats, trajectories: Trajectories, biases: Biases
) -> tuple[FrameStore, Layout, Floats]:
    """What a pass takes: the frames of the model's states, their slots, and the ``u`` of those."""
    is_slot = _slots(log_modified_counts)
    _, slot_ensembles = np.nonzero(is_slot)
    n_slots = is_slot.sum(axis=1)
    layout = Layout(offsets(n_slots), np.arange(slot_ensembles.size), slot_ensembles)
    model_states = np.minimum(trajectories.states, n_slots.size - 1)
    labels = replace(trajectories, states=model_states).only(n_slots > 0).labels
    return biases.open(labels, thread_count(None)), layout, log_modified_counts.T[is_slot]


def _check_subset(
    model: FrameMethods, trajectories: Trajectories, biases: Biases, has_weight: Mask, values: np.ndarray
) -> None:
    log_modified_counts = model._modified_state_counts_log
    is_slot = _slots(log_modified_counts).T
    # A slot's u is the logarithm of its number of frames, plus its free energy. MBAR has a slot for each ensemble.
    is_by_cell = is_slot.shape == model.biased_conf_energies.shape
    energies = model.biased_conf_energies if is_by_cell else model.therm_state_energies[:, None]
    n_fitted = np.exp(log_modified_counts[is_slot] - energies[is_slot]).sum()
    is_kept = ~np.ma.getmaskarray(values).reshape(len(values), -1).max(axis=1)
    if is_slot.any(axis=1).sum() > 1 and is_cut_by_time(trajectories, has_weight, is_kept, n_fitted):
        kept = reweight(*_opened(log_modified_counts, trajectories.unassigned(~is_kept), biases))
        warn_of_uneven_shares(kept, model.therm_state_energies, is_slot.max(axis=1))


def _weighted_frames(
    model: FrameMethods, dtrajs: PerTrajectory, bias_matrices: FrameValues, therm_state: int, target: FrameValues | None
) -> _Frames:
    if target is not None and therm_state != -1:
        raise ValueError("Give either therm_state, for an ensemble of the fit, or target, for another one.")
    biases, trajectories = read_biases(bias_matrices, read_trajectories(dtrajs, one_ensemble=True))
    ensemble = None if therm_state == -1 else therm_state
    log_modified_counts = model._modified_state_counts_log
    logs = log_weights(log_modified_counts, trajectories, biases, ensemble)
    has_weight = logs > -np.inf
    if target is not None:
        logs -= target_biases(target, trajectories, biases, has_weight)
    check = partial(check_weights, log_modified_counts, ensemble if target is None else "The target")
    check_subset = partial(_check_subset, model, trajectories, biases, has_weight)

    resample = resample_of(model)
    if resample is None:
        return _Frames(trajectories, _normalised(logs), lambda *_: None, check, check_subset)
    blocks = resample.blocks_of(trajectories, biases)
    logs += resample.log_weights(blocks)
    record = partial(resample.record_influences, blocks, trajectories.states)
    return _Frames(trajectories, _normalised(logs), record, check, check_subset)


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


class _BoundOverride:
    """One of our methods on a model of deeptime's own class. It pickles as deeptime's, to load without us."""

    def __init__(self, method: Callable[..., object], model: TRAMModel) -> None:
        self._method = method
        self._handle = Handle(model, [method.__name__], override_frame_methods)

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self._method(self._handle.model(), *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (getattr(TRAMModel, self._method.__name__), self._handle.model())

    def __deepcopy__(self, memo: dict[int, object]) -> _BoundOverride:
        return _BoundOverride(self._method, copy.deepcopy(self._handle.model(), memo))


FRAME_METHODS = (
    FrameMethods.compute_sample_weights_log,
    FrameMethods.compute_observable,
    FrameMethods.compute_PMF,
    TRAMMethods.compute_log_likelihood,
)


def override_frame_methods(model: TRAMModel) -> None:
    """On this one model, so that it heeds masks, and never loads its biases whole."""
    for method in FRAME_METHODS:
        setattr(model, method.__name__, _BoundOverride(method, model))
