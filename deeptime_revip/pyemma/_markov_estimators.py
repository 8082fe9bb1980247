"""PyEMMA's estimators of one ensemble. Each is also its model."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from deeptime.decomposition import blocksplit_trajs, cvsplit_trajs
from deeptime.markov import msm as host
from deeptime.markov import sample
from scipy import sparse as scipy_sparse

from .._public import public_in
from ..counting.count_matrices import count_trajectories
from ..counting.transitions import Counting, count
from ..estimation.arguments import make_settings
from ..inputs.checks import clean_distribution, whole_number
from ..inputs.trajectories import Trajectories, read_trajectories
from ..inputs.unassigned import fill_with_last
from ..msm.fit import MarkovSettings, fit_counts
from ..msm.model import markov_model
from ..msm.resample import MarkovStudy
from ..numerics.arrays import Floats, Ints, offsets, stable_order
from ..numerics.caching import cached_property
from ..numerics.sparsity import Matrix, components, sets_of, submatrix
from ..posterior import estimator as bayesian
from ..resampling.protocol import Study
from ..solver.options import SolverOptions
from ._arguments import Parameters, TimeUnit, left_out, require
from ._models import MSM
from ._samples import Sampled
from ._validation import ChapmanKolmogorovValidator, vamp_score

_SCORES = "VAMP1", "VAMP2", "VAMPE"


class Milestones(NamedTuple):
    """Trajectories as they are counted, which the models of several lags share."""

    trajectories: Trajectories  #: with each frame outside the cores in the last core, or unassigned before the first
    core_set: Ints | None
    original: Any


def read_milestones(dtrajs: Any, core_set: Any, method: str) -> Milestones:
    """Without a core set, unassigned frames make one of all other states."""
    if isinstance(dtrajs, Milestones):
        return dtrajs
    trajectories = read_trajectories(dtrajs, one_ensemble=True)
    if core_set is None and trajectories.states.min() >= 0:
        return Milestones(trajectories, None, dtrajs)
    require("milestoning_method", method, "last_core")
    visited = np.flatnonzero(np.bincount(trajectories.states + 1)[1:])
    cores = (
        visited
        if core_set is None
        else read_trajectories([np.ravel(core) for core in core_set], one_ensemble=True).states
    )
    if not np.isin(visited, cores).any():
        raise ValueError("No trajectory visits a state of core_set.")
    inside = trajectories.only(np.isin(np.arange(trajectories.n_states), cores))
    return Milestones(replace(fill_with_last(inside), n_states=int(inside.states.max()) + 1), cores, dtrajs)


@public_in("deeptime_revip.pyemma.msm")
class MaximumLikelihoodMSM(Parameters, MSM):
    """PyEMMA's estimator, which is also its model. See :func:`estimate_markov_model`."""

    lag: int
    statdist_constraint: Any
    count_mode: str
    connectivity: str
    dt_traj: str
    maxiter: int = 1_000_000
    maxerr: float = 1e-8
    score_method: str = "VAMP2"
    score_k: int | None = 10
    mincount_connectivity: float | str
    core_set: Any
    milestoning_method: str
    dtrajs_milestone_counting_offsets: tuple[int | None, ...] = ()

    def __init__(
        self,
        lag: int = 1,
        reversible: bool = True,
        statdist_constraint: Any = None,
        count_mode: str = "sliding",
        sparse: bool = False,
        connectivity: str = "largest",
        dt_traj: str = "1 step",
        maxiter: int = 1_000_000,
        maxerr: float = 1e-8,
        score_method: str = "VAMP2",
        score_k: int | None = 10,
        mincount_connectivity: float | str = "1/n",
        core_set: Any = None,
        milestoning_method: str = "last_core",
    ) -> None:
        self._store(locals())

    def _read(self, dtrajs: Any) -> tuple[Milestones, Counting, MarkovSettings]:
        require("connectivity", self.connectivity, "largest")
        require("count_mode", self.count_mode, "sliding", "sample", "effective")
        self.timestep_traj = TimeUnit.parse(self.dt_traj)
        data = read_milestones(dtrajs, self.core_set, self.milestoning_method)
        size, given = data.trajectories.n_states, self.statdist_constraint
        threshold = self._threshold(size)
        if given is not None:
            given = clean_distribution(given, None, "statdist", unknown_allowed=False)
            if data.core_set is not None and given.size == data.core_set.size:  # one entry for each core
                given = np.bincount(data.core_set, given, size)
            if given.size < size or not given[:size].any():
                raise ValueError(f"statdist must cover all {size} states of the trajectories, and be positive on some.")
            given, threshold = given[:size] / given.sum(), 0.0
        solver = make_settings(self.maxiter, self.maxerr, SolverOptions())
        settings = MarkovSettings(solver, given, (), threshold, largest_only=True, sparse=bool(self.sparse))
        return data, Counting.checked(self.lag, self.count_mode), settings

    def _threshold(self, size: int) -> float:
        return 1.0 / size if self.mincount_connectivity == "1/n" else float(self.mincount_connectivity)

    def _estimate(self, dtrajs: Any) -> None:
        data, counting, settings = self._read(dtrajs)
        counts = count_trajectories(data.trajectories, counting, dense=not self.sparse)
        self.connected_sets = sets_of(*components(counts.matrix, True, self._threshold(data.trajectories.n_states)))
        self.report = None
        if self.reversible:
            result = fit_counts(counts, settings)
            self.report = result.verdict.report
            result.verdict.announce()
            model = markov_model(result.parts)
        else:  # deeptime would keep a weakly connected set
            estimator = host.MaximumLikelihoodMSM(False, settings.known, self.sparse, use_lcc=True)
            model = estimator.fit_from_counts(counts.model.submodel(self.connected_sets[0])).fetch_model()
        self._keep_trajectories(data)
        self._set_model(model)

    def _keep_trajectories(self, data: Milestones) -> None:
        paths = data.trajectories.split(data.trajectories.states)
        self.dtrajs_milestone_counting_offsets = ()
        if data.core_set is not None:
            firsts = tuple(int(np.argmax(path >= 0)) if path.size and path[-1] >= 0 else None for path in paths)
            paths = [path[first:] for path, first in zip(paths, firsts, strict=True) if first is not None]
            self.dtrajs_milestone_counting_offsets, self.n_cores = firsts, np.unique(data.core_set).size
            self.discrete_trajectories_unmodified = self.dtrajs_unmodified = data.original
        self.discrete_trajectories_full = self.dtrajs_full = paths

    def _set_model(self, model: host.MarkovStateModelCollection) -> "MaximumLikelihoodMSM":
        counts = model.count_model
        self._wrap(model, np.asarray(counts.state_symbols), counts.n_states_full, self.timestep_traj)
        self.count_matrix_full, active = counts.count_matrix_full, counts.count_matrix
        self.count_matrix_active = active.tocsr() if scipy_sparse.issparse(active) else active
        self.active_state_fraction, self.active_count_fraction = model.state_fraction, model.count_fraction
        vars(self).pop("active_state_indexes", None)
        return self

    def _revip_study(self, dtrajs: Any) -> Study:
        require("reversible", bool(self.reversible), True)
        clone = copy.copy(self)
        data, counting, settings = clone._read(dtrajs)
        clone._keep_trajectories(data)
        return MarkovStudy(
            (data.trajectories, counting), settings, present=lambda model: copy.copy(clone)._set_model(model)
        )

    @property
    def lagtime(self) -> int:
        return self.lag

    @property
    def largest_connected_set(self) -> Ints:
        return self.connected_sets[0]

    @property
    def discrete_trajectories_active(self) -> list[Ints]:
        """The trajectories in indices of the active set, with -1 outside it."""
        index = np.full(self.nstates_full + 1, -1)
        index[self.active_set] = np.arange(self.nstates)
        return [index[dtraj] for dtraj in self.dtrajs_full]

    dtrajs_active = discrete_trajectories_active

    @property
    def effective_count_matrix(self) -> Matrix:
        """On the active set."""
        trajectories = read_trajectories(self.dtrajs_full, one_ensemble=True)
        return submatrix(count(trajectories, Counting(int(self.lag), "effective"))[0].matrix, self.active_set)

    def trajectory_weights(self) -> list[Floats]:
        """Each frame's share of the stationary distribution."""
        frames = np.maximum(self.deeptime_model.count_model.state_histogram_full, 1)
        weights = np.append(self.pi_full_state / frames, 0.0)
        return [weights[dtraj] for dtraj in self.dtrajs_full]

    @cached_property
    def active_state_indexes(self) -> list[Ints]:
        """For each active state, the trajectory and the frame of each of its visits, as rows."""
        paths = self.dtrajs_active
        states, bounds = np.concatenate(paths) + 1, offsets(np.array([path.size for path in paths]))
        frames = stable_order(states, self.nstates + 1)
        trajectory = np.searchsorted(bounds, frames, "right") - 1
        rows = np.column_stack((trajectory, frames - bounds[trajectory]))
        return np.split(rows, np.cumsum(np.bincount(states, minlength=self.nstates + 1)))[1:-1]

    def _in_original(self, rows: Ints) -> Ints:
        """Trajectories and frames as the user numbers them, before the frames outside the cores were cut off."""
        kept = np.array(
            [(k, first) for k, first in enumerate(self.dtrajs_milestone_counting_offsets) if first is not None]
        )
        return np.column_stack((kept[rows[:, 0], 0], rows[:, 1] + kept[rows[:, 0], 1])) if kept.size else rows

    def sample_by_state(self, nsample: int, subset: Any = None, replace: bool = True) -> list[Ints]:
        """For each active state, or those in ``subset``: random visits, as rows of a trajectory and a frame."""
        return list(
            map(self._in_original, sample.indices_by_state(self.active_state_indexes, nsample, subset, replace))
        )

    def sample_by_distributions(self, distributions: Any, nsample: int) -> list[Ints]:
        """For each distribution over the active states: random frames that follow it."""
        rows = [np.asarray(row, dtype=np.float64) / np.sum(row) for row in distributions]
        return list(map(self._in_original, sample.indices_by_distribution(self.active_state_indexes, rows, nsample)))

    def generate_traj(self, N: int, start: int | None = None, stop: Any = None, stride: int = 1) -> Ints:
        """A random frame for each step of a path that the model simulates."""
        return self._in_original(
            sample.indices_by_sequence(self.active_state_indexes, self.simulate(N, start, stop, stride))
        )

    def score(self, dtrajs: Any, score_method: str | None = None, score_k: int | None = None) -> float:
        """The VAMP score of the ``score_k`` slowest processes on some trajectories."""
        method, rank = score_method or self.score_method, self.score_k if score_k is None else score_k
        require("score_method", str(method).upper(), *_SCORES)
        rank = self.nstates if rank is None else min(whole_number(rank, "score_k", 1), self.nstates)
        self.score_method, self.score_k = method, rank
        frames = read_milestones(dtrajs, self.core_set, self.milestoning_method).trajectories
        test = count(frames.sized(1, max(frames.n_states, self.nstates_full)), Counting(int(self.lag)))[0].matrix
        return vamp_score(self.P, self.count_matrix_active, submatrix(test, self.active_set), rank, method.upper())

    def score_cv(self, dtrajs: Any, n: int = 10, score_method: str | None = None, score_k: int | None = None) -> Floats:
        """``n`` scores, each of a model of a random half of the transitions on the other half."""
        require("count_mode", self.count_mode, "sliding", "sample")
        frames = read_milestones(dtrajs, self.core_set, self.milestoning_method).trajectories
        paths, scores = [path[path >= 0] for path in frames.split(frames.states)], []
        for _ in range(n):
            train, test = cvsplit_trajs(blocksplit_trajs(paths, self.lag, self.count_mode == "sliding"))
            scores.append(type(self)(**self.get_params()).estimate(train).score(test, score_method, score_k))
        return np.array(scores)

    def cktest(
        self,
        nsets: int,
        memberships: Any = None,
        mlags: Any = 10,
        conf: float = 0.95,
        err_est: bool = False,
        n_jobs: int | None = None,
        show_progress: bool = True,
    ) -> ChapmanKolmogorovValidator:
        """Compare this model's predictions at multiples of its lag with models estimated there."""
        memberships = self.pcca(nsets).memberships if memberships is None else memberships
        return ChapmanKolmogorovValidator(self, memberships, mlags, conf, err_est)

    hmm = coarse_grain = staticmethod(left_out("A hidden model", "deeptime.markov.hmm"))


