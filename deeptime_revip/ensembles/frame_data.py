"""Trajectories with their biases, and the check that every bias can be used."""

from dataclasses import dataclass

import numpy as np

from ..biases.matrices import Biases, FrameValues, per_trajectory
from ..biases.stores.chunks import FrameStore, RowSource
from ..inputs.trajectories import Trajectories
from ..kernels.biases import all_finite
from ..likelihood.sample import FrameSample
from ..likelihood.survey import survey
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Matrix, to_dense


@dataclass(frozen=True)
class FrameData:
    """For TRAM and MBAR."""

    trajectories: Trajectories
    biases: Biases


def in_one_state(bias_matrices: FrameValues) -> tuple[list[Ints], list[RowSource]]:
    """The ``dtrajs`` that stand for None, and the matrices, since those may have come from a generator."""
    matrices = per_trajectory(bias_matrices, "bias_matrices", ndim=2)
    if not matrices or not all(len(matrix.shape) for matrix in matrices):
        raise ValueError("bias_matrices must hold a (frames, ensembles) matrix for each trajectory.")
    return [np.zeros(matrix.shape[0], dtype=np.int32) for matrix in matrices], matrices


def checked_sample(store: FrameStore, trajectories: Trajectories, frames: Floats, labelled: bool = True) -> FrameSample:
    """The first pass, which refuses unusable biases. The last arguments are those of :func:`survey`."""
    found = survey(store, frames, labelled)
    if isinstance(found, FrameSample):
        return found
    place = trajectories.locate(found.frame)
    if found.ensemble is None:
        raise ValueError(f"A coordinate or the energy of {place} is {found.value}.")
    if np.isnan(found.value):
        what = "NaN"
    elif found.value < 0:
        what = "-inf"
    elif labelled:
        what = (
            "+inf (infinite), although that is its own ensemble. If the wall is where it should be, check the order "
            "of the trajectories: names of files sort as 0, 1, 10, 11, 2"
        )
    else:
        what = "+inf (infinite), as it is in every other that was sampled"
    raise ValueError(f"The bias of {place} in ensemble {found.ensemble} is {what}.")


def check_state_bias(bias: Floats, frames: Matrix) -> None:
    """Both are (ensembles, states)."""
    if all_finite(bias):
        return
    visited = to_dense(frames > 0)
    wrong = np.isnan(bias) | (bias == -np.inf) | (visited & (bias == np.inf))
    if wrong.any():
        ensemble, state = np.argwhere(wrong)[0]
        value = bias[ensemble, state]
        what = "NaN" if np.isnan(value) else f"infinite ({value})"
        raise ValueError(
            f"The bias of ensemble {ensemble}, state {state} is {what}. It must be finite, or +inf without counts."
        )
