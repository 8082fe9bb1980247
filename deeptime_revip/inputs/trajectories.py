"""Discrete trajectories, from the forms in which people hold them to one checked :class:`Trajectories`.

As in deeptime, ``dtrajs`` gives each frame's state and ``ttrajs`` its ensemble. All trajectories are joined end to
end, so that later steps need no loop over them.
"""

from collections.abc import Sized
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from ..exceptions import FractionalLabelError
from ..numerics.arrays import Floats, Ints, Mask, offsets
from .aliases import PerTrajectory
from .checks import MAX_STATES, check_size
from .containers import is_groupby, items_of, loaded
from .numbering import AS_GIVEN, Numbering, Renumbering

#: The state of a frame that belongs to none. Its type keeps arrays of labels at 32 bits.
UNASSIGNED = np.int32(-1)


@dataclass(frozen=True)
class Labels:
    """What a pass over the biases needs to know about each frame."""

    states: Ints  #: negative for a frame to be ignored
    ensembles: Ints
    weights: Floats | None = None
    blocks: Ints | None = None  #: the time block of a bootstrap

    def __getitem__(self, frames: slice) -> "Labels":
        weights = None if self.weights is None else self.weights[frames]
        blocks = None if self.blocks is None else self.blocks[frames]
        return Labels(self.states[frames], self.ensembles[frames], weights, blocks)

    def frames_per_state(self, n_states: int = 0) -> Ints:
        """For so many states, or up to the highest that occurs."""
        return np.bincount(self.states + 1, minlength=n_states + 1)[1:]


@dataclass(frozen=True)
class Trajectories:
    """All trajectories joined."""

    states: Ints  #: of each frame, or :data:`UNASSIGNED`
    ensembles: Ints  #: of each frame
    bounds: Ints  #: where each trajectory starts, and where the last one ends
    n_states: int
    n_ensembles: int
    has_ttrajs: bool = False  #: whether the ensemble can change within a trajectory
    weights: Floats | None = None  #: how often each frame counts, if not once
    numbering: Numbering = AS_GIVEN  #: of ``states``

    @property
    def is_renumbered(self) -> bool:
        return isinstance(self.numbering, Renumbering)

    @property
    def labels(self) -> Labels:
        return Labels(self.states, self.ensembles, self.weights)

    @property
    def lengths(self) -> Ints:
        return np.diff(self.bounds)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Values for each frame as one array for each trajectory."""
        return np.split(values, self.bounds[1:-1])

    def locate(self, frame: int) -> str:
        """A frame as the user numbers it, for a message."""
        trajectory = int(np.searchsorted(self.bounds, frame, "right")) - 1
        return f"trajectory {trajectory}, frame {frame - self.bounds[trajectory]}"

    def sized(self, n_ensembles: int, n_states: int) -> "Trajectories":
        """With room for ensembles and states that no frame is in."""
        check_size(n_states, n_ensembles)
        return replace(self, n_ensembles=n_ensembles, n_states=n_states)

    def as_given(self) -> "Trajectories":
        """With the user's labels for states."""
        if not isinstance(self.numbering, Renumbering):
            return self
        labels = self.numbering.labels_of(self.states)
        return replace(self, states=labels, n_states=self.numbering.states.size, numbering=AS_GIVEN)

    def unassigned(self, frames: Mask) -> "Trajectories":
        """With these frames unassigned too."""
        return replace(self, states=np.where(frames, UNASSIGNED, self.states))

    def only(self, keep: Mask) -> "Trajectories":
        """With the frames of all other cells unassigned. ``keep`` is (ensembles, states), or one row for all."""
        if keep.ndim == 1:
            return self.unassigned(~keep[self.states])
        return self.unassigned(~keep[self.ensembles, self.states])


def read_trajectories(
    dtrajs: PerTrajectory, ttrajs: PerTrajectory | None = None, one_ensemble: bool = False
) -> Trajectories:
    """Without ``ttrajs``, trajectory k is ensemble k, unless all are of ``one_ensemble``."""
    states, bounds, _ = _join_labels(dtrajs, "dtrajs")
    n_states = int(states.max(initial=-1)) + 1
    if n_states == 0:
        raise ValueError("dtrajs has no frame that is assigned to a state.")
    if one_ensemble:
        return Trajectories(states, np.broadcast_to(np.int32(0), states.shape), bounds, n_states, 1)
    if ttrajs is None or (isinstance(ttrajs, Sized) and len(ttrajs) == 0):
        lengths = np.diff(bounds)
        ensembles = np.repeat(np.arange(lengths.size, dtype=np.int32), lengths)
        return Trajectories(states, ensembles, bounds, n_states, lengths.size)

    ensembles, ensemble_bounds, masked = _join_labels(ttrajs, "ttrajs")
    _check_same_lengths(np.diff(bounds), np.diff(ensemble_bounds))
    if masked.size:
        # A frame whose ensemble is masked is unassigned, and stays in the ensemble before it.
        unmasked = np.arange(ensembles.size)
        unmasked[masked] = 0
        last_unmasked = np.maximum.accumulate(unmasked)[masked]
        ensembles[masked] = np.maximum(ensembles[last_unmasked], 0)
        states[masked] = UNASSIGNED
    result = Trajectories(states, ensembles, bounds, n_states, int(ensembles.max()) + 1, has_ttrajs=True)
    if ensembles.min() < 0:
        place = result.locate(int(ensembles.argmin()))
        raise ValueError(f"ttrajs is negative in {place}; mark unassigned frames in dtrajs.")
    return result


