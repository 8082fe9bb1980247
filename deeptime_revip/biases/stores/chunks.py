"""Frames in chunks, wherever they are stored.

Everything that reads biases is a *task*: a function of one chunk, whose results merge. So the same code runs on
threads over arrays in memory, over arrays on disk, and on Dask's workers.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ...inputs.trajectories import Labels
from ...kernels.responsibilities import Record
from ...numerics.arrays import Floats, Ints, offsets
from ..formulas import Formula

Result = TypeVar("Result")
#: Makes the records of a chunk, which are derived from it once and used in every iteration.
Maker: TypeAlias = Callable[..., Iterator[Record]]
#: It may write into its first argument, so that a large sum is not copied for each chunk.
Merge: TypeAlias = Callable[[Result, Result], Result]

# Fewer entries than this are copied in less time than it takes to handle them as an array of their own.
_SHORT_PART = 2**14
# All terms are cut into about so many records, each of at most 8 MB.
_RECORDS_WANTED = 32
_MOST_RECORD_TERMS = 2**20


class RowSource(Protocol):
    """Anything that returns rows for a slice: an array, a memory map, or an HDF5, Zarr or Dask array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


@dataclass(frozen=True)
class Chunk:
    """Consecutive frames, the first of which is number ``first`` of all trajectories joined."""

    parts: list[tuple[RowSource, slice]]  #: the rows that it covers of each trajectory's array
    formula: Formula
    labels: Labels
    first: int

    def read_parts(self) -> list[Floats]:
        """A row for each frame, in some arrays. They may be the caller's own memory, and must not be written to."""
        row_size = self.formula.row_size
        parts = [load_rows(array[rows]).reshape(-1, row_size) for array, rows in self.parts]
        are_short = len(parts) > 1 and self.labels.states.size * row_size < _SHORT_PART * len(parts)
        return [np.concatenate(parts)] if are_short else parts

    def read(self) -> Floats:
        """The same in one array."""
        parts = self.read_parts()
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def record_terms(n_terms: int) -> int:
    """A record's part of so many. It is small, since each thread holds two records beside those that are kept."""
    return min(n_terms // _RECORDS_WANTED, _MOST_RECORD_TERMS)


def take_rows(parts: list[Floats], frames: Ints) -> Floats:
    """``concatenate(parts)[frames]``, without a copy of all the other rows."""
    bounds = offsets(np.array([len(part) for part in parts]))
    part_of_frame = np.searchsorted(bounds, frames, "right") - 1
    rows = np.empty((frames.size, parts[0].shape[1]), np.result_type(*{part.dtype for part in parts}))
    for index in np.unique(part_of_frame):
        is_own = part_of_frame == index
        rows[is_own] = parts[index][frames[is_own] - bounds[index]]
    return rows


def load_rows(rows: Any) -> Floats:
    """A slice of a stored array as an ndarray."""
    if hasattr(rows, "dask"):
        rows = rows.compute(scheduler="synchronous")  # the chunks run on our own threads already
    return np.asarray(rows)


class Prepared(Protocol):
    """The records of every chunk. They are kept where there is room for them, and made again where not."""

    def reduce(self, task: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        """Merge ``task(records, *args)`` over the chunks, in their order."""


class FrameStore(Protocol):
    """All frames, with their labels and the formula for their biases."""

    labels: Labels
    formula: Formula
    n_threads: int  #: of this process, for work of this size

    def reduce(self, task: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        """Merge ``task(chunk, *args)`` over the chunks, in their order."""

    def prepare(self, maker: Maker, *args: object) -> Prepared:
        """The records ``maker(chunk, *args)``. Whatever they occupy is freed with the result."""


def joined(first: Iterable[Result], second: Iterable[Result]) -> list[Result]:
    """The merge of tasks that return lists."""
    return [*first, *second]
