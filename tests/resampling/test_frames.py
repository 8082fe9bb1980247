"""The frames that a statistic averages over, and the arrays that workers get."""

import copy

import numpy as np
import pandas as pd
import pytest

import deeptime_revip as revip
from tests.problems import slow_windows, small_tram

X, BIASES = slow_windows(np.random.default_rng(0), 1000, 1.0)
ONE_STATE = [np.zeros(1000, int)] * 4
STATES = [np.digitize(x, [0.5, 1.5, 2.5]) for x in X]
NOISE = list(np.random.default_rng(1).normal(size=(4, 1000)))
FITS = pytest.mark.parametrize(
    ("estimator", "dtrajs"), [(revip.MBAR(), ONE_STATE), (revip.MBAR(), STATES), (revip.TRAM(), STATES)]
)


def samples(estimator, dtrajs, values, *frames):
    return revip.bootstrap(
        estimator, (dtrajs, BIASES), 4, lambda m: m.compute_observable(values, *frames), 50, seed=0
    ).samples


@FITS
@pytest.mark.parametrize("cut", [slice(100, None), slice(None, None, 2), slice(None, None, -1)])
def test_parts_of_trajectories_are_refused(estimator, dtrajs, cut):
    with pytest.raises(ValueError, match="mask their values"):
        samples(estimator, dtrajs, *([array[cut] for array in part] for part in (NOISE, dtrajs, BIASES)))


@FITS
@pytest.mark.filterwarnings("ignore:These are only some of the fitted frames")
def test_copies_of_some_trajectories_in_any_order_get_their_own_weights(estimator, dtrajs):
    masked = [np.ma.masked_array(values, k in (0, 2)) for k, values in enumerate(NOISE)]
    chosen = ([part[k].astype(np.float32) for k in (3, 1)] for part in (NOISE, dtrajs, BIASES))
    np.testing.assert_allclose(
        samples(estimator, dtrajs, *chosen), samples(estimator, dtrajs, masked, dtrajs, BIASES), atol=1e-6
    )
    reordered = samples(estimator, dtrajs, NOISE[::-1], dtrajs[::-1], copy.deepcopy(BIASES[::-1]))
    np.testing.assert_allclose(reordered, samples(estimator, dtrajs, NOISE, dtrajs, BIASES), atol=1e-12)


@FITS
def test_both_ways_to_leave_frames_out_agree(estimator, dtrajs):
    is_early = np.arange(1000) < 100
    unassigned = [np.where(is_early, -1, dtraj) for dtraj in dtrajs]
    masked = [np.ma.masked_array(values, is_early) for values in NOISE]
    found = samples(estimator, dtrajs, NOISE, unassigned, BIASES)
    np.testing.assert_allclose(found, samples(estimator, dtrajs, masked, dtrajs, BIASES), atol=1e-12)
    assert found.std() > 0.003


def test_mbar_takes_other_states_for_the_same_frames():
    found = samples(revip.MBAR(), STATES, NOISE, [3 - dtraj for dtraj in STATES], BIASES)
    np.testing.assert_allclose(found, samples(revip.MBAR(), STATES, NOISE, STATES, BIASES))


@pytest.mark.parametrize("estimator", [revip.MBAR(), revip.TRAM()])
def test_masked_values_and_bins_are_left_out(estimator):
    model = copy.deepcopy(estimator.fit_fetch((STATES, BIASES)))
    is_masked = np.arange(1000) % 10 == 0
    ones = [np.ma.masked_array(np.where(is_masked, 1e6, 1.0), is_masked)] * 4
    assert model.compute_observable(ones, STATES, BIASES) == pytest.approx(1)
    pairs = [np.ma.column_stack((one, x)) for one, x in zip(ones, X, strict=True)]
    expected = [1, model.compute_observable(X, STATES, BIASES)]
    np.testing.assert_allclose(model.compute_observable(pairs, STATES, BIASES), expected)

    bins = [np.ma.masked_array(np.where(is_masked, 99, dtraj), is_masked) for dtraj in STATES]
    unassigned = [np.where(is_masked, -1, dtraj) for dtraj in STATES]
    np.testing.assert_allclose(model.compute_PMF(STATES, BIASES, bins), model.compute_PMF(unassigned, BIASES, STATES))
    with pytest.raises(ValueError, match="masked in every frame"):
        model.compute_observable(np.ma.masked_all((4, 1000)), STATES, BIASES)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, np.ndarray.tolist])
@pytest.mark.parametrize("n_trajectories", [1, 4])
def test_one_array_of_vectors_is_an_observable(container, n_trajectories):
    frames = STATES[:n_trajectories], BIASES[:n_trajectories]
    model = revip.MBAR().fit_fetch(frames)
    vectors = [np.column_stack((x, x**2)) for x in X[:n_trajectories]]
    found = model.compute_observable(container(np.concatenate(vectors)), *frames)
    np.testing.assert_allclose(found, model.compute_observable(vectors, *frames))


def test_n_k_may_be_a_series():
    u_kn = np.concatenate(BIASES).T
    found, expected = (
        revip.bootstrap(revip.MBAR(), (u_kn, sizes), 3, lambda m: m.therm_state_energies, seed=0).samples
        for sizes in (pd.Series([1000] * 4, index=list("abcd")), [1000] * 4)
    )
    np.testing.assert_array_equal(found, expected)


#: For each kind of view: what is saved of an array, and how the array is got from its map.
VIEWS = {
    "transposed": (lambda a: a.T.copy(), lambda saved: saved.T),
    "reversed": (lambda a: a[::-1].copy(), lambda saved: saved[::-1]),
    "strided": (lambda a: np.repeat(a.T, 2, axis=1).copy(), lambda saved: saved.T[1::2]),
    "sliced, in Fortran's order": (lambda a: np.asfortranarray(np.vstack((a, a))), lambda saved: saved[300:]),
    "plain": (lambda a: a.T.copy(), lambda saved: np.asarray(saved).T),
}


@pytest.mark.parametrize("mode", ["r", "c"])
@pytest.mark.parametrize("view", VIEWS)
def test_workers_see_every_view_of_a_memory_map(view, mode, tmp_path):
    dtrajs, biases, _ = small_tram(0)
    to_save, to_view = VIEWS[view]

    def mapped(name, array):
        np.save(tmp_path / name, to_save(array) * (mode == "r"))
        saved = np.load(tmp_path / name, mmap_mode=mode)
        if mode == "c":  # these values are in memory only
            saved[:] = to_save(array)
        return to_view(saved)

    def run(arrays, n_jobs):
        def statistic(model):
            return [*model.therm_state_energies, *model.compute_observable(arrays, dtrajs, arrays)]

        return revip.bootstrap(revip.MBAR(), (dtrajs, arrays), 4, statistic, n_jobs=n_jobs, seed=0).samples

    views = [mapped(f"{k}.npy", bias) for k, bias in enumerate(biases)]
    np.testing.assert_allclose(run(views, 2), run(biases, 1), atol=1e-10)
