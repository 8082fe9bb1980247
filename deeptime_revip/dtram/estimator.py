"""The dTRAM estimator."""

from __future__ import annotations

from dataclasses import replace

from deeptime.base import Estimator
from deeptime.markov.msm import TRAMModel
from numpy.typing import ArrayLike

from .._messages import warn
from .._public import public
from ..consistency.checks import binned_warnings, count_warnings
from ..constraints.definitions import ConstraintsLike, as_constraints, reusable
from ..counting.transitions import Counting
from ..ensembles.data import BinnedInput, has_formula, read_binned, read_frames, renumbered_bins
from ..ensembles.model import tram_model
from ..ensembles.state_biases import state_biases
from ..estimation.arguments import make_settings, refuse_target, refuse_unused, showing_progress
from ..estimation.printing import describe_estimator, fit_status
from ..estimation.reports import attach_report
from ..estimation.subclasses import overridden_fit
from ..inputs.aliases import Progress
from ..inputs.trajectories import Trajectories
from ..inputs.unassigned import warn_of_gaps
from ..inputs.unused_labels import renumbered
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .data import CountData, CountMatrices, count_binned, read_count_data
from .fit import DTRAMSettings, fit_cells
from .resample import PreparedDTRAM


@public
class DTRAM(Estimator):  # type: ignore[misc]  # deeptime has no type hints
    """The discrete transition-based reweighting analysis method (Wu, Mey, Rosta and Noé, 2014).

    It joins the transition counts of several ensembles whose distributions are ``pi * exp(-bias_energies[k])``.

    Parameters
    ----------
    lagtime : int, default=1
        In frames.
    count_mode : str, default="sliding"
        ``"sliding"``, ``"sliding-effective"``, ``"sample"`` or ``"effective"``, as in deeptime.
    connectivity : str or None, default="reversible_pathways"
        The states to keep. ``"reversible_pathways"`` joins each ensemble's strongly connected sets where they share a
        state, and keeps the largest result. ``"summed_count_matrix"`` keeps the largest strongly connected set of the
        summed counts. None keeps every state that has a transition.
    maxiter : int, default=1000
        The most Newton iterations.
    maxerr : float, default=1e-8
        The bound on the error of the free energies, in kT. A value below round-off means "to round-off".
    constraints : sequence of Population, FreeEnergyDifference or Average, default=()
        What is known about the distributions.
    solver : SolverOptions, optional
        How Newton systems are solved.
    progress : callable, optional
        A progress bar class such as ``tqdm``.
    n_states : int, optional
        Under a formula, the number of states, if the last ones may be empty. An array of biases has its own.
    strays : str, default="drop"
        As for :class:`TRAM`: ``"drop"`` leaves out states whose few frames take most of an ensemble, with a warning.

    Attributes
    ----------
    report : SolverReport or None
        The outcome of the last fit.

    Examples
    --------
    >>> import numpy as np
    >>> import deeptime_revip as revip
    >>> counts = [[[90, 10], [10, 90]], [[95, 5], [50, 50]]]
    >>> bias = [[0.0, 0.0], [0.0, np.log(10)]]
    >>> model = revip.DTRAM().fit_from_counts(counts, bias).fetch_model()
    >>> np.exp(-model.markov_state_energies).round(3)
    array([0.5, 0.5])
    """

    _MUTABLE_INPUT_DATA = True  # we never write to the input, and deeptime's guard refuses ttrajs=None
    n_states: int | None = None  # for stored estimators that have none
    strays = "drop"  # likewise
    _model: TRAMModel | None

    def __init__(
        self,
        lagtime: int = 1,
        count_mode: str = "sliding",
        connectivity: str | None = "reversible_pathways",
        maxiter: int = 1000,
        maxerr: float = 1e-8,
        constraints: ConstraintsLike = (),
        solver: SolverOptions | None = None,
        progress: Progress = None,
        n_states: int | None = None,
        strays: str = "drop",
    ) -> None:
        super().__init__()
        self.lagtime = lagtime
        self.count_mode = count_mode
        self.connectivity = connectivity
        self.maxiter = maxiter
        self.maxerr = maxerr
        self.constraints = reusable(constraints)
        self.solver = solver
        self.progress = progress
        self.n_states = n_states
        self.strays = strays
        self.report: SolverReport | None = None

    def __repr__(self) -> str:
        return describe_estimator(self, fit_status(self))

    def fit(self, data: BinnedInput, y: object = None, **kwargs: object) -> DTRAM:
        """Fit discrete trajectories.

        Parameters
        ----------
        data : tuple
            ``(dtrajs, bias_energies)`` or ``(dtrajs, bias_energies, ttrajs)``. ``bias_energies`` is
            (ensembles, states), in kT. ``ttrajs`` gives each frame's ensemble; without it, trajectory k is ensemble k.
            A negative state is an unassigned frame, and splits its trajectory. In place of ``bias_energies``, a
            formula such as :class:`HarmonicBias` is averaged over the frames of each state.
        y : None
            For scikit-learn's pipelines.
        **kwargs
            Any raises ``TypeError``: settings belong to the estimator.

        Returns
        -------
        DTRAM
            This estimator. Its ``fetch_model()`` gives the model.
        """
        refuse_unused(self, kwargs)
        refuse_target(self, y)
        counted, _ = self._read(data)
        return self._fit(counted)

    def fit_from_counts(self, count_matrices: CountMatrices, bias_energies: ArrayLike) -> DTRAM:
        """Fit transition counts.

        Parameters
        ----------
        count_matrices : (ensembles, states, states) array, or list
            The list may hold dense and sparse matrices and deeptime's count models. Counts may be fractional.
        bias_energies : (ensembles, states) array_like
            In kT. It may be +inf where an ensemble has no counts.

        Returns
        -------
        DTRAM
            This estimator.
        """
        counting = Counting.checked(self.lagtime, self.count_mode)
        data = read_count_data(count_matrices, bias_energies, counting)
        self._check_n_states(data.counts.n_states)
        for warning in count_warnings(data.counts, data.bias, data.counting.lagtime):
            warn(warning)
        return self._fit(data)

    def fetch_model(self) -> TRAMModel | None:
        """The model of the last fit.

        Returns
        -------
        deeptime.markov.msm.TRAMModel or None
            Its arrays are indexed over all states, and a dropped state has the energy +inf.
        """
        return self._model

    def _read(self, data: BinnedInput) -> tuple[CountData, Trajectories]:
        counting = Counting.checked(self.lagtime, self.count_mode)
        settings = self._settings()
        keeps_labels = bool(settings.constraints)  # since those name states by their labels
        warnings = None
        if has_formula(data):
            frames = read_frames(data, self.n_states)
            trajectories = frames.trajectories if keeps_labels else renumbered(frames.trajectories)
            frames = replace(frames, trajectories=trajectories)
            bias, warnings = state_biases(frames, counting.lagtime, settings.solver.threads)
        else:
            trajectories, bias = read_binned(data)
            self._check_n_states(trajectories.n_states)
            if not keeps_labels:
                trajectories, bias = renumbered_bins(trajectories, bias)
        warn_of_gaps(trajectories, counting.lagtime)
        counted = count_binned(trajectories, bias, counting)
        if warnings is None:
            warnings = binned_warnings(trajectories, counted.frames, bias, counting.lagtime)
        for warning in warnings:
            warn(warning)
        return counted, trajectories

    def _check_n_states(self, n_states: int) -> None:
        if self.n_states not in (None, n_states):
            raise ValueError(f"n_states is {self.n_states}, but bias_energies has {n_states} states.")

    def _settings(self) -> DTRAMSettings:
        solver = make_settings(self.maxiter, self.maxerr, as_options(self.solver))
        return DTRAMSettings(solver, self.connectivity, as_constraints(self.constraints), strays=self.strays)

    def _fit(self, data: CountData) -> DTRAM:
        settings = self._settings()
        with showing_progress(settings.solver, self.progress, "dTRAM") as solver:
            result = fit_cells(data, replace(settings, solver=solver))
        attach_report(self, result.outcome.report)
        result.outcome.emit_warnings()
        self._model = tram_model(result.parts)
        return self

    def _revip_prepare(self, data: BinnedInput) -> PreparedDTRAM:
        counted, trajectories = self._read(data)
        return PreparedDTRAM(counted, trajectories, self._settings(), reference=overridden_fit(self, data, "fit"))
