"""Frames that this process reads itself, on threads: from memory, from disk, or from Dask without a cluster."""

import functools
import io
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...inputs.containers import is_dask
from ...inputs.trajectories import Labels
from ...kernels.responsibilities import Record
from ...numerics.arrays import Ints, offsets
from ...numerics.threads import serial_blas, thread_map
from ..formulas import Columns, Formula
from .chunks import Chunk, Maker, Merge, Result, RowSource, record_terms
from .sources import stored_arrays

# A chunk has about this fraction of all entries, so that what is in flight stays small beside the input...
_CHUNKS_WANTED = 10
# ...but enough entries to repay its calls, and few enough to bound the memory.
_MIN_CHUNK_ENTRIES = 2**18
_MAX_CHUNK_ENTRIES = 2**22
# So few entries, 8 MB, do not repay threads, and are not worth cutting up.
_ONE_CHUNK_ENTRIES = 2**20
# Under a formula, a frame is taken to need at most so many entries: the far windows are never evaluated.
_FORMULA_WIDTH = 48

# A thread that reads from disk, converts its chunk or calls a function holds copies. To bound that memory, each has
# several chunks to work on, and there are no more than so many threads.
_CHUNKS_PER_READER = 6
_MOST_READERS = 8

# The memory for records, in bytes: for biases on disk, and the least and most for a formula.
_DISK_CACHE_BYTES = 2**27
_LEAST_FORMULA_CACHE_BYTES = 25 * 2**20
_MOST_FORMULA_CACHE_BYTES = 2**29
_LEAST_CACHE_BYTES = 2**20


