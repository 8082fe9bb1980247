"""Pickling a result whose biases or coordinates are in HDF5, Zarr or Dask arrays.

They are copied, so that the saved file stands alone. But such arrays may be far larger than the memory, and then the
file holds only where they are.
"""

import io
import os
import pickle
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from ._file_format import PROTOCOL

#: In bytes, for all of one result's arrays together.
_LARGEST_COPY = 2**30
#: The packages and names of the classes of stored arrays.
_KINDS = {("h5py", "Dataset"), ("zarr", "Array"), ("dask", "Array")}


class HDF5Reference:
    """A dataset that is opened only while it is read, so that a model loads even where the file is missing."""

    def __init__(self, file_name: str, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.file_name = file_name
        self.name = name
        self.shape = shape
        self.dtype = dtype
        self.ndim = len(shape)

    def __getitem__(self, index: Any) -> Any:
        import h5py  # it is optional

        try:
            with h5py.File(self.file_name, "r") as file:
                dataset = file[self.name]
                if dataset.shape != self.shape:
                    raise KeyError(f"Its shape is now {dataset.shape}, not {self.shape}.")
                return dataset[index]
        except (OSError, KeyError) as error:
            raise ValueError(
                f"This model's biases were too large to be saved with it, and {self.name} in {self.file_name} cannot "
                f"be read: {error}"
            ) from error


def _package_of(value: object) -> str | None:
    """That of a stored array, or None for anything else."""
    for kind in type(value).__mro__:
        package = kind.__module__.partition(".")[0]
        if (package, kind.__name__) in _KINDS:
            return package
    return None


def _dumps(value: object, reduce_array: Callable[[Any], Any]) -> bytes:
    class Pickler(pickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            return reduce_array(part) if _package_of(part) else NotImplemented

    stream = io.BytesIO()
    Pickler(stream, PROTOCOL).dump(value)
    return stream.getvalue()


def _as_copy(array: Any) -> tuple[object, ...]:
    return np.asarray, (np.asarray(array),)


def _as_reference(array: Any) -> Any:
    if _package_of(array) != "h5py":
        return NotImplemented  # Zarr and Dask pickle in this way themselves
    return HDF5Reference, (os.path.abspath(array.file.filename), array.name, array.shape, array.dtype)


def pickled(result: object) -> bytes:
    sizes = []

    def measure(array: Any) -> tuple[object, ...]:
        if _package_of(array) == "h5py" and not array.id.valid:
            raise ValueError("The HDF5 file with this model's biases is closed. Save the model while it is open.")
        sizes.append(prod(array.shape) * array.dtype.itemsize)
        return list, ()

    without_arrays = _dumps(result, measure)
    if not sizes:
        return without_arrays
    return _dumps(result, _as_copy if sum(sizes) <= _LARGEST_COPY else _as_reference)
