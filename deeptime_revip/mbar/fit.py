"""MBAR and WHAM: from samples of equilibrium to free energies."""

from dataclasses import dataclass, replace

import numpy as np

from .._messages import listing
from ..biases.formulas import Columns
from ..biases.matrices import Biases
from ..biases.stores.chunks import FrameStore
from ..counting.transitions import count_frames
from ..ensembles.data import FrameData, check_state_bias
from ..ensembles.model import Energies
from ..ensembles.support import check_biases, doubts, misplaced_windows, unlabelled_start, with_support
from ..estimation.outcome import Verdict, undetermined
from ..inputs.trajectories import Labels
from ..numerics.arrays import Floats, logsumexp
from ..solver.loop import Settings, Solution
from .model import mbar_energies
from .problem import MBARFit, MBARProblem, histogram_start


@dataclass(frozen=True)
class MBARResult:
    energies: Energies
    verdict: Verdict
    frames: Floats  #: of each cell
    problem: MBARProblem
    solution: Solution
    fit: MBARFit


def fit_frames(data: FrameData, settings: Settings, start: Floats | None = None) -> MBARResult:
    """Unassigned frames are left out. ``start`` holds the ensembles' free energies in an earlier fit."""
    frames, labels, notices = count_frames(data.trajectories), data.trajectories.labels, []
    if not frames.any():
        raise ValueError("No frame is left: all are unassigned or masked.")
    store = data.biases.open(labels, settings.threads)
    if start is None:
        start, notices = check_biases(store, data.trajectories, frames.sum(axis=1)), misplaced_windows(store)
    problem = MBARProblem(_pooled(data, store, settings), store, frames.shape[1], frames.sum(axis=1), start)
    return _solve(problem, frames, settings, "MBAR", notices)


def fit_unlabelled(data: FrameData, sizes: Floats, settings: Settings) -> MBARResult:
    """From each ensemble's number of frames alone, which is all that the likelihood needs."""
    store, n_states = data.biases.open(data.trajectories.labels, settings.threads), data.trajectories.n_states
    problem = MBARProblem(
        _pooled(data, store, settings), store, n_states, sizes, unlabelled_start(store, data.trajectories)
    )
    return _solve(problem, sizes[:, None], settings, "MBAR", [])


def _pooled(data: FrameData, store: FrameStore, settings: Settings) -> FrameStore:
    if data.trajectories.n_states == 1:
        return store
    return data.biases.open(replace(store.labels, states=np.minimum(store.labels.states, 0)), settings.threads)


def histogram_likelihood(frames: Floats, fit: MBARFit) -> float:
    """WHAM's, without the terms that do not depend on the free energies, as in PyEMMA."""
    sampled, visited = frames.any(axis=1), frames.any(axis=0)
    ensembles = frames.sum(axis=1)[sampled] @ -logsumexp(-fit.cell_energies[sampled])
    return float(ensembles - frames.sum(axis=0)[visited] @ fit.state_energies[visited])


def fit_histograms(frames: Floats, bias: Floats, settings: Settings) -> MBARResult:
    """WHAM, which is MBAR with each bin as one frame that has the weight of all in it."""
    check_state_bias(bias, frames > 0)
    totals, (n_ensembles, n_states) = frames.sum(axis=0), frames.shape
    bins = np.flatnonzero(totals).astype(np.int32)
    biases = Biases([np.ascontiguousarray(bias.T[bins])], Columns(n_ensembles))
    pooled, by_state = (
        biases.open(Labels(states, 0 * bins, totals[bins]), settings.threads) for states in (0 * bins, bins)
    )
    problem = MBARProblem(pooled, by_state, n_states, frames.sum(axis=1), histogram_start(frames, bias))
    return _solve(problem, frames, settings, "WHAM", [])


def _solve(problem: MBARProblem, frames: Floats, settings: Settings, title: str, notices: list[Warning]) -> MBARResult:
    solution = problem.solve(settings)
    fit, unlinked = problem.evaluate(solution.point), problem.node_ensemble[solution.islands > 0]
    shared = problem.frames.common_frames(solution.conditions.derivatives, problem.node_ensemble, len(frames))
    report = replace(
        with_support(solution.report, shared, fit.reweighted.effective_frames),
        dropped_states=tuple(np.flatnonzero(np.isinf(fit.state_energies)).tolist()),
        undetermined_states=tuple(np.flatnonzero(frames[unlinked].any(axis=0)).tolist()),
    )
    notices = notices + undetermined(report, f"Ensembles {listing(unlinked)} overlap with none of the others. ")
    notices += doubts(shared, fit.reweighted.effective_frames, frames.sum(axis=1) > 0, frames.sum())
    energies = mbar_energies(fit.state_energies, fit.cell_energies, fit.log_modified_counts)
    return MBARResult(energies, Verdict(title, report, settings, notices), frames, problem, solution, fit)
