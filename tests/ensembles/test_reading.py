"""Reading a fitted model: other ensembles, bins, and the number of states."""

import pickle

import numpy as np
import pytest
from deeptime.markov.msm import TRAM as HostTRAM

import deeptime_revip as revip
from deeptime_revip.biases.definitions import BOLTZMANN
from deeptime_revip.pyemma import thermo
from tests.biases.test_formulas import ESTIMATORS
from tests.problems import slow_windows

X, MATRICES = slow_windows(np.random.default_rng(0), 20_000, 0.5)
DTRAJS = list(np.digitize(X, [0, 1.5, 3]))
KELVIN = np.array([300.0, 330.0, 365.0, 400.0])
# A harmonic system of 40 coordinates, whose mean energy is 20 kT.
ENERGIES = list(np.random.default_rng(0).gamma(20, size=(4, 5000)) * BOLTZMANN["kj/mol"] * KELVIN[:, None])
ONE_STATE = [np.zeros(5000, int)] * 4
HEATED = revip.TemperatureBias(ENERGIES, KELVIN, 300)


def mean_energy(model, kelvin):
    target = revip.TemperatureBias(ENERGIES, [kelvin], 300)
    return model.compute_observable(ENERGIES, ONE_STATE, HEATED, target=target)


@ESTIMATORS
def test_one_fit_gives_an_average_at_any_temperature(estimator):
    model = estimator().fit_fetch((ONE_STATE, HEATED))
    for kelvin in (290, 315, 350, 420):
        assert mean_energy(model, kelvin) == pytest.approx(20 * BOLTZMANN["kj/mol"] * kelvin, rel=0.01)
    with pytest.warns(revip.ReweightingWarning, match="The target.*effective frames"):
        mean_energy(model, 27)
    with pytest.warns(revip.InputWarning, match="same reference"):
        model.compute_observable(ENERGIES, ONE_STATE, HEATED, target=revip.TemperatureBias(ENERGIES, [330], 330))


@ESTIMATORS
def test_a_window_that_was_never_simulated(estimator):
    model = estimator().fit_fetch((DTRAJS, MATRICES))
    as_arrays = [2.0 * (x - 1.3) ** 2 for x in X]
    for target in (as_arrays, np.concatenate(as_arrays), revip.HarmonicBias(X, [1.3], 4.0)):
        moments = model.compute_observable([np.column_stack((x, x**2)) for x in X], DTRAJS, MATRICES, target=target)
        np.testing.assert_allclose(moments, [1.3, 1.3**2 + 0.25], atol=0.03)
    halves = model.compute_PMF(DTRAJS, MATRICES, [x > 1.3 for x in X], target=as_arrays)
    np.testing.assert_allclose(halves, np.log(2), atol=0.03)

    own = model.compute_sample_weights_log(DTRAJS, MATRICES, therm_state=2)
    as_target = model.compute_sample_weights_log(DTRAJS, MATRICES, target=[matrix[:, 2] for matrix in MATRICES])
    np.testing.assert_allclose(as_target, own, atol=1e-10)


def test_a_registered_model_takes_a_target_even_from_a_pickle():
    with revip.registered():
        model = pickle.loads(pickle.dumps(HostTRAM(lagtime=1).fit_fetch((ONE_STATE, HEATED))))
        assert mean_energy(model, 315) == pytest.approx(20 * BOLTZMANN["kj/mol"] * 315, rel=0.01)


@ESTIMATORS
@pytest.mark.parametrize("method", ["linear", "refit"])
def test_a_target_in_a_bootstrap(estimator, method):
    def statistic(model):
        return [mean_energy(model, 330), model.compute_observable(ENERGIES, ONE_STATE, HEATED, therm_state=1)]

    result = revip.bootstrap(estimator(), (ONE_STATE, HEATED), 20, statistic, block_length=50, seed=0, method=method)
    np.testing.assert_allclose(*result.samples.T, rtol=1e-9)
    assert 0.03 < result.std[0] < 0.2  # the mean of that ensemble's own frames alone has 0.17


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"target": X, "therm_state": 1}, "either therm_state"),
        ({"target": X[:3]}, "target covers 60000 frames"),
        ({"target": np.zeros((4, 20_000, 2, 2))}, "a number or a row for each frame"),
        ({"target": [*X[:3], np.full(20_000, np.nan)]}, "trajectory 3, frame 0 is nan"),
        ({"target": np.full((4, 20_000), np.inf)}, "in every frame"),
    ],
)
def test_a_wrong_target_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        revip.MBAR().fit_fetch((DTRAJS, MATRICES)).compute_PMF(DTRAJS, MATRICES, DTRAJS, **keywords)


@ESTIMATORS
def test_coordinates_are_no_bins_but_whole_floats_are(estimator):
    model = estimator().fit_fetch((DTRAJS, MATRICES))
    with pytest.raises(ValueError, match=r"whole numbers.*np\.digitize"):
        model.compute_PMF(DTRAJS, MATRICES, X)
    as_floats = model.compute_PMF(DTRAJS, MATRICES, np.array(DTRAJS, float))
    np.testing.assert_array_equal(as_floats, model.compute_PMF(DTRAJS, MATRICES, DTRAJS))


@pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR, revip.DTRAM])
def test_from_bin_edges_to_a_plot_with_its_band_when_the_last_bin_is_empty(estimator):
    x = [np.clip(path[:2000], -1, 3.9) for path in X]
    edges = np.linspace(-1.01, 4.1, 41)
    dtrajs = [np.digitize(path, edges) - 1 for path in x]
    data = dtrajs, revip.HarmonicBias(x, np.arange(4), 1)
    result = revip.bootstrap(estimator(n_states=40), data, 10, lambda m: m.markov_state_energies, block_length=50)
    assert result.estimate[-1] == np.inf
    np.testing.assert_allclose(result.estimate[:39], estimator().fit_fetch(data).markov_state_energies, atol=1e-7)
    assert revip.plot_free_energy(result, x=edges[1:]).lines
    with pytest.raises(ValueError, match="n_states"):
        revip.plot_free_energy(estimator().fit_fetch(data), x=edges[1:])
    with pytest.raises(ValueError, match="n_states is 30, but trajectory"):
        estimator(n_states=30).fit(data)


def test_temperatures_in_single_precision_meet_their_reference():
    kelvin = [np.full(5000, temperature + 0.15, np.float32) for temperature in KELVIN]
    dtrajs = list(np.random.default_rng(0).integers(0, 2, (4, 5000)))
    given = ENERGIES, kelvin, dtrajs, "kJ/mol", "K"
    result = thermo.estimate_multi_temperature(*given, 330.15, estimator="tram")
    assert result.msm is result.models[1]
    with pytest.warns(revip.InputWarning, match="msm is None.*reference_temperature=330.1"):
        assert thermo.estimate_multi_temperature(*given, 330.0, estimator="tram").msm is None


def test_a_model_of_deeptimes_own_still_takes_fractional_states_but_with_a_warning():
    stored = pickle.dumps(revip.TRAM().fit_fetch((DTRAJS, MATRICES)))
    fractional = [dtraj + 0.5 for dtraj in DTRAJS]
    expected = pickle.loads(stored).compute_observable(X, fractional, MATRICES)
    with revip.registered(), pytest.warns(revip.InputWarning, match="whole numbers"):
        assert pickle.loads(stored).compute_observable(X, fractional, MATRICES) == expected
