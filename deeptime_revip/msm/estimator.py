"""The maximum likelihood MSM estimator, and the methods that registration lends to deeptime's."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov import msm as host

from .._public import public
from ..constraints.definitions import as_constraints, reusable
from ..counting.count_matrices import Counts, count_trajectories, counts_densely, read_counts
from ..estimation.arguments import Extras, Progress, make_settings, showing_progress
from ..estimation.reports import attach
from ..estimation.subclasses import overrides, own_fit, spare
from ..inputs.checks import clean_distribution
from ..inputs.containers import scalar
from ..numerics.arrays import Floats
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .data import holds_counts, is_count_data, read_timeseries
from .fit import MarkovSettings, fit_counts
from .model import markov_model
from .resample import MarkovStudy

_HOST_FIT_FROM_COUNTS = host.MaximumLikelihoodMSM.fit_from_counts
_HOST_STEPS = "_fit_connected", "_needs_strongly_connected_sets"


def _get_distribution(self: host.MaximumLikelihoodMSM) -> Floats | None:
    return self._stationary_distribution_constraint


def _set_distribution(self: host.MaximumLikelihoodMSM, value: Any) -> None:
    """A value that this has stored before is stored as it is, which ``sklearn.clone`` insists on."""
    if value is not None:
        value = clean_distribution(value, None, "stationary_distribution_constraint", unknown_allowed=True)
        if (value > 1).any():
            state = int((value > 1).argmax())
            raise ValueError(f"stationary_distribution_constraint is {value[state]} at state {state}, outside [0, 1].")
        self._constraint_has_unknowns = bool(np.isnan(value).any())
        value = value / value.sum() if abs(value.sum() - 1.0) > 1e-13 else value
    self._stationary_distribution_constraint = value


distribution_property = property(
    _get_distribution, _set_distribution, doc="The given stationary distribution over all states. NaN means unknown."
)


def fit(self: host.MaximumLikelihoodMSM, data: Any, *args: Any, **kw: Any) -> host.MaximumLikelihoodMSM:
    """Fit counts (a square array, a sparse matrix or a count model), or discrete trajectories at ``lagtime``."""
    lagtime = kw.get("lagtime", self.lagtime)
    if holds_counts(data, lagtime):
        return self.fit_from_counts(data)
    return self.fit_from_discrete_timeseries(data, lagtime, kw.get("count_mode", "sliding"))


def fit_from_timeseries(
    self: host.MaximumLikelihoodMSM, dtrajs: Any, lagtime: Any, count_mode: str, extras: Extras
) -> host.MaximumLikelihoodMSM:
    trajectories, counting = read_timeseries(dtrajs, lagtime, count_mode, extras.unassigned)
    counts = count_trajectories(trajectories, counting, counts_densely(trajectories, self.sparse))
    # As in deeptime, the counts go through fit_from_counts. Ours can skip reading them again.
    return (
        self.fit_from_counts(counts.model)
        if overrides(self, "fit_from_counts")
        else fit_from_counts(self, counts, extras)
    )


def fit_from_counts(self: host.MaximumLikelihoodMSM, data: Any, extras: Extras) -> host.MaximumLikelihoodMSM:
    counts, settings = data if isinstance(data, Counts) else read_counts(data), _settings(self, extras)
    if not self.reversible or overrides(self, *_HOST_STEPS):
        if settings.constraints or (settings.known is not None and np.isnan(settings.known).any()):
            raise ValueError("Constraints on the stationary distribution need reversible=True, and our own fit.")
        attach(self, None)
        return _HOST_FIT_FROM_COUNTS(self, counts.model)
    with showing_progress(settings.solver, extras.progress, "Reversible MSM") as solver:
        result = fit_counts(counts, replace(settings, solver=solver))
    attach(self, result.verdict.report)
    result.verdict.announce()
    self._model = markov_model(result.parts)
    return self


def _settings(self: host.MaximumLikelihoodMSM, extras: Extras) -> MarkovSettings:
    known = self.stationary_distribution_constraint
    if known is not None and np.isnan(known).all() and not getattr(self, "_constraint_has_unknowns", False):
        raise ValueError("deeptime spread a NaN over stationary_distribution_constraint. Set it after register().")
    return MarkovSettings(
        make_settings(self.maxiter, self.maxerr, extras.solver, least_iterations=int(bool(self.reversible))),
        known,
        extras.constraints,
        scalar(self.connectivity_threshold),
        bool(self.use_lcc),
        bool(self.allow_disconnected),
        bool(self.sparse),
        self.transition_matrix_tolerance,
    )


def study(self: host.MaximumLikelihoodMSM, data: Any, extras: Extras) -> MarkovStudy:
    if not self.reversible:
        raise ValueError("This needs a reversible estimator, but reversible=False.")
    counts_only = is_count_data(data) or self.lagtime is None
    source = read_counts(data) if counts_only else read_timeseries(data, self.lagtime, "sliding", extras.unassigned)
    subclass = partial(_subclass_fit, spare(self)) if overrides(self, "fit_from_counts", *_HOST_STEPS) else None
    reference = own_fit(self, data, "fit", "fit_from_discrete_timeseries")
    return MarkovStudy(source, _settings(self, extras), subclass, reference=reference)


def _subclass_fit(estimator: host.MaximumLikelihoodMSM, counts: TransitionCountModel) -> host.MarkovStateModel:
    clone = spare(estimator)
    clone.fit_from_counts(counts)
    return clone.fetch_model()


@public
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
    unassigned : str, optional
        What becomes of frames with a negative or masked state. ``"last"`` gives each the last assigned state, and
        drops those before the first. ``"split"`` counts no transition across them. So does the default, but it warns
        if any lie inside a trajectory.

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
    unassigned: str | None = None  # for pickles that were written without it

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
        progress: Progress = None,
        unassigned: str | None = None,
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
        self.unassigned = unassigned
        self.report: SolverReport | None = None

    def fit_from_counts(self, counts: Any) -> "MaximumLikelihoodMSM":
        """Fit a count matrix (nested lists, an array, any sparse format), a count model or a fitted count estimator."""
        return fit_from_counts(self, counts, self._revip_extras())

    def fit_from_discrete_timeseries(
        self, discrete_timeseries: Any, lagtime: int, count_mode: str = "sliding"
    ) -> "MaximumLikelihoodMSM":
        """Count discrete trajectories and fit."""
        return fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, self._revip_extras())

    def _revip_extras(self) -> Extras:
        return Extras(as_options(self.solver), tuple(as_constraints(self.constraints)), self.progress, self.unassigned)

    def _revip_study(self, data: Any) -> MarkovStudy:
        return study(self, data, self._revip_extras())