@public_in("deeptime_revip.pyemma.msm")
class BayesianMSM(Sampled, MaximumLikelihoodMSM):
    """PyEMMA's estimator, which is also its model. See :func:`bayesian_markov_model`."""

    nsamples: int
    nsteps: int | None

    def __init__(
        self,
        lag: int = 1,
        nsamples: int = 100,
        nsteps: int | None = None,
        reversible: bool = True,
        statdist_constraint: Any = None,
        count_mode: str = "effective",
        sparse: bool = False,
        connectivity: str = "largest",
        dt_traj: str = "1 step",
        conf: float = 0.95,
        show_progress: bool = True,
        mincount_connectivity: float | str = "1/n",
        core_set: Any = None,
        milestoning_method: str = "last_core",
    ) -> None:
        self._store(locals())

    def _sampler(self) -> bayesian.BayesianMSM:
        """Like PyEMMA's other random calls, it follows ``np.random.seed``."""
        fixed = None if self.statdist_constraint is None else self.pi
        return bayesian.BayesianMSM(self.nsamples, self.nsteps, self.reversible, fixed, seed=np.random.randint(2**31))  # noqa: NPY002

    def _estimate(self, dtrajs: Any) -> None:
        super()._estimate(dtrajs)
        sampler = self._sampler()
        models = sampler.sample(self.deeptime_model, self.nsamples, self.nsteps)
        self.samples = [MSM.around(model, self.active_set, self.nstates_full, self.timestep_traj) for model in models]
        self.sampler_report = sampler.report

    def _revip_study(self, dtrajs: Any) -> Study:
        clone = copy.copy(self)
        MaximumLikelihoodMSM._estimate(clone, dtrajs)
        return clone._sampler()._revip_study(clone.deeptime_model.count_model.count_matrix)
