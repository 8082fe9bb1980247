"""What :func:`register` replaces in PyEMMA, and the adapters to its signatures.

Each of its ``thermo`` estimators calls ``estimate`` of one compiled module. Those get counts, but are not told which
ensemble a frame came from. Its MSMs reach us through deeptime.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..biases.matrices import read_biases
from ..counting.cells import CellCounts
from ..counting.count_matrices import stack_counts
from ..counting.transitions import Counting
from ..dtram.data import CountMatrices, read_count_data
from ..dtram.problem import fit_at
from ..ensembles.energies import ensemble_energies
from ..ensembles.frame_data import FrameData, checked_sample
from ..estimation.arguments import make_settings
from ..estimation.outcome import FitOutcome
from ..inputs.checks import real_array
from ..inputs.trajectories import read_trajectories
from ..kinetics.chain import is_stochastic
from ..kinetics.propagation import propagated
from ..likelihood.survey import least_biases
from ..mbar import fit as mbar
from ..mbar.histograms import histogram_likelihood
from ..numerics.arrays import Floats, Ints, on_cells
from ..pyemma._arguments import call_back
from ..solver.loop import Settings
from ..solver.point import Point
from ..solver.report import Iteration
from ..tram import fit as tram
from ..tram.data import TRAMData
from ..tram.problem import TRAMFit
from ..tram.selection import FirstPass, selection_of
from . import pyemma_checks, pyemma_strays, pyemma_workers
from .registry import Patches, Routed, current_options, unregistered

#: PyEMMA's, which takes keywords only.
Callback: TypeAlias = Callable[..., object] | None
#: The arrays that PyEMMA expects. The last are the increments and likelihoods, or None if they are not to be saved.
Estimates: TypeAlias = tuple[Floats | None, ...]
_EXTENSIONS = "pyemma.thermo.extensions."
# PyEMMA's dTRAM adds this to each diagonal count, and divides by the multiplier for the chance to stay.
_PRIOR_COUNT = 1e-10


class _Monitor:
    """Calls PyEMMA's callback after each iteration, and keeps the points for ``save_convergence_info``."""

    def __init__(self, maxiter: int, maxerr: float, save_convergence_info: int, callback: Callback) -> None:
        self.saves = bool(save_convergence_info)
        self.callback = callback
        self.points: list[Point] = []
        self.n_iterations = 0
        settings = make_settings(maxiter, maxerr, current_options(), least_iterations=0)
        self.settings: Settings = replace(settings, callback=self._record)

    def _record(self, iteration: Iteration, point: Point) -> None:
        if self.saves:
            self.points.append(point)
        self.call_back(iteration)

    def call_back(self, iteration: Iteration, **arrays: Floats) -> None:
        self.n_iterations += 1
        if self.callback is None:
            return
        limits = {"maxiter": self.settings.maxiter, "maxerr": self.settings.maxerr}
        call_back(self.callback, iteration_step=self.n_iterations - 1, err=iteration.error, **limits, **arrays)

    def history(self, outcome: FitOutcome, likelihoods: list[float]) -> tuple[Floats | None, Floats | None]:
        """The increments and the likelihoods."""
        if not self.saves:
            return None, None
        return np.array([iteration.error for iteration in outcome.report.history]), np.array(likelihoods)


def _wham(
    state_counts: ArrayLike,
    bias_energies: ArrayLike,
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    therm_energies: ArrayLike | None = None,
    conf_energies: ArrayLike | None = None,
    save_convergence_info: int = 0,
    callback: Callback = None,
) -> Estimates:
    monitor = _Monitor(maxiter, maxerr, save_convergence_info, callback)
    frames = real_array(state_counts, "state_counts")
    result = mbar.fit_histograms(frames, real_array(bias_energies, "bias_energies"), monitor.settings)
    result.outcome.emit_warnings()

    likelihoods = [histogram_likelihood(frames, result.problem.evaluate(point)) for point in monitor.points]
    energies = result.energies
    return ensemble_energies(energies.cells), energies.states, *monitor.history(result.outcome, likelihoods)


