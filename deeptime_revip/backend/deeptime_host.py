"""The table of what :func:`register` replaces in deeptime, and the adapters to its signatures."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from deeptime.markov import _transition_matrix
from deeptime.markov.hmm import _maximum_likelihood_hmm
from deeptime.markov.msm import TRAM, BayesianMSM, MarkovStateModel, MaximumLikelihoodMSM, TRAMModel
from deeptime.util.exceptions import NotConvergedWarning

from ..counting import effective
from ..estimation.arguments import Extras, make_settings
from ..estimation.outcome import Verdict, combine
from ..estimation.subclasses import overrides
from ..inputs.checks import clean_counts, clean_distribution, host_sparse, whole_number
from ..inputs.trajectories import read_trajectories
from ..msm import estimator as msm
from ..msm.problem import ReversibleFit
from ..msm.transition_matrix import TITLE, disconnected_matrix, reversible_matrix
from ..numerics.arrays import Floats
from ..numerics.sparsity import Sparse, to_dense
from ..posterior import estimator as bayesian
from ..resampling.protocol import host_study
from ..tram import estimator as tram
from . import deeptime_sampler
from .registry import current_options

_dense, _sparse, _effective = (
    importlib.import_module(f"deeptime.markov.tools.estimation.{name}")
    for name in ("dense.mle", "sparse.mle", "sparse.effective_counts")
)
_HOST_ESTIMATE_P, _HOST_TRAM_FIT = _transition_matrix.estimate_P, TRAM.fit


def _extras() -> Extras:
    """Nothing is read from deeptime's estimator but deeptime's arguments, since a subclass may use any other name."""
    return Extras(current_options())


def _fit(counts: Any, stationary: Any, maxerr: float, maxiter: int, warn: bool) -> ReversibleFit:
    fit, verdict = reversible_matrix(counts, stationary, make_settings(maxiter, maxerr, current_options()))
    verdict.announce(NotConvergedWarning if warn else None)
    return fit


def _dense_free(
    C: Any,
    maxerr: float = 1e-12,
    maxiter: int = 1_000_000,
    warn_not_converged: bool = True,
    return_statdist: bool = False,
    eps_mu: float = 1e-15,
) -> Floats | tuple[Floats, Floats]:
    fit = _fit(C, None, maxerr, maxiter, warn_not_converged)
    return (fit.probabilities.dense(), fit.stationary) if return_statdist else fit.probabilities.dense()


def _sparse_free(
    C: Any,
    maxerr: float = 1e-12,
    maxiter: int = 1_000_000,
    warn_not_converged: bool = True,
    return_statdist: bool = False,
    eps_mu: float = 1e-15,
) -> Sparse | tuple[Sparse, Floats]:
    fit = _fit(C, None, maxerr, maxiter, warn_not_converged)
    matrix = host_sparse(fit.probabilities.sparse())
    return (matrix, fit.stationary) if return_statdist else matrix


def _dense_fixed(C: Any, mu: Any, maxerr: float = 1e-12, maxiter: int = 1_000_000) -> Floats:
    return _fit(C, mu, maxerr, maxiter, True).probabilities.dense()


def _sparse_fixed(
    C: Any, mu: Any, maxerr: float = 1e-12, maxiter: int = 1_000_000, warn_not_converged: bool = True
) -> Sparse:
    return host_sparse(_fit(C, mu, maxerr, maxiter, warn_not_converged).probabilities.sparse())


def _estimate_p(
    C: Any,
    reversible: bool = True,
    fixed_statdist: Any = None,
    maxiter: int = 1_000_000,
    maxerr: float = 1e-8,
    mincount_connectivity: float = 0,
) -> Floats:
    """The hidden models' step. It is deeptime's, but for a fixed distribution, with which deeptime's fails."""
    if not reversible or fixed_statdist is None:
        return _HOST_ESTIMATE_P(C, reversible, fixed_statdist, maxiter, maxerr, mincount_connectivity)
    counts, settings = clean_counts(C), make_settings(maxiter, maxerr, current_options())
    stationary = clean_distribution(fixed_statdist, counts.shape[0], "The fixed stationary distribution", False)
    if not stationary.all():
        raise ValueError("The fixed stationary distribution must be positive on every hidden state.")
    matrix, _, reports = disconnected_matrix(counts, stationary, settings, mincount_connectivity)
    Verdict(TITLE, combine(reports), settings).announce()
    return to_dense(matrix)


_estimate_p.serves_hidden_models = True  # type: ignore[attr-defined]


