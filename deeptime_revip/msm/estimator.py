"""The maximum likelihood MSM estimator.

Its methods are functions below the class, because ``register()`` puts the same ones on deeptime's own class. There
they get no :class:`Extras` but the solver's options.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov import msm as host
from numpy.typing import ArrayLike

from .._messages import warn
from .._public import public
from ..constraints.definitions import Constraint, ConstraintsLike, as_constraints, reusable
from ..constraints.measurements import unknown_counting_warnings
from ..counting.count_matrices import Counts, CountsLike, count_trajectories, counts_densely, read_counts
from ..counting.left_out import selection_warnings
from ..counting.transitions import Counting
from ..estimation.arguments import Extras, make_settings, refuse_recounting, refuse_unused, showing_progress
from ..estimation.printing import describe_estimator, fit_status
from ..estimation.reports import attach_report
from ..estimation.subclasses import is_ours, overridden_fit, overrides, unfitted_copy
from ..inputs.aliases import PerTrajectory, Progress
from ..inputs.checks import clean_distribution
from ..inputs.containers import scalar
from ..inputs.trajectories import Trajectories
from ..kinetics.attachment import attach_kinetics, set_stationary
from ..numerics.arrays import Floats
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .data import MarkovInput, holds_counts, is_count_data, read_timeseries
from .fit import MarkovSettings, fit_counts
from .model import markov_model
from .resample import PreparedMSM

_HOST_FIT_FROM_COUNTS = host.MaximumLikelihoodMSM.fit_from_counts
# A subclass with its own version of these has changed deeptime's algorithm, and so keeps it.
_HOST_STEPS = ("_fit_connected", "_needs_strongly_connected_sets")
# A distribution whose sum is this close to 1 is stored as it is.
_NORMALISED = 1e-13


def _get_distribution(self: host.MaximumLikelihoodMSM) -> Floats | None:
    distribution: Floats | None = self._stationary_distribution_constraint
    return distribution


def _set_distribution(self: host.MaximumLikelihoodMSM, value: ArrayLike | None) -> None:
    """A value that this has stored before is stored as it is, which ``sklearn.clone`` insists on."""
    if value is not None:
        value = clean_distribution(value, None, "stationary_distribution_constraint", unknown_allowed=True)
        if (value > 1).any():
            state = int((value > 1).argmax())
            raise ValueError(f"stationary_distribution_constraint is {value[state]} at state {state}, outside [0, 1].")
        self._constraint_has_unknowns = bool(np.isnan(value).any())
        if abs(value.sum() - 1.0) > _NORMALISED:  # never so with an unknown, whose sum is NaN
            value = value / value.sum()
    self._stationary_distribution_constraint = value


distribution_property = property(
    _get_distribution, _set_distribution, doc="The given stationary distribution over all states. NaN means unknown."
)


@public
class MaximumLikelihoodMSM(host.MaximumLikelihoodMSM):  # type: ignore[misc]  # deeptime has no type hints
    """The most likely reversible Markov state model, by the interior-point solver and without registration.

    It is a subclass of :class:`deeptime.markov.msm.MaximumLikelihoodMSM`, and returns deeptime's model. The arguments
    up to ``use_lcc`` are deeptime's.

    Parameters
    ----------
    reversible : bool, default=True
        Whether the model obeys detailed balance. If not, the fit is deeptime's own.
    stationary_distribution_constraint : (states,) array_like, optional
        The stationary distribution over all states. NaN entries are unknown, and states with 0 are left out.
    sparse : bool, default=False
        Whether the model of sparse counts, or of trajectories with over 5,000 states, holds sparse matrices.
    allow_disconnected : bool, default=False
        Whether all states form one model even if the counts do not connect them. Otherwise each connected set gets
        its own, and the largest is selected.
    maxiter : int, default=1000000
        The most Newton iterations.
    maxerr : float, default=1e-8
        The bound on the error of ``log pi``. A value below round-off means "to round-off".
    connectivity_threshold : float or "1/n", default=0
        The fewest counts that connect two states.
    transition_matrix_tolerance : float, default=1e-6
        How closely the model checks that its rows sum to 1.
    lagtime : int, optional
        In frames. It is needed to fit trajectories.
    use_lcc : bool, default=False
        Whether only the largest connected set is fitted.
    constraints : sequence of Population, FreeEnergyDifference or Average, default=()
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
    unassigned: str | None = None  # for pickles that were written without it

    def __init__(
        self,
        reversible: bool = True,
        stationary_distribution_constraint: ArrayLike | None = None,
        sparse: bool = False,
        allow_disconnected: bool = False,
        maxiter: int = 1_000_000,
        maxerr: float = 1e-8,
        connectivity_threshold: float | str = 0,
        transition_matrix_tolerance: float = 1e-6,
        lagtime: int | None = None,
        use_lcc: bool = False,
        constraints: ConstraintsLike = (),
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

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        attach_kinetics(self._model)

    def __repr__(self) -> str:
        return describe_estimator(self, fit_status(self))

    def fit(
        self, data: MarkovInput, *args: object, lagtime: int | None = None, count_mode: str | None = None, **kw: object
    ) -> MaximumLikelihoodMSM:
        """Fit counts or discrete trajectories.

        Parameters
        ----------
        data : array_like, sparse matrix, count model, or list of array_like
            As in deeptime, a square array is a count matrix. Any other array, and any list, holds trajectories.
        lagtime : int, optional
            For trajectories, in frames. The default is the estimator's.
        count_mode : str, optional
            For trajectories; see :meth:`fit_from_discrete_timeseries`.
        *args, **kw
            Only scikit-learn's ``y``, which is ignored. Anything else raises ``TypeError``.

        Returns
        -------
        MaximumLikelihoodMSM
            This estimator. Its ``fetch_model()`` gives the model.
        """
        refuse_unused(self, kw, args)
        given = {name: value for name, value in (("lagtime", lagtime), ("count_mode", count_mode)) if value is not None}
        if given and is_count_data(data):
            refuse_recounting(self, read_counts(data).model, lagtime, count_mode)
        fit(self, data, **given)
        return self

    def fit_from_counts(self, counts: CountsLike) -> MaximumLikelihoodMSM:
        """Fit transition counts.

        Parameters
        ----------
        counts : (states, states) array_like, sparse matrix, count model or fitted count estimator
            Entry ``[i, j]`` counts the transitions from ``i`` to ``j``, and may be fractional.

        Returns
        -------
        MaximumLikelihoodMSM
            This estimator.
        """
        fit_from_counts(self, counts, self._revip_extras())
        return self

    def fit_from_discrete_timeseries(
        self, discrete_timeseries: PerTrajectory, lagtime: int, count_mode: str = "sliding"
    ) -> MaximumLikelihoodMSM:
        """Count discrete trajectories and fit.

        Parameters
        ----------
        discrete_timeseries : (frames,) array_like, or list of them
            The state of each frame.
        lagtime : int
            In frames.
        count_mode : str, default="sliding"
            ``"sliding"``, ``"sliding-effective"``, ``"sample"`` or ``"effective"``, as in deeptime.

        Returns
        -------
        MaximumLikelihoodMSM
            This estimator.
        """
        fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, self._revip_extras())
        return self

    def _revip_extras(self) -> Extras:
        return Extras(as_options(self.solver), as_constraints(self.constraints), self.progress, self.unassigned)

    def _revip_prepare(self, data: MarkovInput) -> PreparedMSM:
        return prepare(self, data, self._revip_extras())