def _dtram(
    count_matrices: CountMatrices,
    bias_energies: ArrayLike,
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    log_lagrangian_mult: ArrayLike | None = None,
    conf_energies: ArrayLike | None = None,
    save_convergence_info: int = 0,
    callback: Callback = None,
) -> Estimates:
    monitor = _Monitor(maxiter, maxerr, save_convergence_info, callback)
    data = read_count_data(count_matrices, bias_energies, Counting(1))
    result, kept = pyemma_strays.fit_dtram(data, monitor.settings)
    result.outcome.emit_warnings()

    # PyEMMA builds its matrices from the multipliers, so a slack one must give it the right chance to stay.
    fit = result.fit
    least = _PRIOR_COUNT / np.maximum(fit.probabilities.stay, np.sqrt(_PRIOR_COUNT))
    shape = result.parts.counts.frames.shape
    multipliers = on_cells(np.log(np.maximum(fit.multipliers, least)), fit.cells, shape, np.log(_PRIOR_COUNT))
    points = result.outcome.of_last_fit(monitor.points)
    likelihoods = [fit_at(fit, result.parts.counts, point).probabilities.log_likelihood() for point in points]
    energies = result.parts.energies
    history = monitor.history(result.outcome, likelihoods)
    return ensemble_energies(energies.cells), energies.states[kept], multipliers.take(kept, axis=1), *history


def _read_unlabelled(biases: Sequence[Floats], states: Sequence[Ints], n_states: int | None) -> FrameData:
    """All frames are put in ensemble 0, since their own is not known."""
    ensembles = [np.broadcast_to(np.int32(0), len(path)) for path in states]
    matrices, trajectories = read_biases(biases, read_trajectories(states, ensembles))
    return FrameData(trajectories.sized(matrices.n_ensembles, n_states or trajectories.n_states), matrices)


def _mbar(
    therm_state_counts: ArrayLike,
    bias_energy_sequences: Sequence[Floats],
    conf_state_sequences: Sequence[Ints],
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    therm_energies: ArrayLike | None = None,
    n_conf_states: int | None = None,
    save_convergence_info: int = 0,
    callback: Callback = None,
) -> Estimates:
    monitor = _Monitor(maxiter, maxerr, save_convergence_info, callback)
    data = _read_unlabelled(bias_energy_sequences, conf_state_sequences, n_conf_states)
    result = mbar.fit_unlabelled(data, real_array(therm_state_counts, "therm_state_counts"), monitor.settings)
    result.outcome.emit_warnings()

    increments, _ = monitor.history(result.outcome, [])
    energies = result.energies
    return ensemble_energies(energies.cells), energies.states, energies.cells, increments


class _TRAMWatch:
    """After each iteration it notes the likelihood, and gives PyEMMA's callback the new and the old arrays."""

    def __init__(self, monitor: _Monitor, weight: float) -> None:
        self.monitor = monitor
        self.weight = weight  #: of the transition counts
        self.likelihoods: list[float] = []
        self.previous: dict[str, Floats] = {}

    def log_multipliers(self, fit: TRAMFit) -> Floats:
        return on_cells(np.log(fit.multipliers / self.weight), fit.cells, fit.cell_energies.shape, -np.inf)

    def __call__(self, iteration: Iteration, fit: TRAMFit) -> None:
        self.likelihoods.append(fit.log_likelihood)
        energies = ensemble_energies(fit.cell_energies)
        current = {
            "biased_conf_energies": fit.cell_energies,
            "log_lagrangian_mult": self.log_multipliers(fit),
            "therm_energies": energies,
            "stat_vectors": np.exp(np.nan_to_num(energies, posinf=0.0)[:, None] - fit.cell_energies),
        }
        old = {f"old_{name}": self.previous.get(name, array) for name, array in current.items()}
        self.previous = current
        self.monitor.call_back(iteration, **current, **old)


