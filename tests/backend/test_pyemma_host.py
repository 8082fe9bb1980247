"""The real PyEMMA under registration. These tests skip without it, and ``.ci/run`` builds it."""

import contextlib
import importlib.util
import json
import os
import subprocess
import sys
import warnings
from numbers import Number
from pathlib import Path

import numpy as np
import pytest
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.msm import problem
from deeptime_revip.pyemma import msm, thermo
from tests.consistency.test_mistakes import complaints, slope
from tests.counting.test_left_out import left_out, unbiased, unfolding
from tests.oracles import assert_reversible
from tests.problems import dead_end, double_well_walk, drifting_chain, heat_bath, small_tram, sparse_walk
from tests.pyemma_reference import cases
from tests.pyemma_reference.record import import_pyemma
from tests.pyemma_reference.results import results

pytestmark = pytest.mark.skipif(importlib.util.find_spec("pyemma") is None, reason="PyEMMA is not installed")
RECORDED = json.loads((Path(cases.__file__).parent / "recorded.json").read_text())
THERMO = cases.by_state, cases.by_frame, cases.umbrella, cases.temperature


@pytest.fixture(scope="module")
def pyemma(tmp_path_factory):
    return import_pyemma(str(tmp_path_factory.mktemp("pyemma")))


@pytest.mark.parametrize("name", [name for name, (function, _) in cases.CASES.items() if function in THERMO])
def test_its_estimators_reach_their_own_converged_numbers_on_our_solver(pyemma, name, caplog):
    revip.register()
    function, keywords = cases.CASES[name]
    with caplog.at_level("DEBUG", "deeptime_revip"):
        values = function(pyemma.msm, pyemma.thermo, **keywords)
    assert "converged after" in caplog.text
    for key, expected in RECORDED[name].items():
        np.testing.assert_allclose(values[key], expected, rtol=1e-6, atol=1e-6, err_msg=key)


@pytest.mark.filterwarnings("ignore::deeptime_revip.UndeterminedWarning")
@pytest.mark.parametrize("equilibrium", [None, [False] * 19 + [True]], ids=["TRAM", "TRAMMBAR"])
def test_its_tram_loses_the_stray_states_from_all_its_results(pyemma, equilibrium):
    (dtrajs, biases, ttrajs), exact = heat_bath(1)
    revip.register()
    keywords = {"connectivity": "summed_count_matrix", "equilibrium": equilibrium, "save_convergence_info": 1}
    with pytest.warns(revip.DroppedStatesWarning, match="stray frames"):
        result = pyemma.thermo.tram(ttrajs, dtrajs, biases, 1, **keywords)
    assert np.isfinite(result.f).all() and len(result.increments) == len(result.loglikelihoods)
    assert 0.5 * np.abs(result.pi_full_state - exact).sum() < 0.15
    for model in result.models:
        np.testing.assert_allclose(model.transition_matrix.sum(axis=1), 1.0)
    energies = np.concatenate(result.pointwise_free_energies())
    states = np.concatenate(result.dtrajs + result.equilibrium_dtrajs)
    np.testing.assert_array_equal(np.isinf(energies), states < 0)
    if equilibrium is None:
        by_frames = np.bincount(states[states >= 0], np.exp(-energies[states >= 0]), exact.size)
        np.testing.assert_allclose(by_frames, result.pi_full_state, atol=1e-6)


@pytest.mark.filterwarnings("ignore::deeptime_revip.UndeterminedWarning")
def test_so_does_its_dtram_and_the_warning_has_the_users_labels(pyemma):
    (dtrajs, bias), exact = dead_end()
    dtrajs, bias = [dtraj + 2 for dtraj in dtrajs], np.pad(bias, ((0, 0), (2, 0)))
    ttrajs = [np.full_like(dtraj, k) for k, dtraj in enumerate(dtrajs)]
    revip.register()
    with pytest.warns(revip.DroppedStatesWarning, match=r"stray frames: \[6\]"):
        result = pyemma.thermo.dtram(ttrajs, dtrajs, bias, 1, connectivity="summed_count_matrix")
    assert result.active_set.tolist() == [2, 3, 4, 5]
    np.testing.assert_allclose(result.pi_full_state[2:], exact, atol=0.03)
    for model in result.models:
        np.testing.assert_allclose(model.transition_matrix.sum(axis=1), 1.0)


