"""What PyEMMA's results of several ensembles offer, on top of one of our models."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel, TRAMModel

from ..biases.stores.chunks import RowSource
from ..counting.cells import CellCounts
from ..ensembles.data import read_binned
from ..ensembles.frame_weights import log_weights
from ..ensembles.model import ensemble_msm
from ..estimation.arguments import make_settings
from ..estimation.outcome import Verdict
from ..inputs.trajectories import Trajectories, read_trajectories
from ..mbar.model import MBARModel
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.point import Point
from ._arguments import Parameters, TimeUnit
from ._models import MSM, StationaryModel


class MultiEnsemble(Parameters, StationaryModel):
    maxiter: int
    maxerr: float
    save_convergence_info: int
    dt_traj: str

    unbiased_state: int | None = None
    #: deeptime's ``TRAMModel`` for dTRAM and TRAM, and an :class:`MBARModel` for MBAR and WHAM.
    deeptime_model: Any = None
    overlap: Floats | None = None

    def _settings(self, points: list[Point] | None = None) -> Settings:
        """Under ``save_convergence_info``, ``points`` gets the point after each iteration."""
        self.timestep_traj = TimeUnit.parse(self.dt_traj)
        settings = make_settings(self.maxiter, self.maxerr, SolverOptions())
        if points is None or not self.save_convergence_info:
            return settings
        return replace(settings, callback=lambda _, point: points.append(point))

    def _set_model(self, model: TRAMModel | MBARModel) -> Any:
        """No two attributes share an array, so that ``f -= 1`` changes ``f`` alone."""
        for name in ("models", "count_matrices", "count_matrices_full"):
            vars(self).pop(name, None)
        energies, self.deeptime_model, self.overlap = (
            model.markov_state_energies,
            model,
            getattr(model, "overlap", None),
        )
        active = np.flatnonzero(np.isfinite(energies))
        StationaryModel.__init__(self, energies[active], active, energies.size)
        self.conf_energies, self.nthermo = energies[active], model.n_therm_states
        self.f_therm, self.therm_energies = model.therm_state_energies.copy(), model.therm_state_energies.copy()
        return self

    def _set_course(self, verdict: Verdict, likelihood: float, likelihoods: list[float]) -> None:
        self.report, self._likelihood, self.increments, self.loglikelihoods = verdict.report, likelihood, None, None
        if self.save_convergence_info:
            self.increments = np.array([iteration.error for iteration in verdict.report.history])
            self.loglikelihoods = np.array([*likelihoods[:-1], likelihood])

    def _presenter(self) -> Callable[[TRAMModel | MBARModel], Any]:
        return lambda model: copy.copy(self)._set_model(model)

    @cached_property
    def models(self) -> list[Any]:
        """The distribution of each ensemble."""
        active, rows = self.active_set, enumerate(self.deeptime_model.biased_conf_energies)
        return [StationaryModel(row[active], active, self.nstates_full, f"K={k}") for k, row in rows]

    @property
    def msm(self) -> MSM | None:
        return None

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
        zero = 0.0 if therm_state is None else self.therm_energies[therm_state]
        return [energies - zero for energies in self._pointwise(therm_state)]

    def _pointwise(self, ensemble: int | None) -> list[Floats]:
        raise NotImplementedError


class ByState(MultiEnsemble):
    """With a bias for each state."""

    bias_energies_full: Any
    state_counts_full: Ints

    def _read(self, trajs: Any) -> tuple[Trajectories, Floats]:
        ttrajs, dtrajs = trajs
        trajectories, bias = read_binned((dtrajs, self.bias_energies_full, ttrajs))
        self.dtrajs, self.bias_energies_full = trajectories.split(trajectories.states), bias.copy()
        return trajectories, bias

    @property
    def bias_energies(self) -> Floats:
        return self.bias_energies_full[:, self.active_set]

    @property
    def state_counts(self) -> Ints:
        return self.state_counts_full[:, self.active_set]

    def _pointwise(self, ensemble: int | None) -> list[Floats]:
        energies = self._padded(self.conf_energies, np.inf) + np.log(np.maximum(self.state_counts_full.sum(axis=0), 1))
        energies = np.append(energies if ensemble is None else energies + self.bias_energies_full[ensemble], np.inf)
        return [energies[dtraj] for dtraj in self.dtrajs]


class ByFrame(MultiEnsemble):
    """With a bias for each frame."""

    _frames: list[tuple[Ints, RowSource]]
    _log_modified_counts: Floats  #: (ensembles, states), or one column for all

    def _set_model(self, model: TRAMModel | MBARModel) -> Any:
        self._log_modified_counts = model._modified_state_counts_log
        return super()._set_model(model)

    def _pointwise(self, ensemble: int | None) -> list[Floats]:
        dtrajs, matrices = map(list, zip(*self._frames, strict=True))
        trajectories = read_trajectories(dtrajs, one_ensemble=True)
        logs = log_weights(self._log_modified_counts, trajectories, matrices, ensemble)
        resample = getattr(self.deeptime_model, "_resample", None)
        return trajectories.split(-logs - (0.0 if resample is None else resample.log_weights(trajectories)))


class Kinetic(MultiEnsemble):
    """With an MSM for each ensemble."""

    lag: int
    _counts: CellCounts

    @cached_property
    def models(self) -> list[Any]:
        """The MSM of each ensemble."""
        models = []
        for k in range(self.nthermo):
            if self._counts.has_transitions[k].any():
                inner = ensemble_msm(self.deeptime_model, k)
                states = np.asarray(inner.count_model.state_symbols)
            else:  # as in PyEMMA, one absorbing state
                inner = MarkovStateModel([[1.0]], count_model=TransitionCountModel([[0.0]], lagtime=self.lag))
                states = self.active_set[:1]
            models.append(MSM.around(inner, states, self.nstates_full, self.timestep_traj))
        return models

    @property
    def msm(self) -> MSM | None:
        """The model of the unbiased ensemble, if there is one."""
        return None if self.unbiased_state is None else self.models[self.unbiased_state]


def dense_counts(counts: CellCounts) -> Ints:
    """As (ensembles, states, states)."""
    n = counts.n_states
    result = np.zeros((counts.frames.size, n), dtype=np.int32)
    result[counts.rows, counts.matrix.indices % n] = counts.matrix.data
    return result.reshape(-1, n, n)
