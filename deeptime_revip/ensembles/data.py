"""What the estimators of several ensembles take: trajectories or counts, with a bias for each state or each frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from deeptime.markov.msm import TRAMDataset

from ..biases.matrices import Biases, read_biases
from ..inputs.checks import check_size, real_array
from ..inputs.containers import items_of
from ..inputs.trajectories import Trajectories, check_ensembles, read_trajectories
from ..numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class FrameData:
    """For TRAM and MBAR."""

    trajectories: Trajectories
    biases: Biases


def _unpack(data: Any, second: str) -> tuple[Any, Any, Any]:
    """``(dtrajs, biases[, ttrajs])`` as three values."""
    if not isinstance(data, tuple | list):
        raise ValueError(f"The data must be a tuple (dtrajs, {second}[, ttrajs]), not {type(data).__name__}.")
    if len(data) not in (2, 3):
        raise ValueError(f"Unexpected number of arguments in the data: {len(data)}. Pass (dtrajs, {second}[, ttrajs]).")
    return data[0], data[1], data[2] if len(data) == 3 else None


def read_frames(data: Any) -> FrameData:
    """From ``(dtrajs, bias_matrices[, ttrajs])`` or a dataset."""
    is_dataset = isinstance(data, TRAMDataset)
    dtrajs, matrices, ttrajs = (
        (data.dtrajs, data.bias_matrices, data.ttrajs) if is_dataset else _unpack(data, "bias_matrices")
    )
    biases, trajectories = read_biases(matrices, read_trajectories(dtrajs, ttrajs))
    if is_dataset:
        trajectories = trajectories.sized(biases.n_ensembles, max(int(data.n_markov_states), trajectories.n_states))
    return FrameData(trajectories, biases)


def read_state_bias(bias_energies: Any, n_ensembles: int, n_states: int) -> Floats:
    """A bias array that covers at least so many ensembles and states."""
    rows = bias_energies if hasattr(bias_energies, "shape") else items_of(bias_energies, "bias_energies")
    bias = real_array(rows, "bias_energies")
    if bias.ndim != 2:
        raise ValueError(f"bias_energies must have the shape (ensembles, states), not {bias.shape}.")
    fits, turned = (rows >= n_ensembles and columns >= n_states for rows, columns in (bias.shape, bias.shape[::-1]))
    if not fits and turned:
        raise ValueError(
            f"bias_energies has the shape {bias.shape} and looks transposed: it must be (ensembles, states), and the "
            f"data have {n_ensembles} ensembles and {n_states} states."
        )
    check_size(bias.shape[1], bias.shape[0])
    return bias


def check_state_bias(bias: Floats, visited: Mask) -> None:
    if not np.isfinite(bias).all():
        wrong = ~(bias > -np.inf) | (visited & (bias == np.inf))
        if wrong.any():
            ensemble, state = np.argwhere(wrong)[0]
            value = bias[ensemble, state]
            what = "NaN" if np.isnan(value) else f"infinite ({value})"
            raise ValueError(
                f"The bias of ensemble {ensemble}, state {state} is {what}. It must be finite, or +inf without counts."
            )


def read_binned(data: Any) -> tuple[Trajectories, Floats]:
    """From ``(dtrajs, bias_energies[, ttrajs])``."""
    dtrajs, bias_energies, ttrajs = _unpack(data, "bias_energies")
    trajectories = read_trajectories(dtrajs, ttrajs)
    bias = read_state_bias(bias_energies, trajectories.n_ensembles, trajectories.n_states)
    check_ensembles(trajectories, len(bias), f"bias_energies of the shape {bias.shape} has")
    if trajectories.n_states > bias.shape[1]:
        frame = int(trajectories.states.argmax())
        raise ValueError(
            f"bias_energies of the shape {bias.shape} has {bias.shape[1]} states, but ensemble "
            f"{trajectories.ensembles[frame]} visits state {trajectories.n_states - 1} ({trajectories.locate(frame)})."
        )
    return trajectories.sized(*bias.shape), bias
