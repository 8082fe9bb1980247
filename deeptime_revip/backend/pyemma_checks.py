"""Our checks of the input, around the real PyEMMA's estimators and the two wrappers of its ``thermo``.

Its compiled modules are not told which ensemble a frame came from, so the checks cannot wait until those call us. They
only ever warn: input that we cannot read is PyEMMA's to accept or to refuse.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel

from .._messages import quiet, warn
from ..consistency.checks import already_checked, diagnosis, is_checked
from ..counting.left_out import left_out_warnings
from ..counting.transitions import Counting, count, count_frames
from ..ensembles.data import read_binned, read_frames
from ..ensembles.state_biases import binning_warnings
from ..inputs.trajectories import read_trajectories
from ..likelihood.sample import FrameSample, sample_in_memory
from ..numerics.arrays import Ints
from ..numerics.sparsity import Matrix
from ..posterior.overconfidence import line_for_blocks, overconfidence, warn_if_overconfident
from ..posterior.thin_states import misleading_states, warn_if_misled
from ..pyemma import _biases
from .in_place import wrapping_in_place
from .registry import Patches, Routed, Wrapped

#: What our readers raise on input that they do not take.
_UNREADABLE = (ValueError, TypeError)


def _check_frames(ttrajs: Any, dtrajs: Any, biases: Any, lag: int | None) -> tuple[FrameSample, FrameSample] | None:
    """Returns the sample as it is given, and mended. Biases that are not numbers are left for the fit to refuse."""
    with quiet():
        data = read_frames((dtrajs, biases, ttrajs))
    sample = sample_in_memory(data.trajectories, data.biases, count_frames(data.trajectories).sum(axis=1))
    own_biases = sample.formula.evaluate(sample.rows, sample.ensembles[:, None])
    if not (np.isfinite(own_biases).all() and (sample.rows > -np.inf).all()):
        return None
    warnings, mended = diagnosis(sample, data.trajectories, lag)
    for warning in warnings:
        warn(warning)
    return sample, mended


def before_frames(self: Any, X: Any) -> None:
    """Of MBAR and TRAM."""
    if is_checked():
        return
    with suppress(*_UNREADABLE):
        ttrajs, dtrajs, biases = X
        _check_frames(ttrajs, dtrajs, biases, getattr(self, "lag", None))


def before_states(self: Any, trajs: Any) -> None:
    """Of WHAM and dTRAM."""
    if is_checked():
        return
    with suppress(*_UNREADABLE):
        ttrajs, dtrajs = trajs
        with quiet():
            trajectories, bias = read_binned((dtrajs, self.bias_energies_full, ttrajs))
        _biases.check_binned(trajectories, count_frames(trajectories), bias, getattr(self, "lag", None))


def after_tram(self: Any, X: Any) -> None:
    """PyEMMA has cut its counts down before our fit sees them, and keeps no others."""
    if len(self.active_set) == self.nstates_full:
        return
    with suppress(*_UNREADABLE):
        with quiet():
            counts, _ = count(read_trajectories(X[1], X[0]), Counting(self.lag))
        warn_of_left_out(counts.summed(), self.active_set)


def warn_of_left_out(counts: Matrix, active_set: Ints) -> None:
    for warning in left_out_warnings(counts, np.isin(np.arange(counts.shape[0]), active_set)):
        warn(warning)


def _markov_estimate(original: Callable[..., object], self: Any, *args: object, **kwargs: object) -> object:
    """Of ``MaximumLikelihoodMSM``, and through it of ``BayesianMSM``."""
    result = original(self, *args, **kwargs)
    warn_of_left_out(self._C_full, self.active_set)
    return result


def _bayesian_estimate(original: Callable[..., object], self: Any, *args: object, **kwargs: object) -> object:
    """Our sampler gets bare counts from PyEMMA. Only the estimator knows their frames and their lag."""
    result = original(self, *args, **kwargs)
    with suppress(*_UNREADABLE):
        _check_posterior(self, getattr(self, "_dtrajs_full", ()))  # it may have been given only their statistics
    return result


def _check_posterior(self: Any, dtrajs: Any) -> None:
    frames = count_frames(read_trajectories(dtrajs, one_ensemble=True))[0]
    counts = TransitionCountModel(
        self.count_matrix_active,
        lagtime=int(self.lag),
        state_histogram=frames[self.active_set],
        state_symbols=self.active_set,
        count_matrix_full=self.count_matrix_full,
        state_histogram_full=frames,
    )
    prior = MarkovStateModel(self.transition_matrix, self.pi, self.reversible, count_model=counts)
    if self.reversible and self.statdist_constraint is None:
        warn_if_misled(misleading_states(prior, self.samples), line_for_blocks(counts.lagtime))
    if len(self.samples) > 1:
        warn_if_overconfident(overconfidence(prior), counts)


def _umbrellas(given: dict[str, Any]) -> tuple[_biases.Ensembles, Any]:
    """The ensembles and the discrete trajectories, from the arguments of ``estimate_umbrella_sampling``."""
    windows = given["us_trajs"], given["us_centers"], given["us_force_constants"]
    ensembles = _biases.umbrellas(*windows, given["md_trajs"] or [], given["kT"], given["width"])
    return ensembles, [*given["us_dtrajs"], *(given["md_dtrajs"] or [])]


def _temperatures(given: dict[str, Any]) -> tuple[_biases.Ensembles, Any]:
    """The same for ``estimate_multi_temperature``."""
    units = given["energy_unit"], given["temp_unit"]
    ensembles = _biases.temperatures(given["energy_trajs"], given["temp_trajs"], *units, given["reference_temperature"])
    return ensembles, given["dtrajs"]


Reader = Callable[[dict[str, Any]], tuple[_biases.Ensembles, Any]]


def _checked_call(read: Reader, original: Callable[..., Any], *args: object, **kwargs: object) -> object:
    """A wrapper knows the formula of the biases, which tells more than the matrices that it hands on."""
    try:
        bound = inspect.signature(original).bind(*args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments
        ensembles, dtrajs = read(given)
        lag = _biases.checked_lag(given["estimator"], given["lag"])
        samples = _check_frames(ensembles.ttrajs, dtrajs, ensembles.biases, lag)
    except _UNREADABLE:
        return original(*args, **kwargs)
    with already_checked():
        results = original(*args, **kwargs)

    first = results[0] if isinstance(results, list) else results
    if given["estimator"] in ("wham", "dtram") and samples is not None:
        bias = first.bias_energies_full
        # PyEMMA keeps temperatures apart that differ by rounding, and then has more ensembles than we do.
        if len(bias) == samples[0].formula.n_ensembles:
            for warning in binning_warnings(*samples, bias):
                warn(warning)
    reference = given.get("reference_temperature")
    if reference is not None and given["estimator"] in ("dtram", "tram") and first.unbiased_state is None:
        _biases.warn_of_near_miss(ensembles, reference)
    if reference is not None and given["estimator"] in ("mbar", "tram"):
        _biases.warn_if_out_of_reach(ensembles, reference, first)
    return results


# Those of TRAM and dTRAM are called from ``pyemma_strays.py``.
_ESTIMATORS = {"WHAM": before_states, "MBAR": before_frames}
_WRAPPERS = {"estimate_umbrella_sampling": _umbrellas, "estimate_multi_temperature": _temperatures}


def patches() -> Patches:
    """For those of its modules that have been imported."""
    found: Patches = {}
    for name, check in _ESTIMATORS.items():
        estimator = getattr(sys.modules.get(f"pyemma.thermo.estimators.{name}_estimator"), name, None)
        if estimator is not None:
            # A check returns None, and so leaves the fit to PyEMMA's own method.
            found[estimator, "_estimate"] = Routed(check, may_decline=True)
    markov = getattr(sys.modules.get("pyemma.msm.estimators.maximum_likelihood_msm"), "MaximumLikelihoodMSM", None)
    if markov is not None:
        found[markov, "_estimate"] = Wrapped(_markov_estimate)
    bayesian = getattr(sys.modules.get("pyemma.msm.estimators.bayesian_msm"), "BayesianMSM", None)
    if bayesian is not None:
        found[bayesian, "_estimate"] = Wrapped(_bayesian_estimate)
    for name, read in _WRAPPERS.items():
        wrapper = getattr(sys.modules.get("pyemma.thermo.api"), name, None)
        if wrapper is not None:
            found.update(wrapping_in_place(wrapper, Wrapped(partial(_checked_call, read)).around))
    return found
