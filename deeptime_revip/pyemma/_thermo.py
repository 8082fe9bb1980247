"""PyEMMA's four multi-ensemble estimators. Each is also its model."""

from dataclasses import replace
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel

from ..estimators import dtram, equilibrium, reporting
from ..estimators.checks import whole_number
from ..estimators.counting import count, count_frames
from ..estimators.models import ensemble_msm, on_cells
from ..estimators.trajectories import Trajectories, read_biases, read_trajectories
from ..problems.cells import CellCounts
from ..solver.arrays import Floats, Ints, logsumexp
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from ._arguments import Parameters, TimeUnit, require
from ._models import MSM, StationaryModel


class _MultiEnsemble(Parameters, StationaryModel):
    maxiter: int
    maxerr: float
    save_convergence_info: int
    dt_traj: str
    models: list[Any]

    unbiased_state: int | None = None
    #: deeptime's ``TRAMModel``, for dTRAM and TRAM.
    deeptime_model: Any = None
    msm: Any = None

    def _settings(self) -> Settings:
        self.timestep_traj = TimeUnit.parse(self.dt_traj)
        return reporting.make_settings(self.maxiter, self.maxerr, SolverOptions())

    def _set_result(
        self, state_energies: Floats, cell_energies: Floats, report: SolverReport, likelihood: float
    ) -> None:
        active = np.flatnonzero(np.isfinite(state_energies))
        StationaryModel.__init__(self, state_energies[active], active, state_energies.size)
        self.f_therm = self.therm_energies = -logsumexp(-cell_energies)
        self.conf_energies, self.nthermo, self.report, self._likelihood = self.f, len(cell_energies), report, likelihood
        self.increments = self.loglikelihoods = None
        if self.save_convergence_info:
            self.increments = np.array([iteration.error for iteration in report.history])
            self.loglikelihoods = np.append(np.full(report.iterations - 1, np.nan), likelihood)

    def log_likelihood(self) -> float:
        return float(self._likelihood)

    def meval(self, f: str, *args: Any, **kw: Any) -> list[Any]:
        """An attribute, or the result of a method, of each ensemble's model."""
        values = [getattr(model, f) for model in self.models]
        return [value(*args, **kw) if callable(value) else value for value in values]

    def pointwise_free_energies(self, therm_state: int | None = None) -> list[Floats]:
        """For each trajectory, minus the log weight of each frame, unbiased or in one ensemble; +inf if left out."""
        if therm_state is not None and not 0 <= therm_state < self.nthermo:
            raise ValueError(
                f"therm_state must be None or an ensemble from 0 to {self.nthermo - 1}, not {therm_state}."
            )
        zero = 0.0 if therm_state is None else self.f_therm[therm_state]
        return [energies - zero for energies in self._pointwise(therm_state)]

    def _pointwise(self, ensemble: int | None) -> list[Floats]:
        raise NotImplementedError


class _ByState(_MultiEnsemble):
    """With a bias for each state."""

    bias_energies_full: Any

    def _read(self, trajs: Any) -> tuple[Trajectories, Floats]:
        ttrajs, dtrajs = trajs
        trajectories, bias = dtram.read_data((dtrajs, self.bias_energies_full, ttrajs))
        self.dtrajs = trajectories.split(trajectories.states)
        self.bias_energies_full, self.state_counts_full = bias.copy(), count_frames(trajectories).astype(np.int64)
        return trajectories, bias

    @property
    def bias_energies(self) -> Floats:
        return self.bias_energies_full[:, self.active_set]

    @property
    def state_counts(self) -> Ints:
        return self.state_counts_full[:, self.active_set]

    def _pointwise(self, ensemble: int | None) -> list[Floats]:
        energies = self.f_full_state + np.log(np.maximum(self.state_counts_full.sum(axis=0), 1))
        energies = np.append(energies if ensemble is None else energies + self.bias_energies_full[ensemble], np.inf)
        return [energies[dtraj] for dtraj in self.dtrajs]


class _ByFrame(_MultiEnsemble):
    """With a bias for each frame."""

    _frames: list[tuple[Ints, Any]]
    _log_modified_counts: Floats  #: (ensembles, states)

    def _pointwise(self, ensemble: int | None) -> list[Floats]:
        result = []
        for states, matrix in self._frames:
            used = np.flatnonzero(states >= 0)
            energies, biases = np.full(states.size, np.inf), np.asarray(matrix[:])[used]
            energies[used] = logsumexp(self._log_modified_counts.T[states[used]] - biases)
            energies[used] += 0.0 if ensemble is None else biases[:, ensemble]
            result.append(energies)
        return result


