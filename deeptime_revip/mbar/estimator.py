"""The MBAR estimator."""

from __future__ import annotations

from typing import Any, TypeAlias

from deeptime.base import Estimator
from numpy.typing import ArrayLike

from .._public import public
from ..biases.matrices import FrameValues
from ..ensembles.data import FrameInput, read_frames
from ..ensembles.energies import Energies
from ..ensembles.frame_data import FrameData, in_one_state
from ..estimation.arguments import make_settings, refuse_target, refuse_unused, showing_progress
from ..estimation.outcome import FitOutcome
from ..estimation.printing import describe_estimator, fit_status
from ..estimation.reports import attach_report
from ..estimation.subclasses import overridden_fit
from ..inputs.aliases import PerTrajectory, Progress
from ..solver.loop import Settings
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .data import is_potentials, read_potentials, read_sizes
from .fit import fit_frames
from .model import MBARModel, ensemble_differences
from .potentials import fit_potentials
from .resample import PreparedMBAR

#: The data of TRAM, with or without their states, or pymbar's ``(u_kn, N_k)``.
MBARInput: TypeAlias = (
    FrameInput | tuple[None, FrameValues] | tuple[None, FrameValues, PerTrajectory] | tuple[ArrayLike, ArrayLike]
)


@public
class MBAR(Estimator):  # type: ignore[misc]  # deeptime has no type hints
    """The multistate Bennett acceptance ratio (Shirts and Chodera, 2008), for samples from equilibrium.

    Parameters
    ----------
    maxiter : int, default=1000
        The most Newton iterations.
    maxerr : float, default=1e-8
        The bound on the error of the free energies, in kT. A value below round-off means "to round-off".
    solver : SolverOptions, optional
        Its threads, and what happens if the fit does not converge.
    progress : callable, optional
        A progress bar class such as ``tqdm``.
    n_states : int, optional
        The number of states, if the last ones may be empty. Those get the free energy +inf. The default is one more
        than the highest label.

    Attributes
    ----------
    report : SolverReport or None
        The outcome of the last fit, with the ensembles' overlap and effective numbers of frames.

    Examples
    --------
    >>> import numpy as np
    >>> import deeptime_revip as revip
    >>> x = np.random.default_rng(0).normal(size=20_000) * np.repeat([1.0, 0.5], 10_000)
    >>> model = revip.MBAR().fit_fetch(([0.5 * x**2, 2.0 * x**2], [10_000, 10_000]))
    >>> np.diff(model.therm_state_energies).round(1)
    array([0.7])
    """

    _MUTABLE_INPUT_DATA = True  # we never write to the input, and deeptime's guard refuses arrays on disk
    n_states: int | None = None  # for stored estimators that have none
    _model: MBARModel | None

    def __init__(
        self,
        maxiter: int = 1000,
        maxerr: float = 1e-8,
        solver: SolverOptions | None = None,
        progress: Progress = None,
        n_states: int | None = None,
    ) -> None:
        super().__init__()
        self.maxiter = maxiter
        self.maxerr = maxerr
        self.solver = solver
        self.progress = progress
        self.n_states = n_states
        self.report: SolverReport | None = None

    def __repr__(self) -> str:
        return describe_estimator(self, fit_status(self))

    def fit(self, data: MBARInput, y: object = None, **kwargs: object) -> MBAR:
        """Fit frames with a bias in every ensemble.

        Parameters
        ----------
        data : tuple
            ``(dtrajs, bias_matrices)`` or ``(dtrajs, bias_matrices, ttrajs)``, as for :class:`TRAM`. The states only
            bin the result, and ``dtrajs`` may be None. Unassigned frames are left out. Or pymbar's ``(u_kn, N_k)``, as
            for :meth:`fit_from_potentials`.
        y : None
            For scikit-learn's pipelines.
        **kwargs
            Any raises ``TypeError``: settings belong to the estimator.

        Returns
        -------
        MBAR
            This estimator. Its ``fetch_model()`` gives the model.
        """
        refuse_unused(self, kwargs)
        refuse_target(self, y)
        if is_potentials(data):
            return self.fit_from_potentials(*data)
        frames = self._read(data)
        with showing_progress(self._settings(), self.progress, "MBAR") as settings:
            result = fit_frames(frames, settings)
        return self._keep(result.energies, result.outcome)

    def fit_from_potentials(self, u_kn: ArrayLike, N_k: ArrayLike) -> MBAR:
        """Fit pymbar's arrays. All frames are in one state.

        Parameters
        ----------
        u_kn : (ensembles, frames) array_like
            The reduced potential of every frame in every ensemble, in kT. The frames may be in any order. If
            they evidently come ensemble by ensemble, they are tested for the :ref:`usual mistakes <mistakes>`.
        N_k : (ensembles,) array_like
            The number of frames from each ensemble, which may be 0.

        Returns
        -------
        MBAR
            This estimator.
        """
        with showing_progress(self._settings(), self.progress, "MBAR") as settings:
            energies, outcome = fit_potentials(u_kn, N_k, settings)
        return self._keep(energies, outcome)

    def fetch_model(self) -> MBARModel | None:
        """The model of the last fit.

        Returns
        -------
        MBARModel or None
        """
        return self._model

    def _settings(self) -> Settings:
        return make_settings(self.maxiter, self.maxerr, as_options(self.solver))

    def _read(self, data: Any) -> FrameData:
        if isinstance(data, tuple | list) and len(data) > 1 and data[0] is None:
            if len(getattr(data[1], "shape", ())) == 2 and (len(data) == 2 or data[2] is None):
                raise ValueError(
                    "A single matrix does not say which ensemble its frames came from. Pass (u_kn, N_k), or (None, "
                    "biases) with a list that holds a (frames, ensembles) matrix for each ensemble's run."
                )
            data = (*in_one_state(data[1]), *data[2:])
        return read_frames(data, self.n_states)

    def _keep(self, energies: Energies, outcome: FitOutcome) -> MBAR:
        attach_report(self, outcome.report)
        outcome.emit_warnings()
        self._model = MBARModel(energies, outcome.report.overlap)
        return self

    def _revip_prepare(self, data: MBARInput) -> PreparedMBAR:
        if is_potentials(data):
            u_kn, N_k = data
            prepared = PreparedMBAR(read_potentials(u_kn, read_sizes(N_k)), self._settings())
        else:
            prepared = PreparedMBAR(self._read(data), self._settings(), reference=overridden_fit(self, data, "fit"))
        if prepared.data.trajectories.n_states == 1:
            prepared.default_statistic = ensemble_differences
        return prepared