def check_ensembles(trajectories: Trajectories, available: int, subject: str) -> None:
    """Refuse trajectories of more ensembles than the biases cover. ``subject`` begins the message."""
    if trajectories.n_ensembles > available:
        source = "ttrajs names" if trajectories.has_ttrajs else "without ttrajs each trajectory is an ensemble, up to"
        raise ValueError(f"{subject} {available} ensembles, but {source} ensemble {trajectories.n_ensembles - 1}.")


def _check_same_lengths(in_dtrajs: Ints, in_ttrajs: Ints) -> None:
    if in_dtrajs.size != in_ttrajs.size:
        raise ValueError(f"There are {in_dtrajs.size} dtrajs but {in_ttrajs.size} ttrajs.")
    if (in_dtrajs != in_ttrajs).any():
        k = int((in_dtrajs != in_ttrajs).argmax())
        raise ValueError(
            f"The lengths of trajectory {k} disagree: {in_dtrajs[k]} frames in dtrajs but {in_ttrajs[k]} in ttrajs."
        )


def _join_labels(sequences: PerTrajectory, name: str) -> tuple[Ints, Ints, Ints]:
    """Labels as one int32 array, where each trajectory starts, and the masked frames. These and all negative are -1."""
    arrays = _sequences(sequences, name)
    bounds = offsets(np.array([array.size for array in arrays]))
    joined = np.empty(bounds[-1], dtype=np.int32)
    masked_parts = [np.zeros(0, dtype=np.intp)]
    for index, array in enumerate(arrays):
        if isinstance(array, np.ma.MaskedArray):
            masked_parts.append(bounds[index] + np.flatnonzero(array.mask))
            array = array.filled(0)
        joined[bounds[index] : bounds[index + 1]] = _checked_labels(array, name, index)
    masked = np.concatenate(masked_parts)
    joined[masked] = UNASSIGNED
    return joined, bounds, masked


def _sequences(collection: Any, name: str) -> list[np.ndarray]:
    """One array for each trajectory. A flat sequence, or a single column, is one trajectory."""
    if hasattr(collection, "columns") and collection.shape[1] > 1:
        raise ValueError(f"{name} is a table of {collection.shape[1]} columns. Pass the column that holds the labels.")
    if hasattr(collection, "shape") and not is_groupby(collection):
        collection = loaded(collection)
        if collection.dtype != object and (collection.ndim == 1 or collection.shape[1:] == (1,)):
            return [collection]
    items = items_of(collection, name)
    if not items:
        raise ValueError(f"{name} must be a non-empty list of integer sequences, not {collection!r}.")
    if isinstance(items[0], Number | np.bool_):
        return [loaded(items)]
    return [loaded(item) for item in items]


def _checked_labels(array: np.ndarray, name: str, index: int) -> np.ndarray:
    """One trajectory as a vector of whole numbers that fit 32 bits, in whatever type it has."""
    if array.dtype == object and all(isinstance(value, Number) for value in array.flat):
        array = array.astype(np.float64)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name}[{index}] must be a sequence of integers, but is {array.dtype} of shape {array.shape}."
        )
    if not array.size:
        return array
    if array.dtype.kind == "f":
        wrong = ~np.isfinite(array) | (array != np.floor(array))
        if wrong.any():
            frame = int(wrong.argmax())
            raise FractionalLabelError(
                f"{name} must hold whole numbers, but trajectory {index}, frame {frame} is {array[frame]}."
            )
    if int(array.max()) >= MAX_STATES:
        raise ValueError(
            f"{name} has the label {int(array.max()):,} in trajectory {index}, frame {int(array.argmax())}; "
            f"the limit is {MAX_STATES:,}. Look for a stray label, or number the labels consecutively."
        )
    if array.min() < -1:
        array = np.maximum(array, -1)
    return array
