"""MBAR's input in pymbar's form. Trajectories with bias matrices are read as for TRAM."""

from typing import Any

import numpy as np

from ..ensembles.data import FrameData, read_frames
from ..inputs.checks import real_array
from ..inputs.containers import unlabelled


def read_potentials(u_kn: Any, N_k: Any) -> FrameData:
    """From pymbar's arrays: each ensemble's frames in turn, as one trajectory each, all in state 0."""
    sizes, potentials = real_array(N_k, "N_k"), unlabelled(u_kn)
    if sizes.ndim != 1 or not ((sizes >= 0) & (sizes % 1 == 0)).all() or not sizes.any():
        raise ValueError(f"N_k must hold a whole number of frames for each ensemble, and not all 0, but is {N_k!r}.")
    sizes = sizes.astype(np.intp)
    if not hasattr(potentials, "T"):
        potentials = real_array(potentials, "u_kn")
    shape, ends = tuple(potentials.shape), np.cumsum(sizes)
    if len(shape) == 3 and shape[:2] == (sizes.size, sizes.size) and shape[2] >= sizes.max():  # pymbar's older u_kln
        matrices = [potentials[k, :, :size].T for k, size in enumerate(sizes)]
    elif shape == (sizes.size, ends[-1]):
        matrices = [potentials[:, end - size : end].T for size, end in zip(sizes, ends, strict=True)]
    else:
        hint = " It looks transposed." if shape[::-1] == (sizes.size, ends[-1]) else ""
        raise ValueError(f"u_kn must have the shape {sizes.size, int(ends[-1])} that N_k implies, not {shape}.{hint}")
    return read_frames(([np.zeros(size, dtype=np.int32) for size in sizes], matrices))
