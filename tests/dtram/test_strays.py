"""Cells that are entered and never left, and that take the population at the maximum of dTRAM's likelihood."""

import pickle

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.pyemma import thermo
from tests.problems import dead_end

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning", "ignore::deeptime_revip.DroppedStatesWarning"
)


def populations(model):
    return np.exp(-model.markov_state_energies)


def fit(**keywords):
    (dtrajs, bias), _ = dead_end()
    return revip.DTRAM(connectivity="summed_count_matrix", **keywords).fit((dtrajs, bias))


def test_the_default_is_the_exact_fit_of_the_other_states_and_says_so():
    (dtrajs, bias), exact = dead_end()
    assert populations(fit(strays="keep").model)[4] > 0.5
    with pytest.warns(revip.DroppedStatesWarning, match=r"dTRAM left out 1 state.*\[4\].*Fit TRAM"):
        estimator = fit()
    assert estimator.report.stray_states == estimator.report.dropped_states == (4,)
    np.testing.assert_allclose(populations(estimator.model), exact, atol=0.03)
    without = revip.DTRAM(strays="keep").fit(([np.where(dtraj == 4, -1, dtraj) for dtraj in dtrajs], bias))
    np.testing.assert_allclose(populations(estimator.model), populations(without.model), atol=1e-8)


def test_the_layer_drops_them_too():
    (dtrajs, bias), exact = dead_end()
    ttrajs = [np.full_like(dtraj, k) for k, dtraj in enumerate(dtrajs)]
    result = thermo.dtram(ttrajs, dtrajs, bias, 1, connectivity="summed_count_matrix", save_convergence_info=1)
    assert result.active_set.tolist() == [0, 1, 2, 3]
    assert len(result.increments) == len(result.loglikelihoods)
    np.testing.assert_allclose(result.pi_full_state, exact, atol=0.03)


@pytest.mark.filterwarnings("ignore::deeptime_revip.BootstrapWarning")
@pytest.mark.parametrize("method", ["refit", "linear"])
def test_resamples_leave_out_what_the_fit_left_out(method):
    estimator = revip.DTRAM(connectivity="summed_count_matrix")
    result = revip.bootstrap(estimator, dead_end()[0], 4, populations, seed=0, method=method)
    assert (result.samples[:, 4] == 0).all() and (result.samples[:, :4] > 0).all()


def test_a_state_that_a_constraint_names_stays():
    estimator = fit(constraints=[revip.Population([4], equals=0.01)])
    assert estimator.report.stray_states == ()
    assert populations(estimator.model)[4] == pytest.approx(0.01)


@pytest.mark.parametrize("n_frames", [60, 2000])
def test_sound_fits_are_unchanged(n_frames):
    data = revip.datasets.double_well_umbrella(n_frames=n_frames)
    found = [
        revip.DTRAM(strays=how).fit_from_counts(data.count_matrices, data.bias_energies) for how in ("drop", "keep")
    ]
    np.testing.assert_array_equal(*(each.model.markov_state_energies for each in found))


def test_a_stored_estimator_without_the_setting_drops():
    old = revip.DTRAM()
    del old.strays
    assert pickle.loads(pickle.dumps(old)).get_params()["strays"] == "drop"