class _Kinetic(_MultiEnsemble):
    """With an MSM for each ensemble."""

    lag: int

    def _set_models(self, model: Any, counts: CellCounts) -> None:
        self.deeptime_model, self._counts, self.models = model, counts, []
        for k in range(self.nthermo):
            if counts.has_transitions[k].any():
                inner = ensemble_msm(model, k)
                states = np.asarray(inner.count_model.state_symbols)
            else:  # as in PyEMMA, one absorbing state
                inner = MarkovStateModel([[1.0]], count_model=TransitionCountModel([[0.0]], lagtime=self.lag))
                states = self.active_set[:1]
            self.models.append(MSM(inner, states, self.nstates_full, self.timestep_traj))

    @property
    def msm(self) -> MSM | None:
        """The model of the unbiased ensemble, if there is one."""
        return None if self.unbiased_state is None else self.models[self.unbiased_state]


def _dense(counts: CellCounts) -> Ints:
    n = counts.n_states
    result = np.zeros((counts.frames.size, n), dtype=np.int32)
    result[counts.rows, counts.matrix.indices % n] = counts.matrix.data
    return result.reshape(-1, n, n)


class WHAM(_ByState):
    """The weighted histogram analysis method. ``estimate`` takes ``(ttrajs, dtrajs)``."""

    def __init__(
        self,
        bias_energies_full: Any,
        maxiter: int = 10000,
        maxerr: float = 1e-15,
        save_convergence_info: int = 0,
        dt_traj: str = "1 step",
        stride: int = 1,
    ) -> None:
        self._store(locals())

    def _estimate(self, trajs: Any) -> None:
        require("stride", self.get_params()["stride"], 1)
        _, bias = self._read(trajs)
        frames = self.state_counts_full.astype(np.float64)
        fit = equilibrium.fit_histograms(frames, bias, self._settings())
        # PyEMMA's likelihood leaves out the terms that do not depend on the free energies.
        sampled, visited = frames.any(axis=1), frames.any(axis=0)
        likelihood = frames.sum(axis=1)[sampled] @ -logsumexp(-fit.cell_energies[sampled])
        likelihood -= frames.sum(axis=0)[visited] @ fit.state_energies[visited]
        self._set_result(fit.state_energies, fit.cell_energies, fit.report, likelihood)
        self.models = _stationary_models(self, fit.cell_energies)


class MBAR(_ByFrame):
    """The multistate Bennett acceptance ratio. ``estimate`` takes ``(ttrajs, dtrajs, bias)``."""

    def __init__(
        self,
        maxiter: int = 10000,
        maxerr: float = 1e-15,
        save_convergence_info: int = 0,
        dt_traj: str = "1 step",
        direct_space: bool = False,
    ) -> None:
        self._store(locals())

    def _estimate(self, X: Any) -> None:
        ttrajs, dtrajs, bias = X
        self.btrajs, trajectories = read_biases(bias, read_trajectories(dtrajs, ttrajs))
        fit = equilibrium.fit_frames(trajectories, self.btrajs, self._settings())
        self._set_result(fit.state_energies, fit.cell_energies, fit.report, fit.log_likelihood)
        self.unbiased_conf_energies_full, self.biased_conf_energies_full = fit.state_energies, fit.cell_energies
        self.state_counts_full = count_frames(trajectories).astype(np.int64)
        self.state_counts = self.state_counts_full[:, self.active_set]
        self.therm_state_counts_full = self.state_counts_full.sum(axis=1)
        self.models = _stationary_models(self, fit.cell_energies)
        self._frames = list(zip(trajectories.split(trajectories.states), self.btrajs, strict=True))
        self._log_modified_counts = np.broadcast_to(fit.log_modified_counts[:, None], fit.cell_energies.shape)


def _stationary_models(result: _MultiEnsemble, cell_energies: Floats) -> list[StationaryModel]:
    active = result.active_set
    return [StationaryModel(row[active], active, result.nstates_full, f"K={k}") for k, row in enumerate(cell_energies)]


