"""The part of TRAM's data that is fitted: counted, checked, and cut down to a connected set of states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from deeptime.markov import TransitionCountModel

from ..biases.matrices import Biases
from ..biases.stores.chunks import FrameStore
from ..consistency.checks import consistency_warnings
from ..counting.cells import CellCounts
from ..counting.connectivity import check_mode, connected_cells, connected_states
from ..counting.left_out import cell_warnings
from ..counting.transitions import Counting, count_frames, refuse_lone_frames
from ..ensembles.frame_data import checked_sample
from ..inputs.numbering import Numbering
from ..inputs.trajectories import Trajectories
from ..likelihood.survey import rough_energies
from ..numerics.arrays import Floats, Mask
from .cell_overlap import CellOverlap
from .data import TRAMData

CONNECTIVITY_MODES = (None, "summed_count_matrix", "reversible_pathways", "post_hoc_RE", "BAR_variance")


@dataclass(frozen=True)
class Selection:
    """The connected part of the data, counted. All arrays over cells are (ensembles, states)."""

    trajectories: Trajectories  #: with the frames of all other cells unassigned
    biases: Biases
    store: FrameStore
    counting: Counting
    counts: CellCounts
    left_over: Floats  #: frames that are reweighted, but counted in no cell
    visited: Mask  #: before any cell was dropped
    ensemble_energies: Floats  #: rough ones
    count_models: list[TransitionCountModel] | None = None  #: those of a dataset
    equilibrium: Floats | None = None  #: frames that are samples from equilibrium, and are not in ``counts``
    weight: float = 1.0  #: of ``counts`` against those
    warnings: tuple[Warning, ...] = ()
    #: Selects again, by the same rules, from only the flagged states. None if the caller cannot cope with that.
    narrowed: Callable[[Mask], "Selection"] | None = None
    #: The same from only the flagged frames.
    shortened: Callable[[Mask], "Selection"] | None = None

    @property
    def numbering(self) -> Numbering:
        return self.trajectories.numbering


class FirstPass(NamedTuple):
    """What the first pass over all frames has found. It serves every later selection from them."""

    visited: Mask
    ensemble_energies: Floats
    warnings: tuple[Warning, ...] = ()

    def leaving_out(self, counts: CellCounts, keep: Mask, numbering: Numbering) -> "FirstPass":
        """With a warning, if the kept states lack many of the counts."""
        return self._replace(warnings=(*self.warnings, *cell_warnings(counts, keep, numbering)))


def first_pass(data: TRAMData, store: FrameStore, frames: Floats, visited: Mask) -> FirstPass:
    """``frames`` holds those of each cell."""
    sample = checked_sample(store, data.trajectories, frames.sum(axis=1))
    warnings = consistency_warnings(sample, data.trajectories, data.counting.lagtime)
    return FirstPass(visited, rough_energies(sample), tuple(warnings))


def selection_of(
    data: TRAMData, store: FrameStore, counts: CellCounts, left_over: Floats, first: FirstPass
) -> Selection:
    """``data`` are the selected ones, which ``store`` reads and ``counts`` counts."""
    return Selection(
        trajectories=data.trajectories,
        biases=data.biases,
        store=store,
        counting=data.counting,
        counts=counts,
        left_over=left_over,
        visited=first.visited,
        ensemble_energies=first.ensemble_energies,
        count_models=data.count_models if data.kept is None else None,
        warnings=first.warnings,
    )


def repeatable(selection: Selection, rule: Callable[..., Selection], data: TRAMData, first: FirstPass) -> Selection:
    """With the calls that apply its ``rule`` to less of the data."""
    narrowed = partial(_select_among, rule, data, first)
    return replace(selection, narrowed=narrowed, shortened=partial(_select_frames, rule, data, first))


def _select_among(rule: Callable[..., Selection], data: TRAMData, first: FirstPass, keep: Mask) -> Selection:
    """Whoever takes states out reports them, so the warnings stay as they were."""
    return replace(rule(data.only(keep), first=first), warnings=first.warnings, narrowed=None)


def _select_frames(rule: Callable[..., Selection], data: TRAMData, first: FirstPass, keep: Mask) -> Selection:
    return rule(data.only_frames(keep), first=first)


def select(data: TRAMData, connectivity: str | None, threads: int, first: FirstPass | None = None) -> Selection:
    check_mode(connectivity, CONNECTIVITY_MODES)
    refuse_lone_frames(data.trajectories)
    selected = data = data.renumbered()
    counts, left_over = data.count()
    store = data.biases.open(data.trajectories.labels, threads)
    visited = counts.frames + left_over > 0
    first = first or first_pass(data, store, counts.frames, visited)

    keep = None if connectivity is None else connected(data, counts, store, connectivity)
    if keep is not None and visited[:, ~keep].any():
        first = first.leaving_out(counts, keep, data.trajectories.numbering)
        # The dropped frames split the trajectories, which at a longer lag loses more transitions. So count again.
        selected = data.only(keep)
        counts, left_over = selected.count()
        store = data.biases.open(selected.trajectories.labels, threads)

    again = partial(select, connectivity=connectivity, threads=threads)
    return repeatable(selection_of(selected, store, counts, left_over, first), again, data, first)


def connected(data: TRAMData, counts: CellCounts, store: FrameStore, mode: str) -> Mask:
    """The states of the largest connected set."""
    if mode not in ("post_hoc_RE", "BAR_variance"):
        return connected_states(counts, mode)
    # Overlap is a matter of the ensemble in which a frame was sampled, whichever fragment it joined.
    as_sampled = CellCounts(counts.matrix, count_frames(data.trajectories))
    cells = connected_cells(as_sampled, CellOverlap(store, counts.n_states, mode))
    return np.asarray(cells.any(axis=0))
