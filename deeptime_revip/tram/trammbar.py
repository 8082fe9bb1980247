"""The data of TRAM under PyEMMA's rules, which allow samples from equilibrium beside the trajectories (TRAMMBAR)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..counting.connectivity import OverlapTest, check_mode, connected_cells, connected_states
from ..counting.transitions import count, count_frames, refuse_lone_frames
from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, Mask
from .cell_overlap import CellOverlap
from .data import TRAMData
from .selection import CONNECTIVITY_MODES, FirstPass, Selection, first_pass, repeatable, selection_of


@dataclass(frozen=True)
class Connectivity:
    """PyEMMA's rule. Unlike in deeptime, the modes that test overlap drop single cells, not only whole states."""

    mode: str | None
    factor: float
    neighbours: int | None

    def cells(self, counts: CellCounts, equilibrium: Floats, store: FrameStore) -> Mask:
        """The cells to keep."""
        check_mode(self.mode, (*CONNECTIVITY_MODES, "neighbors"))
        visited: Mask = counts.frames + equilibrium > 0
        if self.mode is None:
            return visited
        if self.mode in ("summed_count_matrix", "reversible_pathways"):
            return visited & connected_states(counts, self.mode, equilibrium, first_of_equals=True)
        n = counts.n_states
        if self.mode == "neighbors":
            reach = whole_number(self.neighbours, "nn", 1)
            overlap: OverlapTest = partial(_are_neighbours, n, reach)
        else:
            overlap = CellOverlap(store, n, self.mode, self.factor, pyemma_guess=True)
        return connected_cells(counts, overlap, equilibrium, first_of_equals=True)


def _are_neighbours(n_states: int, reach: int, first: Ints, second: Ints) -> Mask:
    """Whether the ensembles of these cells are no further apart than ``reach``."""
    distances: Ints = second // n_states - first // n_states
    return distances <= reach


def without(trajectories: Trajectories, flags: Mask) -> Trajectories:
    """With all frames of the flagged trajectories unassigned."""
    if not flags.any():
        return trajectories
    return trajectories.unassigned(np.repeat(flags, trajectories.lengths))


def select_mixed(
    data: TRAMData,
    from_equilibrium: Mask,
    rule: Connectivity,
    weight: float,
    threads: int,
    first: FirstPass | None = None,
) -> Selection:
    """``from_equilibrium`` flags some trajectories, and ``weight`` is that of the others."""
    if not weight > 0:
        raise ValueError(f"overcounting_factor must be positive, not {weight!r}.")
    refuse_lone_frames(data.trajectories)
    data = data.renumbered()
    trajectories = data.trajectories
    counts, left_over = count(without(trajectories, from_equilibrium), data.counting)
    all_frames = count_frames(trajectories) if from_equilibrium.any() else counts.frames
    store = data.biases.open(trajectories.labels, threads)
    first = first or first_pass(data, store, all_frames, all_frames > 0)

    keep = rule.cells(counts, all_frames - counts.frames, store)
    if all_frames[~keep].any():
        first = first.leaving_out(counts, keep.max(axis=0), trajectories.numbering)
    counts = counts.restricted(keep)
    if not counts.matrix.nnz:
        raise ValueError(f"connectivity={rule.mode!r} leaves no transition.")
    if weight != 1 or all_frames[~keep].any():
        trajectories = trajectories.only(keep)
        if weight != 1:
            weights = np.repeat(np.where(from_equilibrium, 1.0, weight), trajectories.lengths)
            trajectories = replace(trajectories, weights=weights)
        store = data.biases.open(trajectories.labels, threads)

    selection = selection_of(replace(data, trajectories=trajectories), store, counts, left_over, first)
    again = partial(select_mixed, from_equilibrium=from_equilibrium, rule=rule, weight=weight, threads=threads)
    selection = replace(selection, equilibrium=all_frames * keep - counts.frames, weight=weight)
    return repeatable(selection, again, data, first)
