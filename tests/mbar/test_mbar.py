"""MBAR, and the warnings of all estimators where the frames cannot answer."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, logsumexp
from sklearn.base import clone

import deeptime_revip as revip
from deeptime_revip.pyemma import thermo
from tests import real_data, simulations
from tests.problems import small_tram

ONE_STATE = [np.zeros(2000, int)] * 2


def gaussians(mean, width, seed=0):
    """The potentials of 2,000 frames each from N(0, 1) and N(mean, width**2), for each trajectory."""
    x = np.random.default_rng(seed).normal(size=(2, 2000)) * [[1], [width]] + [[0], [mean]]
    return list(0.5 * np.stack((x**2, ((x - mean) / width) ** 2), axis=2))


def bennett(biases):
    gaps = np.diff(np.concatenate(biases)).ravel()
    return brentq(lambda f: expit(f - gaps[:2000]).sum() - expit(gaps[2000:] - f).sum(), -99, 99, xtol=1e-14)


def test_two_ensembles_give_bennetts_root():
    estimator = revip.MBAR().fit((ONE_STATE, gaussians(1.0, 0.5)))
    assert np.diff(estimator.model.therm_state_energies) == pytest.approx(bennett(gaussians(1.0, 0.5)), abs=1e-9)
    again = pickle.loads(pickle.dumps(clone(estimator).fit((ONE_STATE, gaussians(1.0, 0.5)))))
    np.testing.assert_array_equal(again.model.therm_state_energies, estimator.model.therm_state_energies)


@pytest.mark.filterwarnings("ignore::deeptime_revip.ReweightingWarning", "ignore::deeptime_revip.UndeterminedWarning")
@pytest.mark.parametrize("seed", range(6))
def test_to_round_off_means_that_of_the_problem(seed):
    result = thermo.mbar([np.full(2000, k) for k in (0, 1)], ONE_STATE, gaussians(4.5, 0.2, seed))
    assert result.report.converged
    assert result.report.iterations <= 40
    assert np.diff(result.f_therm) == pytest.approx(bennett(gaussians(4.5, 0.2, seed)), abs=1e-6)


def test_the_equations_hold_with_an_unsampled_ensemble_and_the_states_only_bin():
    dtrajs, biases, _ = small_tram(0, n_ensembles=4)
    model, potentials = revip.MBAR().fit_fetch((dtrajs[:3], biases[:3])), np.concatenate(biases[:3]).T
    f, sizes = model.therm_state_energies, [300, 300, 300, 0]
    logs = -logsumexp(f[:3, None] - potentials[:3], b=300, axis=0)
    np.testing.assert_allclose(-logsumexp(logs - potentials, axis=1), f, atol=1e-9)
    np.testing.assert_allclose(
        np.bincount(np.concatenate(dtrajs[:3]), np.exp(logs)), np.exp(-model.markov_state_energies)
    )
    np.testing.assert_allclose(model.compute_PMF(dtrajs[:3], biases[:3], dtrajs[:3]), model.markov_state_energies)
    other = revip.MBAR().fit_from_potentials(potentials, sizes)
    np.testing.assert_allclose(other.model.therm_state_energies, f, atol=1e-9)
    weights = np.exp(logs + f[:, None] - potentials)
    np.testing.assert_allclose(other.report.effective_frames, 1 / (weights**2).sum(axis=1))
    with pytest.raises(ValueError, match="transposed"):
        revip.MBAR().fit_from_potentials(potentials.T, sizes)


@pytest.mark.parametrize("estimator", [revip.MBAR, revip.TRAM])
def test_ensembles_without_overlap_warn(estimator):
    with pytest.warns(revip.ReweightingWarning, match=r"2 groups.*\[0\], \[1\].*Add ensembles"):
        fitted = estimator().fit((ONE_STATE, gaussians(5.0, 0.3)))
    assert fitted.report.overlap[0, 1] < 1e-3
    assert revip.plot_overlap(fitted.model).images[-1].get_array()[0, 1] < 1e-3


@pytest.mark.parametrize("estimator", [revip.MBAR, revip.TRAM])
def test_reweighting_too_far_warns_but_not_for_the_zero_of_the_biases(estimator):
    energies = list(np.random.default_rng(0).gamma(300, size=(2, 2000)) * 0.0083145 * np.array([[300], [315]]))
    estimator().fit((ONE_STATE, revip.TemperatureBias(energies, [300, 315, 310], 200)))
    with pytest.warns(revip.ReweightingWarning, match=r"Ensembles \[2\].*effective frames"):
        estimator().fit((ONE_STATE, revip.TemperatureBias(energies, [300, 315, 200], 300)))
    kelvin = [np.full(2000, 300), np.full(2000, 315)]
    with pytest.warns(revip.ReweightingWarning, match="reference temperature"):
        thermo.estimate_multi_temperature(energies, kelvin, ONE_STATE, "kJ/mol", "K", 200, estimator="mbar")


@pytest.mark.parametrize("estimator", ["wham", "dtram", "mbar"])
def test_one_bias_for_each_state_warns_on_tempering_data(data_folder, estimator):
    archive = np.load(data_folder / "pt_alanine_dipeptide.npz")
    arrays = archive["energies"], archive["temperatures"][archive["ttrajs"]], archive["dtrajs"]
    data = [[path[:1000] for path in np.split(array, np.cumsum(archive["lengths"])[:-1])] for array in arrays]
    if estimator == "mbar":
        assert thermo.estimate_multi_temperature(*data, estimator=estimator).report.converged
        return
    with pytest.warns(revip.ReweightingWarning, match="'mbar' or 'tram'"), warnings.catch_warnings():
        warnings.simplefilter("ignore", revip.UndeterminedWarning)
        thermo.estimate_multi_temperature(*data, estimator=estimator)


def lysozyme_profile(folder, estimator, n_bins):
    archive = np.load(folder / "us_lysozyme_chi.npz")
    angles = np.split(archive["chi"], np.cumsum(archive["lengths"])[:-1])
    dtrajs = [np.floor((path + 180) / 360 * n_bins).astype(int) % n_bins for path in angles]
    given = angles, dtrajs, archive["centers"], archive["force_constants"]
    result = thermo.estimate_umbrella_sampling(*given, estimator=estimator, lag=int(archive["lagtime"]), width=[360])
    assert result.report.converged
    return result.f


@pytest.mark.parametrize(("estimator", "n_bins"), [("wham", 144), ("dtram", 144), ("mbar", 36), ("tram", 36)])
def test_sound_umbrellas_stay_quiet(data_folder, estimator, n_bins):
    lysozyme_profile(data_folder, estimator, n_bins)


@pytest.mark.parametrize("estimator", ["wham", "dtram"])
def test_bins_that_cost_a_real_profile_a_sixth_of_its_height_warn(data_folder, estimator):
    with pytest.warns(revip.ReweightingWarning, match="bins are too coarse"):
        binned = lysozyme_profile(data_folder, estimator, 36)
    assert np.ptp(binned) < 5 / 6 * np.ptp(lysozyme_profile(data_folder, "mbar", 36))


def test_many_similar_ensembles_are_linked_through_all_paths_together():
    constants = np.linspace(1, 2, 60)
    x = np.random.default_rng(0).normal(size=(60, 50)) / np.sqrt(constants)[:, None]
    model = revip.MBAR().fit_from_potentials(0.5 * constants[:, None] * x.ravel() ** 2, [50] * 60).model
    energies = model.therm_state_energies
    np.testing.assert_allclose(energies - energies[0], 0.5 * np.log(constants), atol=0.02)


def alchemical_potentials(folder):
    (_, potentials, _), _ = simulations.alchemical(np.random.default_rng(3))
    offsets = 300.0 * np.arange(len(potentials)) ** 2
    return (np.concatenate(potentials) + offsets).T, [len(part) for part in potentials]


def lysozyme_potentials(folder):
    (_, biases, _), _ = real_data.lysozyme(folder)
    return np.concatenate(biases).T, [len(part) for part in biases]


@pytest.mark.parametrize("read", [alchemical_potentials, lysozyme_potentials])
@pytest.mark.parametrize("order", ["shuffled", "reversed", "interleaved"])
def test_potentials_in_any_order(data_folder, read, order):
    potentials, sizes = read(data_folder)
    frames = np.arange(sum(sizes))
    columns = {
        "shuffled": np.random.default_rng(0).permutation(frames),
        "reversed": frames[::-1],
        "interleaved": frames.reshape(len(sizes), -1).T.ravel(),
    }[order]
    expected = revip.MBAR().fit_from_potentials(potentials, sizes)
    found = revip.MBAR().fit_from_potentials(potentials[:, columns], sizes)
    np.testing.assert_allclose(found.model.therm_state_energies, expected.model.therm_state_energies, atol=1e-8)
    np.testing.assert_allclose(found.report.overlap, expected.report.overlap, atol=1e-8)
    assert found.report.iterations <= expected.report.iterations + 2
