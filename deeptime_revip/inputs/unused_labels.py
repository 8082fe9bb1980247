"""Labels that no frame has: the empty bins of a grid, or all those below one stray label.

A fit of several ensembles leaves them out of its work. deeptime's models have an entry for every label, though, so a
stray label that would make one huge is refused.
"""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Ints
from .numbering import Renumbering
from .trajectories import UNASSIGNED, Trajectories

# A fit's arrays for up to so many cells take a few megabytes, which is not worth a pass over the frames.
_FEW_CELLS = 30_000

# Labels are strays if at most so many lie beyond a gap, at more than so many times the label below it. The visited
# bins of a grid are many, or lie closer together.
_MOST_STRAYS = 10
_GAP = 4
# In bytes. Strays may swell a dense count matrix to this size. deeptime fits such data in seconds, since the system
# lends memory only to the pages that are written.
_LARGEST_MATRIX = 2e9
# And the arrays of ensembles x states to this size. All of those are written.
_LARGEST_ARRAYS = 5e8
# A TRAMModel has three such arrays of float64.
_BYTES_OF_A_CELL = 24


def renumbered(trajectories: Trajectories) -> Trajectories:
    """Without the unused labels, if those are the most and cost much. Otherwise the same object."""
    if trajectories.n_states * trajectories.n_ensembles <= _FEW_CELLS or trajectories.is_renumbered:
        return trajectories
    is_state = np.zeros(trajectories.n_states + 1, dtype=bool)  # the last entry takes the unassigned frames
    is_state[trajectories.states] = True
    is_state = is_state[:-1]
    if 2 * np.count_nonzero(is_state) >= is_state.size:
        return trajectories

    # All labels below the lowest unused one are visited, so it keeps its number.
    stand_in = int(is_state.argmin())
    is_state[stand_in] = True
    labels = np.flatnonzero(is_state).astype(np.int32)
    state_of_label = np.full(is_state.size, stand_in)
    state_of_label[labels] = np.arange(labels.size)
    # The last entry is for the unassigned frames, whose label is -1.
    states = np.append(state_of_label.astype(np.int32), UNASSIGNED)[trajectories.states]
    return replace(trajectories, states=states, n_states=labels.size, numbering=Renumbering(labels, state_of_label))


def check_count_matrix(trajectories: Trajectories) -> None:
    """Before a dense count matrix is made, with a row and a column for every label."""
    size = 8.0 * trajectories.n_states**2
    if size > _LARGEST_MATRIX:
        _refuse_strays(trajectories, "a dense count matrix", size, _LARGEST_MATRIX, "pass sparse=True")


def check_cell_arrays(trajectories: Trajectories) -> None:
    """Before a model of several ensembles is made."""
    size = _BYTES_OF_A_CELL * trajectories.n_states * trajectories.n_ensembles
    if size > _LARGEST_ARRAYS:
        remedy = "number the states consecutively"
        _refuse_strays(trajectories, "the model's arrays of ensembles x states", size, _LARGEST_ARRAYS, remedy)


def _refuse_strays(trajectories: Trajectories, what: str, size: float, limit: float, remedy: str) -> None:
    visited: Ints = np.unique(trajectories.states[trajectories.states >= 0])
    highest = visited[-_MOST_STRAYS - 1 :]
    gaps = np.flatnonzero(highest[1:] > _GAP * (highest[:-1] + 1))
    if not gaps.size:
        return
    place = trajectories.locate(int(trajectories.states.argmax()))
    raise ValueError(
        f"The label {visited[-1]:,} in {place} looks stray: the visited labels jump from {highest[gaps[-1]]:,} to "
        f"{highest[gaps[-1] + 1]:,}. With it, {what} would take {1e-9 * size:,.1f} GB; the limit for a stray label is "
        f"{1e-9 * limit:g} GB. Give such frames the label -1 (unassigned), or {remedy}."
    )
