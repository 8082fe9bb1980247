"""MBAR's input in pymbar's form. Trajectories with bias matrices are read as for TRAM."""

from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..biases.matrices import read_biases
from ..consistency.checks import diagnosis
from ..consistency.examination import Diagnosis
from ..consistency.runs import Runs
from ..ensembles.frame_data import FrameData
from ..inputs.checks import real_array
from ..inputs.containers import unlabelled
from ..inputs.trajectories import Trajectories
from ..likelihood.sample import sample_in_memory
from ..numerics.arrays import Ints, offsets


class _Columns(Trajectories):
    def locate(self, frame: int) -> str:
        return f"column {frame} of u_kn"


@dataclass(frozen=True)
class Potentials(FrameData):
    """Frames that may be in any order. So their trajectories and ensembles are only a guess, but their numbers hold."""

    joined: Any  #: ``u_kn`` transposed, wherever it is stored
    sizes: Ints  #: ``N_k``


def is_potentials(data: object) -> TypeGuard[tuple[ArrayLike, ArrayLike]]:
    """Whether a pair is ``(u_kn, N_k)``, whose second part holds numbers, and not ``(dtrajs, bias_matrices)``."""
    if not isinstance(data, tuple | list) or len(data) != 2 or data[0] is None:
        return False
    second = unlabelled(data[1])
    if hasattr(second, "shape"):
        return len(second.shape) == 1 and second.shape[0] > 0 and np.ndim(second[0]) == 0
    return isinstance(second, list | tuple) and len(second) > 0 and np.isscalar(second[0])


def read_sizes(N_k: ArrayLike) -> Ints:
    sizes = real_array(N_k, "N_k")
    if sizes.ndim != 1 or not ((sizes >= 0) & (sizes % 1 == 0)).all() or not sizes.any():
        raise ValueError(f"N_k must hold a whole number of frames for each ensemble, and not all 0, but is {N_k!r}.")
    return sizes.astype(np.intp)


def read_potentials(u_kn: ArrayLike, sizes: Ints) -> Potentials:
    """As if each ensemble's frames came in turn, as one trajectory each. All are in state 0."""
    potentials = unlabelled(u_kn)
    if not hasattr(potentials, "T"):  # a memory map or a Dask array stays where it is
        potentials = real_array(potentials, "u_kn")

    shape = tuple(potentials.shape)
    expected = (sizes.size, int(sizes.sum()))
    if len(shape) == 3 and shape[1] == sizes.size and not sizes[shape[0] :].any() and shape[2] >= sizes.max():
        # The older u_kln holds the frames of each ensemble in a layer of their own.
        layers = [potentials[k, :, :size] for k, size in enumerate(sizes) if size]
        concatenate: Any = np.ma.concatenate if np.ma.isMaskedArray(potentials) else np.concatenate
        potentials = concatenate(layers, axis=1)
    elif shape != expected:
        hint = " It looks transposed." if shape[::-1] == expected else ""
        raise ValueError(f"u_kn must have the shape {expected} that N_k implies, not {shape}.{hint}")
    data = _in_runs(potentials.T, Runs.claimed_by(sizes))
    return Potentials(data.trajectories, data.biases, potentials.T, sizes)


def _in_runs(joined: Any, runs: Runs) -> FrameData:
    """Trajectory k is the run of ensemble k."""
    sizes = runs.sizes(joined.shape[1])
    starts = np.zeros_like(sizes)
    starts[runs.ensembles] = runs.bounds[:-1]
    ensembles = np.repeat(np.arange(sizes.size, dtype=np.int32), sizes)
    trajectories = _Columns(np.zeros_like(ensembles), ensembles, offsets(sizes), 1, sizes.size)
    matrices = [joined[start : start + size] for start, size in zip(starts, sizes, strict=True)]
    biases, labelled = read_biases(matrices, trajectories)
    return FrameData(labelled, biases)


def examine_runs(joined: Any, runs: Runs) -> Diagnosis:
    """The tests that trajectories get, on columns that come in these runs."""
    data = _in_runs(joined, runs)
    sample = sample_in_memory(data.trajectories, data.biases, data.trajectories.lengths.astype(np.float64))
    return diagnosis(sample, data.trajectories, None)
