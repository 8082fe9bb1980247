"""Frames on a Dask cluster: a map-reduce on its workers. Imported only when a Dask array is met.

Nothing is scattered. Every value on a worker comes from a task, which the scheduler runs again if that worker dies.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from ...inputs.trajectories import Labels
from ...numerics.threads import serial_blas
from ..formulas import Formula
from .chunks import Chunk, Maker, Merge, Record, Result, RowSource

if TYPE_CHECKING:
    from distributed import Client

_FAN_IN = 32
_MOST_FRAMES = 2**21  # in one chunk, and in one message of labels: Dask warns of larger graphs


def current_client() -> "Client | None":
    """The cluster that Dask would compute on, or None."""
    distributed = sys.modules.get("distributed")
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if distributed is not None and isinstance(client, distributed.Client) else None


class _Opaque:
    """Keeps Dask from searching or rebuilding a value that it passes on."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _PackedLabels:
    """A byte or two for each frame's state, and the other labels as runs of equal values."""

    def __init__(self, labels: Labels) -> None:
        self.states = labels.states.astype(np.min_scalar_type(-int(labels.states.max()) - 2))
        self.runs = [
            None if values is None else _runs(values) for values in (labels.ensembles, labels.weights, labels.blocks)
        ]

    def unpack(self) -> Labels:
        ensembles, weights, blocks = (None if runs is None else np.repeat(*runs) for runs in self.runs)
        assert ensembles is not None
        return Labels(self.states.astype(np.int32), ensembles, weights, blocks)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return values[starts], np.diff(starts, append=values.size).astype(np.int32)


def _same(value: _Opaque) -> _Opaque:
    return value


def _task(value: object) -> Delayed:
    return dask.delayed(_same, pure=False)(_Opaque(value))


def _on_chunk(job: _Opaque, block: RowSource, labels: _Opaque) -> object:
    (kernel, args), (packed, formula, first) = job.value, labels.value
    with serial_blas():
        return kernel(Chunk([(block, slice(None))], formula, packed.unpack(), first), *args)


def _records(chunk: Chunk, maker: Maker, args: tuple[object, ...]) -> list[Record]:
    return list(maker(chunk, *args))


def _on_records(job: _Opaque, records: list[Record]) -> object:
    kernel, args = job.value
    with serial_blas():
        return kernel(records, *args)


def _merge_all(merge: Merge[Result], *results: Result) -> Result:
    return functools.reduce(merge, results)


def _merged(level: list[Delayed], merge: Merge[Result], client: "Client") -> Result:
    merge_all = dask.delayed(_merge_all, pure=False)
    while len(level) > 1:
        level = [merge_all(merge, *level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
    return client.compute(level[0], sync=True, optimize_graph=False)


class DaskStore:
    """Each block of rows is a chunk. The frames' labels go to the workers once, and the biases stay where they are."""

    def __init__(self, arrays: Sequence[RowSource], formula: Formula, labels: Labels, client: "Client") -> None:
        self.labels, self.formula, self._client = labels, formula, client
        self._blocks, self._labels = [], []
        first, sent, pending = 0, 0, []
        for array in map(dask.array.asarray, arrays):
            rows = array.chunks[0] if max(array.chunks[0]) <= _MOST_FRAMES else _MOST_FRAMES
            whole_rows = array.rechunk((rows, *array.shape[1:]))
            for block, size in zip(whole_rows.to_delayed().ravel(), whole_rows.chunks[0], strict=True):
                if size:
                    self._blocks.append(block)
                    pending.append(_task((_PackedLabels(labels[first : first + size]), formula, first)))
                first += size
                if pending and (first - sent >= _MOST_FRAMES // 2 or first == labels.states.size):
                    self._labels += client.persist(pending)
                    sent, pending = first, []

    def _map(self, kernel: Callable[..., object], args: tuple[object, ...]) -> list[Delayed]:
        job, apply = _task((kernel, args)), dask.delayed(_on_chunk, pure=False)
        return [apply(job, *chunk) for chunk in zip(self._blocks, self._labels, strict=True)]

    def reduce(self, kernel: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        return _merged(self._map(kernel, args), merge, self._client)

    def prepare(self, maker: Maker, *args: object) -> "_OnWorkers":
        return _OnWorkers(self._client.persist(self._map(_records, (maker, args)), optimize_graph=False), self._client)


class _OnWorkers:
    """Records in the workers' memory, which Dask spills to their disks if it must."""

    def __init__(self, records: list[Delayed], client: "Client") -> None:
        self._records, self._client = records, client

    def reduce(self, kernel: Callable[..., Result], merge: Merge[Result], *args: object) -> Result:
        job, apply = _task((kernel, args)), dask.delayed(_on_records, pure=False)
        return _merged([apply(job, records) for records in self._records], merge, self._client)
