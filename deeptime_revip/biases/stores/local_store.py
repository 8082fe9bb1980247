"""Frames that this process reads itself, on threads."""

import functools
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from ...inputs.containers import is_dask
from ...inputs.trajectories import Labels
from ...numerics.arrays import Ints, offsets
from ...numerics.threads import serial_blas, thread_map
from ..formulas import Columns, Formula
from .chunks import Chunk, Maker, Merge, Record, Result, RowSource

_MAX_CHUNK_ENTRIES = 2**22
_MIN_CHUNK_ENTRIES = 2**17
_FORMULA_WIDTH = 48  # entries that a frame is taken to need at most, where its biases are not stored
_WORTH_THREADS = 10**6  # entries
_DISK_CACHE_BYTES = 2**27
_FORMULA_CACHE_BYTES = 2**29


class LocalStore:
    """Records stay in memory up to a budget. Beyond it, those of stored biases go to a temporary file."""

    def __init__(
        self, arrays: Sequence[RowSource], formula: Formula, labels: Labels, n_threads: int, in_memory: bool = True
    ) -> None:
        self.labels, self.formula, stored = labels, formula, isinstance(formula, Columns)
        bounds = offsets(np.array([array.shape[0] for array in arrays]))
        width = formula.n_ensembles if stored else min(formula.n_ensembles, _FORMULA_WIDTH)
        entries = int(bounds[-1]) * width
        # Copies of the chunks in flight stay a small fraction of the whole.
        size = int(np.clip(entries // 10 + 1, _MIN_CHUNK_ENTRIES, _MAX_CHUNK_ENTRIES)) // width + 1
        self.chunks = []
        for first, stop in pairwise(_chunk_bounds(arrays, bounds, size)):
            covered = range(np.searchsorted(bounds, first, "right") - 1, np.searchsorted(bounds, stop))
            parts = [
                (arrays[k], slice(max(first - bounds[k], 0), min(stop, bounds[k + 1]) - bounds[k])) for k in covered
            ]
            self.chunks.append(Chunk(parts, formula, labels[first:stop], first))
        self.n_threads = min(n_threads, max(2, len(self.chunks) // 6), 8) if entries > _WORTH_THREADS else 1
        self.spills = stored and not in_memory
        if not stored:  # an eighth of what the biases would take as matrices
            self.budget = int(np.clip(int(bounds[-1]) * formula.n_ensembles, 2**25, _FORMULA_CACHE_BYTES))
        elif self.spills:
            self.budget = _DISK_CACHE_BYTES
        else:  # as much as the biases take, and in double precision some room for padding
            self.budget = max(entries * (9 if arrays[0].dtype.itemsize >= 8 else arrays[0].dtype.itemsize), 2**20)

    def map_reduce(self, task: Callable[[int], Result], merge: Merge[Result]) -> Result:
        with serial_blas():
            return functools.reduce(merge, thread_map(task, range(len(self.chunks)), self.n_threads))

    def reduce(self, kernel: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        return self.map_reduce(lambda k: kernel(self.chunks[k], *args), merge)

    def prepare(self, maker: Maker, *args: object) -> "_Kept":
        return _Kept(self, lambda chunk: maker(chunk, *args))


def _chunk_bounds(arrays: Sequence[RowSource], bounds: Ints, size: int) -> list[int]:
    """About ``size`` frames apart, and within long trajectories, which can then be read without a copy.

    Dask computes whole blocks, so chunks follow those.
    """
    if all(map(is_dask, arrays)):
        ends = np.cumsum(np.concatenate([array.chunks[0] for array in arrays]))  # type: ignore[attr-defined]
        return np.union1d([0, ends[-1]], ends[np.diff(ends // size, prepend=0) > 0]).tolist()
    long = np.flatnonzero(np.diff(bounds) > size // 2)
    fixed = np.unique(np.concatenate((bounds[[0, -1]], bounds[long], bounds[long + 1])))
    cuts = [np.linspace(first, stop, -((first - stop) // size) + 1).round() for first, stop in pairwise(fixed)]
    return np.unique(np.concatenate(cuts)).astype(np.intp).tolist()


class _Spilled(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class _Kept:
    """The file has no name, so it goes when it is closed or the process ends, however that happens."""

    def __init__(self, store: LocalStore, make: Callable[[Chunk], Iterator[Record]]) -> None:
        self._store, self._make, self._lock = store, make, threading.Lock()
        self._records: dict[int, list[tuple[np.ndarray | _Spilled, ...]]] = {}
        self._file: IO[bytes] | None = None
        self._room, self._room_on_disk = store.budget, 0
        if store.spills:
            try:
                self._room_on_disk = shutil.disk_usage(tempfile.gettempdir()).free // 2
            except OSError:  # without a temporary folder, records are made again
                self._room_on_disk = 0

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def reduce(self, kernel: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        return self._store.map_reduce(lambda k: kernel(self._of_chunk(k), *args), merge)

    def _of_chunk(self, index: int) -> Iterator[Record]:
        if index in self._records:
            for kept in self._records[index]:
                yield tuple(self._read(part) if isinstance(part, _Spilled) else part for part in kept)
            return
        records: list[tuple[np.ndarray | _Spilled, ...]] | None = []
        for record in self._make(self._store.chunks[index]):
            if records is not None:
                placed = self._place(record)
                records = None if placed is None else [*records, placed]
            yield record
        if records is not None:
            self._records[index] = records

    def _place(self, record: Record) -> tuple[np.ndarray | _Spilled, ...] | None:
        size = sum(part.nbytes for part in record)
        with self._lock:
            self._room -= size
            if self._room >= 0:
                return record
            self._room_on_disk -= size
            try:
                return (
                    tuple(self._write(part) if part.size > 64 else part for part in record)
                    if self._room_on_disk > 0
                    else None
                )
            except OSError:
                self._room_on_disk = 0
                return None

    def _write(self, array: np.ndarray) -> _Spilled:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        offset = self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(array).data)
        self._file.flush()
        return _Spilled(offset, array.shape, array.dtype)

    def _read(self, place: _Spilled) -> np.ndarray:
        assert self._file is not None
        array = np.empty(place.shape, place.dtype)
        with self._lock:
            self._file.seek(place.offset)
            self._file.readinto(array.data)  # type: ignore[attr-defined]
        return array
