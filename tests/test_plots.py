"""The plots."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.pyemma import msm
from tests.mbar.potentials import wells
from tests.problems import random_counts, small_tram

COUNTS = random_counts(np.random.default_rng(0), 6)
DATA = small_tram(0, swap_every=20)


def test_plots_draw_the_data_on_the_given_axes():
    first, second, third = pytest.importorskip("matplotlib.figure").Figure().subplots(1, 3)
    comparison, errors = (
        revip.compare(revip.MaximumLikelihoodMSM(), COUNTS),
        revip.bootstrap(revip.TRAM(), DATA, 5, seed=0),
    )
    assert revip.plot_convergence(comparison, "time", ax=first) is first
    assert (first.get_xlabel(), first.lines[1].get_ydata()[-1]) == ("time (s)", comparison.deeptime.error)
    assert revip.plot_free_energy(errors, ax=second) is second
    assert (second.get_ylabel(), len(second.collections)) == ("free energy (kT)", 1)
    np.testing.assert_array_equal(second.lines[0].get_ydata(), errors.estimate)
    assert revip.plot_overlap(revip.TRAM().fit_fetch(DATA), ax=third) is third
    np.testing.assert_allclose(third.images[0].get_array().sum(axis=1), 1)


def axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.mark.parametrize("estimator", [revip.MBAR(), revip.TRAM()])
def test_the_overlap_is_the_matrix_that_pymbar_defines(estimator):
    """With one state, TRAM is MBAR."""
    sizes = np.array([300, 900, 0, 500])
    u_kn, _ = wells(sizes)
    runs = [run for run in np.split(u_kn.T, np.cumsum(sizes)[:-1]) if len(run)]
    ttrajs = [np.full(len(run), k) for run, k in zip(runs, np.flatnonzero(sizes), strict=True)]
    model = estimator.fit_fetch(([0 * each for each in ttrajs], runs, ttrajs))
    weights = np.exp(model.therm_state_energies[:, None] - u_kn)
    weights /= sizes @ weights
    drawn = revip.plot_overlap(model, axes()).images[0].get_array()
    np.testing.assert_allclose(drawn[[0, 1, 3]], (weights @ weights.T * sizes)[[0, 1, 3]], atol=1e-6)
    assert drawn.mask[2].all()


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_surface_has_its_error_beside_it(is_flat):
    def surface(model):
        return model.markov_state_energies[:4].reshape(-1 if is_flat else (2, 2))

    errors = revip.bootstrap(revip.MBAR(), DATA, 5, surface, seed=0)
    ax = revip.plot_free_energy(errors, ([0.0, 1.0], [10.0, 20.0]), ax=axes())
    beside = ax.figure.axes[1]
    np.testing.assert_array_equal(ax.collections[0].get_array().ravel(), errors.estimate.reshape(2, 2).T.ravel())
    np.testing.assert_array_equal(beside.collections[0].get_array().ravel(), errors.std.reshape(2, 2).T.ravel())
    assert ax.get_ylim() == (5, 25) and ax.get_position().x1 < beside.get_position().x0
    with pytest.raises(ValueError, match="centres, not their edges"):
        revip.plot_free_energy(errors, ([0, 1, 2], [0, 1, 2]), ax=axes())


@pytest.mark.parametrize(
    "fit",
    [
        lambda dtraj: revip.BayesianMSM(lagtime=1, seed=0).fit(dtraj),
        lambda dtraj: msm.bayesian_markov_model(dtraj, 1, nsamples=100),
    ],
)
def test_a_posterior_has_its_band(fit):
    """The frames are independent, and state 1 has none."""
    np.random.seed(0)  # noqa: NPY002  # the only seed that PyEMMA's calls follow
    fitted = fit(np.random.default_rng(0).choice([0, 2, 3], 4000, p=[0.5, 0.25, 0.25]))
    ax = revip.plot_free_energy(fitted, ax=axes())
    x, y = np.concatenate([path.vertices for path in ax.collections[0].get_paths()]).T
    assert np.isnan(ax.lines[0].get_ydata()[1])
    assert np.ptp(y[x == 2]) == pytest.approx(2 * 1.96 * np.sqrt(3 / 4000), rel=0.3)
    assert y[x == 2].min() < ax.lines[0].get_ydata()[2] < y[x == 2].max()


def test_without_states_the_ensembles_are_drawn():
    u_kn, exact = wells([2000] * 3)
    ax = revip.plot_free_energy(revip.MBAR().fit((u_kn, [2000] * 3)), ax=axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), exact, atol=0.1)
    assert ax.get_xlabel() == "ensemble"
