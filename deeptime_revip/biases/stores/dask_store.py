"""Frames on a Dask cluster: a map-reduce on its workers. Imported only when a Dask array is met.

Nothing is scattered. Every value on a worker comes from a task, which the scheduler runs again if that worker dies.
"""

import copy
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed, delayed

from ...inputs.containers import is_dask
from ...inputs.trajectories import Labels
from ...kernels.responsibilities import Record
from ...numerics.arrays import changes_of
from ...numerics.threads import serial_blas
from ..formulas import Formula
from .chunks import Chunk, Maker, Merge, Result, RowSource
from .sources import SideBySide, entries_per_frame, stored_arrays

if TYPE_CHECKING:
    from distributed import Client

# So many results are merged by one task.
_FAN_IN = 32
# The most frames in one chunk, and in one message of labels. Dask warns of larger graphs.
_MOST_FRAMES = 2**21


def current_client() -> "Client | None":
    """The cluster that Dask would compute on, or None."""
    distributed = sys.modules.get("distributed")
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if distributed is None or not isinstance(client, distributed.Client):
        return None
    return cast("Client", client)


class _Opaque:
    """Keeps Dask from searching or rebuilding a value that it passes on."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _PackedLabels:
    """A byte or two for each frame's state, and the other labels as runs of equal values."""

    def __init__(self, labels: Labels) -> None:
        smallest_signed_type = np.min_scalar_type(-int(labels.states.max()) - 2)
        self.states = labels.states.astype(smallest_signed_type)
        self.ensembles = _runs(labels.ensembles)
        self.weights = None if labels.weights is None else _runs(labels.weights)
        self.blocks = None if labels.blocks is None else _runs(labels.blocks)

    def unpack(self) -> Labels:
        weights = None if self.weights is None else np.repeat(*self.weights)
        blocks = None if self.blocks is None else np.repeat(*self.blocks)
        return Labels(self.states.astype(np.int32), np.repeat(*self.ensembles), weights, blocks)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each run."""
    starts = np.append(0, changes_of(values))
    return values[starts], np.diff(starts, append=values.size).astype(np.int32)


def _identity(value: _Opaque) -> _Opaque:
    return value


def _as_task(value: object) -> Delayed:
    """A task whose result is this value, so that it is sent once and not with every task that needs it."""
    task: Delayed = delayed(_identity, pure=False)(_Opaque(value))
    return task


def _on_chunk(job: _Opaque, rows: RowSource, description: _Opaque) -> object:
    task, args = job.value
    packed, formula, first = description.value
    with serial_blas():
        return task(Chunk([(rows, slice(None))], formula, packed.unpack(), first), *args)


def _records(chunk: Chunk, maker: Maker, args: tuple[object, ...]) -> list[Record]:
    return list(maker(chunk, *args))


def _on_records(job: _Opaque, records: list[Record]) -> object:
    task, args = job.value
    with serial_blas():
        return task(records, *args)


def _merge_all(merge: Merge[Result], *results: Result) -> Result:
    """A merge may write into its first argument, which Dask needs unchanged if it must run this again."""
    return functools.reduce(merge, results[1:], copy.deepcopy(results[0]))


def _merged(results: list[Delayed], merge: Merge[Result], client: "Client") -> Result:
    """Merge on the workers, in a tree, and fetch only its root."""
    merge_all = delayed(_merge_all, pure=False)
    while len(results) > 1:
        results = [merge_all(merge, *results[k : k + _FAN_IN]) for k in range(0, len(results), _FAN_IN)]
    # Unlike ``client.compute``, this gives up the worker's thread while it waits, if the fit is itself a task.
    root: Result = results[0].compute(scheduler=client, optimize_graph=False)
    return root


def _as_dask(source: RowSource) -> Any:
    if not isinstance(source, SideBySide):
        return dask.array.asarray(source)
    # The arrays that are on Dask already keep their blocks of frames, and the others follow those.
    n_frames = source.shape[0]
    on_dask = [_as_dask(array) for array in stored_arrays([source]) if is_dask(array)]
    lengths = on_dask[0].chunks[0] if on_dask else _MOST_FRAMES
    columns = []
    for part in source.parts:
        array = _as_dask(part)
        array = array.rechunk((lengths, *array.shape[1:]))
        columns.append(array.reshape(n_frames, entries_per_frame(part)).astype(np.float64))
    if source.first_number is not None:
        positions = dask.array.arange(n_frames, chunks=(columns[0].chunks[0],), dtype=np.float64)
        columns.append(source.first_number + positions[:, None])
    return dask.array.concatenate(columns, axis=1)


def _whole_rows(source: RowSource) -> Iterator[tuple[Delayed, int]]:
    """An array in chunks of whole rows, each with its number of frames. Empty ones are left out."""
    if not source.shape[0]:
        return
    array = _as_dask(source)
    lengths = array.chunks[0] if max(array.chunks[0]) <= _MOST_FRAMES else _MOST_FRAMES
    array = array.rechunk((lengths, *array.shape[1:]))
    for rows, n_frames in zip(array.to_delayed().ravel(), array.chunks[0], strict=True):
        if n_frames:
            yield rows, n_frames


class DaskStore:
    """Our chunks are Dask's. The frames' labels go to the workers once, and the biases stay where they are."""

    def __init__(self, arrays: Sequence[RowSource], formula: Formula, labels: Labels, client: "Client") -> None:
        self.labels = labels
        self.formula = formula
        self.n_threads = 1
        self._client = client
        self._rows: list[Delayed] = []
        self._descriptions: list[Delayed] = []
        unsent = []
        first = first_unsent = 0
        for array in arrays:
            for rows, n_frames in _whole_rows(array):
                self._rows.append(rows)
                unsent.append(_as_task((_PackedLabels(labels[first : first + n_frames]), formula, first)))
                first += n_frames
                if first - first_unsent >= _MOST_FRAMES // 2 or first == labels.states.size:
                    self._descriptions += client.persist(unsent)
                    unsent = []
                    first_unsent = first

    def _map(self, task: Callable[..., object], args: tuple[object, ...]) -> list[Delayed]:
        job = _as_task((task, args))
        on_chunk = delayed(_on_chunk, pure=False)
        return [on_chunk(job, *chunk) for chunk in zip(self._rows, self._descriptions, strict=True)]

    def reduce(self, task: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        return _merged(self._map(task, args), merge, self._client)

    def prepare(self, maker: Maker, *args: object) -> "_OnWorkers":
        records = self._client.persist(self._map(_records, (maker, args)), optimize_graph=False)
        return _OnWorkers(records, self._client)


class _OnWorkers:
    """Records in the workers' memory, which Dask spills to their disks if it must."""

    def __init__(self, records: list[Delayed], client: "Client") -> None:
        self._records = records
        self._client = client

    def reduce(self, task: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        job = _as_task((task, args))
        on_records = delayed(_on_records, pure=False)
        return _merged([on_records(job, records) for records in self._records], merge, self._client)
