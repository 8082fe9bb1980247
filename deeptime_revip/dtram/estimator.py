"""The dTRAM estimator."""

from dataclasses import replace
from typing import Any

from deeptime.base import Estimator
from deeptime.markov.msm import TRAMModel

from .._public import public
from ..constraints.definitions import as_constraints, reusable
from ..counting.transitions import Counting
from ..ensembles.data import read_binned
from ..ensembles.model import tram_model
from ..estimation.arguments import Progress, make_settings, showing_progress
from ..estimation.reports import attach
from ..estimation.subclasses import own_fit
from ..inputs.trajectories import Trajectories
from ..inputs.unassigned import warn_of_gaps
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .data import CountData, count_binned, read_count_data
from .fit import DTRAMSettings, fit_cells
from .resample import DTRAMStudy


@public
class DTRAM(Estimator):
    """The discrete transition-based reweighting analysis method (Wu, Mey, Rosta and Noé, 2014).

    It joins the transition counts of several ensembles whose distributions are ``pi * exp(-bias_energies[k])``.

    Parameters
    ----------
    lagtime : int, default=1
        The lag in frames.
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
    constraints : sequence of Population or FreeEnergyDifference, default=()
        What is known about the distributions.
    solver : SolverOptions, optional
        How Newton systems are solved.
    progress : callable, optional
        A progress bar class such as ``tqdm``.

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

    def __init__(
        self,
        lagtime: int = 1,
        count_mode: str = "sliding",
        connectivity: str | None = "reversible_pathways",
        maxiter: int = 1000,
        maxerr: float = 1e-8,
        constraints: Any = (),
        solver: SolverOptions | None = None,
        progress: Progress = None,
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
        self.report: SolverReport | None = None

    def fit(self, data: Any, **kwargs: Any) -> "DTRAM":
        """Fit discrete trajectories.

        Parameters
        ----------
        data : tuple
            ``(dtrajs, bias_energies)`` or ``(dtrajs, bias_energies, ttrajs)``. ``bias_energies`` is
            (ensembles, states), in kT. ``ttrajs`` gives each frame's ensemble; without it, trajectory k is ensemble k.
            A negative state is an unassigned frame, and splits its trajectory.
        """
        if kwargs:
            raise TypeError(f"DTRAM.fit takes no argument {next(iter(kwargs))!r}; set it on the estimator.")
        return self._fit(self._read(data)[0])

    def fit_from_counts(self, count_matrices: Any, bias_energies: Any) -> "DTRAM":
        """Fit transition counts.

        Parameters
        ----------
        count_matrices : (ensembles, states, states) array, or list
            The list may hold dense and sparse matrices and deeptime's count models. Counts may be fractional.
        bias_energies : (ensembles, states) array_like
            In kT. It may be +inf where an ensemble has no counts.
        """
        return self._fit(
            read_count_data(count_matrices, bias_energies, Counting.checked(self.lagtime, self.count_mode))
        )

    def fetch_model(self) -> TRAMModel | None:
        """The model of the last fit, indexed over all states. A dropped state has the energy +inf."""
        return self._model

    def _read(self, data: Any) -> tuple[CountData, Trajectories]:
        (trajectories, bias), counting = read_binned(data), Counting.checked(self.lagtime, self.count_mode)
        warn_of_gaps(trajectories, counting.lagtime)
        return count_binned(trajectories, bias, counting), trajectories

    def _settings(self) -> DTRAMSettings:
        solver = make_settings(self.maxiter, self.maxerr, as_options(self.solver))
        return DTRAMSettings(solver, self.connectivity, as_constraints(self.constraints))

    def _fit(self, data: CountData) -> "DTRAM":
        settings = self._settings()
        with showing_progress(settings.solver, self.progress, "dTRAM") as solver:
            result = fit_cells(data, replace(settings, solver=solver))
        attach(self, result.verdict.report)
        result.verdict.announce()
        self._model = tram_model(result.parts)
        return self

    def _revip_study(self, data: Any) -> DTRAMStudy:
        return DTRAMStudy(*self._read(data), self._settings(), reference=own_fit(self, data, "fit"))
