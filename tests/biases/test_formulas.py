"""Biases as formulas, against the explicit matrices."""

import pickle

import dask.array
import numpy as np
import pytest
from deeptime.markov import msm as host

import deeptime_revip as revip
from deeptime_revip.pyemma import thermo
from tests.problems import slow_windows, torus

ESTIMATORS = pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR])


def explicit(coordinates, centres, matrices, periods):
    offsets = [x[:, None] - centres for x in coordinates]
    for axis, period in enumerate(periods):
        for offset in offsets if period else ():
            offset[..., axis] = (offset[..., axis] + period / 2) % period - period / 2
    matrices = np.broadcast_to(matrices, (len(centres), len(periods), len(periods)))
    return [0.5 * np.einsum("fki,kij,fkj->fk", offset, matrices, offset) for offset in offsets]


def assert_same(estimator, dtrajs, formula, matrices):
    found, expected = (estimator().fit((dtrajs, bias)) for bias in (formula, matrices))
    for name in ("therm_state_energies", "markov_state_energies"):
        np.testing.assert_allclose(getattr(found.model, name), getattr(expected.model, name), rtol=0, atol=1e-8)
    near = expected.model.biased_conf_energies < np.inf
    np.testing.assert_allclose(found.model.biased_conf_energies[near], expected.model.biased_conf_energies[near], 1e-9)
    np.testing.assert_allclose(found.report.overlap, expected.report.overlap, atol=1e-8)
    bins = [dtraj % 3 for dtraj in dtrajs]
    for call in (
        lambda model, bias: model.compute_PMF(dtrajs, bias, bins),
        lambda model, bias: model.compute_observable(bins, dtrajs, bias, therm_state=1),
    ):
        np.testing.assert_allclose(call(found.model, formula), call(expected.model, matrices), atol=1e-8)


@ESTIMATORS
@pytest.mark.parametrize("kind", ["number", "each window", "matrix", "off the grid"])
def test_windows_on_a_torus(estimator, kind):
    (coordinates, dtrajs, centres, constant), rng = torus(10, 200, n_bins=6), np.random.default_rng(0)
    constants = {
        "each window": constant * rng.uniform(0.8, 1.2, 100),
        "matrix": constant * np.array([[1.0, 0.3], [0.3, 0.9]]),
    }.get(kind, constant)
    centres = centres + 0.01 * rng.normal(size=centres.shape) * (kind in ("off the grid", "matrix"))
    matrices = constants if kind == "matrix" else np.reshape(constants, (-1, 1, 1)) * np.eye(2)
    formula = revip.HarmonicBias(coordinates, centres, 2.5 * constants, kT=2.5, period=2 * np.pi)
    assert_same(estimator, dtrajs, formula, explicit(coordinates, centres, matrices, [2 * np.pi] * 2))


@ESTIMATORS
@pytest.mark.parametrize("storage", ["list", "stack", "disk", "dask"])
def test_coordinates_in_any_storage(estimator, storage, tmp_path):
    x, matrices = slow_windows(np.random.default_rng(0), 500, 2.0)
    np.save(tmp_path / "x.npy", x)
    stored = {"list": x, "stack": np.array(x), "disk": np.load(tmp_path / "x.npy", mmap_mode="r")}.get(storage)
    stored = [dask.array.from_array(path, 200) for path in x] if stored is None else stored
    assert_same(estimator, list(np.digitize(x, [0, 1.5, 3])), revip.HarmonicBias(stored, np.arange(4), 1), matrices)


@ESTIMATORS
@pytest.mark.parametrize(("unit", "boltzmann"), [("kJ/mol", 0.0083144626), ("kcal/mol", 0.00198720426)])
def test_temperatures(estimator, unit, boltzmann):
    kelvin = np.array([300.0, 320.0, 345.0])
    energies = list(np.random.default_rng(0).gamma(20, size=(3, 400)) * boltzmann * kelvin[:, None])
    formula = revip.TemperatureBias(energies, kelvin, 310, unit)
    matrices = [np.outer(energy, 1 / kelvin - 1 / 310) / boltzmann for energy in energies]
    np.testing.assert_allclose(formula[1], matrices[1], rtol=2e-7)
    assert_same(estimator, [1 * (e > 6400 * boltzmann) for e in energies], formula, list(map(np.asarray, formula)))


