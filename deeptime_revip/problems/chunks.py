"""Bias matrices as a sequence of chunks of frames, wherever they are stored.

Everything that reads biases is a function of one chunk whose results merge, so the same code runs on threads over
arrays in memory, over arrays on disk, and on Dask's workers.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from ..solver.arrays import Floats, Ints, offsets
from ..solver.threads import serial_blas, thread_map

Result = TypeVar("Result")

_MAX_CHUNK_ENTRIES = 2**22
_MIN_CHUNK_ENTRIES = 2**17
_WORTH_THREADS = 10**6  # entries
_DISK_CACHE_BYTES = 2**27


@dataclass(frozen=True)
class Labels:
    """For each frame: its state (negative to ignore it), its ensemble, and optionally how often it counts."""

    states: Ints
    ensembles: Ints
    weights: Floats | None = None

    def __getitem__(self, frames: slice) -> "Labels":
        return Labels(
            self.states[frames], self.ensembles[frames], None if self.weights is None else self.weights[frames]
        )

    def used(self) -> Ints:
        """The frames that count."""
        return np.flatnonzero(self.states >= 0 if self.weights is None else (self.states >= 0) & (self.weights > 0))


@dataclass
class Chunk:
    """Consecutive frames, the first of which is number ``first`` of all trajectories joined.

    A kernel may keep what it derived from the biases in ``cache``, up to ``cache_bytes``.
    """

    parts: list[tuple[Any, slice]]
    labels: Labels
    first: int
    cache_bytes: float = 0.0
    cache: dict[str, Any] = field(default_factory=dict)

    def read(self) -> Floats:
        """The biases, as frames x ensembles. They may be the caller's own memory, and must not be written to."""
        arrays = [np.asarray(array[rows]) for array, rows in self.parts]
        return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.concatenate(arrays)


class FrameStore(Protocol):
    labels: Labels
    n_ensembles: int

    def reduce(self, kernel: Callable[..., Result], merge: Callable[[Result, Result], Result], *args: Any) -> Result:
        """Merge ``kernel(chunk, *args)`` over the chunks, in their order."""

    def forget(self) -> None:
        """Free what kernels have cached."""


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def open_store(arrays: Sequence[Any], labels: Labels, n_threads: int) -> FrameStore:
    """The store for one bias matrix per trajectory."""
    if any(map(is_dask, arrays)):
        from .dask_chunks import DaskStore

        return DaskStore(arrays, labels)
    return LocalStore(arrays, labels, n_threads)


class LocalStore:
    """Arrays in memory, memory maps, and anything else that returns rows for a slice, such as HDF5 and Zarr."""

    def __init__(self, arrays: Sequence[Any], labels: Labels, n_threads: int) -> None:
        self.labels, self.n_ensembles = labels, arrays[0].shape[1]
        bounds = offsets(np.array([array.shape[0] for array in arrays]))
        total = int(bounds[-1])
        entries = total * self.n_ensembles
        # Copies of the chunks in flight stay a small fraction of the whole.
        size = max(int(np.clip(entries // 10 + 1, _MIN_CHUNK_ENTRIES, _MAX_CHUNK_ENTRIES)) // self.n_ensembles + 1, 1)
        in_memory = all(isinstance(array, np.ndarray) and not isinstance(array, np.memmap) for array in arrays)
        budget = sum(array.nbytes for array in arrays) if in_memory else _DISK_CACHE_BYTES
        self.chunks = []
        for first, stop in pairwise(_chunk_bounds(bounds, size)):
            covered = range(np.searchsorted(bounds, first, "right") - 1, np.searchsorted(bounds, stop))
            parts = [
                (arrays[k], slice(max(first - bounds[k], 0), min(stop, bounds[k + 1]) - bounds[k])) for k in covered
            ]
            allowance = min(8.0 * (stop - first) * self.n_ensembles, budget)
            budget -= allowance
            self.chunks.append(Chunk(parts, labels[first:stop], first, allowance))
        self.n_threads = min(n_threads, max(2, len(self.chunks) // 6), 8) if entries > _WORTH_THREADS else 1

    def reduce(self, kernel: Callable[..., Result], merge: Callable[[Result, Result], Result], *args: Any) -> Result:
        with serial_blas():
            return functools.reduce(merge, thread_map(lambda chunk: kernel(chunk, *args), self.chunks, self.n_threads))

    def forget(self) -> None:
        for chunk in self.chunks:
            chunk.cache.clear()


def _chunk_bounds(bounds: Ints, size: int) -> list[int]:
    """About ``size`` frames apart. Chunks stay within long trajectories, which can then be read without a copy."""
    long = np.flatnonzero(np.diff(bounds) > size // 2)
    fixed = np.unique(np.concatenate((bounds[[0, -1]], bounds[long], bounds[long + 1])))
    cuts = [np.linspace(first, stop, -((first - stop) // size) + 1).round() for first, stop in pairwise(fixed)]
    return np.unique(np.concatenate(cuts)).astype(np.intp).tolist()
