"""What a model's methods are given must fit what was fitted: all its frames, and the unit of its energies."""

import numpy as np
import pytest

import deeptime_revip as revip

CENTRES = 0.2 * np.arange(10)
X = CENTRES[:, None] + 0.1 * np.random.default_rng(0).normal(size=(10, 2000))
DTRAJS = np.clip((X + 0.1) // 0.2, 0, 9).astype(int)
IS_EARLY = (np.arange(10)[:, None] < 5) & (np.arange(2000) < 1500)


def biases(x=X):
    return revip.HarmonicBias(list(x), CENTRES, 100.0)


@pytest.fixture(scope="module", params=[revip.MBAR, revip.TRAM])
def model(request):
    return request.param().fit_fetch((list(DTRAJS), biases()))


def masked(values, mask):
    return list(np.ma.masked_array(values, mask))


def cut(values, mask):
    return [row[~own] for row, own in zip(values, mask, strict=True)]


WAYS = {
    "bins": lambda model, mask: model.compute_PMF(list(DTRAJS), biases(), masked(DTRAJS, mask)),
    "values": lambda model, mask: model.compute_observable(masked(X, mask), list(DTRAJS), biases()),
    "states": lambda model, mask: model.compute_PMF(masked(DTRAJS, mask), biases(), list(DTRAJS)),
    "slices": lambda model, mask: model.compute_PMF(cut(DTRAJS, mask), biases(cut(X, mask)), cut(DTRAJS, mask)),
    "weights": lambda model, mask: model.compute_sample_weights_log(cut(DTRAJS, mask), biases(cut(X, mask))),
}
UNEVEN = {
    "first frames": IS_EARLY,
    "thinned": np.arange(2000) % np.repeat([[4], [1]], 5, axis=0) > 0,
    "a window": np.broadcast_to(np.arange(10)[:, None] == 4, X.shape),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("mask", UNEVEN)
def test_leaving_out_more_of_some_windows_warns(model, way, mask):
    with pytest.warns(revip.InputWarning, match="lost a larger share.*mask them in dtrajs"):
        WAYS[way](model, UNEVEN[mask])


def test_the_warning_gives_the_error_and_its_advice_mends_it(model):
    with pytest.warns(revip.InputWarning, match=r"\[0, 1, 2, 3, 4\].*up to 1.4 kT"):
        profile = WAYS["bins"](model, IS_EARLY)
    assert profile[1] - profile[8] == pytest.approx(1.4, abs=0.3)
    dtrajs = masked(DTRAJS, IS_EARLY)
    profile = revip.MBAR().fit_fetch((dtrajs, biases())).compute_PMF(dtrajs, biases(), list(DTRAJS))
    assert profile[1] - profile[8] == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("of_each", [np.arange(2000) < 1500, np.arange(2000) % 100 > 0])
def test_leaving_out_the_same_share_of_each_is_sound(model, way, of_each):
    result = WAYS[way](model, np.broadcast_to(of_each, X.shape))
    assert np.isfinite(result).all()


@pytest.mark.parametrize("way", ["bins", "states"])
def test_so_is_a_condition_on_the_values(model, way):
    whole = model.compute_PMF(list(DTRAJS), biases(), list(DTRAJS))
    assert np.ptp(WAYS[way](model, X > 0.9)[:5] - whole[:5]) < 1e-9


def test_a_target_in_another_unit_is_refused_unless_its_energies_are_converted():
    temperatures = np.array([300.0, 330.0, 360.0])
    energies = np.random.default_rng(0).gamma(20, 0.0019872041 * temperatures[:, None], (3, 500)) - 4000
    dtrajs = list(np.zeros((3, 500), int))
    fitted = revip.TemperatureBias(list(energies), temperatures, 300, "kcal/mol")
    model = revip.MBAR().fit_fetch((dtrajs, fitted))

    def mean(values, *unit):
        target = revip.TemperatureBias(list(values), [350], 300, *unit)
        return model.compute_observable(list(energies), dtrajs, fitted, target=target)

    with pytest.raises(ValueError, match=r"energy_unit='kJ/mol'.*Give the target energy_unit='kcal/mol'"):
        mean(energies)
    assert mean(energies, "KCAL/mol") == pytest.approx(20 * 0.0019872041 * 350 - 4000, abs=0.3)
    assert mean(4.184 * energies) == pytest.approx(mean(energies, "kcal/mol"), abs=1e-6)
