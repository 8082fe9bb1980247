"""What :func:`register` replaces in deeptime. The table is at the end, below the estimators' methods."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType

from deeptime.markov import _transition_matrix
from deeptime.markov.msm import TRAM, BayesianMSM, MarkovStateModel, MaximumLikelihoodMSM, TRAMModel

from .._messages import warn
from ..counting.count_matrices import CountsLike
from ..ensembles.data import FrameInput
from ..ensembles.frame_weights import FRAME_METHODS
from ..estimation.arguments import Extras
from ..estimation.subclasses import overrides
from ..exceptions import FractionalLabelError, InputWarning
from ..inputs.aliases import PerTrajectory
from ..msm import estimator as msm
from ..posterior import estimator as bayesian
from ..resampling.protocol import prepare_host_fit
from ..tram import estimator as tram
from . import deeptime_functions as functions
from . import deeptime_kinetics, deeptime_sampler, hidden_models
from .registry import Patches, Routed, current_options

_HOST_TRAM_FIT = TRAM.fit
# A subclass with its own version of these has changed the sweeps themselves, and so keeps them.
_HOST_TRAM_STEPS = ("_make_tram_estimator", "_run_estimation")


def _extras() -> Extras:
    """Nothing is read from deeptime's estimator but deeptime's arguments, since a subclass may use any other name."""
    return Extras(current_options())


def _msm_from_counts(self: MaximumLikelihoodMSM, counts: CountsLike) -> MaximumLikelihoodMSM:
    return msm.fit_from_counts(self, counts, _extras())


def _msm_from_timeseries(
    self: MaximumLikelihoodMSM, discrete_timeseries: PerTrajectory, lagtime: int, count_mode: str = "sliding"
) -> MaximumLikelihoodMSM:
    return msm.fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, _extras())


def _bayesian_from_timeseries(
    self: BayesianMSM,
    discrete_timeseries: PerTrajectory,
    lagtime: int | None = None,
    count_mode: str = "effective",
    callback: bayesian.Callback = None,
    **kw: object,
) -> BayesianMSM:
    """deeptime's class has no ``sampling`` of its own, and would ignore that keyword in silence."""
    if bayesian.uses_blocks(kw.get("sampling", "counts")):
        return bayesian.fit_blocks(self, discrete_timeseries, lagtime, count_mode, callback, _extras())
    return bayesian.fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, callback, kw)


def _bayesian_from_counts(
    self: BayesianMSM, counts: CountsLike, callback: bayesian.Callback = None, **kw: object
) -> BayesianMSM:
    return bayesian.fit_from_counts(self, counts, callback, kw, _extras())


def _bayesian_sample(
    self: BayesianMSM,
    prior: MarkovStateModel,
    n_samples: int,
    n_steps: int | None = None,
    callback: bayesian.Callback = None,
) -> list[MarkovStateModel]:
    return bayesian.sample(self, prior, n_samples, n_steps, callback, _extras())


def _tram_fit(self: TRAM, data: FrameInput, model: TRAMModel | None = None, *args: object, **kw: object) -> TRAM:
    if overrides(self, *_HOST_TRAM_STEPS):
        return _HOST_TRAM_FIT(self, data, model, *args, **kw)
    return tram.fit(self, data, model, _extras())


def _lenient(method: Callable[..., object]) -> Callable[..., object]:
    """Any model of deeptime's class takes states that are not whole numbers. That stays so, but not in silence."""

    @functools.wraps(method)
    def call(*args: object, **kwargs: object) -> object:
        try:
            return method(*args, **kwargs)
        except FractionalLabelError as error:
            warn(InputWarning(f"{error} deeptime's own method takes over, and cuts off the fractions."))
            return None

    return call


def _estimation_module(name: str) -> ModuleType:
    """By its full name, since deeptime's packages hide some of their modules behind functions."""
    return importlib.import_module(f"deeptime.markov.tools.estimation.{name}")


_REPLACEMENTS: dict[tuple[object, str], Callable[..., object]] = {
    (_estimation_module("dense.mle"), "mle_trev"): functions.dense_free,
    (_estimation_module("dense.mle"), "mle_trev_given_pi"): functions.dense_fixed,
    (_estimation_module("sparse.mle"), "mle_trev"): functions.sparse_free,
    (_estimation_module("sparse.mle"), "mle_trev_given_pi"): functions.sparse_fixed,
    (_estimation_module("sparse.effective_counts"), "effective_count_matrix"): functions.effective_counts,
    (_transition_matrix, "estimate_P"): functions.estimate_p,
    **deeptime_sampler.REPLACEMENTS,
    (MaximumLikelihoodMSM, "fit"): msm.fit,
    (MaximumLikelihoodMSM, "fit_from_counts"): _msm_from_counts,
    (MaximumLikelihoodMSM, "fit_from_discrete_timeseries"): _msm_from_timeseries,
    (BayesianMSM, "fit"): bayesian.fit,
    (BayesianMSM, "fit_from_discrete_timeseries"): _bayesian_from_timeseries,
    (BayesianMSM, "fit_from_counts"): _bayesian_from_counts,
    (BayesianMSM, "sample"): _bayesian_sample,
    (TRAM, "fit"): _tram_fit,
}
_PATCHES: Patches = {
    **{place: Routed(function) for place, function in _REPLACEMENTS.items()},
    # A fit gives its own model these. On the class they also serve one that comes back from a pickle.
    **{(TRAMModel, method.__name__): Routed(_lenient(method), may_decline=True) for method in FRAME_METHODS},
    **deeptime_kinetics.PATCHES,
    **hidden_models.PATCHES,
    (MaximumLikelihoodMSM, "stationary_distribution_constraint"): msm.distribution_property,
    (BayesianMSM, "stationary_distribution_constraint"): msm.distribution_property,
    # This switches off deeptime's guard on the input of fit, which refuses sparse matrices and arrays on disk.
    (MaximumLikelihoodMSM, "_MUTABLE_INPUT_DATA"): True,
    (BayesianMSM, "_MUTABLE_INPUT_DATA"): True,
    (TRAM, "_MUTABLE_INPUT_DATA"): True,
}


def patches() -> Patches:
    return _PATCHES


# With these, bootstrap and compare take deeptime's own estimators, registered or not.
prepare_host_fit.register(MaximumLikelihoodMSM, lambda estimator, data: msm.prepare(estimator, data, _extras()))
prepare_host_fit.register(BayesianMSM, lambda estimator, data: bayesian.prepare(estimator, data, _extras()))
prepare_host_fit.register(TRAM, lambda estimator, data: tram.prepare(estimator, data, _extras()))
