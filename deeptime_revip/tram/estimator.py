"""The TRAM estimator."""

import math
from functools import partial
from typing import Any

from deeptime.markov import msm as host
from sklearn.exceptions import ConvergenceWarning

from .._public import public
from ..ensembles.model import tram_model
from ..estimation.arguments import Extras, Progress, make_settings, showing_progress
from ..estimation.reports import attach
from ..estimation.subclasses import own_fit
from ..inputs.unassigned import warn_of_gaps
from ..solver.loop import Settings
from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .data import TRAMData, read_tram_data
from .fit import TRAMSettings, fit_data
from .resample import TRAMStudy
from .selection import select


def _read(self: host.TRAM, data: Any, extras: Extras) -> tuple[TRAMData, Settings]:
    if self.init_strategy not in ("MBAR", None):
        raise ValueError(f"init_strategy must be 'MBAR' or None, not {self.init_strategy!r}.")
    checked = read_tram_data(data, self.lagtime, self.count_mode)
    warn_of_gaps(checked.trajectories, checked.counting.lagtime)
    return checked, make_settings(self.maxiter, self.maxerr, extras.solver, least_iterations=0)


def fit(self: host.TRAM, data: Any, model: host.TRAMModel | None, extras: Extras) -> host.TRAM:
    checked, solver = _read(self, data, extras)
    tracked: list[float] = []
    watch = (lambda _, fit: tracked.append(fit.log_likelihood)) if self.track_log_likelihoods else None
    with showing_progress(solver, self.progress, "TRAM") as solver:
        result = fit_data(checked, TRAMSettings(solver, extras.connectivity, watch), model)
    increments = [iteration.error for iteration in result.verdict.report.history]
    self.energy_increments.extend(increments)
    self.log_likelihoods.extend(tracked[len(tracked) - len(increments) :] or [-math.inf] * len(increments))
    attach(self, result.verdict.report)
    result.verdict.announce(ConvergenceWarning)
    self._model = tram_model(result.parts)
    return self


def study(self: host.TRAM, data: Any, extras: Extras) -> TRAMStudy:
    checked, solver = _read(self, data, extras)
    start = (self.init_maxiter if self.init_strategy else 0), self.init_maxerr
    selection = partial(select, checked, extras.connectivity, solver.threads)
    return TRAMStudy(selection, solver, ConvergenceWarning, start, reference=own_fit(self, data, "fit"))


@public
class TRAM(host.TRAM):
    """deeptime's TRAM on the interior-point solver, without registration.

    The arguments up to ``progress`` are those of :class:`deeptime.markov.msm.TRAM`. Those that differ or are new
    follow. ``init_strategy``, ``init_maxiter``, ``init_maxerr`` and ``callback_interval`` steer deeptime's sweeps,
    and have no effect here.

    Parameters
    ----------
    count_mode : str, default="sliding"
        ``"sliding"``, ``"sliding-effective"``, ``"sample"`` or ``"effective"``.
    maxiter : int, default=1000
        The most Newton iterations.
    maxerr : float, default=1e-8
        The bound on the error of the free energies, in kT. A value below round-off means "to round-off".
    track_log_likelihoods : bool, default=False
        Whether ``log_likelihoods`` gets the TRAM log-likelihood after each iteration, rather than -inf. Each value
        costs one more pass over the biases.
    connectivity : str, optional
        Keep only the largest connected set of states: ``"summed_count_matrix"``, ``"reversible_pathways"``,
        ``"post_hoc_RE"`` or ``"BAR_variance"``. The default keeps all.
    solver : SolverOptions, optional
        How Newton systems are solved.

    Attributes
    ----------
    report : SolverReport or None
        The outcome of the last fit.

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> data = revip.datasets.double_well_umbrella(n_states=30, n_frames=2000)
    >>> estimator = revip.TRAM().fit((data.dtrajs, data.bias_matrices))
    >>> estimator.report.converged, estimator.fetch_model().biased_conf_energies.shape
    (True, (20, 30))
    """

    _MUTABLE_INPUT_DATA = True  # we never write to the input, and deeptime's guard refuses arrays on disk

    def __init__(
        self,
        lagtime: int = 1,
        count_mode: str = "sliding",
        maxiter: int = 1000,
        maxerr: float = 1e-8,
        init_strategy: str | None = "MBAR",
        init_maxiter: int = 1000,
        init_maxerr: float = 1e-8,
        track_log_likelihoods: bool = False,
        callback_interval: int = 1,
        progress: Progress = None,
        connectivity: str | None = None,
        solver: SolverOptions | None = None,
    ) -> None:
        super().__init__(
            lagtime,
            count_mode,
            maxiter,
            maxerr,
            init_strategy,
            init_maxiter,
            init_maxerr,
            track_log_likelihoods,
            callback_interval,
            progress,
        )
        self.connectivity = connectivity
        self.solver = solver
        self.report: SolverReport | None = None

    def fit(self, data: Any, model: host.TRAMModel | None = None, *args: Any, **kw: Any) -> "TRAM":
        """Fit trajectories with a bias for every frame.

        Parameters
        ----------
        data : tuple or deeptime.markov.msm.TRAMDataset
            ``(dtrajs, bias_matrices)`` or ``(dtrajs, bias_matrices, ttrajs)``. Each bias matrix is
            (frames, ensembles), in kT: an array, a memory map, or an HDF5, Zarr or Dask array. A
            :class:`HarmonicBias` or :class:`TemperatureBias` stands for all of them. A dataset brings its own counts
            and lag.
        model : deeptime.markov.msm.TRAMModel, optional
            A model to start from.
        """
        return fit(self, data, model, self._revip_extras())

    def _revip_extras(self) -> Extras:
        return Extras(as_options(self.solver), connectivity=self.connectivity)

    def _revip_study(self, data: Any) -> TRAMStudy:
        return study(self, data, self._revip_extras())
