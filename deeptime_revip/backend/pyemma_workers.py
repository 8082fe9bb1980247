"""A shorter way home for the Bayesian models that PyEMMA's workers estimate.

A worker sends each model to its parent through a pipe, with a dense matrix for every sample. With our sampler, that
takes longer than the estimate itself. Most entries are zero, so only the others travel.
"""

import sys
from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints, on_cells
from .in_place import wrapping_in_place
from .registry import Patches, Wrapped
from .workers import CallOnArrival, Function

# PyEMMA's worker function has so many arguments. The last is true only in another process.
_N_ARGUMENTS = 8


def _estimate_and_pack(original: Function, *args: Any, **kwargs: Any) -> object:
    result = original(*args, **kwargs)
    is_in_worker = len(args) == _N_ARGUMENTS and args[-1]
    if is_in_worker:  # where the model is a copy that nothing else uses
        _pack(getattr(result, "samples", None) or [])
    return result


def _pack(samples: list[Any]) -> None:
    """Each matrix becomes an object that unpickles as that matrix."""
    matrices: list[Floats] = [getattr(sample, "_P", None) for sample in samples]  # type: ignore[misc]
    are_plain = all(type(matrix) is np.ndarray and matrix.dtype == np.float64 for matrix in matrices)
    if not (matrices and are_plain and len({matrix.shape for matrix in matrices}) == 1):
        return
    is_used = np.zeros(matrices[0].shape, dtype=bool)
    for matrix in matrices:
        is_used |= matrix != 0
    places: Ints = np.flatnonzero(is_used)
    for sample, matrix in zip(samples, matrices, strict=True):
        sample._P = CallOnArrival(on_cells, matrix.take(places), places, matrix.shape, 0.0)


def patches() -> Patches:
    function = getattr(sys.modules.get("pyemma._base.estimator"), "_estimate_param_scan_worker", None)
    # In place, since a worker has looked the function up before its task registers us.
    return {} if function is None else wrapping_in_place(function, Wrapped(_estimate_and_pack).around)
