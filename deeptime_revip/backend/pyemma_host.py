"""The table of what :func:`register` replaces in PyEMMA, and the adapters to its signatures.

Each of its ``thermo`` estimators calls ``estimate`` of one compiled module. Those get counts, but are not told which
ensemble a frame came from. Its MSMs reach us through deeptime.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..counting.cells import CellCounts
from ..counting.count_matrices import stack_counts
from ..counting.transitions import Counting
from ..dtram import fit as dtram
from ..dtram.data import read_count_data
from ..dtram.problem import fit_at
from ..ensembles.data import FrameData, read_frames
from ..ensembles.support import unlabelled_start
from ..estimation.arguments import make_settings
from ..estimation.outcome import Verdict
from ..exceptions import Stop
from ..inputs.checks import real_array
from ..mbar import fit as mbar
from ..numerics.arrays import Floats, logsumexp, on_cells
from ..solver.loop import Settings
from ..solver.point import Point
from ..solver.report import Iteration
from ..tram import fit as tram
from ..tram.problem import TRAMFit
from ..tram.selection import Selection
from .registry import current_options

Callback: TypeAlias = Callable[..., object] | None
_EXTENSIONS = "pyemma.thermo.extensions."
_PRIOR = 1e-10  # PyEMMA's dTRAM adds this to each diagonal count, and divides by the multiplier for the chance to stay


class _Course:
    """Calls PyEMMA's callback after each iteration, and keeps the points for ``save_convergence_info``."""

    def __init__(self, maxiter: int, maxerr: float, saving: int, callback: Callback) -> None:
        self.saving, self.callback, self.points, self.calls = bool(saving), callback, list[Point](), 0
        self.settings: Settings = replace(make_settings(maxiter, maxerr, current_options(), 0), callback=self.record)

    def record(self, iteration: Iteration, point: Point) -> None:
        self.points += [point] * self.saving
        self.tell(iteration)

    def tell(self, iteration: Iteration, **arrays: Floats) -> None:
        limits, self.calls = {"maxiter": self.settings.maxiter, "maxerr": self.settings.maxerr}, self.calls + 1
        try:
            if self.callback is not None:
                self.callback(iteration_step=self.calls - 1, err=iteration.error, **limits, **arrays)
        except sys.modules[_EXTENSIONS + "callback"].CallbackInterrupt:
            raise Stop from None

    def finish(self, verdict: Verdict, likelihoods: Callable[[], list[float]]) -> tuple[Floats | None, Floats | None]:
        """Warn, and give the increments and the likelihoods."""
        verdict.announce()
        if not self.saving:
            return None, None
        return np.array([iteration.error for iteration in verdict.report.history]), np.array(likelihoods())


def _wham(
    state_counts: Any,
    bias_energies: Any,
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    therm_energies: Any = None,
    conf_energies: Any = None,
    save_convergence_info: int = 0,
    callback: Callback = None,
) -> tuple[Floats | None, ...]:
    course, frames = _Course(maxiter, maxerr, save_convergence_info, callback), real_array(state_counts, "state_counts")
    result = mbar.fit_histograms(frames, real_array(bias_energies, "bias_energies"), course.settings)
    fits = map(result.problem.evaluate, course.points)
    history = course.finish(result.verdict, lambda: [mbar.histogram_likelihood(frames, fit) for fit in fits])
    return -logsumexp(-result.energies.cells), result.energies.states, *history


def _dtram(
    count_matrices: Any,
    bias_energies: Any,
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    log_lagrangian_mult: Any = None,
    conf_energies: Any = None,
    save_convergence_info: int = 0,
    callback: Callback = None,
) -> tuple[Floats | None, ...]:
    course, data = (
        _Course(maxiter, maxerr, save_convergence_info, callback),
        read_count_data(count_matrices, bias_energies, Counting(1)),
    )
    result = dtram.fit_cells(data, dtram.DTRAMSettings(course.settings, None))
    fits, energies = (fit_at(result.fit, data.counts, point) for point in course.points), result.parts.energies
    history = course.finish(result.verdict, lambda: [fit.probabilities.log_likelihood() for fit in fits])
    least = _PRIOR / np.maximum(result.fit.probabilities.stay, np.sqrt(_PRIOR))
    multipliers = on_cells(
        np.log(np.maximum(result.fit.multipliers, least)), result.fit.cells, data.bias.shape, np.log(_PRIOR)
    )
    return -logsumexp(-energies.cells), energies.states, multipliers, *history


def _read(biases: Any, states: Any, n_states: int | None) -> FrameData:
    data = read_frames((states, biases, [np.broadcast_to(np.int32(0), len(path)) for path in states]))
    return replace(
        data, trajectories=data.trajectories.sized(data.biases.n_ensembles, n_states or data.trajectories.n_states)
    )


