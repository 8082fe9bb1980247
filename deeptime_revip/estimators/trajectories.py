"""Discrete trajectories and bias matrices in the forms in which people hold them."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from ..problems.chunks import Labels
from ..solver.arrays import Floats, Ints, offsets
from .checks import MAX_STATES, check_size


@dataclass(frozen=True)
class Trajectories:
    """All trajectories joined. A negative state marks an unassigned frame.

    A resample gives each frame a ``weight``, and names the frames before which no transition counts in ``cuts``.
    """

    states: Ints
    ensembles: Ints
    bounds: Ints
    n_states: int
    n_ensembles: int
    has_ttrajs: bool = False
    weights: Floats | None = None
    cuts: Ints | None = None

    @property
    def labels(self) -> Labels:
        return Labels(self.states, self.ensembles, self.weights)

    def split(self, values: Any) -> list[Any]:
        """Per-frame values as one array for each trajectory."""
        return np.split(values, self.bounds[1:-1])

    def locate(self, frame: int) -> str:
        trajectory = int(np.searchsorted(self.bounds, frame, "right")) - 1
        return f"trajectory {trajectory}, frame {frame - self.bounds[trajectory]}"

    def sized(self, n_ensembles: int, n_states: int) -> "Trajectories":
        check_size(n_states, n_ensembles)
        return replace(self, n_ensembles=n_ensembles, n_states=n_states)


def _join_labels(sequences: Any, name: str) -> tuple[Ints, Ints]:
    """Labels as one int32 array, with every negative one as -1, and where each trajectory starts."""
    if isinstance(sequences, str | bytes) or not hasattr(sequences, "__len__") or len(sequences) == 0:
        raise ValueError(f"{name} must be a non-empty list of integer sequences, not {sequences!r}.")
    arrays = [np.asarray(sequence) for sequence in ([sequences] if isinstance(sequences[0], Number) else sequences)]
    bounds = offsets(np.array([array.size for array in arrays]))
    joined = np.empty(bounds[-1], dtype=np.int32)
    for index, array in enumerate(arrays):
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
    return joined, bounds


def read_trajectories(dtrajs: Any, ttrajs: Any = None, one_ensemble: bool = False) -> Trajectories:
    """Without ``ttrajs``, trajectory k is ensemble k, unless all are of ``one_ensemble``."""
    states, bounds = _join_labels(dtrajs, "dtrajs")
    n_states, lengths = int(states.max(initial=-1)) + 1, np.diff(bounds)
    if n_states == 0:
        raise ValueError("dtrajs has no frame that is assigned to a state.")
    if one_ensemble:
        return Trajectories(states, np.broadcast_to(np.int32(0), states.shape), bounds, n_states, 1)
    if ttrajs is None or (hasattr(ttrajs, "__len__") and len(ttrajs) == 0):
        return Trajectories(
            states, np.repeat(np.arange(lengths.size, dtype=np.int32), lengths), bounds, n_states, lengths.size
        )
    ensembles, ensemble_bounds = _join_labels(ttrajs, "ttrajs")
    if ensemble_bounds.size != bounds.size:
        raise ValueError(f"There are {bounds.size - 1} dtrajs but {ensemble_bounds.size - 1} ttrajs.")
    others = np.diff(ensemble_bounds)
    if (others != lengths).any():
        k = int((others != lengths).argmax())
        raise ValueError(
            f"The lengths of trajectory {k} disagree: {lengths[k]} frames in dtrajs but {others[k]} in ttrajs."
        )
    result = Trajectories(states, ensembles, bounds, n_states, int(ensembles.max()) + 1, has_ttrajs=True)
    if ensembles.min() < 0:
        raise ValueError(
            f"ttrajs is negative in {result.locate(int(ensembles.argmin()))}; mark unassigned frames in dtrajs."
        )
    return result


def unpack(data: Any, second: str) -> tuple[Any, Any, Any]:
    """``(dtrajs, biases[, ttrajs])`` as three values."""
    if not isinstance(data, tuple | list):
        raise ValueError(f"The data must be a tuple (dtrajs, {second}[, ttrajs]), not {type(data).__name__}.")
    if len(data) not in (2, 3):
        raise ValueError(f"Unexpected number of arguments in the data: {len(data)}. Pass (dtrajs, {second}[, ttrajs]).")
    return data[0], data[1], data[2] if len(data) == 3 else None


class _Layer:
    """One trajectory of a stacked array on disk, read only when it is sliced."""

    def __init__(self, stack: Any, index: int) -> None:
        self.stack, self.index, self.shape, self.dtype = stack, index, stack.shape[1:], stack.dtype

    def __getitem__(self, rows: slice) -> Any:
        return self.stack[self.index, rows]


def read_biases(bias_matrices: Any, trajectories: Trajectories) -> tuple[list[Any], Trajectories]:
    """One frames x ensembles array for each trajectory, none of them loaded, and the trajectories sized to match."""
    lengths, shape = np.diff(trajectories.bounds), getattr(bias_matrices, "shape", None)
    if shape is not None and len(shape) == 2:
        bias_matrices = [bias_matrices]
    elif shape is not None and len(shape) == 3:
        lazy = isinstance(bias_matrices, np.ndarray) or hasattr(bias_matrices, "__dask_graph__")
        bias_matrices = [bias_matrices[k] if lazy else _Layer(bias_matrices, k) for k in range(shape[0])]
    if not hasattr(bias_matrices, "__len__") or len(bias_matrices) != lengths.size:
        found = len(bias_matrices) if hasattr(bias_matrices, "__len__") else "no"
        raise ValueError(f"There are {lengths.size} trajectories but {found} bias matrices.")
    arrays = []
    for k, matrix in enumerate(bias_matrices):
        if (
            not isinstance(getattr(matrix, "dtype", None), np.dtype)
            or matrix.dtype == object
            or isinstance(matrix, np.matrix)
        ):
            matrix = np.asarray(matrix, dtype=np.float64)
        shape = tuple(matrix.shape)
        if len(shape) != 2 or matrix.dtype.kind not in "iuf":
            raise ValueError(
                f"Bias matrix {k} must be frames x ensembles of real numbers, but is {matrix.dtype} {shape}."
            )
        if shape[0] != lengths[k]:
            hint = "it looks transposed" if shape[1] == lengths[k] else "the lengths disagree"
            raise ValueError(
                f"Bias matrix {k} has the shape {shape}, but trajectory {k} has {lengths[k]} frames: {hint}."
            )
        arrays.append(matrix)
        if shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"Bias matrix {k} has {shape[1]} columns (ensembles), but bias matrix 0 has {arrays[0].shape[1]}."
            )
    check_ensembles(trajectories, arrays[0].shape[1], "The bias matrices have")
    return arrays, trajectories.sized(arrays[0].shape[1], trajectories.n_states)


def check_ensembles(trajectories: Trajectories, available: int, subject: str) -> None:
    if trajectories.n_ensembles > available:
        source = "ttrajs names" if trajectories.has_ttrajs else "without ttrajs each trajectory is an ensemble, up to"
        raise ValueError(f"{subject} {available} ensembles, but {source} ensemble {trajectories.n_ensembles - 1}.")