LEAVING_OUT = {
    "MSM": lambda pyemma, d: pyemma.msm.estimate_markov_model(d, 1),
    "sparse": lambda pyemma, d: pyemma.msm.estimate_markov_model(d, 1, sparse=True, reversible=False),
    "Bayesian": lambda pyemma, d: pyemma.msm.bayesian_markov_model(d, 1, nsamples=2, count_mode="sliding"),
    "TRAM": lambda pyemma, d: pyemma.thermo.tram(*unbiased(d), 1),
    "dTRAM": lambda pyemma, d: pyemma.thermo.dtram(*unbiased(d)[:2], np.zeros((1, 5)), 1),
}


@pytest.mark.parametrize("way", LEAVING_OUT)
def test_it_hears_of_the_counts_that_its_active_set_leaves_out(pyemma, way):
    revip.register()
    (message,) = left_out(lambda: LEAVING_OUT[way](pyemma, unfolding()))
    assert "60% of the transition counts, with the states [3, 4]" in message


def test_unregister_restores_it(pyemma):
    extensions, original = pyemma.thermo.extensions, pyemma.thermo.extensions.tram.estimate
    with revip.registered():
        assert extensions.tram.estimate is not original
    assert extensions.tram.estimate is original


def test_its_bayesian_models_get_our_sampler(pyemma):
    revip.register()
    pieces = [[k, k] * 3 for k in range(2)] + [[0, 1]] * 3 + [[1, 0]] * 3
    model = pyemma.msm.bayesian_markov_model(pieces, 1, count_mode="sliding", nsamples=1500, show_progress=False)
    assert model.sample_std("P")[0, 1] == pytest.approx(np.sqrt(3 * 5 / (64 * 9)), rel=0.1)


@pytest.mark.parametrize("keywords", [{}, {"sparse": True}, {"reversible": False}])
def test_its_bayesian_models_warn_of_overconfidence_as_ours_do(pyemma, keywords):
    walk = double_well_walk(1) + 1  # the label 0 is outside the active set
    with pytest.warns(revip.SamplingWarning):
        expected = revip.BayesianMSM(2, lagtime=50).fit(walk).report.overconfidence
    revip.register()
    with pytest.warns(revip.SamplingWarning, match=f'about {expected:.1f} times too narrow.*50, sampling="blocks"'):
        pyemma.msm.bayesian_markov_model(walk, 50, nsamples=5, show_progress=False, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("error", revip.SamplingWarning)
        pyemma.msm.bayesian_markov_model(walk, 1, nsamples=5, show_progress=False, **keywords)


def test_its_bayesian_models_warn_of_thin_states(pyemma):
    revip.register()
    with pytest.warns(revip.SamplingWarning, match="do not surround the estimate"):
        pyemma.msm.bayesian_markov_model(
            sparse_walk(np.random.default_rng(0), 1000), 1, nsamples=20, show_progress=False
        )


def test_its_plots_take_the_layers_results(pyemma):
    dtraj = cases.states(cases.walk(np.random.RandomState(0), 0.0, 500))
    assert pyemma.plots.plot_implied_timescales(msm.its(dtraj, [1, 2], nits=2, errors="bayes", nsamples=5)).lines


def test_it_may_be_imported_after_registering_and_is_never_imported_by_us(pyemma):
    code = """import sys, deeptime_revip as revip
revip.register()
assert "pyemma" not in sys.modules
import pyemma
print(hasattr(pyemma.thermo.extensions.dtram.estimate, "__wrapped__"))"""
    assert "PYEMMA_CFG_DIR" in os.environ
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1] == "True"


def test_pyemmas_own_models_get_our_kinetics(pyemma):
    counts = drifting_chain(25)
    matrix = counts / counts.sum(axis=1, keepdims=True)
    with revip.registered():
        model = pyemma.msm.markov_model(matrix)
        assert model.mfpt([0], [24]) == pytest.approx(1.3460587269222e23, rel=1e-9)
        assert pyemma.msm.tpt(model, [24], [0]).mfpt == pytest.approx(59.5625, rel=1e-9)
        np.testing.assert_allclose(model.propagate(np.eye(25)[-1], 5), np.linalg.matrix_power(matrix, 5)[-1], rtol=1e-9)
        np.testing.assert_allclose(model.eigenvectors_left() @ model.eigenvectors_right(), np.eye(25), atol=1e-9)