def _mbar(
    therm_state_counts: Any,
    bias_energy_sequences: Any,
    conf_state_sequences: Any,
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    therm_energies: Any = None,
    n_conf_states: int | None = None,
    save_convergence_info: int = 0,
    callback: Callback = None,
) -> tuple[Floats | None, ...]:
    course, data = (
        _Course(maxiter, maxerr, save_convergence_info, callback),
        _read(bias_energy_sequences, conf_state_sequences, n_conf_states),
    )
    result = mbar.fit_unlabelled(data, real_array(therm_state_counts, "therm_state_counts"), course.settings)
    cells = result.energies.cells
    return -logsumexp(-cells), result.energies.states, cells, course.finish(result.verdict, list)[0]


def _trammbar(
    count_matrices: Any,
    state_counts: Any,
    bias_energy_sequences: Any,
    state_sequences: Any,
    maxiter: int = 1000,
    maxerr: float = 1e-8,
    save_convergence_info: int = 0,
    biased_conf_energies: Any = None,
    log_lagrangian_mult: Any = None,
    callback: Callback = None,
    N_dtram_accelerations: int = 0,
    equilibrium_therm_state_counts: Any = None,
    equilibrium_bias_energy_sequences: Any = None,
    equilibrium_state_sequences: Any = None,
    overcounting_factor: float = 1.0,
) -> tuple[Floats | None, ...]:
    course, frames = _Course(maxiter, maxerr, save_convergence_info, callback), real_array(state_counts, "state_counts")
    biases, states = (
        [*bias_energy_sequences, *(equilibrium_bias_energy_sequences or ())],
        [*state_sequences, *(equilibrium_state_sequences or ())],
    )
    data, counts = (
        _read(biases, states, frames.shape[1]),
        CellCounts(stack_counts(count_matrices, frames.shape[1]).matrix, frames),
    )
    trajectories, equilibrium = data.trajectories, None
    if equilibrium_therm_state_counts is not None:
        equilibrium = real_array(equilibrium_therm_state_counts, "equilibrium_therm_state_counts")[:, None]
        kinetic = np.arange(trajectories.states.size) < trajectories.bounds[len(state_sequences)]
        trajectories = replace(trajectories, weights=np.where(kinetic, float(overcounting_factor), 1.0))
    store = data.biases.open(trajectories.labels, course.settings.threads)
    rough = unlabelled_start(store, trajectories)
    if biased_conf_energies is not None:  # PyEMMA's MBAR start, or an earlier result
        given = -logsumexp(-real_array(biased_conf_energies, "biased_conf_energies"))
        rough = np.where(np.isfinite(given), given, rough)
    weight = 1.0 if equilibrium is None else float(overcounting_factor)
    given_data = trajectories, data.biases, store, Counting(1), counts, 0.0 * frames
    selection = Selection(*given_data, frames > 0, rough, None, equilibrium, weight)

    likelihoods: list[float] = []
    before: dict[str, Floats] = {}

    def multipliers(fit: TRAMFit) -> Floats:
        return on_cells(np.log(fit.multipliers / weight), fit.cells, frames.shape, -np.inf)

    def watch(iteration: Iteration, fit: TRAMFit) -> None:
        likelihoods.append(fit.log_likelihood)
        therm = -logsumexp(-fit.cell_energies)
        now = {
            "biased_conf_energies": fit.cell_energies,
            "log_lagrangian_mult": multipliers(fit),
            "therm_energies": therm,
        }
        now["stat_vectors"] = np.exp(np.nan_to_num(therm, posinf=0.0)[:, None] - fit.cell_energies)
        old = {f"old_{name}": before.get(name, value) for name, value in now.items()}
        before.update(now)
        course.tell(iteration, **now, **old)

    # The energies of an iteration cost a pass over the frames, which PyEMMA's progress bar alone does not need.
    listening = callback is not None and getattr(callback, "subcallback", callback) is not None
    watched = tram.TRAMSettings(replace(course.settings, callback=None), watch=watch)
    result = tram.fit_selection(
        selection, watched if listening or course.saving else tram.TRAMSettings(course.settings)
    )
    fit, history = result.fit, course.finish(result.verdict, lambda: likelihoods)
    return fit.cell_energies, fit.state_energies, -logsumexp(-fit.cell_energies), multipliers(fit), *history


def replacements() -> dict[tuple[object, str], object]:
    functions = {"wham": _wham, "dtram": _dtram, "mbar": _mbar, "tram": _trammbar, "trammbar": _trammbar}
    modules = (
        (sys.modules.get(_EXTENSIONS + name + suffix), function)
        for name, function in functions.items()
        for suffix in ("", "_direct")
    )
    return {(module, "estimate"): function for module, function in modules if module is not None}