class DTRAM(_Kinetic, _ByState):
    """The discrete transition-based reweighting analysis method. ``estimate`` takes ``(ttrajs, dtrajs)``."""

    count_mode: str
    connectivity: str | None

    def __init__(
        self,
        bias_energies_full: Any,
        lag: int,
        count_mode: str = "sliding",
        connectivity: str | None = "reversible_pathways",
        maxiter: int = 10000,
        maxerr: float = 1e-15,
        save_convergence_info: int = 0,
        dt_traj: str = "1 step",
        init: str | None = None,
        init_maxiter: int = 10000,
        init_maxerr: float = 1e-8,
    ) -> None:
        self._store(locals())

    def _estimate(self, trajs: Any) -> None:
        require("count_mode", self.count_mode, "sliding")
        settings = self._settings()
        trajectories, bias = self._read(trajs)
        self._counts_full, _ = count(trajectories, self.lag, "sliding", join_lone=False)
        estimator = dtram.DTRAM(self.lag, "sliding", self.connectivity, settings.maxiter, settings.maxerr)
        fit, counts = dtram.fit_cells(
            estimator, self._counts_full, self._counts_full.frames, bias, ("sliding", int(self.lag))
        )
        model: Any = estimator.fetch_model()
        assert estimator.report is not None
        self._set_result(fit.energies, model.biased_conf_energies, estimator.report, fit.probabilities.log_likelihood())
        self._set_models(model, counts)
        self.log_lagrangian_mult = model.lagrangian_mult_log[:, self.active_set]

    @property
    def count_matrices_full(self) -> Ints:
        return _dense(self._counts_full)

    @property
    def count_matrices(self) -> Ints:
        return self.count_matrices_full[:, self.active_set[:, None], self.active_set]


class TRAM(_Kinetic, _ByFrame):
    """The transition-based reweighting analysis method. ``estimate`` takes ``(ttrajs, dtrajs, bias)``.

    ``equilibrium`` flags the trajectories that are samples from equilibrium, which makes it TRAMMBAR.
    """

    count_mode: str
    connectivity: str | None
    equilibrium: Any
    nn: int | None
    connectivity_factor: float
    overcounting_factor: float
    callback: Any

    def __init__(
        self,
        lag: int,
        count_mode: str = "sliding",
        connectivity: str | None = "post_hoc_RE",
        nstates_full: int | None = None,
        equilibrium: Any = None,
        maxiter: int = 10000,
        maxerr: float = 1e-15,
        save_convergence_info: int = 0,
        dt_traj: str = "1 step",
        nn: int | None = None,
        connectivity_factor: float = 1.0,
        direct_space: bool = False,
        N_dtram_accelerations: int = 0,
        callback: Any = None,
        init: str | None = "mbar",
        init_maxiter: int = 5000,
        init_maxerr: float = 1e-8,
        overcounting_factor: float = 1.0,
    ) -> None:
        self._store(locals())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "callback": None}

    def _estimate(self, X: Any) -> None:
        require("count_mode", self.count_mode, "sliding")
        ttrajs, dtrajs, bias = X
        biases, trajectories = read_biases(bias, read_trajectories(dtrajs, ttrajs))
        if self.nstates_full is not None:
            size = whole_number(
                self.nstates_full, "nstates_full, which must cover the trajectories,", trajectories.n_states
            )
            trajectories = trajectories.sized(trajectories.n_ensembles, size)
        flags = (
            np.zeros(len(biases), dtype=bool) if self.equilibrium is None else np.asarray(self.equilibrium, dtype=bool)
        )
        if flags.shape != (len(biases),) or flags.all():
            raise ValueError(
                "equilibrium needs one flag for each trajectory, and not all true. For that case use mbar."
            )
        mode = "reversible_pathways" if self.connectivity == "largest" else self.connectivity
        rule = equilibrium.Connectivity(mode, self.connectivity_factor, self.nn)
        settings = self._settings()
        if self.callback is not None:
            settings = replace(settings, callback=_Callback(self.callback, settings))
        weight = self.overcounting_factor if flags.any() else 1.0
        result = equilibrium.fit_mixed(trajectories, biases, flags, self.lag, rule, weight, settings)

        fit, counts = result.fit, result.counts
        self._set_result(fit.state_energies, fit.cell_energies, fit.report, fit.log_likelihood)
        self._set_models(result.model, counts)
        self.biased_conf_energies, self._log_modified_counts = fit.cell_energies, fit.log_modified_counts
        self.log_lagrangian_mult = on_cells(np.log(fit.multipliers / weight), fit.cells, counts.frames.shape, -np.inf)
        self.csets = [np.flatnonzero(row) for row in result.kept]
        self.state_counts, self.equilibrium_state_counts = (
            counts.frames.astype(np.int64),
            result.equilibrium.astype(np.int64),
        )
        frames = list(zip(trajectories.split(result.states), biases, strict=True))
        self._frames = [frames[k] for k in np.argsort(flags, kind="stable")]
        self.dtrajs, self.btrajs = map(list, zip(*self._frames[: (~flags).sum()], strict=True))

    @property
    def count_matrices(self) -> Ints:
        return _dense(self._counts)


class _Callback:
    """Calls a PyEMMA callback after each Newton iteration."""

    def __init__(self, function: Any, settings: Settings) -> None:
        self.function, self.settings, self.calls = function, settings, 0

    def __call__(self, iteration: Any, point: Any) -> None:
        self.function(
            iteration_step=self.calls, err=iteration.error, maxerr=self.settings.maxerr, maxiter=self.settings.maxiter
        )
        self.calls += 1
