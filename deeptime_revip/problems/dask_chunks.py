"""Bias matrices as Dask arrays: a map-reduce on whatever scheduler is current. Imported only when one is met."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array

from ..solver.threads import serial_blas
from .chunks import Chunk, Labels, Result

_FAN_IN = 8


class _Opaque:
    """Keeps Dask from searching or rebuilding a value that it passes on."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _same(value: Any) -> Any:
    return value


def _task(value: Any) -> Any:
    """A value as a task of its own. Unlike scattered data, the scheduler can restore it when a worker dies."""
    return dask.delayed(_same, pure=False)(_Opaque(value))


def _apply(job: _Opaque, block: Any, labels: _Opaque, first: int) -> Any:
    kernel, args = job.value
    with serial_blas():
        return kernel(Chunk([(block, slice(None))], labels.value, first), *args)


def _merge_all(merge: Callable[[Result, Result], Result], *results: Result) -> Result:
    return functools.reduce(merge, results)


class DaskStore:
    """Each block of rows is a chunk. The frames' labels go to the workers once, and the biases stay where they are."""

    def __init__(self, arrays: Sequence[Any], labels: Labels) -> None:
        self.labels, self.n_ensembles = labels, arrays[0].shape[1]
        self._blocks, self._firsts, pieces = [], [], []
        first = 0
        for array in arrays:
            whole_rows = dask.array.asarray(array).rechunk({1: -1})
            for block, size in zip(whole_rows.to_delayed()[:, 0], whole_rows.chunks[0], strict=True):
                if size:
                    self._blocks.append(block)
                    self._firsts.append(first)
                    pieces.append(_task(labels[first : first + size]))
                first += size
        self._labels = dask.persist(*pieces)

    def reduce(self, kernel: Callable[..., Result], merge: Callable[[Result, Result], Result], *args: Any) -> Result:
        job = _task((kernel, args))
        apply, merge_all = dask.delayed(_apply, pure=False), dask.delayed(_merge_all, pure=False)
        level = [apply(job, *chunk) for chunk in zip(self._blocks, self._labels, self._firsts, strict=True)]
        while len(level) > 1:
            level = [merge_all(merge, *level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
        return level[0].compute()

    def forget(self) -> None:
        """Nothing is cached: the workers' memory is Dask's to manage."""
