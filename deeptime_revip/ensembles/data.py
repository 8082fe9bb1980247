"""What the estimators of several ensembles take: trajectories or counts, with a bias for each state or each frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAMDataset
from scipy import sparse

from ..biases.matrices import Biases, read_biases
from ..counting.cells import CellCounts
from ..counting.count_matrices import stack_counts
from ..counting.transitions import Counting, count
from ..inputs.checks import check_size, real_array
from ..inputs.containers import items_of, unlabelled
from ..inputs.trajectories import Trajectories, check_ensembles, read_trajectories
from ..numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class CountData:
    """For dTRAM. ``frames`` holds all frames of each cell, counted or not, and ``bias`` is (ensembles, states)."""

    counts: CellCounts
    frames: Floats
    bias: Floats
    counting: Counting


@dataclass(frozen=True)
class FrameData:
    """For TRAM and MBAR."""

    trajectories: Trajectories
    biases: Biases


@dataclass(frozen=True)
class TRAMData(FrameData):
    counting: Counting
    count_models: list[TransitionCountModel] | None = None  #: those of a dataset, which are used as they are

    def count(self) -> tuple[CellCounts, Floats]:
        """The counts, and the frames that are left over from their fragments."""
        if self.count_models is None:
            return count(self.trajectories, self.counting)
        own, left_over = count(self.trajectories, replace(self.counting, mode="sliding"))
        return CellCounts(stack_counts(self.count_models, own.n_states).matrix, own.frames), left_over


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


def read_tram_data(data: Any, lagtime: Any, count_mode: str) -> TRAMData:
    frames = read_frames(data)
    if isinstance(data, TRAMDataset):
        counting = Counting.checked(data.lagtime, data.count_mode)
        return TRAMData(frames.trajectories, frames.biases, counting, list(data.count_models))
    return TRAMData(frames.trajectories, frames.biases, Counting.checked(lagtime, count_mode))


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


def _read_state_bias(bias_energies: Any, n_ensembles: int, n_states: int) -> Floats:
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
    bias = _read_state_bias(bias_energies, trajectories.n_ensembles, trajectories.n_states)
    check_ensembles(trajectories, len(bias), f"bias_energies of the shape {bias.shape} has")
    if trajectories.n_states > bias.shape[1]:
        frame = int(trajectories.states.argmax())
        raise ValueError(
            f"bias_energies of the shape {bias.shape} has {bias.shape[1]} states, but ensemble "
            f"{trajectories.ensembles[frame]} visits state {trajectories.n_states - 1} ({trajectories.locate(frame)})."
        )
    return trajectories.sized(*bias.shape), bias


def count_binned(trajectories: Trajectories, bias: Floats, counting: Counting) -> CountData:
    counts, left_over = count(trajectories, counting)
    frames = counts.frames + left_over
    check_state_bias(bias, frames > 0)
    return CountData(counts, frames, bias, counting)


def read_count_data(count_matrices: Any, bias_energies: Any, counting: Counting) -> CountData:
    """The count mode and the lag are those of the count models, if there are any."""
    stacked = not sparse.issparse(count_matrices) and getattr(count_matrices, "ndim", 3) != 2
    if not stacked or not (matrices := items_of(unlabelled(count_matrices), "count_matrices")):
        raise ValueError("count_matrices must be a 3-d array, or a list with one count matrix for each ensemble.")
    models = [item for item in matrices if isinstance(item, TransitionCountModel)]
    n_states = max(model.n_states_full for model in models) if models else np.shape(matrices[0])[0]
    bias = _read_state_bias(bias_energies, len(matrices), n_states)
    if len(bias) != len(matrices):
        raise ValueError(
            f"There are count matrices of {len(matrices)} ensembles, but bias_energies has the shape {bias.shape}."
        )
    models = [model for model in models if model.count_matrix.sum() > 0]
    lags = sorted({int(model.lagtime) for model in models})
    if len(lags) > 1:
        raise ValueError(f"The count models have different lag times: {lags}.")
    counts = stack_counts(matrices, bias.shape[1])
    check_state_bias(bias, counts.frames > 0)
    return CountData(counts, counts.frames, bias, Counting(lags[0], models[0].counting_mode) if models else counting)
