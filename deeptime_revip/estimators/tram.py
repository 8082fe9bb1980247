"""The TRAM estimator."""

from typing import Any

from deeptime.markov import msm as host

from ..solver.options import SolverOptions, as_options
from ..solver.report import SolverReport
from .tram_fit import fit_data, read_data


def fit(self: Any, data: Any, model: Any, options: SolverOptions) -> Any:
    fit_data(self, read_data(data, self.lagtime, self.count_mode), model, options)
    return self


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
        progress: Any = None,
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

    def fit(self, data: Any, model: Any = None, *args: Any, **kw: Any) -> "TRAM":
        """Fit trajectories with a bias for every frame.

        Parameters
        ----------
        data : tuple or deeptime.markov.msm.TRAMDataset
            ``(dtrajs, bias_matrices)`` or ``(dtrajs, bias_matrices, ttrajs)``. Each bias matrix is
            (frames, ensembles), in kT: an array, a memory map, or an HDF5, Zarr or Dask array. A dataset brings its
            own counts and lag.
        model : deeptime.markov.msm.TRAMModel, optional
            A model to start from.
        """
        return fit(self, data, model, as_options(self.solver))