def test_its_augmented_model_stays_its_own(pyemma, monkeypatch):
    dtraj = np.random.default_rng(0).integers(0, 4, 2000)

    def estimate():
        arguments = {"E": np.arange(4.0)[:, None], "m": np.array([1.4]), "w": np.array([5.0]), "maxiter": 20}
        estimator = pyemma.msm.AugmentedMarkovModel(**arguments)
        estimator.max_iter = 20  # PyEMMA reads this misspelt name when it reaches the limit
        return estimator.estimate(dtraj).P

    plain = estimate()
    revip.register()
    monkeypatch.setattr(problem, "solve", None)
    np.testing.assert_array_equal(estimate(), plain)


@pytest.mark.parametrize("estimator", ["wham", "mbar", "dtram", "tram"])
def test_its_estimators_and_wrappers_hear_of_a_wrong_order(pyemma, estimator):
    data = revip.datasets.double_well_umbrella(n_states=200, n_frames=500)
    order = sorted(range(20), key=str)
    positions, dtrajs, matrices = (
        [paths[i] for i in order] for paths in (data.positions, data.dtrajs, data.bias_matrices)
    )
    biases = data.bias_energies if estimator in ("wham", "dtram") else matrices
    lag = {"lag": 1} if estimator.endswith("tram") else {}
    wrapper = pyemma.thermo.estimate_umbrella_sampling  # taken before registering
    windows = list(data.parameters), [30.0] * 20

    revip.register()
    assert len(complaints(getattr(pyemma.thermo, estimator), data.ttrajs, dtrajs, biases, **lag)) == 1
    (message,) = complaints(wrapper, positions, dtrajs, *windows, estimator=estimator)
    assert "wrong order" in message
    assert not complaints(wrapper, data.positions, data.dtrajs, *windows, estimator=estimator)
    revip.unregister()
    assert not complaints(wrapper, positions, dtrajs, *windows, estimator=estimator, maxiter=2)


def test_its_wrappers_hear_of_coarse_bins_and_of_a_reference_that_misses(pyemma):
    revip.register()
    x, dtrajs, centres, constant = slope(0.25)
    with pytest.warns(revip.ReweightingWarning, match="too coarse") as caught:
        pyemma.thermo.estimate_umbrella_sampling(x, dtrajs, list(centres), [constant] * 21)
    assert caught[-1].filename == __file__

    rng = np.random.default_rng(0)
    kelvin = [np.full(2000, temperature, np.float32) for temperature in (300.15, 315.0)]
    energies = [rng.gamma(300, size=2000) * 0.0083145 * path for path in kelvin]
    given = energies, kelvin, list(rng.integers(0, 2, (2, 2000))), "kJ/mol", "K"
    with pytest.warns(revip.ReweightingWarning, match="reference temperature 27"):
        pyemma.thermo.estimate_multi_temperature(*given, 27, estimator="mbar")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pyemma.thermo.estimate_multi_temperature(*given, 300.15, estimator="tram")
    # Whether PyEMMA matches single precision depends on NumPy's version.
    assert (result.msm is None) == any("msm is None" in str(warning.message) for warning in caught)


def test_its_own_workers_use_us(pyemma):
    """The sweeps stop far from this optimum, and PyEMMA spawns a worker for each job."""
    dtrajs = [np.repeat([0, 1, 0, 1, 0, 1, 2, 1, 2, 3, 2, 3], [9, 5, 7, 4, 8, 900, 3, 700, 5, 4, 6, 3000])]
    estimator = pyemma.msm.MaximumLikelihoodMSM(maxerr=1e-3)

    def timescales(n_jobs):
        scan = pyemma.msm.ImpliedTimescales(estimator, [1, 2], 1, n_jobs=n_jobs, show_progress=False)
        return scan.estimate(dtrajs).timescales

    plain = timescales(1)
    revip.register()
    assert not np.allclose(timescales(1), plain, rtol=1e-3)
    np.testing.assert_allclose(timescales(2), timescales(1), rtol=1e-10)


