"""What the estimators of several ensembles take: trajectories, with a bias for each frame or for each state."""

from typing import Any, TypeAlias

from deeptime.markov.msm import TRAMDataset
from numpy.typing import ArrayLike

from ..biases.matrices import FrameValues, is_formula, read_biases
from ..counting.transitions import count_frames_sparsely
from ..inputs.aliases import PerTrajectory
from ..inputs.checks import check_size, real_array, whole_number
from ..inputs.containers import items_of
from ..inputs.trajectories import Trajectories, check_ensembles, read_trajectories
from ..inputs.unused_labels import check_cell_arrays, renumbered
from ..numerics.arrays import Floats
from .frame_data import FrameData, check_state_bias

#: ``(dtrajs, bias_matrices)``, ``(dtrajs, bias_matrices, ttrajs)``, or deeptime's dataset.
FrameInput: TypeAlias = (
    tuple[PerTrajectory, FrameValues] | tuple[PerTrajectory, FrameValues, PerTrajectory | None] | TRAMDataset
)
#: ``(dtrajs, bias_energies)`` or ``(dtrajs, bias_energies, ttrajs)``.
BinnedInput: TypeAlias = tuple[PerTrajectory, ArrayLike] | tuple[PerTrajectory, ArrayLike, PerTrajectory | None]


def read_frames(data: FrameInput, n_states: int | None = None) -> FrameData:
    """``n_states`` is the user's, if the last states may be empty. No label below it counts as stray."""
    given = (data.dtrajs, data.bias_matrices, data.ttrajs) if isinstance(data, TRAMDataset) else data
    dtrajs, matrices, ttrajs = _unpack(given, "bias_matrices")
    trajectories = read_trajectories(dtrajs, ttrajs)
    if n_states is None:
        check_cell_arrays(trajectories)
    biases, trajectories = read_biases(matrices, trajectories)
    if isinstance(data, TRAMDataset):
        trajectories = trajectories.sized(biases.n_ensembles, max(int(data.n_markov_states), trajectories.n_states))
    if n_states is not None:
        trajectories = with_states(trajectories, n_states)
    return FrameData(trajectories, biases)


def with_states(trajectories: Trajectories, n_states: object) -> Trajectories:
    """With the number of states that the user has stated."""
    stated = whole_number(n_states, "n_states", 1)
    frame = int(trajectories.states.argmax())
    if trajectories.states[frame] >= stated:
        raise ValueError(
            f"n_states is {stated}, but {trajectories.locate(frame)} is in state {trajectories.states[frame]}. For "
            "bins between edges, use np.clip(np.digitize(x, edges) - 1, 0, len(edges) - 2), which puts the frames "
            "beyond the edges into the end bins."
        )
    return trajectories.sized(trajectories.n_ensembles, max(stated, trajectories.n_states))


def has_formula(data: object) -> bool:
    """Whether the biases in the data of ``fit`` are a formula."""
    return isinstance(data, tuple | list) and len(data) > 1 and is_formula(data[1])


def read_binned(data: BinnedInput) -> tuple[Trajectories, Floats]:
    """For dTRAM and WHAM: the trajectories, and the bias as (ensembles, states)."""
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


def renumbered_bins(trajectories: Trajectories, bias: Floats) -> tuple[Trajectories, Floats]:
    """What :func:`read_binned` gives, without the unused labels."""
    compact = renumbered(trajectories)
    if compact.is_renumbered:  # later checks see only some of the biases, and not under their labels
        check_state_bias(bias, count_frames_sparsely(trajectories))
    return compact, compact.numbering.by_state(bias)


def _unpack(data: object, biases_name: str) -> tuple[Any, Any, Any]:
    """``(dtrajs, biases[, ttrajs])`` as three values, which are still unchecked."""
    form = f"(dtrajs, {biases_name}[, ttrajs])"
    if not isinstance(data, tuple | list):
        raise ValueError(f"The data must be a tuple {form}, not {type(data).__name__}.")
    if len(data) not in (2, 3):
        raise ValueError(f"Unexpected number of arguments in the data: {len(data)}. Pass {form}.")
    ttrajs = data[2] if len(data) == 3 else None
    return data[0], data[1], ttrajs


def read_state_bias(bias_energies: ArrayLike, n_ensembles: int, n_states: int) -> Floats:
    """A bias for each cell. The sizes of the data serve only to tell whether it is transposed."""
    if is_formula(bias_energies):
        raise ValueError(
            "bias_energies must be (ensembles, states) here, but is a formula of the frames' coordinates. "
            "deeptime_revip.DTRAM().fit((dtrajs, formula)) averages it over the frames of each state."
        )
    rows = bias_energies if hasattr(bias_energies, "shape") else items_of(bias_energies, "bias_energies")
    bias = real_array(rows, "bias_energies")
    if bias.ndim != 2:
        raise ValueError(f"bias_energies must have the shape (ensembles, states), not {bias.shape}.")
    n_rows, n_columns = bias.shape
    covers_data = n_rows >= n_ensembles and n_columns >= n_states
    transpose_would = n_columns >= n_ensembles and n_rows >= n_states
    if transpose_would and not covers_data:
        raise ValueError(
            f"bias_energies has the shape {bias.shape} and looks transposed: it must be (ensembles, states), and the "
            f"data have {n_ensembles} ensembles and {n_states} states."
        )
    check_size(n_columns, n_rows)
    return bias
