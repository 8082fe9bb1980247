"""``pyemma.msm``: maximum likelihood Markov state models and implied timescales."""

from typing import Any

import numpy as np
from scipy import sparse as scipy_sparse

from ..estimators import matrices, reporting
from ..estimators.checks import clean_distribution, whole_number
from ..estimators.msm import MaximumLikelihoodMSM as _Estimator
from ..estimators.msm_fit import count_trajectories
from ..estimators.trajectories import read_trajectories
from ..solver.arrays import Floats, Ints
from ._arguments import Parameters, TimeUnit, require
from ._models import MSM

__all__ = ["ImpliedTimescales", "MaximumLikelihoodMSM", "estimate_markov_model", "its", "timescales_msm"]


class MaximumLikelihoodMSM(Parameters, MSM):
    """PyEMMA's estimator, which is also its model. See :func:`estimate_markov_model`."""

    lag: int
    reversible: bool
    statdist_constraint: Any
    count_mode: str
    sparse: bool
    connectivity: str
    dt_traj: str
    maxiter: int
    maxerr: float
    mincount_connectivity: Any
    core_set: Any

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
        score_k: int = 10,
        mincount_connectivity: Any = "1/n",
        core_set: Any = None,
        milestoning_method: str = "last_core",
    ) -> None:
        self._store(locals())

    def _estimate(self, dtrajs: Any) -> None:
        require("connectivity", self.connectivity, "largest")
        require("count_mode", self.count_mode, "sliding", "sample", "effective")
        require("core_set", self.core_set, None)
        self.timestep_traj = TimeUnit.parse(self.dt_traj)
        trajectories = read_trajectories(dtrajs, one_ensemble=True)
        size = trajectories.n_states
        model, counts = count_trajectories(trajectories, self.lag, self.count_mode, dense=not self.sparse)
        threshold = 1.0 / size if self.mincount_connectivity == "1/n" else float(self.mincount_connectivity)
        self.connected_sets = matrices.sets_of(*matrices.components(counts, True, threshold))
        given = self.statdist_constraint
        if given is not None:
            given = clean_distribution(given, None, "statdist", unknown_allowed=False)
            if given.size < size or not given[:size].any():
                raise ValueError(f"statdist must cover all {size} states of the trajectories, and be positive on some.")
            given, threshold = given[:size] / given.sum(), 0.0
        estimator = _Estimator(
            self.reversible, given, self.sparse, False, self.maxiter, self.maxerr, threshold, use_lcc=True
        )
        # deeptime would keep a weakly connected set for a model that is not reversible.
        fitted = estimator.fit_from_counts(
            model if self.reversible else model.submodel(self.connected_sets[0])
        ).fetch_model()
        MSM.__init__(self, fitted, np.asarray(fitted.count_model.state_symbols), size, self.timestep_traj)
        self.report = estimator.report
        self.count_matrix_full, self.count_matrix_active = model.count_matrix, fitted.count_model.count_matrix
        if scipy_sparse.issparse(self.count_matrix_active):
            self.count_matrix_active = self.count_matrix_active.tocsr()
        self.active_state_fraction, self.active_count_fraction = fitted.state_fraction, fitted.count_fraction
        self.discrete_trajectories_full = self.dtrajs_full = trajectories.split(trajectories.states)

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

    def trajectory_weights(self) -> list[Floats]:
        """Each frame's share of the stationary distribution."""
        frames = np.maximum(self.deeptime_model.count_model.state_histogram_full, 1)
        weights = np.append(self.pi_full_state / frames, 0.0)
        return [weights[dtraj] for dtraj in self.dtrajs_full]

    def cktest(
        self,
        nsets: int,
        memberships: Any = None,
        mlags: Any = 10,
        conf: float = 0.95,
        err_est: bool = False,
        n_jobs: int | None = None,
        show_progress: bool = True,
    ) -> "ChapmanKolmogorovValidator":
        """Compare this model's predictions at multiples of its lag with models estimated there."""
        require("err_est", err_est, False)
        return ChapmanKolmogorovValidator(
            self, self.pcca(nsets).memberships if memberships is None else memberships, mlags
        )


