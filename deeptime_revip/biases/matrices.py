"""A bias for every frame in every ensemble: as matrices wherever they are stored, or as a formula of coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..inputs.containers import is_dask, items_of, unlabelled
from ..inputs.trajectories import Labels, Trajectories, check_ensembles
from .formulas import Columns, Formula
from .stores.chunks import FrameStore, RowSource
from .stores.local_store import LocalStore


@dataclass(frozen=True)
class Biases:
    """One array of rows for each trajectory, none of them loaded, and the formula that makes biases of a row."""

    arrays: list[RowSource]
    formula: Formula

    @property
    def n_ensembles(self) -> int:
        return self.formula.n_ensembles

    @property
    def in_memory(self) -> bool:
        return all(isinstance(array, np.ndarray) and not isinstance(array, np.memmap) for array in self.arrays)

    @property
    def portable(self) -> bool:
        """Whether another process can use them. Open files and the futures of a cluster belong to this one."""
        return all(isinstance(array, np.ndarray) for array in self.arrays)

    def matrices(self) -> list[RowSource]:
        """As frames x ensembles, still without loading or evaluating any."""
        return self.arrays if isinstance(self.formula, Columns) else [Evaluated(a, self.formula) for a in self.arrays]

    def open(self, labels: Labels, n_threads: int) -> FrameStore:
        if any(map(is_dask, self.arrays)):
            from .stores.dask_store import DaskStore, current_client

            if (client := current_client()) is not None:
                return DaskStore(self.arrays, self.formula, labels, client)
        return LocalStore(self.arrays, self.formula, labels, n_threads, self.in_memory)


class Layer:
    """One trajectory of a stacked array on disk, read only when it is sliced."""

    def __init__(self, stack: Any, index: int) -> None:
        self.stack, self.index, self.shape, self.dtype = stack, index, stack.shape[1:], stack.dtype

    def __getitem__(self, rows: slice) -> Any:
        return self.stack[self.index, rows]


class Evaluated:
    """The bias matrix of one trajectory under a formula. Only the rows that are asked for are evaluated."""

    dtype, ndim = np.dtype(np.float64), 2

    def __init__(self, coordinates: RowSource, formula: Formula) -> None:
        self.coordinates, self.formula = coordinates, formula
        self.shape: tuple[int, ...] = coordinates.shape[0], formula.n_ensembles

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        frames, *columns = index if isinstance(index, tuple) else (index,)
        rows = np.asarray(self.coordinates[frames], dtype=np.float64)
        one = isinstance(frames, int | np.integer)
        values = self.formula.evaluate(rows.reshape(1, -1, self.formula.row_size))[0].T
        return np.ascontiguousarray(values)[(0 if one else slice(None), *columns)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:].astype(dtype or np.float64, copy=False)


def per_trajectory(collection: Any, name: str, ndim: int) -> list[RowSource]:
    """The array of each trajectory, from a list of them, a stack, or a single one of up to ``ndim`` dimensions."""
    collection = unlabelled(collection)
    shape = getattr(collection, "shape", None)
    if shape is None or getattr(collection, "dtype", None) == np.dtype(object):
        items = items_of(collection, name)
        items = [items] if items and np.isscalar(items[0]) else items
    elif len(shape) <= ndim:
        items = [collection]
    else:
        indexable = isinstance(collection, np.ndarray) or is_dask(collection)
        items = [collection[k] if indexable else Layer(collection, k) for k in range(shape[0])]
    return [_row_source(item, f"{name}[{k}]") for k, item in enumerate(items)]


def _row_source(array: Any, name: str) -> RowSource:
    array = unlabelled(array)
    if not isinstance(getattr(array, "dtype", None), np.dtype) or array.dtype == object or isinstance(array, np.matrix):
        array = np.asarray(array, dtype=np.float64)
    if np.isnan(np.array(array.shape, dtype=np.float64)).any():
        raise ValueError(f"{name} is a Dask array with unknown chunk sizes. Call its compute_chunk_sizes() first.")
    return array


def read_biases(bias_matrices: Any, trajectories: Trajectories) -> tuple[Biases, Trajectories]:
    """The biases, and the trajectories sized to match. A frame with a masked bias becomes unassigned."""
    lengths, matrices = np.diff(trajectories.bounds), per_trajectory(bias_matrices, "bias_matrices", 2)
    if len(matrices) != lengths.size:
        raise ValueError(f"There are {lengths.size} trajectories but {len(matrices)} bias matrices.")
    for k, matrix in enumerate(matrices):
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
        if shape[1] != matrices[0].shape[1]:
            raise ValueError(
                f"Bias matrix {k} has {shape[1]} columns (ensembles), but bias matrix 0 has {matrices[0].shape[1]}."
            )
    n_ensembles = matrices[0].shape[1]
    check_ensembles(trajectories, n_ensembles, "The bias matrices have")
    formula: Formula = Columns(n_ensembles)
    lazy = [matrix for matrix in matrices if isinstance(matrix, Evaluated)]
    if len(lazy) == len(matrices) and all(matrix.formula is lazy[0].formula for matrix in lazy):
        formula, matrices = lazy[0].formula, [matrix.coordinates for matrix in lazy]
    if any(map(_is_masked, matrices)):
        masked = np.concatenate([_masked_rows(matrix) for matrix in matrices])
        trajectories = replace(trajectories, states=np.where(masked, np.int32(-1), trajectories.states))
    arrays = [matrix.data if isinstance(matrix, np.ma.MaskedArray) else matrix for matrix in matrices]
    return Biases(arrays, formula), trajectories.sized(n_ensembles, trajectories.n_states)


def _is_masked(array: Any) -> bool:
    return isinstance(getattr(array, "_meta", array), np.ma.MaskedArray)


def _masked_rows(array: Any) -> np.ndarray:
    if not _is_masked(array):
        return np.zeros(array.shape[0], dtype=bool)
    mask = array.map_blocks(np.ma.getmaskarray, meta=np.empty(0, bool)) if is_dask(array) else np.ma.getmaskarray(array)
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))
