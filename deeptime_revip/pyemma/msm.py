"""``pyemma.msm``: Markov state models with and without error bars, implied timescales, and fluxes."""

from typing import Any

from deeptime.markov.msm import MarkovStateModel

from ._arguments import left_out, require
from ._flux import ReactiveFlux
from ._markov_estimators import BayesianMSM, MaximumLikelihoodMSM
from ._models import MSM, PCCA
from ._timescales import ImpliedTimescales
from ._validation import ChapmanKolmogorovValidator

__all__ = [
    "MSM",
    "PCCA",
    "BayesianMSM",
    "ChapmanKolmogorovValidator",
    "ImpliedTimescales",
    "MaximumLikelihoodMSM",
    "ReactiveFlux",
    "bayesian_markov_model",
    "estimate_markov_model",
    "its",
    "markov_model",
    "timescales_msm",
    "tpt",
]

estimate_hidden_markov_model = bayesian_hidden_markov_model = timescales_hmsm = left_out(
    "A hidden model", "deeptime.markov.hmm"
)
MaximumLikelihoodHMSM = BayesianHMSM = HMSM = SampledHMSM = estimate_hidden_markov_model
estimate_augmented_markov_model = AugmentedMarkovModel = left_out(
    "An augmented model", "deeptime.markov.msm.AugmentedMSMEstimator"
)
OOMReweightedMSM = left_out("The OOM estimate, or weights='oom',", "deeptime.markov.msm.OOMReweightedMSM")


def _check_weights(weights: str) -> None:
    if weights == "oom":
        OOMReweightedMSM()
    require("weights", weights, "empirical")


def markov_model(P: Any, dt_model: str = "1 step") -> MSM:
    """The model of a transition matrix."""
    return MSM(P, dt_model=dt_model)


def tpt(msmobj: MSM, A: Any, B: Any) -> ReactiveFlux:
    """The reactive flux from the states ``A`` to the states ``B``, which are indices of the active set."""
    model = MarkovStateModel(msmobj.transition_matrix, msmobj.stationary_distribution)
    return ReactiveFlux(model.reactive_flux(A, B), msmobj.dt_model)


def estimate_markov_model(
    dtrajs: Any,
    lag: int,
    reversible: bool = True,
    statdist: Any = None,
    count_mode: str = "sliding",
    weights: str = "empirical",
    sparse: bool = False,
    connectivity: str = "largest",
    dt_traj: str = "1 step",
    maxiter: int = 1_000_000,
    maxerr: float = 1e-8,
    score_method: str = "VAMP2",
    score_k: int = 10,
    mincount_connectivity: Any = "1/n",
    core_set: Any = None,
    milestoning_method: str = "last_core",
) -> MaximumLikelihoodMSM:
    """Estimate an MSM on the largest connected set, with PyEMMA's arguments and result.

    A frame outside ``core_set``, or with a negative state, takes the last core that its trajectory visited.
    ``weights="oom"`` and any ``connectivity`` but ``"largest"`` are refused.

    Examples
    --------
    >>> from deeptime_revip.pyemma import msm
    >>> msm.estimate_markov_model([0, 0, 1, 1, 1, 0, 2], lag=1).active_set
    array([0, 1])
    """
    _check_weights(weights)
    return MaximumLikelihoodMSM(
        lag,
        reversible,
        statdist,
        count_mode,
        sparse,
        connectivity,
        dt_traj,
        maxiter,
        maxerr,
        score_method,
        score_k,
        mincount_connectivity,
        core_set,
        milestoning_method,
    ).estimate(dtrajs)


def bayesian_markov_model(
    dtrajs: Any,
    lag: int,
    reversible: bool = True,
    statdist: Any = None,
    sparse: bool = False,
    connectivity: str = "largest",
    count_mode: str = "effective",
    nsamples: int = 100,
    conf: float = 0.95,
    dt_traj: str = "1 step",
    show_progress: bool = True,
    mincount_connectivity: Any = "1/n",
    core_set: Any = None,
    milestoning_method: str = "last_core",
) -> BayesianMSM:
    """An MSM with samples of its posterior, for ``sample_mean``, ``sample_std`` and ``sample_conf``."""
    shared = (
        count_mode,
        sparse,
        connectivity,
        dt_traj,
        conf,
        show_progress,
        mincount_connectivity,
        core_set,
        milestoning_method,
    )
    return BayesianMSM(lag, nsamples, None, reversible, statdist, *shared).estimate(dtrajs)


def its(
    dtrajs: Any,
    lags: Any = None,
    nits: int | None = None,
    reversible: bool = True,
    connected: bool = True,
    weights: str = "empirical",
    errors: str | None = None,
    nsamples: int = 50,
    n_jobs: int | None = None,
    show_progress: bool = True,
    mincount_connectivity: Any = "1/n",
    only_timescales: bool = False,
    core_set: Any = None,
    milestoning_method: str = "last_core",
) -> ImpliedTimescales:
    """Implied timescales at several lags, with PyEMMA's arguments and result.

    ``lags`` is a list, or the longest lag of a series that grows by half each time. A lag that fails is left
    out, with a warning. ``errors="bayes"`` adds samples. ``connected=False`` is refused, as is what
    :func:`estimate_markov_model` refuses.
    """
    _check_weights(weights)
    require("errors", errors, None, "bayes")
    require("connected", bool(connected), True)
    estimator = MaximumLikelihoodMSM() if errors is None else BayesianMSM(nsamples=nsamples)
    estimator.set_params(
        reversible=reversible,
        mincount_connectivity=mincount_connectivity,
        core_set=core_set,
        milestoning_method=milestoning_method,
    )
    return ImpliedTimescales(estimator, lags, nits, n_jobs, show_progress, only_timescales).estimate(dtrajs)


timescales_msm = its
