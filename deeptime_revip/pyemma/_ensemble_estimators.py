"""PyEMMA's four multi-ensemble estimators. Each is also its model."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from deeptime.util.exceptions import NotConvergedWarning

from .._public import public_in
from ..biases.formulas import Table
from ..biases.matrices import Biases
from ..counting.transitions import Counting, count_frames
from ..dtram import fit as dtram
from ..dtram.data import CountData, count_binned
from ..dtram.problem import fit_at
from ..dtram.resample import DTRAMStudy
from ..ensembles.data import FrameData, read_frames
from ..ensembles.model import tram_model
from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories
from ..inputs.unassigned import warn_of_gaps
from ..mbar import fit as mbar
from ..mbar.model import MBARModel
from ..mbar.resample import MBARStudy
from ..numerics.arrays import Ints, Mask
from ..numerics.caching import cached_property
from ..solver.loop import Settings
from ..solver.point import Point
from ..solver.report import Iteration
from ..tram import fit as tram
from ..tram import trammbar
from ..tram.data import TRAMData
from ..tram.resample import TRAMStudy
from ..tram.selection import Selection
from ._arguments import require
from ._ensemble_results import ByFrame, ByState, Kinetic, dense_counts


@public_in("deeptime_revip.pyemma.thermo")
class WHAM(ByState):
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
        trajectories, bias = self._read(trajs)
        frames, points = count_frames(trajectories), list[Point]()
        result = mbar.fit_histograms(frames, bias, self._settings(points))
        result.verdict.announce()
        self.state_counts_full = frames.astype(np.int64)
        self._set_model(MBARModel(result.energies, result.verdict.report.overlap))
        likelihoods = [
            mbar.histogram_likelihood(frames, fit) for fit in (*map(result.problem.evaluate, points), result.fit)
        ]
        self._set_course(result.verdict, likelihoods[-1], likelihoods[:-1])

    def _revip_study(self, trajs: Any) -> MBARStudy:
        """It is MBAR with each frame given the bias of its state."""
        clone = copy.copy(self)
        trajectories, bias = clone._read(trajs)
        clone.state_counts_full = count_frames(trajectories).astype(np.int64)
        data = FrameData(trajectories, Biases(list(clone.dtrajs), Table(bias)))
        return MBARStudy(data, clone._settings(), present=clone._presenter())


@public_in("deeptime_revip.pyemma.thermo")
class MBAR(ByFrame):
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

    def _read(self, X: Any) -> FrameData:
        ttrajs, dtrajs, bias = X
        data = read_frames((dtrajs, bias, ttrajs))
        self.btrajs, self.state_counts_full = data.biases.matrices(), count_frames(data.trajectories).astype(np.int64)
        self.therm_state_counts_full = self.state_counts_full.sum(axis=1)
        self._frames = list(zip(data.trajectories.split(data.trajectories.states), self.btrajs, strict=True))
        return data

    def _estimate(self, X: Any) -> None:
        points: list[Point] = []
        result = mbar.fit_frames(self._read(X), self._settings(points))
        result.verdict.announce()
        self._set_model(MBARModel(result.energies, result.verdict.report.overlap))
        likelihoods = [result.problem.evaluate(point).log_likelihood for point in points]
        self._set_course(result.verdict, result.fit.log_likelihood, likelihoods)

    def _set_model(self, model: Any) -> "MBAR":
        super()._set_model(model)
        self.unbiased_conf_energies_full = model.markov_state_energies.copy()
        self.biased_conf_energies_full = model.biased_conf_energies.copy()
        self.state_counts = self.state_counts_full[:, self.active_set]
        return self

    def _revip_study(self, X: Any) -> MBARStudy:
        clone = copy.copy(self)
        return MBARStudy(clone._read(X), clone._settings(), present=clone._presenter())


@public_in("deeptime_revip.pyemma.thermo")
class DTRAM(Kinetic, ByState):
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

    def _count(self, trajs: Any) -> tuple[CountData, Trajectories]:
        require("count_mode", self.count_mode, "sliding")
        (trajectories, bias), counting = self._read(trajs), Counting.checked(self.lag, join_lone=False)
        warn_of_gaps(trajectories, counting.lagtime)
        data = count_binned(trajectories, bias, counting)
        self._counts_full, self.state_counts_full = data.counts, data.frames.astype(np.int64)
        return data, trajectories

    def _estimate(self, trajs: Any) -> None:
        points: list[Point] = []
        result = dtram.fit_cells(self._count(trajs)[0], dtram.DTRAMSettings(self._settings(points), self.connectivity))
        result.verdict.announce()
        self._counts = result.parts.counts
        self._set_model(tram_model(result.parts))
        likelihoods = [fit_at(result.fit, self._counts, point).probabilities.log_likelihood() for point in points]
        self._set_course(result.verdict, result.fit.probabilities.log_likelihood(), likelihoods)

    def _set_model(self, model: Any) -> "DTRAM":
        super()._set_model(model)
        self.log_lagrangian_mult = model.lagrangian_mult_log[:, self.active_set]
        return self

    def _revip_study(self, trajs: Any) -> DTRAMStudy:
        clone = copy.copy(self)
        settings = dtram.DTRAMSettings(clone._settings(), self.connectivity)
        study = DTRAMStudy(*clone._count(trajs), settings, present=clone._presenter())
        clone._counts = study.result.parts.counts
        return study

    @cached_property
    def count_matrices_full(self) -> Ints:
        return dense_counts(self._counts_full)

    @cached_property
    def count_matrices(self) -> Ints:
        full, active = self.count_matrices_full, self.active_set
        return full if active.size == self.nstates_full else full[:, active[:, None], active]


@public_in("deeptime_revip.pyemma.thermo")
class TRAM(Kinetic, ByFrame):
    """The transition-based reweighting analysis method. ``estimate`` takes ``(ttrajs, dtrajs, bias)``.

    ``equilibrium`` flags the trajectories that are samples from equilibrium, which makes it TRAMMBAR.
    """

    count_mode: str
    connectivity: str | None
    equilibrium: Any
    nn: int | None
    connectivity_factor: float
    overcounting_factor: float
    callback: Callable[..., object] | None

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
        callback: Callable[..., object] | None = None,
        init: str | None = "mbar",
        init_maxiter: int = 5000,
        init_maxerr: float = 1e-8,
        overcounting_factor: float = 1.0,
    ) -> None:
        self._store(locals())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "callback": None}

    def _read(self, X: Any, settings: Settings) -> tuple[Callable[[], Selection], Mask]:
        """What selects the connected data, and the trajectories' flags."""
        require("count_mode", self.count_mode, "sliding")
        ttrajs, dtrajs, bias = X
        frames, counting = read_frames((dtrajs, bias, ttrajs)), Counting.checked(self.lag, join_lone=False)
        trajectories, count = frames.trajectories, len(frames.biases.arrays)
        if self.nstates_full is not None:
            size = whole_number(
                self.nstates_full, "nstates_full, which must cover the trajectories,", trajectories.n_states
            )
            trajectories = trajectories.sized(trajectories.n_ensembles, size)
        flags = np.zeros(count, dtype=bool) if self.equilibrium is None else np.asarray(self.equilibrium, dtype=bool)
        if flags.shape != (count,) or flags.all():
            raise ValueError(
                "equilibrium needs one flag for each trajectory, and not all true. For that case use mbar."
            )
        warn_of_gaps(trammbar.without(trajectories, flags), counting.lagtime)
        mode = "reversible_pathways" if self.connectivity == "largest" else self.connectivity
        rule, weight = (
            trammbar.Connectivity(mode, self.connectivity_factor, self.nn),
            self.overcounting_factor if flags.any() else 1.0,
        )
        data = TRAMData(trajectories, frames.biases, counting)
        return partial(trammbar.select_mixed, data, flags, rule, weight, settings.threads), flags

    def _estimate(self, X: Any) -> None:
        settings, points, calls = self._settings(), list[Point](), itertools.count()

        def after(iteration: Iteration, point: Point) -> None:
            points.extend([point] * bool(self.save_convergence_info))
            if self.callback is not None:
                self.callback(
                    iteration_step=next(calls), err=iteration.error, maxerr=settings.maxerr, maxiter=settings.maxiter
                )

        select, flags = self._read(X, settings)
        result = tram.fit_selection(select(), tram.TRAMSettings(replace(settings, callback=after)))
        result.verdict.announce()
        self._keep_data(result.selection, flags)
        self._set_model(tram_model(result.parts))
        likelihoods = [result.problem.evaluate(point).log_likelihood for point in points]
        self._set_course(result.verdict, result.fit.log_likelihood, likelihoods)

    def _keep_data(self, selection: Selection, flags: Mask) -> None:
        assert selection.equilibrium is not None
        self._counts, self._weight, trajectories = selection.counts, selection.weight, selection.trajectories
        self.state_counts = selection.counts.frames.astype(np.int64)
        self.equilibrium_state_counts = selection.equilibrium.astype(np.int64)
        self.csets = [np.flatnonzero(row) for row in self.state_counts + self.equilibrium_state_counts]
        frames = list(zip(trajectories.split(trajectories.states), selection.biases.matrices(), strict=True))
        self._frames = [frames[k] for k in np.argsort(flags, kind="stable")]
        self.dtrajs, self.btrajs = map(list, zip(*self._frames[: (~flags).sum()], strict=True))

    def _set_model(self, model: Any) -> "TRAM":
        super()._set_model(model)
        self.biased_conf_energies = model.biased_conf_energies.copy()
        self.log_lagrangian_mult = model.lagrangian_mult_log - np.log(self._weight)
        return self

    def _revip_study(self, X: Any) -> TRAMStudy:
        clone = copy.copy(self)
        settings = clone._settings()
        select, flags = clone._read(X, settings)
        study = TRAMStudy(select, settings, NotConvergedWarning, flags=flags, present=clone._presenter())
        clone._keep_data(study.result.selection, flags)
        return study

    @cached_property
    def count_matrices(self) -> Ints:
        return dense_counts(self._counts)