def test_one_coordinate_may_be_periodic_and_another_not():
    coordinates, centres = [np.random.default_rng(0).normal(size=(9, 2)) * 300], np.array([[0, 5.0], [170, 1], [9, 9]])
    expected = explicit(coordinates, centres, np.diag([1.0, 2.0]), [360, None])[0]
    np.testing.assert_allclose(revip.HarmonicBias(coordinates, centres, [1, 2], period=[360, None])[0], expected)


def test_a_grid_of_windows_pickles_without_what_the_kernels_derived_and_loads_with_what_a_release_did():
    coordinates, dtrajs, centres, constant = torus(10, 50, n_bins=4)
    biases = revip.HarmonicBias(coordinates, centres, constant, period=2 * np.pi)
    before = pickle.dumps(biases.formula)
    expected = revip.MBAR().fit_fetch((dtrajs, biases)).biased_conf_energies
    assert biases.formula.grid is not None
    assert pickle.dumps(biases.formula) == before
    factor = pickle.loads(b"cdeeptime_revip.biases.harmonic\n_Factor\n.")
    biases.formula._factors = (factor(biases.formula, slice(1), np.zeros(100, int)),) * 2
    found = revip.MBAR().fit_fetch((dtrajs, pickle.loads(pickle.dumps(biases)))).biased_conf_energies
    np.testing.assert_array_equal(found, expected)


def test_registration_connectivity_and_analysis_take_formulas():
    x, matrices = slow_windows(np.random.default_rng(1), 1500, 2.0)
    dtrajs, formula = list(np.digitize(x, [0, 1.5, 3])), revip.HarmonicBias(x, np.arange(4), 1)
    revip.register()
    for call in (
        lambda data: host.TRAM().fit_fetch(data).markov_state_energies,
        lambda data: revip.TRAM(connectivity="post_hoc_RE").fit_fetch(data).markov_state_energies,
        lambda data: revip.TRAM(connectivity="BAR_variance").fit_fetch(data).markov_state_energies,
        lambda data: revip.bootstrap(revip.TRAM(), data, 3, seed=0).samples,
        lambda data: revip.bootstrap(revip.MBAR(), data, 3, seed=0, method="linear").samples,
        lambda data: revip.compare(revip.TRAM(), data, 0.3).revip.log_likelihood,
    ):
        np.testing.assert_allclose(call((dtrajs, formula)), call((dtrajs, matrices)), atol=1e-7)


def test_a_time_column_is_refused():
    x = slow_windows(np.random.default_rng(2), 300, 2.0)[0]
    tables, dtrajs = [np.column_stack((np.arange(300.0), path)) for path in x], list(np.digitize(x, [1.5]))
    with pytest.raises(ValueError, match="time"):
        revip.HarmonicBias(tables, np.arange(4), 1)
    with pytest.raises(ValueError, match="time"):
        thermo.estimate_umbrella_sampling(tables, dtrajs, [0.0, 1.0, 2.0, 3.0], 1.0)


@pytest.mark.filterwarnings("ignore::deeptime_revip.ReweightingWarning", "ignore::deeptime_revip.UndeterminedWarning")
@pytest.mark.parametrize("estimator", ["wham", "mbar"])
def test_a_forgotten_kt_warns(estimator):
    x = slow_windows(np.random.default_rng(2), 300, 2.0)[0]
    with pytest.warns(revip.InputWarning, match="Check kT"):
        thermo.estimate_umbrella_sampling(x, list(np.digitize(x, [1.5])), np.arange(4.0), 600.0, estimator=estimator)


def test_a_coordinate_that_is_not_finite_is_named():
    x = slow_windows(np.random.default_rng(2), 30, 2.0)[0]
    x[2][7] = np.nan
    with pytest.raises(ValueError, match="trajectory 2, frame 7"):
        revip.MBAR().fit(([np.zeros(30, int)] * 4, revip.HarmonicBias(x, np.arange(4), 1)))