def public_attributes(result):
    """Those that can be read. PyEMMA marks one that it has not set with a class named ``Undefined``."""
    values = {}
    for name in dir(result):
        with contextlib.suppress(AttributeError, ValueError, RuntimeError):
            values[name] = getattr(result, name)
    return {name: value for name, value in values.items() if name[0] != "_" and "Undefined" not in str(value)}


def as_numbers(value):
    if sparse.issparse(value):
        return value.toarray()
    if isinstance(value, list | tuple) and value and all(getattr(part, "ndim", 0) for part in value):
        return np.concatenate([np.ravel(part) for part in value])
    if isinstance(value, list | tuple) and all(isinstance(part, Number) for part in value):
        return np.array(value)
    is_numeric = isinstance(value, Number) or (isinstance(value, np.ndarray) and value.dtype != object)
    return value if is_numeric else None


#: The manual lists these: samples, the sampler's spacing, dTRAM's prior, and arguments that have no effect.
DIFFERENT = {"timescales_samples", "sample_mean", "sample_std", "nsteps", "log_lagrangian_mult"}
WITHOUT_EFFECT = {"n_jobs", "show_progress", "init_maxiter"}


def test_the_layers_results_have_all_its_public_attributes_and_their_values(pyemma):
    ours = results(msm, thermo)
    for kind, result in results(pyemma.msm, pyemma.thermo).items():
        expected = {name: value for name, value in public_attributes(result).items() if not name.startswith("mbar_")}
        found = public_attributes(ours[kind])
        assert expected.keys() <= found.keys(), kind
        for name in expected.keys() - DIFFERENT - WITHOUT_EFFECT:
            if kind != "sample" and as_numbers(expected[name]) is not None:
                values = as_numbers(found[name]), as_numbers(expected[name])
                np.testing.assert_allclose(*values, atol=1e-5, err_msg=f"{name} of {kind}")
        for method in {"get_params", "get_model_params"} & expected.keys():
            missing = expected[method](deep=False).keys() - found[method]().keys()
            assert missing <= {"active_set", "nstates_full"}, (kind, method)


@pytest.mark.parametrize("mode", ["summed_count_matrix", "reversible_pathways", "post_hoc_RE", "BAR_variance"])
@pytest.mark.parametrize("labels", [(0, 1, 2, 3), (2, 3, 0, 1), (0, 3, 1, 2), (1, 2, 3, 0)], ids=str)
def test_the_layer_breaks_a_tie_between_connected_sets_as_it_does(pyemma, mode, labels):
    dtrajs = [np.array(labels, np.intc)[path] for path in ([0, 1, 0, 1, 1], [2, 3, 2, 2, 3, 3, 2, 3])]
    given = [np.zeros_like(path) for path in dtrajs], dtrajs, [np.zeros((len(path), 1)) for path in dtrajs], 1
    with warnings.catch_warnings(), revip.registered():
        warnings.simplefilter("ignore")
        expected, found = (each.tram(*given, connectivity=mode, init=None) for each in (pyemma.thermo, thermo))
    assert found.active_set.tolist() == expected.active_set.tolist()


def test_its_callback_interrupt_stops_the_layers_fit(pyemma):
    dtrajs, biases, ttrajs = small_tram(0)
    with pytest.warns(NotConvergedWarning):
        result = thermo.tram(
            ttrajs, dtrajs, biases, 1, callback=pyemma.thermo.extensions.callback.generic_callback_stop
        )
    assert result.report.iterations == 1


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_samples_of_its_workers_arrive_whole(pyemma, n_jobs):
    revip.register()
    dtraj = cases.states(cases.walk(np.random.RandomState(0), 0.0, 500))
    scan = pyemma.msm.its([dtraj, dtraj + 3], [1, 2], errors="bayes", nsamples=4, n_jobs=n_jobs, show_progress=False)
    for model in scan.models:
        assert not model.P.all()
        for sample in model.samples:
            np.testing.assert_array_equal(sample.P > 0, model.P > 0)
            assert_reversible(sample.P, sample.pi, 1e-12)
