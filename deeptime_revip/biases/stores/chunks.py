"""Frames in chunks, wherever they are stored.

Everything that reads biases is a *kernel*: a function of one chunk, whose results merge. So the same code runs on
threads over arrays in memory, over arrays on disk, and on Dask's workers.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ...inputs.trajectories import Labels
from ...numerics.arrays import Floats
from ..formulas import Formula

Result = TypeVar("Result")
#: What a kernel derives from a chunk once and uses in every iteration.
Record: TypeAlias = tuple[np.ndarray, ...]
#: Makes the records of a chunk.
Maker: TypeAlias = Callable[..., Iterator[Record]]
Merge: TypeAlias = Callable[[Result, Result], Result]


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

    def read(self) -> Floats:
        """A row for each frame. They may be the caller's own memory, and must not be written to."""
        arrays = [load_rows(array[rows]).reshape(-1, self.formula.row_size) for array, rows in self.parts]
        return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.concatenate(arrays)


def load_rows(rows: Any) -> Floats:
    """A slice of a stored array as an ndarray."""
    if hasattr(rows, "dask"):
        rows = rows.compute(scheduler="synchronous")  # the chunks run on our own threads already
    return np.asarray(rows)


class Prepared(Protocol):
    """The records of every chunk. They are kept where there is room for them, and made again where not."""

    def reduce(self, kernel: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        """Merge ``kernel(records, *args)`` over the chunks, in their order."""


class FrameStore(Protocol):
    """All frames, with their labels and the formula for their biases."""

    labels: Labels
    formula: Formula
    in_memory: bool  #: whether single frames are cheap to read

    def reduce(self, kernel: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        """Merge ``kernel(chunk, *args)`` over the chunks, in their order."""

    def prepare(self, maker: Maker, *args: object) -> Prepared:
        """The records ``maker(chunk, *args)``. Whatever they occupy is freed with the result."""


def joined(first: Iterable[Result], second: Iterable[Result]) -> list[Result]:
    """The merge of kernels that return lists."""
    return [*first, *second]