def _trammbar(
    count_matrices: Floats,
    state_counts: ArrayLike,
    bias_energy_sequences: Sequence[Floats],
    state_sequences: Sequence[Ints],
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    save_convergence_info: int = 0,
    biased_conf_energies: ArrayLike | None = None,
    log_lagrangian_mult: ArrayLike | None = None,
    callback: Callback = None,
    N_dtram_accelerations: int = 0,
    equilibrium_therm_state_counts: ArrayLike | None = None,
    equilibrium_bias_energy_sequences: Sequence[Floats] | None = None,
    equilibrium_state_sequences: Sequence[Ints] | None = None,
    overcounting_factor: float = 1.0,
) -> Estimates:
    """Also TRAM, which is TRAMMBAR without samples from equilibrium."""
    monitor = _Monitor(maxiter, maxerr, save_convergence_info, callback)
    frames = real_array(state_counts, "state_counts")
    n_states = frames.shape[1]
    biases = [*bias_energy_sequences, *(equilibrium_bias_energy_sequences or ())]
    states = [*state_sequences, *(equilibrium_state_sequences or ())]
    data = _read_unlabelled(biases, states, n_states)

    trajectories = data.trajectories
    equilibrium = None
    weight = 1.0
    if equilibrium_therm_state_counts is not None:
        equilibrium = real_array(equilibrium_therm_state_counts, "equilibrium_therm_state_counts")[:, None]
        weight = float(overcounting_factor)
        is_kinetic = np.arange(trajectories.states.size) < trajectories.bounds[len(state_sequences)]
        trajectories = replace(trajectories, weights=np.where(is_kinetic, weight, 1.0))

    store = data.biases.open(trajectories.labels, monitor.settings.threads)
    n_frames = np.array([trajectories.states.size])
    start = least_biases(checked_sample(store, trajectories, n_frames, labelled=False))
    if biased_conf_energies is not None:  # PyEMMA's MBAR start, or an earlier result
        given = ensemble_energies(real_array(biased_conf_energies, "biased_conf_energies"))
        start = np.where(np.isfinite(given), given, start)
    counts = CellCounts(stack_counts(list(count_matrices), n_states).matrix, frames)
    selected = TRAMData(trajectories, data.biases, Counting(1))
    selection = selection_of(selected, store, counts, np.zeros_like(frames), FirstPass(frames > 0, start))
    selection = replace(selection, equilibrium=equilibrium, weight=weight)

    # The energies of an iteration cost a pass over the frames, which PyEMMA's progress bar alone does not need.
    watch = _TRAMWatch(monitor, weight)
    has_user_callback = getattr(callback, "subcallback", callback) is not None
    if has_user_callback or monitor.saves:
        settings = tram.TRAMSettings(replace(monitor.settings, callback=None), watch=watch)
    else:
        settings = tram.TRAMSettings(monitor.settings)
    result = tram.fit_selection(pyemma_strays.with_narrowing(selection, monitor.settings.threads), settings)
    pyemma_strays.forget(result.outcome.report.stray_states)
    result.outcome.emit_warnings()

    cells = result.fit.cell_energies
    history = monitor.history(result.outcome, result.outcome.of_last_fit(watch.likelihoods))
    return cells, result.fit.state_energies, ensemble_energies(cells), watch.log_multipliers(result.fit), *history


_ESTIMATES: dict[str, Callable[..., Estimates]] = {
    "wham": _wham,
    "dtram": _dtram,
    "mbar": _mbar,
    "mbar_direct": _mbar,
    "tram": _trammbar,
    "tram_direct": _trammbar,
    "trammbar": _trammbar,
    "trammbar_direct": _trammbar,
}


def _propagate(self: Any, p0: ArrayLike, k: int) -> Floats | None:
    """Of PyEMMA's ``MSM``, which would sum over eigenvectors."""
    start = np.asarray(p0)
    is_usual = isinstance(k, Integral) and k > 0 and start.shape == (self.nstates,) and start.dtype.kind in "iuf"
    if not is_usual or not is_stochastic(self.transition_matrix):
        return None
    distribution = propagated(self.transition_matrix, start, int(k))
    return distribution / float(distribution.sum())


def patches() -> Patches:
    """For those of its modules that have been imported."""
    modules = {sys.modules.get(_EXTENSIONS + name): function for name, function in _ESTIMATES.items()}
    found: Patches = {(module, "estimate"): Routed(ours) for module, ours in modules.items() if module is not None}
    found.update(pyemma_checks.patches())
    found.update(pyemma_workers.patches())
    found.update(pyemma_strays.patches())
    markov_model = getattr(sys.modules.get("pyemma.msm.models.msm"), "MSM", None)
    if markov_model is not None:
        found[markov_model, "propagate"] = Routed(_propagate, may_decline=True)
    # As in deeptime, an augmented model stays the host's; ``hidden_models.py`` says why.
    augmented = getattr(sys.modules.get("pyemma.msm.estimators.augmented_msm"), "AugmentedMarkovModel", None)
    if augmented is not None:
        found[augmented, "_estimate"] = unregistered()(augmented._estimate)
    return found