def fit(self: host.MaximumLikelihoodMSM, data: MarkovInput, *args: object, **kw: object) -> host.MaximumLikelihoodMSM:
    """Like deeptime's, it ignores the arguments that it does not know."""
    lagtime = kw.get("lagtime", self.lagtime)
    if holds_counts(data, lagtime):
        return self.fit_from_counts(data)
    return self.fit_from_discrete_timeseries(data, lagtime, kw.get("count_mode", "sliding"))


def fit_from_timeseries(
    self: host.MaximumLikelihoodMSM, dtrajs: PerTrajectory, lagtime: int, count_mode: str, extras: Extras
) -> host.MaximumLikelihoodMSM:
    trajectories, counting = read_timeseries(dtrajs, lagtime, count_mode, extras.unassigned)
    counts = count_trajectories(trajectories, counting, counts_densely(trajectories, self.sparse))
    # As in deeptime, the counts go through the method. Unless a subclass has its own, they need not be read again.
    if overrides(self, "fit_from_counts"):
        return self.fit_from_counts(counts.model)
    return fit_from_counts(self, counts, extras)


def fit_from_counts(
    self: host.MaximumLikelihoodMSM, data: Counts | CountsLike, extras: Extras
) -> host.MaximumLikelihoodMSM:
    counts = data if isinstance(data, Counts) else read_counts(data)
    settings = _settings(self, extras)
    if not self.reversible or overrides(self, *_HOST_STEPS):
        if settings.is_constrained:
            raise ValueError("Constraints on the stationary distribution need reversible=True, and our own fit.")
        attach_report(self, None)
        _HOST_FIT_FROM_COUNTS(self, counts.model)
        count_model = getattr(self._model, "count_model", None)  # a subclass may make any model
        if count_model is not None:
            for warning in selection_warnings(counts, count_model.state_symbols):
                warn(warning)
        if is_ours(self) and not overrides(self, *_HOST_STEPS):
            if self.stationary_distribution_constraint is None:
                set_stationary(self._model)
            attach_kinetics(self._model)
        return self

    if settings.constraints:
        counting = Counting(max(int(counts.model.lagtime), self.lagtime or 1), counts.model.counting_mode)
        for warning in unknown_counting_warnings(counting, settings.constraints):
            warn(warning)
    with showing_progress(settings.solver, extras.progress, "Reversible MSM") as solver:
        result = fit_counts(counts, replace(settings, solver=solver))
    attach_report(self, result.outcome.report)
    result.outcome.emit_warnings()
    self._model = markov_model(result.parts)
    if is_ours(self):
        attach_kinetics(self._model)
    return self