class ChapmanKolmogorovValidator:
    """``predictions`` and ``estimates`` are (lagtimes, sets, sets): probabilities of going between sets."""

    estimates_conf = predictions_conf = (None, None)
    has_errors = err_est = False

    def __init__(self, model: MaximumLikelihoodMSM, memberships: Any, mlags: Any) -> None:
        self.test_model = self.test_estimator = model
        self.memberships = np.asarray(memberships, dtype=np.float64)
        if self.memberships.ndim != 2 or len(self.memberships) != model.nstates:
            raise ValueError(f"memberships must be {model.nstates} active states x sets, not {self.memberships.shape}.")
        self.nstates, self.nsets = self.memberships.shape
        most = (max(map(len, model.dtrajs_full)) - 1) // model.lag
        wanted = np.arange(most if mlags is None else mlags) if np.ndim(mlags) == 0 else np.asarray(mlags)
        self.mlags = wanted[(wanted >= 0) & (wanted <= most)]
        if self.mlags.size < wanted.size:
            reporting.warn(
                f"Only multiples from 0 to {most} of the lag fit the trajectories; the others are left out.",
                UserWarning,
            )
        self.lagtimes = self.mlags * model.lag
        self.predictions = np.array([self._between_sets(model, int(steps)) for steps in self.mlags])
        settings = model.get_params()
        self.estimates = np.array(
            [
                self._between_sets(
                    MaximumLikelihoodMSM(**settings).estimate(model.dtrajs_full, lag=lag) if lag else model,
                    int(lag > 0),
                )
                for lag in self.lagtimes
            ]
        )

    def _between_sets(self, model: MSM, steps: int) -> Floats:
        if steps == 0:
            return np.eye(self.nsets)
        memberships = self.test_model._padded(self.memberships, 0.0)[model.active_set]
        spread = memberships * self.test_model.pi_full_state[model.active_set, None]
        spread /= spread.sum(axis=0)
        for _ in range(steps):
            spread = model.P.T @ spread
        return spread.T @ memberships


def estimate_markov_model(
    dtrajs: Any,
    lag: int,
    reversible: bool = True,
    statdist: Any = None,
    count_mode: str = "sliding",
    weights: str = "empirical",
    sparse: bool = False,
    connectivity: str = "largest",
    dt_traj: str = "1 step",
    maxiter: int = 1_000_000,
    maxerr: float = 1e-8,
    score_method: str = "VAMP2",
    score_k: int = 10,
    mincount_connectivity: Any = "1/n",
    core_set: Any = None,
    milestoning_method: str = "last_core",
) -> MaximumLikelihoodMSM:
    """Estimate an MSM on the largest connected set, with PyEMMA's arguments and result.

    ``weights="oom"``, ``core_set`` and any ``connectivity`` but ``"largest"`` are refused.

    Examples
    --------
    >>> from deeptime_revip.pyemma import msm
    >>> msm.estimate_markov_model([0, 0, 1, 1, 1, 0, 2], lag=1).active_set
    array([0, 1])
    """
    require("weights", weights, "empirical")
    return MaximumLikelihoodMSM(
        lag,
        reversible,
        statdist,
        count_mode,
        sparse,
        connectivity,
        dt_traj,
        maxiter,
        maxerr,
        score_method,
        score_k,
        mincount_connectivity,
        core_set,
        milestoning_method,
    ).estimate(dtrajs)


class ImpliedTimescales:
    """``timescales`` is (lags, processes) in frames, with NaN where a model has too few states."""

    samples_available = False

    def __init__(self, models: list[MaximumLikelihoodMSM], nits: int | None) -> None:
        self.models = self.estimators = models
        self.lags = self.lagtimes = np.array([model.lag for model in models])
        most = max(model.nstates for model in models) - 1
        self.nits = self.number_of_timescales = most if nits is None or nits < 0 else min(nits, most)
        self.timescales = np.full((len(models), self.nits), np.nan)
        for row, model in zip(self.timescales, models, strict=True):
            found = model.timescales()[: self.nits]
            row[: found.size] = found

    def get_timescales(self, process: int | None = None) -> Floats:
        return self.timescales if process is None else self.timescales[:, process]


def its(
    dtrajs: Any,
    lags: Any = None,
    nits: int | None = None,
    reversible: bool = True,
    connected: bool = True,
    weights: str = "empirical",
    errors: str | None = None,
    nsamples: int = 50,
    n_jobs: int | None = None,
    show_progress: bool = True,
    mincount_connectivity: Any = "1/n",
    only_timescales: bool = False,
    core_set: Any = None,
    milestoning_method: str = "last_core",
) -> ImpliedTimescales:
    """Implied timescales at several lags, with PyEMMA's arguments and result.

    ``lags`` is a list, or the longest lag of a series that grows by half each time. ``errors`` and
    ``connected=False`` are refused, as is what :func:`estimate_markov_model` refuses.
    """
    require("errors", errors, None)
    require("connected", bool(connected), True)
    trajectories = read_trajectories(dtrajs, one_ensemble=True)
    lengths = np.diff(trajectories.bounds)
    if np.ndim(lags) == 0:
        longest, series = int(lengths.mean() / 2) if lags is None else whole_number(lags, "lags", 1), [1]
        while series[-1] < longest:
            series.append(min((3 * series[-1] + 1) // 2, longest))
        lags = series
    usable = sorted(lag for lag in lags if lag < lengths.max())
    if len(usable) < len(lags):
        message = f"Lags of {lengths.max()} frames or more do not fit the trajectories"
        if not usable:
            raise ValueError(f"{message}, and no other is left.")
        reporting.warn(f"{message}, and are left out.", UserWarning)
    shared = {"weights": weights, "mincount_connectivity": mincount_connectivity, "core_set": core_set}
    return ImpliedTimescales([estimate_markov_model(dtrajs, lag, reversible, **shared) for lag in usable], nits)


timescales_msm = its
