"""MBAR and WHAM: from samples of equilibrium to free energies."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._messages import listing
from ..consistency.checks import consistency_warnings, diagnosis
from ..consistency.columns import ColumnOrder
from ..consistency.examination import Diagnosis
from ..consistency.runs import Runs
from ..counting.transitions import count_frames
from ..ensembles.energies import Energies, labelled_report, largest_share
from ..ensembles.frame_data import FrameData, check_state_bias, checked_sample
from ..ensembles.support import Support, reference_warnings
from ..estimation.outcome import FitOutcome, undetermined_warnings
from ..exceptions import UndeterminedWarning
from ..inputs.numbering import AS_GIVEN, Numbering
from ..inputs.unused_labels import renumbered
from ..likelihood.sample import FrameSample
from ..likelihood.survey import rough_energies
from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix, to_sparse
from ..solver.loop import Settings, Solution
from .data import Potentials, examine_runs
from .histograms import HistogramProblem
from .problem import MBARFit, MBARProblem, mbar_energies
from .start import annealed_start, labelled_start


@dataclass(frozen=True)
class MBARResult:
    energies: Energies
    outcome: FitOutcome
    frames: Floats  #: of each ensemble
    problem: MBARProblem
    solution: Solution
    fit: MBARFit
    order: ColumnOrder | None = None  #: of the columns of potentials


def fit_frames(
    data: FrameData, settings: Settings, start: Floats | None = None, shares: Floats | None = None
) -> MBARResult:
    """Unassigned frames are left out. ``start`` holds the ensembles' free energies in an earlier fit of these data.

    ``shares`` gives each ensemble's part of all frames, where their labels do not.
    """
    data = replace(data, trajectories=renumbered(data.trajectories))
    frames = count_frames(data.trajectories)
    if not frames.any():
        raise ValueError("No frame is left: all are unassigned or masked.")
    if shares is not None:
        frames = np.outer(shares, frames.sum(axis=0))
    per_ensemble = frames.sum(axis=1)
    store = data.biases.open(data.trajectories.labels, settings.threads)
    warnings = []
    order = None
    if start is None and isinstance(data, Potentials):
        sample = checked_sample(store, data.trajectories, per_ensemble, labelled=False)
        if np.array_equal(per_ensemble, data.sizes):  # masked frames would break up the runs
            order = ColumnOrder(data.joined, data.sizes)
            warnings = order.warnings(partial(_examine, data, sample))
        start = labelled_start(sample, per_ensemble)
        if start is None:
            start = annealed_start(sample, per_ensemble[sample.ensembles], per_ensemble)
    elif start is None:
        sample = checked_sample(store, data.trajectories, per_ensemble)
        warnings = consistency_warnings(sample, data.trajectories)
        start = rough_energies(sample)
    problem = MBARProblem(store, data.trajectories.n_states, per_ensemble, start)
    result = _solve(problem, frames, settings, "MBAR", warnings, data.trajectories.numbering)
    return replace(result, order=order)


def _examine(data: Potentials, sample: FrameSample, runs: Runs) -> Diagnosis:
    """The sample serves if the runs are those that it was taken from."""
    if np.array_equal(runs, Runs.claimed_by(data.sizes)):
        return diagnosis(sample, data.trajectories, None)
    return examine_runs(data.joined, runs)


def fit_unlabelled(data: FrameData, sizes: Floats, settings: Settings) -> MBARResult:
    """From each ensemble's number of frames alone, which is all that the likelihood needs. All labels are 0."""
    data = replace(data, trajectories=renumbered(data.trajectories))
    store = data.biases.open(data.trajectories.labels, settings.threads)
    n_frames = sizes.sum(keepdims=True)
    sample = checked_sample(store, data.trajectories, n_frames, labelled=False)
    start = annealed_start(sample, n_frames, sizes)
    problem = MBARProblem(store, data.trajectories.n_states, sizes, start)
    return _solve(problem, sizes[:, None], settings, "MBAR", [], data.trajectories.numbering)


def fit_histograms(frames: Matrix, bias: Floats, settings: Settings) -> MBARResult:
    """WHAM. Both arrays are (ensembles, states)."""
    check_state_bias(bias, frames)
    histograms = to_sparse(frames)
    return _solve(HistogramProblem(histograms, bias, settings.threads), histograms, settings, "WHAM", [])


def _solve(
    problem: MBARProblem,
    frames: Matrix,
    settings: Settings,
    title: str,
    warnings: list[Warning],
    numbering: Numbering = AS_GIVEN,
) -> MBARResult:
    """``frames`` holds those of each cell."""
    solution = problem.solve(settings)
    fit = problem.evaluate(solution.point)

    derivatives = solution.conditions.derivatives
    common = problem.frame_term.common_frames(derivatives, problem.node_ensemble, problem.n_ensembles)
    support = Support(common, fit.reweighted.effective_frames, frames.sum(axis=1))
    unlinked = problem.node_ensemble[solution.islands > 0]
    undetermined = tuple(np.flatnonzero(frames[unlinked].sum(axis=0)).tolist())
    report = replace(support.added_to(solution.report), undetermined_states=undetermined)
    report = labelled_report(report, fit.state_energies, numbering)
    detail = f"Ensembles {listing(unlinked)} overlap with none of the others. "
    of_islands = undetermined_warnings(report, lambda _: largest_share(fit.cell_energies, undetermined), detail)
    if of_islands and problem.n_states == 1:  # there are no states to speak of
        of_islands = [UndeterminedWarning(f"{detail}Their free energies are undetermined. Add ensembles in between.")]
    warnings = [
        *warnings,
        *of_islands,
        *support.warnings(),
        *reference_warnings(problem.frame_term.store.formula, fit.reweighted, support.frames),
    ]
    energies = mbar_energies(fit.state_energies, fit.cell_energies, fit.log_modified_counts, numbering)
    return MBARResult(energies, FitOutcome(title, report, settings, warnings), support.frames, problem, solution, fit)