def prepare(self: host.MaximumLikelihoodMSM, data: MarkovInput, extras: Extras) -> PreparedMSM:
    if not self.reversible:
        raise ValueError("This needs a reversible estimator, but reversible=False.")
    source: Counts | tuple[Trajectories, Counting]
    if is_count_data(data) or self.lagtime is None:
        source = read_counts(data)
    else:
        source = read_timeseries(data, self.lagtime, "sliding", extras.unassigned)
    subclass_fit = None
    if overrides(self, "fit_from_counts", *_HOST_STEPS):
        subclass_fit = partial(_subclass_fit, unfitted_copy(self))
    reference = overridden_fit(self, data, "fit", "fit_from_discrete_timeseries")
    return PreparedMSM(source, _settings(self, extras), subclass_fit, reference=reference)


def _settings(self: host.MaximumLikelihoodMSM, extras: Extras) -> MarkovSettings:
    known = self.stationary_distribution_constraint
    # deeptime's own setter divides by the sum, so one NaN that went through it has become all NaN.
    if known is not None and np.isnan(known).all() and not getattr(self, "_constraint_has_unknowns", False):
        raise ValueError("deeptime spread a NaN over stationary_distribution_constraint. Set it after register().")
    return MarkovSettings(
        solver=make_settings(self.maxiter, self.maxerr, extras.solver, least_iterations=1 if self.reversible else 0),
        known=known,
        constraints=extras.constraints,
        threshold=scalar(self.connectivity_threshold),
        largest_only=bool(self.use_lcc),
        allow_disconnected=bool(self.allow_disconnected),
        sparse=bool(self.sparse),
        tolerance=self.transition_matrix_tolerance,
    )


def _subclass_fit(
    estimator: host.MaximumLikelihoodMSM, counts: TransitionCountModel, constraints: tuple[Constraint, ...]
) -> host.MarkovStateModel:
    clone = unfitted_copy(estimator)
    if constraints:
        clone.constraints = constraints
    clone.fit_from_counts(counts)
    return clone.fetch_model()
