"""The one table of what :func:`register` replaces in deeptime.

It replaces functions that deeptime looks up when it calls them, and methods of its classes, never a class. So it
does not matter what was imported first.
"""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from deeptime.markov import _transition_matrix
from deeptime.markov.hmm import _maximum_likelihood_hmm
from deeptime.markov.msm import TRAM, MaximumLikelihoodMSM
from deeptime.markov.tools.estimation.dense.tmat_sampling.sampler_rev import SamplerRev
from deeptime.util.exceptions import NotConvergedWarning

from .estimators import matrices, msm, reporting, tram
from .estimators.checks import clean_counts, clean_distribution
from .solver.options import SolverOptions, as_options

_dense = importlib.import_module("deeptime.markov.tools.estimation.dense.mle")
_sparse = importlib.import_module("deeptime.markov.tools.estimation.sparse.mle")
_HOST_ESTIMATE_P = _transition_matrix.estimate_P
_HOST_SAMPLER_INIT = SamplerRev.__init__
_INHERITED = object()

_lock = threading.RLock()
_originals: dict[tuple[Any, str], Any] = {}
_options = SolverOptions()


def _fit(counts: Any, stationary: Any, maxerr: float, maxiter: int, warn: bool) -> Any:
    return matrices.reversible_matrix(counts, stationary, reporting.make_settings(maxiter, maxerr, _options), warn)


def _dense_free(
    C: Any,
    maxerr: float = 1e-12,
    maxiter: int = 1_000_000,
    warn_not_converged: bool = True,
    return_statdist: bool = False,
    eps_mu: float = 1e-15,
) -> Any:
    fit = _fit(C, None, maxerr, maxiter, warn_not_converged)
    return (fit.probabilities.dense(), fit.stationary) if return_statdist else fit.probabilities.dense()


def _sparse_free(
    C: Any,
    maxerr: float = 1e-12,
    maxiter: int = 1_000_000,
    warn_not_converged: bool = True,
    return_statdist: bool = False,
    eps_mu: float = 1e-15,
) -> Any:
    fit = _fit(C, None, maxerr, maxiter, warn_not_converged)
    matrix = matrices.host_sparse(fit.probabilities.sparse())
    return (matrix, fit.stationary) if return_statdist else matrix


def _dense_fixed(C: Any, mu: Any, maxerr: float = 1e-12, maxiter: int = 1_000_000) -> Any:
    return _fit(C, mu, maxerr, maxiter, True).probabilities.dense()


def _sparse_fixed(
    C: Any, mu: Any, maxerr: float = 1e-12, maxiter: int = 1_000_000, warn_not_converged: bool = True
) -> Any:
    return matrices.host_sparse(_fit(C, mu, maxerr, maxiter, warn_not_converged).probabilities.sparse())


def _estimate_p(
    C: Any,
    reversible: bool = True,
    fixed_statdist: Any = None,
    maxiter: int = 1_000_000,
    maxerr: float = 1e-8,
    mincount_connectivity: float = 0,
) -> Any:
    """The hidden models' step. deeptime's own fails before it reaches a solver if the distribution is fixed."""
    if not reversible:
        return _HOST_ESTIMATE_P(C, reversible, fixed_statdist, maxiter, maxerr, mincount_connectivity)
    counts, settings = clean_counts(C), reporting.make_settings(maxiter, maxerr, _options)
    if fixed_statdist is not None:
        fixed_statdist = clean_distribution(fixed_statdist, counts.shape[0], "The fixed stationary distribution", False)
        if not fixed_statdist.all():
            raise ValueError("The fixed stationary distribution must be positive on every hidden state.")
    matrix, _, reports = matrices.disconnected_matrix(counts, fixed_statdist, settings, mincount_connectivity)
    if reports:
        reporting.announce(reporting.combine(reports), settings, matrices.TITLE, NotConvergedWarning)
    return matrices.to_dense(matrix)


def _sampler_init(self: Any, C: Any, P0: Any = None, seed: int = -1) -> None:
    """Left to find its own start, the sampler insists that it has the type of the counts. Ours is always float64."""
    _HOST_SAMPLER_INIT(self, C, _dense_free(C, maxerr=1e-8) if P0 is None else P0, seed)


def _msm_from_counts(self: Any, counts: Any) -> Any:
    return msm.fit_from_counts(self, counts, _options)


def _msm_from_timeseries(self: Any, discrete_timeseries: Any, lagtime: int, count_mode: str = "sliding") -> Any:
    return msm.fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, _options)


def _tram_fit(self: Any, data: Any, model: Any = None, *args: Any, **kw: Any) -> Any:
    return tram.fit(self, data, model, _options)


REPLACEMENTS: dict[tuple[Any, str], Any] = {
    (_dense, "mle_trev"): _dense_free,
    (_dense, "mle_trev_given_pi"): _dense_fixed,
    (_sparse, "mle_trev"): _sparse_free,
    (_sparse, "mle_trev_given_pi"): _sparse_fixed,
    (_transition_matrix, "estimate_P"): _estimate_p,
    (_maximum_likelihood_hmm, "estimate_P"): _estimate_p,
    (SamplerRev, "__init__"): _sampler_init,
    (MaximumLikelihoodMSM, "fit"): msm.fit,
    (MaximumLikelihoodMSM, "fit_from_counts"): _msm_from_counts,
    (MaximumLikelihoodMSM, "fit_from_discrete_timeseries"): _msm_from_timeseries,
    (MaximumLikelihoodMSM, "stationary_distribution_constraint"): msm.distribution_property,
    (TRAM, "fit"): _tram_fit,
    # This switches off deeptime's guard on the input of fit, which refuses sparse matrices and arrays on disk.
    (MaximumLikelihoodMSM, "_MUTABLE_INPUT_DATA"): True,
    (TRAM, "_MUTABLE_INPUT_DATA"): True,
}


def register(solver: SolverOptions | None = None) -> None:
    """Make deeptime's own estimators use the interior-point solver, in this process.

    Calling it again only changes the options.

    Parameters
    ----------
    solver : SolverOptions, optional
        The options for every fit that deeptime hands over.

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> revip.register()
    >>> revip.is_registered()
    True
    >>> revip.unregister()
    """
    global _options
    with _lock:
        _options = as_options(solver)
        for (owner, name), replacement in REPLACEMENTS.items():
            _originals.setdefault((owner, name), vars(owner).get(name, _INHERITED))
            setattr(owner, name, replacement)


def unregister() -> None:
    """Give deeptime back the very objects that :func:`register` replaced. Does nothing if not registered."""
    with _lock:
        while _originals:
            (owner, name), original = _originals.popitem()
            if original is _INHERITED:
                delattr(owner, name)
            else:
                setattr(owner, name, original)


def is_registered() -> bool:
    """Whether deeptime's estimators use the interior-point solver."""
    return bool(_originals)


def current_options() -> SolverOptions:
    """The options under which deeptime's own estimators run, or would by default."""
    return _options if is_registered() else SolverOptions()


@contextmanager
def _restoring() -> Iterator[None]:
    was_registered, options = is_registered(), _options
    try:
        yield
    finally:
        if was_registered:
            register(options)
        else:
            unregister()


@contextmanager
def registered(solver: SolverOptions | None = None) -> Iterator[None]:
    """Register within a ``with`` block, and then restore the registration and options that held before."""
    with _restoring():
        register(solver)
        yield


@contextmanager
def unregistered() -> Iterator[None]:
    """Run deeptime's own solvers within a ``with`` block."""
    with _restoring():
        unregister()
        yield
