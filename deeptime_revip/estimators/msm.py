"""The maximum likelihood MSM estimator, and the methods that registration lends to deeptime's."""

from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov import msm as host
from scipy import sparse

from ..solver.arrays import Floats
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .checks import clean_distribution
from .constraints import as_constraints, reusable
from .msm_fit import count_trajectories, counts_densely, fit_counts, read_counts
from .trajectories import read_trajectories

_HOST_FIT_FROM_COUNTS = host.MaximumLikelihoodMSM.fit_from_counts
_HOST_FIT_FROM_TIMESERIES = host.MaximumLikelihoodMSM.fit_from_discrete_timeseries


def _get_distribution(self: Any) -> Floats | None:
    return self._stationary_distribution_constraint


def _set_distribution(self: Any, value: Any) -> None:
    if value is not None:
        value = clean_distribution(value, None, "stationary_distribution_constraint", unknown_allowed=True)
        if (value > 1).any():
            state = int((value > 1).argmax())
            raise ValueError(f"stationary_distribution_constraint is {value[state]} at state {state}, outside [0, 1].")
        self._constraint_has_unknowns = bool(np.isnan(value).any())
        value = value.copy() if self._constraint_has_unknowns else value / value.sum()
    self._stationary_distribution_constraint = value


distribution_property = property(
    _get_distribution, _set_distribution, doc="The given stationary distribution over all states. NaN means unknown."
)


def is_count_data(data: Any) -> bool:
    """deeptime's rule, by which a square array is a count matrix, extended to sparse matrices."""
    square = isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[0] == data.shape[1]
    return square or sparse.issparse(data) or isinstance(data, TransitionCountModel | TransitionCountEstimator)


def fit(self: Any, data: Any, *args: Any, **kw: Any) -> Any:
    """Fit counts (a square array, a sparse matrix or a count model), or discrete trajectories at ``lagtime``."""
    if is_count_data(data):
        return self.fit_from_counts(data)
    lagtime = kw.get("lagtime", self.lagtime)
    if lagtime is None:
        shape = f" An array of the shape {data.shape} is not a square count matrix." if hasattr(data, "shape") else ""
        raise ValueError(f"To fit discrete trajectories, a lagtime must be provided.{shape}")
    return self.fit_from_discrete_timeseries(data, lagtime, kw.get("count_mode", "sliding"))


def fit_from_counts(self: Any, counts: Any, options: SolverOptions) -> Any:
    model, matrix = read_counts(counts)
    if not self.reversible:
        _leave_to_deeptime(self)
        return _HOST_FIT_FROM_COUNTS(self, model)
    fit_counts(self, model, matrix, options)
    return self


def fit_from_timeseries(self: Any, dtrajs: Any, lagtime: int, count_mode: str, options: SolverOptions) -> Any:
    if not self.reversible:
        return _HOST_FIT_FROM_TIMESERIES(self, dtrajs, lagtime, count_mode)
    trajectories = read_trajectories(dtrajs, one_ensemble=True)
    fit_counts(
        self, *count_trajectories(trajectories, lagtime, count_mode, counts_densely(self, trajectories)), options
    )
    return self


def _leave_to_deeptime(self: Any) -> None:
    given = self.stationary_distribution_constraint
    if as_constraints(getattr(self, "constraints", ())) or (given is not None and np.isnan(given).any()):
        raise ValueError("Constraints on the stationary distribution need reversible=True.")
    if hasattr(self, "report"):
        self.report = None


class MaximumLikelihoodMSM(host.MaximumLikelihoodMSM):
    """deeptime's estimator on the interior-point solver, without registration.

    The arguments up to ``use_lcc`` are those of :class:`deeptime.markov.msm.MaximumLikelihoodMSM`. Those that differ
    or are new follow. With ``reversible=False`` the fit is deeptime's own.

    Parameters
    ----------
    stationary_distribution_constraint : (n,) array_like, optional
        The stationary distribution over all states. NaN entries are unknown, and states with 0 are left out.
    maxiter : int, default=1000000
        The most Newton iterations.
    maxerr : float, default=1e-8
        The bound on the error of ``log pi``. A value below round-off means "to round-off".
    constraints : sequence of Population or FreeEnergyDifference, default=()
        What is known about the stationary distribution.
    solver : SolverOptions, optional
        How Newton systems are solved.
    progress : callable, optional
        A progress bar class such as ``tqdm``.

    Attributes
    ----------
    report : SolverReport or None
        The outcome of the last reversible fit.

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> estimator = revip.MaximumLikelihoodMSM().fit_from_counts([[8, 2], [1, 9]])
    >>> estimator.fetch_model().stationary_distribution.round(4)
    array([0.3333, 0.6667])
    >>> estimator.report.converged
    True
    """

    # We never write to the input. deeptime's guard against that would refuse sparse matrices.
    _MUTABLE_INPUT_DATA = True
    stationary_distribution_constraint = distribution_property
    fit = fit

    def __init__(
        self,
        reversible: bool = True,
        stationary_distribution_constraint: Any = None,
        sparse: bool = False,
        allow_disconnected: bool = False,
        maxiter: int = 1_000_000,
        maxerr: float = 1e-8,
        connectivity_threshold: float = 0,
        transition_matrix_tolerance: float = 1e-6,
        lagtime: int | None = None,
        use_lcc: bool = False,
        constraints: Any = (),
        solver: SolverOptions | None = None,
        progress: Any = None,
    ) -> None:
        super().__init__(
            reversible,
            stationary_distribution_constraint,
            sparse,
            allow_disconnected,
            maxiter,
            maxerr,
            connectivity_threshold,
            transition_matrix_tolerance,
            lagtime,
            use_lcc,
        )
        self.constraints = reusable(constraints)
        self.solver = solver
        self.progress = progress
        self.report: SolverReport | None = None

    def fit_from_counts(self, counts: Any) -> "MaximumLikelihoodMSM":
        """Fit a count matrix (nested lists, an array, any sparse format), a count model or a fitted count estimator."""
        return fit_from_counts(self, counts, as_options(self.solver))

    def fit_from_discrete_timeseries(
        self, discrete_timeseries: Any, lagtime: int, count_mode: str = "sliding"
    ) -> "MaximumLikelihoodMSM":
        """Count discrete trajectories and fit. A negative state is an unassigned frame, and splits its trajectory."""
        return fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, as_options(self.solver))
