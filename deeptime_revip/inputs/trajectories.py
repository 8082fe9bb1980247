"""Discrete trajectories in the forms in which people hold them."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints, Mask, offsets
from .checks import MAX_STATES, check_size
from .containers import items_of, loaded


@dataclass(frozen=True)
class Labels:
    """For each frame: its state (negative to ignore it), its ensemble, and optionally its weight and its block."""

    states: Ints
    ensembles: Ints
    weights: Floats | None = None
    blocks: Ints | None = None

    def __getitem__(self, frames: slice) -> "Labels":
        weights, blocks = (None if values is None else values[frames] for values in (self.weights, self.blocks))
        return Labels(self.states[frames], self.ensembles[frames], weights, blocks)


@dataclass(frozen=True)
class Trajectories:
    """All trajectories joined. A negative state marks an unassigned frame, and frames may have ``weights``."""

    states: Ints
    ensembles: Ints
    bounds: Ints
    n_states: int
    n_ensembles: int
    has_ttrajs: bool = False
    weights: Floats | None = None

    @property
    def labels(self) -> Labels:
        return Labels(self.states, self.ensembles, self.weights)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Per-frame values as one array for each trajectory."""
        return np.split(values, self.bounds[1:-1])

    def locate(self, frame: int) -> str:
        trajectory = int(np.searchsorted(self.bounds, frame, "right")) - 1
        return f"trajectory {trajectory}, frame {frame - self.bounds[trajectory]}"

    def sized(self, n_ensembles: int, n_states: int) -> "Trajectories":
        check_size(n_states, n_ensembles)
        return replace(self, n_ensembles=n_ensembles, n_states=n_states)

    def only(self, keep: Mask) -> "Trajectories":
        """With the frames of all other cells unassigned. ``keep`` is (ensembles, states), or one row for all."""
        kept = keep[self.states] if keep.ndim == 1 else keep[self.ensembles, self.states]
        return replace(self, states=np.where(kept, self.states, np.int32(-1)))


def _sequences(collection: Any, name: str) -> list[np.ndarray]:
    """One array for each trajectory. A flat sequence, or a single column, is one trajectory."""
    if hasattr(collection, "columns") and collection.shape[1] > 1:
        raise ValueError(f"{name} is a table of {collection.shape[1]} columns. Pass the column that holds the labels.")
    if hasattr(collection, "shape") and not hasattr(collection, "ngroups"):
        collection = loaded(collection)
        if collection.dtype != object and (collection.ndim == 1 or collection.shape[1:] == (1,)):
            return [collection]
    items = items_of(collection, name)
    if not items:
        raise ValueError(f"{name} must be a non-empty list of integer sequences, not {collection!r}.")
    return [loaded(item) for item in ([items] if isinstance(items[0], Number | np.bool_) else items)]


def _join_labels(sequences: Any, name: str) -> tuple[Ints, Ints, Ints]:
    """Labels as one int32 array, where each trajectory starts, and the masked frames. These and all negative are -1."""
    arrays = _sequences(sequences, name)
    bounds, masked = offsets(np.array([array.size for array in arrays])), [np.zeros(0, dtype=np.intp)]
    joined = np.empty(bounds[-1], dtype=np.int32)
    for index, array in enumerate(arrays):
        if isinstance(array, np.ma.MaskedArray):
            masked.append(bounds[index] + np.flatnonzero(array.mask))
            array = array.filled(0)
        if array.dtype == object and all(isinstance(value, Number) for value in array.flat):
            array = array.astype(np.float64)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.ndim != 1 or array.dtype.kind not in "biuf":
            raise ValueError(
                f"{name}[{index}] must be a sequence of integers, but is {array.dtype} of shape {array.shape}."
            )
        if array.dtype.kind == "f":
            wrong = ~np.isfinite(array) | (array != np.floor(array))
            if wrong.any():
                frame = int(wrong.argmax())
                raise ValueError(
                    f"{name} must hold whole numbers, but trajectory {index}, frame {frame} is {array[frame]}."
                )
        if array.size and int(array.max()) >= MAX_STATES:
            raise ValueError(
                f"{name} has the label {int(array.max()):,} in trajectory {index}, frame {int(array.argmax())}; "
                f"the limit is {MAX_STATES:,}. Look for a stray label, or number the labels consecutively."
            )
        joined[bounds[index] : bounds[index + 1]] = np.maximum(array, -1) if array.size and array.min() < -1 else array
    joined[np.concatenate(masked)] = -1
    return joined, bounds, np.concatenate(masked)


def read_trajectories(dtrajs: Any, ttrajs: Any = None, one_ensemble: bool = False) -> Trajectories:
    """Without ``ttrajs``, trajectory k is ensemble k, unless all are of ``one_ensemble``."""
    states, bounds, _ = _join_labels(dtrajs, "dtrajs")
    n_states, lengths = int(states.max(initial=-1)) + 1, np.diff(bounds)
    if n_states == 0:
        raise ValueError("dtrajs has no frame that is assigned to a state.")
    if one_ensemble:
        return Trajectories(states, np.broadcast_to(np.int32(0), states.shape), bounds, n_states, 1)
    if ttrajs is None or (hasattr(ttrajs, "__len__") and len(ttrajs) == 0):
        return Trajectories(
            states, np.repeat(np.arange(lengths.size, dtype=np.int32), lengths), bounds, n_states, lengths.size
        )
    ensembles, ensemble_bounds, masked = _join_labels(ttrajs, "ttrajs")
    if ensemble_bounds.size != bounds.size:
        raise ValueError(f"There are {bounds.size - 1} dtrajs but {ensemble_bounds.size - 1} ttrajs.")
    others = np.diff(ensemble_bounds)
    if (others != lengths).any():
        k = int((others != lengths).argmax())
        raise ValueError(
            f"The lengths of trajectory {k} disagree: {lengths[k]} frames in dtrajs but {others[k]} in ttrajs."
        )
    if masked.size:  # such a frame is unassigned, and stays in the ensemble before it
        known = np.arange(ensembles.size)
        known[masked] = 0
        states[masked], ensembles[masked] = -1, np.maximum(ensembles[np.maximum.accumulate(known)[masked]], 0)
    result = Trajectories(states, ensembles, bounds, n_states, int(ensembles.max()) + 1, has_ttrajs=True)
    if ensembles.min() < 0:
        raise ValueError(
            f"ttrajs is negative in {result.locate(int(ensembles.argmin()))}; mark unassigned frames in dtrajs."
        )
    return result


def check_ensembles(trajectories: Trajectories, available: int, subject: str) -> None:
    if trajectories.n_ensembles > available:
        source = "ttrajs names" if trajectories.has_ttrajs else "without ttrajs each trajectory is an ensemble, up to"
        raise ValueError(f"{subject} {available} ensembles, but {source} ensemble {trajectories.n_ensembles - 1}.")
