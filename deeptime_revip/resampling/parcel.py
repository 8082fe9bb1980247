"""Work for joblib's processes, with its views of memory maps intact.

joblib sends a memory map by its file name, but rebuilds a transposed or reversed view with the wrong strides, and so
with other values. Such a view can hide anywhere, even in the closure of a statistic. So the work is pickled here
first. Its arrays are left to joblib, but a view of a map goes as the whole map and its place in that.
"""

import io
import mmap
import os
import pickle
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

try:
    import cloudpickle
except ImportError:  # before version 1.6, joblib has a copy instead
    from joblib.externals import cloudpickle

Content = TypeVar("Content")


class _Place(NamedTuple):
    """Of a view in its map, in bytes."""

    kind: type[np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    strides: tuple[int, ...]


class Parcel(Generic[Content]):
    """It arrives with an equal ``content``. Threads get the content itself."""

    def __init__(self, content: Content) -> None:
        self.content = content

    def __reduce__(self) -> tuple[object, ...]:
        stream = io.BytesIO()
        packer = _Packer(stream)
        packer.dump(self.content)
        return _unpacked, (stream.getvalue(), packer.arrays)


class _Packer(cloudpickle.CloudPickler):  # type: ignore[misc]  # cloudpickle has no type hints
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.arrays: list[np.ndarray] = []
        self._index_of: dict[int, int] = {}

    def persistent_id(self, value: object) -> tuple[int, _Place | None] | None:
        if not isinstance(value, np.ndarray) or type(value) not in (np.ndarray, np.memmap) or value.dtype.hasobject:
            return None
        whole = _whole_map(value)
        if whole is None:
            return self._index(value), None
        if not value.size or not _is_as_on_disk(whole):
            return None  # it is pickled here, with its values
        offset = value.ctypes.data - whole.ctypes.data
        return self._index(whole), _Place(type(value), value.shape, value.dtype, offset, value.strides)

    def _index(self, array: np.ndarray) -> int:
        if id(array) not in self._index_of:
            self._index_of[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return self._index_of[id(array)]


def _whole_map(array: object) -> np.ndarray | None:
    """The array that lies directly on the mapped file, if any."""
    while (base := getattr(array, "base", None)) is not None:
        if isinstance(base, mmap.mmap) and isinstance(array, np.ndarray):
            return array
        array = base
    return None


def _is_as_on_disk(whole: np.ndarray) -> bool:
    """Whether another process that opens the file finds these values. In mode "c", changes stay in memory."""
    if not isinstance(whole, np.memmap) or whole.filename is None:
        return False
    return whole.mode != "c" and os.path.exists(whole.filename)


def _unpacked(pickled: bytes, arrays: list[np.ndarray]) -> Parcel[object]:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key: tuple[int, _Place | None]) -> np.ndarray:
            index, place = key
            if place is None:
                return arrays[index]
            memory = arrays[index].ravel(order="K")
            view: np.ndarray = np.ndarray.__new__(
                place.kind, place.shape, place.dtype, memory, place.offset, place.strides
            )
            return view

    return Parcel(Unpacker(io.BytesIO(pickled)).load())
