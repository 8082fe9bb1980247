"""The data of TRAM under PyEMMA's rules, which allow samples from equilibrium beside the trajectories (TRAMMBAR)."""

from dataclasses import dataclass, replace

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..counting.connectivity import check_mode, connected_cells, connected_states
from ..counting.transitions import count, count_frames
from ..ensembles.support import check_biases, misplaced_windows
from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Mask
from .cell_overlap import CellOverlap
from .data import TRAMData
from .selection import MODES, Selection


@dataclass(frozen=True)
class Connectivity:
    """Unlike deeptime, the modes that test overlap drop single cells, not only whole states."""

    mode: str | None
    factor: float
    neighbours: int | None

    def cells(self, counts: CellCounts, equilibrium: Floats, store: FrameStore) -> Mask:
        check_mode(self.mode, (*MODES, "neighbors"))
        visited = counts.frames + equilibrium > 0
        if self.mode is None:
            return visited
        if self.mode in ("summed_count_matrix", "reversible_pathways"):
            return visited & connected_states(counts, self.mode, equilibrium)
        n = counts.n_states
        if self.mode == "neighbors":
            reach = whole_number(self.neighbours, "nn", 1)
            return connected_cells(counts, lambda first, second: second // n - first // n <= reach, equilibrium)
        return connected_cells(counts, CellOverlap(store, n, self.mode, self.factor, pyemma_guess=True), equilibrium)


def without(trajectories: Trajectories, flags: Mask) -> Trajectories:
    """With all frames of the flagged trajectories unassigned."""
    if not flags.any():
        return trajectories
    flagged = np.repeat(flags, np.diff(trajectories.bounds))
    return replace(trajectories, states=np.where(flagged, np.int32(-1), trajectories.states))


def select_mixed(data: TRAMData, flags: Mask, rule: Connectivity, weight: float, threads: int) -> Selection:
    """``flags`` marks the trajectories that are from equilibrium, and ``weight`` is that of the others."""
    if not weight > 0:
        raise ValueError(f"overcounting_factor must be positive, not {weight!r}.")
    trajectories = data.trajectories
    counts, left_over = count(without(trajectories, flags), data.counting)
    frames = count_frames(trajectories) if flags.any() else counts.frames
    store = data.biases.open(trajectories.labels, threads)
    rough, notices = check_biases(store, trajectories, frames.sum(axis=1)), tuple(misplaced_windows(store))
    kept = rule.cells(counts, frames - counts.frames, store)
    counts = counts.restricted(kept)
    if not counts.matrix.nnz:
        raise ValueError(f"connectivity={rule.mode!r} leaves no transition.")
    if weight != 1 or frames[~kept].any():
        weights = None if weight == 1 else np.repeat(np.where(flags, 1.0, weight), np.diff(trajectories.bounds))
        trajectories = replace(trajectories.only(kept), weights=weights)
        store = data.biases.open(trajectories.labels, threads)
    given = trajectories, data.biases, store, data.counting, counts, left_over
    return Selection(*given, frames > 0, rough, None, frames * kept - counts.frames, weight, notices)
