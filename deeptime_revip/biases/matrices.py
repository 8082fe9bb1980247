"""A bias for every frame in every ensemble: as matrices wherever they are stored, or as a formula of coordinates.

Both become one :class:`Biases`: a stored *row* for each frame, and a formula from a row to the frame's biases. For
matrices that formula is the identity. Nothing is loaded here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..inputs.aliases import PerTrajectory
from ..inputs.containers import is_dask, items_of, unlabelled
from ..inputs.trajectories import Labels, Trajectories, check_ensembles
from ..numerics.arrays import Floats, Ints, Mask
from .formulas import Columns, Formula
from .stores.chunks import FrameStore, RowSource
from .stores.local_store import LocalStore
from .stores.sources import SideBySide, stored_arrays

#: A row of numbers for each frame, such as bias matrices or coordinates: an array for each trajectory, a stack of
#: them, or a single one. They may be in memory, on disk or on Dask.
FrameValues: TypeAlias = PerTrajectory | RowSource | Iterable[RowSource]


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
        return self.portable and not any(isinstance(array, np.memmap) for array in stored_arrays(self.arrays))

    @property
    def portable(self) -> bool:
        """Whether another process can use them. Open files and the futures of a cluster belong to this one."""
        return all(isinstance(array, np.ndarray) for array in stored_arrays(self.arrays))

    def matrices(self) -> list[RowSource]:
        """As frames x ensembles, still without loading or evaluating any."""
        if isinstance(self.formula, Columns):
            return self.arrays
        return [Evaluated(array, self.formula) for array in self.arrays]

    def open(self, labels: Labels, n_threads: int) -> FrameStore:
        """The store through which a fit passes over these frames."""
        if any(map(is_dask, stored_arrays(self.arrays))):
            from .stores.dask_store import DaskStore, current_client  # Dask is optional

            client = current_client()
            if client is not None:
                return DaskStore(self.arrays, self.formula, labels, client)
        return LocalStore(self.arrays, self.formula, labels, n_threads, self.in_memory)


class Layer:
    """One trajectory of a stacked array on disk, read only when it is sliced."""

    def __init__(self, stack: Any, index: int) -> None:
        self.stack = stack
        self.index = index
        self.shape = stack.shape[1:]
        self.dtype = stack.dtype

    def __getitem__(self, rows: slice) -> Any:
        return self.stack[self.index, rows]


class Evaluated:
    """The bias matrix of one trajectory under a formula. Only the rows that are asked for are evaluated."""

    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(self, coordinates: RowSource, formula: Formula) -> None:
        self.coordinates = coordinates
        self.formula = formula
        self.shape: tuple[int, ...] = (coordinates.shape[0], formula.n_ensembles)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Floats:
        """Takes any index that an array of frames x ensembles would."""
        frames, *columns = index if isinstance(index, tuple) else (index,)
        rows = np.asarray(self.coordinates[frames], dtype=np.float64).reshape(-1, self.formula.row_size)
        values = np.ascontiguousarray(self.formula.evaluate_rows(rows).T)
        of_values = 0 if isinstance(frames, int | np.integer) else slice(None)
        chosen: Floats = values[(of_values, *columns)]
        return chosen

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self[:].astype(np.float64 if dtype is None else dtype, copy=False)

    def __repr__(self) -> str:
        return f"<bias matrix of {self.shape[0]:,} frames x {self.shape[1]:,} ensembles, evaluated when it is sliced>"


def is_formula(values: object) -> bool:
    """Whether these are the matrices of a formula: a public one, or a list of some of its trajectories."""
    return isinstance(values, Sequence) and len(values) > 0 and isinstance(values[0], Evaluated)


def read_biases(bias_matrices: FrameValues, trajectories: Trajectories) -> tuple[Biases, Trajectories]:
    """The biases, and the trajectories sized to match. A frame with a masked bias becomes unassigned."""
    matrices = per_trajectory(bias_matrices, "bias_matrices", ndim=2)
    _check_shapes(matrices, trajectories.lengths)
    n_ensembles = matrices[0].shape[1]
    check_ensembles(trajectories, n_ensembles, "The bias matrices have")

    formula, arrays = _common_formula(matrices)
    if any(map(_is_masked, stored_arrays(arrays))):
        trajectories = trajectories.unassigned(np.concatenate([_masked_rows(array) for array in arrays]))
    arrays = [array.data if isinstance(array, np.ma.MaskedArray) else array for array in arrays]
    return Biases(arrays, formula), trajectories.sized(n_ensembles, trajectories.n_states)


def per_trajectory(values: FrameValues, name: str, ndim: int) -> list[RowSource]:
    """The array of each trajectory, from a list of them, a stack, or a single one of up to ``ndim`` dimensions."""
    collection = unlabelled(values)
    shape = getattr(collection, "shape", None)
    if shape is None or getattr(collection, "dtype", None) == np.dtype(object):
        items = items_of(collection, name)
        if items and np.isscalar(items[0]):
            items = [items]
    elif len(shape) <= ndim:
        items = [collection]
    elif isinstance(collection, np.ndarray) or is_dask(collection):
        items = [collection[k] for k in range(shape[0])]
    else:  # indexing an HDF5 or Zarr array would load the whole trajectory
        items = [Layer(collection, k) for k in range(shape[0])]
    return [_row_source(item, f"{name}[{k}]") for k, item in enumerate(items)]


def _row_source(item: object, name: str) -> RowSource:
    array: RowSource = unlabelled(item)
    has_plain_dtype = isinstance(getattr(array, "dtype", None), np.dtype) and array.dtype != object
    if not has_plain_dtype or isinstance(array, np.matrix):
        array = np.asarray(array, dtype=np.float64)
    if np.isnan(np.array(array.shape, dtype=np.float64)).any():
        raise ValueError(f"{name} is a Dask array with unknown chunk sizes. Call its compute_chunk_sizes() first.")
    return array


def _check_shapes(matrices: list[RowSource], lengths: Ints) -> None:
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


def _common_formula(matrices: list[RowSource]) -> tuple[Formula, list[RowSource]]:
    """If all matrices come from one formula: that, and their coordinates. Otherwise they are their own rows."""
    evaluated = [matrix for matrix in matrices if isinstance(matrix, Evaluated)]
    if len(evaluated) == len(matrices) and all(matrix.formula is evaluated[0].formula for matrix in evaluated):
        return evaluated[0].formula, [matrix.coordinates for matrix in evaluated]
    return Columns(matrices[0].shape[1]), matrices


def _is_masked(array: object) -> bool:
    # A Dask array's _meta is an empty array of the type of its chunks.
    return isinstance(getattr(array, "_meta", array), np.ma.MaskedArray)


def _masked_rows(array: Any) -> Mask:
    if isinstance(array, SideBySide):
        return np.asarray(np.any([_masked_rows(part) for part in array.parts], axis=0))
    if not _is_masked(array):
        return np.zeros(array.shape[0], dtype=bool)
    if is_dask(array):
        mask = array.map_blocks(np.ma.getmaskarray, meta=np.empty(0, bool))
    else:
        mask = np.ma.getmaskarray(array)
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))