class LocalStore:
    """Records stay in memory up to a ``budget``. Beyond it, those of biases on disk go to a temporary file."""

    def __init__(
        self, arrays: Sequence[RowSource], formula: Formula, labels: Labels, n_threads: int, in_memory: bool = True
    ) -> None:
        self.labels = labels
        self.formula = formula
        is_stored = isinstance(formula, Columns)
        bounds = offsets(np.array([array.shape[0] for array in arrays]))
        n_frames = int(bounds[-1])
        width = formula.n_ensembles if is_stored else min(formula.n_ensembles, _FORMULA_WIDTH)
        n_entries = n_frames * width

        # A chunk's sums can have width x width entries, and merging those must not take as long as making them.
        least_entries = max(_MIN_CHUNK_ENTRIES, 2 * width**2)
        wanted_entries = max(n_entries // _CHUNKS_WANTED + 1, least_entries)
        chunk_entries = min(wanted_entries, _MAX_CHUNK_ENTRIES)
        cuts = [0, n_frames]
        if n_entries > _ONE_CHUNK_ENTRIES:
            cuts = _chunk_bounds(arrays, bounds, chunk_entries // width + 1)
        self.chunks = [
            Chunk(_parts(arrays, bounds, first, stop), formula, labels[first:stop], first)
            for first, stop in pairwise(cuts)
        ]
        self.n_threads = min(n_threads, len(self.chunks))
        needs_no_copy = formula.quadratic is not None or (is_stored and arrays[0].dtype in (np.float32, np.float64))
        if not (in_memory and needs_no_copy):
            self.n_threads = min(self.n_threads, max(2, len(self.chunks) // _CHUNKS_PER_READER), _MOST_READERS)

        self.spills = is_stored and not in_memory
        if self.spills:
            self.budget = _DISK_CACHE_BYTES
        elif is_stored:
            # As much as the biases take, and in double precision a byte more for the lists of slots.
            bytes_per_entry = min(arrays[0].dtype.itemsize, 8)
            self.budget = max(n_entries * (9 if bytes_per_entry == 8 else bytes_per_entry), _LEAST_CACHE_BYTES)
        else:
            # A tenth of what the matrices would take.
            of_matrices = 8 * n_frames * formula.n_ensembles
            self.budget = int(np.clip(of_matrices // 10, _LEAST_FORMULA_CACHE_BYTES, _MOST_FORMULA_CACHE_BYTES))
        if self.budget < 8 * n_entries:
            # Where not all records fit, each thread makes some again and again, and those take memory too.
            record_bytes = 8 * record_terms(n_entries)
            self.budget -= min(self.n_threads * record_bytes, self.budget // 2)

    def map_reduce(self, of_index: Callable[[int], Result], merge: Merge[Result]) -> Result:
        """Merge ``of_index(index)`` over the indices of the chunks."""
        with serial_blas():
            return functools.reduce(merge, thread_map(of_index, range(len(self.chunks)), self.n_threads))

    def reduce(self, task: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        return self.map_reduce(lambda index: task(self.chunks[index], *args), merge)

    def prepare(self, maker: Maker, *args: object) -> "_RecordCache":
        return _RecordCache(self, lambda chunk: maker(chunk, *args))


def _chunk_bounds(arrays: Sequence[RowSource], bounds: Ints, size: int) -> list[int]:
    """About ``size`` frames apart."""
    leading: list[Any] = [stored_arrays([array])[0] for array in arrays]
    if all(map(is_dask, leading)):
        # Dask computes its own chunks whole, so ours end where one of those does.
        ends = np.cumsum(np.concatenate([array.chunks[0] for array in leading]))
        cuts = np.append([0, ends[-1]], ends[np.diff(ends // size, prepend=0) > 0])
    else:
        cuts = np.linspace(0, bounds[-1], math.ceil(bounds[-1] / size) + 1).round()
    return [int(cut) for cut in np.unique(cuts)]


def _parts(arrays: Sequence[RowSource], bounds: Ints, first: int, stop: int) -> list[tuple[RowSource, slice]]:
    """The rows of each trajectory that lie between two of the joined frames."""
    covered = range(np.searchsorted(bounds, first, "right") - 1, np.searchsorted(bounds, stop))
    return [(arrays[k], slice(max(first - bounds[k], 0), min(stop, bounds[k + 1]) - bounds[k])) for k in covered]


class _Spilled(NamedTuple):
    """An array in the temporary file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


_KeptRecord: TypeAlias = Record | list[_Spilled]


class _RecordCache:
    """Each chunk's records are made on first use. If they all find room they are kept, and otherwise made again.

    The file has no name, so it goes when it is closed or the process ends, however that happens.
    """

    def __init__(self, store: LocalStore, make: Callable[[Chunk], Iterator[Record]]) -> None:
        self._store = store
        self._make = make
        self._lock = threading.Lock()
        self._records: dict[int, list[_KeptRecord]] = {}
        self._file: io.BufferedRandom | None = None
        self._room = store.budget
        self._room_on_disk = 0
        if store.spills:
            with suppress(OSError):  # there may be no temporary folder
                self._room_on_disk = shutil.disk_usage(tempfile.gettempdir()).free // 2

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def reduce(self, task: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        return self._store.map_reduce(lambda index: task(self._of_chunk(index), *args), merge)

    def _of_chunk(self, index: int) -> Iterator[Record]:
        if index in self._records:
            for kept in self._records[index]:
                yield kept if isinstance(kept, Record) else Record(*map(self._read, kept))
            return
        records: list[_KeptRecord] = []
        all_kept = True
        for record in self._make(self._store.chunks[index]):
            placed = self._place(record) if all_kept else None
            if placed is None:
                all_kept = False
                records.clear()
            else:
                records.append(placed)
            yield record
        if all_kept:
            self._records[index] = records

    def _place(self, record: Record) -> _KeptRecord | None:
        """In memory, or else in the file. None if neither has room."""
        size = sum(array.nbytes for array in record.arrays)
        with self._lock:
            self._room -= size
            if self._room >= 0:
                return record
            self._room_on_disk -= size
            if self._room_on_disk <= 0:
                return None
            try:
                return [self._write(array) for array in record.arrays]
            except OSError:
                self._room_on_disk = 0
                return None

    def _write(self, array: np.ndarray) -> _Spilled:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  # it stays open for the whole fit
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(np.ascontiguousarray(array).data)
        self._file.flush()
        return _Spilled(offset, array.shape, array.dtype)

    def _read(self, place: _Spilled) -> np.ndarray:
        assert self._file is not None
        array = np.empty(place.shape, place.dtype)
        with self._lock:
            self._file.seek(place.offset)
            self._file.readinto(array.data)
        return array
