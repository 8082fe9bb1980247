"""What a model's methods take for each frame, beside its state and biases: an observable, or a bin."""

from typing import Any

import numpy as np

from ..inputs.aliases import PerTrajectory
from ..inputs.containers import is_groupby, items_of, loaded
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Ints


def joined_values(values: PerTrajectory, name: str, trajectories: Trajectories) -> np.ndarray:
    """From values for each trajectory, or for all frames in one array. The result keeps their masks."""
    collection: Any = values
    is_array = hasattr(collection, "shape") and not is_groupby(collection)
    items = collection if is_array else items_of(collection, name)
    n_frames = trajectories.states.size
    if _are_frames(items, trajectories):
        result = loaded(items)
    else:
        parts = [loaded(item) for item in items]
        result = np.concatenate([np.ma.getdata(part) for part in parts])
        if any(map(np.ma.is_masked, parts)):
            result = np.ma.masked_array(result, np.concatenate([np.ma.getmaskarray(part) for part in parts]))
    if len(result) != n_frames:
        raise ValueError(f"{name} covers {len(result)} frames, but dtrajs has {n_frames}.")
    return result


def _are_frames(items: Any, trajectories: Trajectories) -> bool:
    """Whether each item belongs to a frame, and not to a trajectory."""
    # With as many items as frames they may be vectors, unless each trajectory is a single frame.
    if len(items) == trajectories.states.size > trajectories.lengths.size:
        return True
    return len(items) > 0 and np.ndim(next(iter(items))) == 0


def _one_number_each(values: PerTrajectory, name: str, trajectories: Trajectories) -> np.ndarray:
    numbers = joined_values(values, name, trajectories)
    if numbers.size != len(numbers):
        raise ValueError(f"{name} must hold one number for each frame, but has {numbers[0].size}.")
    if numbers.dtype.kind not in "biuf":
        numbers = numbers.astype(np.float64)
    return numbers.ravel()


def read_bins(bin_indices: PerTrajectory, trajectories: Trajectories) -> Ints:
    """Each frame's bin, with the mask that it came with. Unassigned frames may hold anything that is not finite."""
    given = _one_number_each(bin_indices, "bin_indices", trajectories)
    values = np.ma.filled(given, 0)
    if values.dtype.kind == "f":
        is_finite = np.isfinite(values)
        is_wrong = np.where(is_finite, values != np.floor(values), trajectories.states >= 0)
        if is_wrong.any():
            frame = int(is_wrong.argmax())
            raise ValueError(
                f"bin_indices must hold whole numbers, but {trajectories.locate(frame)} has {values[frame]:g}. If "
                "these are coordinates, bin them first: bin_indices=[np.digitize(x, edges) - 1 for x in coordinates], "
                "with n_bins=len(edges) - 1."
            )
        values = np.where(is_finite, values, -1)
    bins = values.astype(np.intp)
    return np.ma.masked_array(bins, np.ma.getmask(given)) if np.ma.is_masked(given) else bins
