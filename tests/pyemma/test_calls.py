"""Where the PyEMMA layer goes beyond PyEMMA, or refuses."""

import pickle

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel, TRAMModel
from scipy.special import logsumexp

from deeptime_revip.pyemma import msm, thermo
from tests import real_data
from tests.pyemma_reference.cases import exchange_data

TTRAJS, DTRAJS, BIASES, BIAS = exchange_data(0)
CALLS = {
    "wham": lambda t, d, b, s: thermo.wham(t, d, s),
    "mbar": lambda t, d, b, s: thermo.mbar(t, d, b),
    "dtram": lambda t, d, b, s: thermo.dtram(t, d, s, 1),
    "tram": lambda t, d, b, s: thermo.tram(t, d, b, 1, callback=lambda **_: None),
    "trammbar": lambda t, d, b, s: thermo.tram(t, d, b, 1, equilibrium=[len(x) == len(TTRAJS[-1]) for x in t]),
}


@pytest.mark.parametrize("name", CALLS)
def test_unassigned_frames_and_an_unsampled_last_ensemble(name):
    dtrajs = [np.where(np.arange(len(DTRAJS[0])) == 50, -1, DTRAJS[0]), *DTRAJS[1:]]
    result = CALLS[name](TTRAJS, dtrajs, [np.pad(b, ((0, 0), (0, 1))) for b in BIASES], np.pad(BIAS, ((0, 1), (0, 0))))
    expected = CALLS[name](*([paths[0][:50], paths[0][51:], *paths[1:]] for paths in (TTRAJS, DTRAJS, BIASES)), BIAS)
    result = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(result.f, expected.f, atol=1e-10)
    np.testing.assert_allclose(result.f_therm, [*expected.f_therm, 0], atol=1e-10)
    for ensemble in (None, 1):
        assert logsumexp(-np.concatenate(result.pointwise_free_energies(ensemble))) == pytest.approx(0, abs=1e-10)
    assert isinstance(result.deeptime_model, TRAMModel) == ("tram" in name)
    assert np.isfinite(result.log_likelihood())


def test_an_msm_leaves_statdist_alone_and_pickles():
    statdist = np.arange(1.0, 6.0)
    model = pickle.loads(pickle.dumps(msm.estimate_markov_model(DTRAJS, 2, statdist=statdist, sparse=True)))
    assert statdist.tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(model.pi, statdist / 15)
    assert isinstance(model.deeptime_model, MarkovStateModel)
    assert model.is_sparse
    assert model.pcca(2).memberships.shape == (5, 2)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: msm.estimate_markov_model(DTRAJS, 1, weights="oom"), "weights"),
        (lambda: msm.estimate_markov_model(DTRAJS, 1, core_set=[0, 1], milestoning_method="x"), "milestoning_method"),
        (lambda: msm.estimate_markov_model(DTRAJS, 1, connectivity="all"), "connectivity"),
        (lambda: msm.estimate_markov_model(DTRAJS, 1, dt_traj="3 furlongs"), "dt_traj"),
        (lambda: msm.its(DTRAJS, [1], errors="bootstrap"), "errors"),
        (lambda: thermo.dtram(TTRAJS, DTRAJS, BIAS, 1, count_mode="sample"), "count_mode"),
        (lambda: thermo.tram(TTRAJS, DTRAJS, BIASES, 1, equilibrium=[True] * 4), "equilibrium"),
        (lambda: thermo.tram(TTRAJS, DTRAJS, BIASES, 1, connectivity="neighbors"), "nn"),
        (lambda: thermo.WHAM(BIAS, stride=2).estimate((TTRAJS, DTRAJS)), "stride"),
        (
            lambda: thermo.estimate_multi_temperature(DTRAJS, [t + 1 for t in TTRAJS], DTRAJS, equilibrium=[]),
            "equilibrium",
        ),
        (lambda: thermo.estimate_multi_temperature(DTRAJS, TTRAJS, DTRAJS, energy_unit="eV"), "energy_unit"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(call, name):
    with pytest.raises((ValueError, TypeError), match=name):
        call()


def test_mbar_on_real_data_is_self_consistent(data_folder):
    (dtrajs, biases, ttrajs), _ = real_data.lysozyme(data_folder)
    energies, all_biases = thermo.mbar(ttrajs, dtrajs, biases).f_therm, np.concatenate(biases)
    weights = -logsumexp(energies - all_biases, b=np.bincount(np.concatenate(ttrajs)), axis=1)
    np.testing.assert_allclose(-logsumexp(weights[:, None] - all_biases, axis=0), energies, atol=1e-11)
