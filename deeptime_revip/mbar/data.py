"""MBAR's input in pymbar's form. Trajectories with bias matrices are read as for TRAM."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..ensembles.data import FrameData, read_frames
from ..inputs.checks import real_array
from ..inputs.containers import unlabelled
from ..numerics.arrays import Ints, offsets


class Potentials(FrameData):
    """Frames that may be in any order. So their trajectories and ensembles are only a guess, but their numbers hold."""


def is_potentials(data: object) -> bool:
    """Whether a pair is ``(u_kn, N_k)``, whose second part holds numbers, and not ``(dtrajs, bias_matrices)``."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return False
    second = unlabelled(data[1])
    return isinstance(second, list | tuple | np.ndarray) and len(second) > 0 and np.isscalar(second[0])


def read_sizes(N_k: ArrayLike) -> Ints:
    sizes = real_array(N_k, "N_k")
    if sizes.ndim != 1 or not ((sizes >= 0) & (sizes % 1 == 0)).all() or not sizes.any():
        raise ValueError(f"N_k must hold a whole number of frames for each ensemble, and not all 0, but is {N_k!r}.")
    return sizes.astype(np.intp)


def read_potentials(u_kn: ArrayLike, N_k: ArrayLike) -> Potentials:
    """As if each ensemble's frames came in turn, as one trajectory each. All are in state 0."""
    sizes = read_sizes(N_k)
    potentials = unlabelled(u_kn)
    if not hasattr(potentials, "T"):  # a memory map or a Dask array stays where it is
        potentials = real_array(potentials, "u_kn")

    shape = tuple(potentials.shape)
    expected = (sizes.size, int(sizes.sum()))
    is_older_u_kln = len(shape) == 3 and shape[:2] == (sizes.size, sizes.size) and shape[2] >= sizes.max()
    if is_older_u_kln:
        matrices = [potentials[k, :, :size].T for k, size in enumerate(sizes)]
    elif shape == expected:
        matrices = [potentials[:, start:stop].T for start, stop in pairwise(offsets(sizes))]
    else:
        hint = " It looks transposed." if shape[::-1] == expected else ""
        raise ValueError(f"u_kn must have the shape {expected} that N_k implies, not {shape}.{hint}")
    data = read_frames(([np.zeros(size, dtype=np.int32) for size in sizes], matrices))
    return Potentials(data.trajectories, data.biases)
