"""Fits with samples from equilibrium: MBAR, WHAM and TRAMMBAR, with PyEMMA's rules for counting and connectivity."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from deeptime.util.exceptions import NotConvergedWarning

from ..problems.cells import CellCounts
from ..problems.chunks import FrameStore, Labels, open_store
from ..problems.mbar import MBARFit, fit_mbar
from ..problems.tram import TRAMFit, TRAMProblem
from ..solver.arrays import Floats, Ints, Mask
from ..solver.loop import Settings
from ..solver.threads import thread_count
from . import reporting, tram_fit
from .checks import listing, whole_number
from .connectivity import check_mode, connected_cells, connected_states
from .counting import count, count_frames
from .dtram import check_bias
from .overlap import Overlap
from .trajectories import Trajectories


def _store(biases: list[Any], labels: Labels, settings: Settings) -> FrameStore:
    return open_store(biases, labels, thread_count(settings.options.n_threads))


def fit_frames(trajectories: Trajectories, biases: list[Any], settings: Settings, title: str = "MBAR") -> MBARFit:
    """MBAR. Unassigned frames are left out."""
    frames, labels = count_frames(trajectories), trajectories.labels
    by_state = _store(biases, labels, settings)
    pooled = _store(biases, replace(labels, states=np.minimum(labels.states, 0)), settings)
    rough = tram_fit.survey_biases(by_state, trajectories, frames if labels.weights is None else 1.0 * (frames > 0))
    fit = fit_mbar(pooled, by_state, trajectories.n_states, frames.sum(axis=1), rough, settings)
    report = replace(
        fit.report,
        dropped_states=tuple(np.flatnonzero(np.isinf(fit.state_energies)).tolist()),
        undetermined_states=tuple(np.flatnonzero(frames[fit.unlinked].any(axis=0)).tolist()),
    )
    reporting.announce(report, settings, title, NotConvergedWarning)
    reporting.warn_undetermined(report, f"Ensembles {listing(fit.unlinked)} overlap with none of the others. ")
    return replace(fit, report=report)


def fit_histograms(frames: Floats, bias: Floats, settings: Settings) -> MBARFit:
    """WHAM, which is MBAR with each cell as one frame of that weight."""
    check_bias(bias, frames > 0)
    ensembles, states = np.nonzero(frames)
    bounds, (n_ensembles, n_states) = np.array([0, states.size]), frames.shape
    cells = Trajectories(states, ensembles, bounds, n_states, n_ensembles, weights=frames[frames > 0])
    return fit_frames(cells, [bias.T[states]], settings, "WHAM")


@dataclass(frozen=True)
class Connectivity:
    """Unlike deeptime, the modes that test overlap drop single cells, not only whole states."""

    mode: str | None
    factor: float
    neighbours: int | None

    def cells(self, counts: CellCounts, equilibrium: Floats, store: FrameStore) -> Mask:
        check_mode(self.mode, (*tram_fit.MODES, "neighbors"))
        visited = counts.frames + equilibrium > 0
        if self.mode is None:
            return visited
        if self.mode in ("summed_count_matrix", "reversible_pathways"):
            return visited & connected_states(counts, self.mode, equilibrium)
        n = counts.n_states
        if self.mode == "neighbors":
            reach = whole_number(self.neighbours, "nn", 1)
            return connected_cells(counts, lambda first, second: second // n - first // n <= reach, equilibrium)
        return connected_cells(counts, Overlap(store, n, self.mode, self.factor, pyemma_guess=True), equilibrium)


@dataclass(frozen=True)
class MixedFit:
    fit: TRAMFit
    model: Any
    counts: CellCounts  #: of the trajectories that are not from equilibrium
    equilibrium: Floats  #: the others' frames in each cell
    kept: Mask  #: the connected cells
    states: Ints  #: of all frames, negative outside those cells


def fit_mixed(
    trajectories: Trajectories,
    biases: list[Any],
    flags: Mask,
    lagtime: Any,
    rule: Connectivity,
    weight: float,
    settings: Settings,
) -> MixedFit:
    """TRAM, or TRAMMBAR if some trajectories are flagged as from equilibrium. ``weight`` is that of the others."""
    if not weight > 0:
        raise ValueError(f"overcounting_factor must be positive, not {weight!r}.")
    flagged = np.repeat(flags, np.diff(trajectories.bounds))
    kinetic = replace(trajectories, states=np.where(flagged, np.int32(-1), trajectories.states))
    counts, _ = count(kinetic, lagtime, "sliding", join_lone=False)
    frames = count_frames(trajectories)
    store = _store(biases, trajectories.labels, settings)
    rough = tram_fit.survey_biases(store, trajectories, frames)
    kept = rule.cells(counts, frames - counts.frames, store)
    counts = counts.restricted(kept)
    if not counts.matrix.nnz:
        raise ValueError(f"connectivity={rule.mode!r} leaves no transition.")
    equilibrium = frames * kept - counts.frames

    used = replace(
        tram_fit.only_cells(trajectories, kept), weights=None if weight == 1 else np.where(flagged, 1.0, weight)
    )
    weighted = counts if weight == 1 else CellCounts(weight * counts.matrix, weight * counts.frames)
    problem = TRAMProblem(weighted, _store(biases, used.labels, settings), rough, equilibrium=equilibrium.sum(axis=1))
    fit = problem.solve(settings)
    tram_fit.announce(fit, settings, NotConvergedWarning)
    model = tram_fit.model_of(fit, counts, frames > 0, ("sliding", int(lagtime)))
    return MixedFit(fit, model, counts, equilibrium, kept, used.states)