def _inefficiencies(
    dtrajs: Any, lag: int, truncate: bool, mact: float, callback: Callable[[int], object] | None
) -> tuple[Sparse, Floats]:
    trajectories, lag = read_trajectories(dtrajs, one_ensemble=True), whole_number(lag, "lag", 1)
    states, bounds = trajectories.states, trajectories.bounds
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be callable, not {callback!r}.")
    if states.min() < 0:
        raise ValueError(f"The state of {trajectories.locate(int(states.argmin()))} is negative or masked.")
    if np.diff(bounds).max() <= lag:
        raise ValueError(f"No trajectory is longer than the lag of {lag}, so there are no counts.")
    found = effective.inefficiencies(states, bounds[:-1], np.diff(bounds), lag, trajectories.n_states, mact, truncate)
    if callback is not None:
        for _ in range(found[0].nnz):  # progress bars count the pairs
            callback(1)
    return found


def _effective_counts(
    dtrajs: Any,
    lag: int,
    average: str = "row",
    truncate_acf: bool = True,
    mact: float = 1.0,
    n_jobs: int = 1,
    callback: Callable[[int], object] | None = None,
) -> Sparse:
    return host_sparse(effective.averaged(*_inefficiencies(dtrajs, lag, truncate_acf, mact, callback), average))


def _msm_from_counts(self: MaximumLikelihoodMSM, counts: Any) -> MaximumLikelihoodMSM:
    return msm.fit_from_counts(self, counts, _extras())


def _msm_from_timeseries(
    self: MaximumLikelihoodMSM, discrete_timeseries: Any, lagtime: int, count_mode: str = "sliding"
) -> MaximumLikelihoodMSM:
    return msm.fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, _extras())


def _bayesian_from_timeseries(
    self: BayesianMSM,
    discrete_timeseries: Any,
    lagtime: int | None = None,
    count_mode: str = "effective",
    callback: Callable[[], object] | None = None,
    **kw: Any,
) -> BayesianMSM:
    return bayesian.fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, callback, kw)


def _bayesian_from_counts(
    self: BayesianMSM, counts: Any, callback: Callable[[], object] | None = None, **kw: Any
) -> BayesianMSM:
    return bayesian.fit_from_counts(self, counts, callback, kw, _extras())


def _bayesian_sample(
    self: BayesianMSM,
    prior: MarkovStateModel,
    n_samples: int,
    n_steps: int | None = None,
    callback: Callable[[], object] | None = None,
) -> list[MarkovStateModel]:
    return bayesian.sample(self, prior, n_samples, n_steps, callback, _extras())


def _tram_fit(self: TRAM, data: Any, model: TRAMModel | None = None, *args: Any, **kw: Any) -> TRAM:
    if overrides(self, "_make_tram_estimator", "_run_estimation"):  # such a subclass has changed the sweeps themselves
        return _HOST_TRAM_FIT(self, data, model, *args, **kw)
    return tram.fit(self, data, model, _extras())


def replacements() -> dict[tuple[object, str], object]:
    return {
        (_dense, "mle_trev"): _dense_free,
        (_dense, "mle_trev_given_pi"): _dense_fixed,
        (_sparse, "mle_trev"): _sparse_free,
        (_sparse, "mle_trev_given_pi"): _sparse_fixed,
        (_transition_matrix, "estimate_P"): _estimate_p,
        (_maximum_likelihood_hmm, "estimate_P"): _estimate_p,
        (_effective, "effective_count_matrix"): _effective_counts,
        **deeptime_sampler.REPLACEMENTS,
        (MaximumLikelihoodMSM, "fit"): msm.fit,
        (MaximumLikelihoodMSM, "fit_from_counts"): _msm_from_counts,
        (MaximumLikelihoodMSM, "fit_from_discrete_timeseries"): _msm_from_timeseries,
        (MaximumLikelihoodMSM, "stationary_distribution_constraint"): msm.distribution_property,
        (BayesianMSM, "fit"): bayesian.fit,
        (BayesianMSM, "fit_from_discrete_timeseries"): _bayesian_from_timeseries,
        (BayesianMSM, "fit_from_counts"): _bayesian_from_counts,
        (BayesianMSM, "stationary_distribution_constraint"): msm.distribution_property,
        (BayesianMSM, "sample"): _bayesian_sample,
        (TRAM, "fit"): _tram_fit,
        # This switches off deeptime's guard on the input of fit, which refuses sparse matrices and arrays on disk.
        **{(owner, "_MUTABLE_INPUT_DATA"): True for owner in (MaximumLikelihoodMSM, BayesianMSM, TRAM)},
    }


host_study.register(MaximumLikelihoodMSM, lambda estimator, data: msm.study(estimator, data, _extras()))
host_study.register(BayesianMSM, lambda estimator, data: bayesian.study(estimator, data, _extras()))
host_study.register(TRAM, lambda estimator, data: tram.study(estimator, data, _extras()))
