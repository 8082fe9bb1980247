"""The user's own function, and sums of formulas, against the explicit matrices."""

import pickle
import tracemalloc
from functools import partial

import dask.array
import numpy as np
import pytest
from deeptime.markov.msm import TRAM as HostTRAM

import deeptime_revip as revip
from deeptime_revip.biases.definitions import BOLTZMANN
from deeptime_revip.pyemma import thermo
from tests.biases.test_formulas import ESTIMATORS, assert_same
from tests.problems import slow_windows

X, MATRICES = slow_windows(np.random.default_rng(0), 600, 2.0)
DTRAJS = list(np.digitize(X, [0, 1.5, 3]))
CENTRES = np.arange(4.0)


def springs(x, constant=1.0):
    return 0.5 * constant * (x[:, None] - CENTRES) ** 2


def stored(kind, arrays, folder):
    if kind == "dask":
        return [dask.array.from_array(array, 250) for array in arrays]
    if kind == "disk":
        np.save(folder / "x.npy", arrays)
        return np.load(folder / "x.npy", mmap_mode="r")
    if kind == "h5py":
        file = pytest.importorskip("h5py").File(folder / "x.h5", "w")
        return [file.create_dataset(str(k), data=array) for k, array in enumerate(arrays)]
    return arrays


@ESTIMATORS
@pytest.mark.parametrize("storage", ["list", "disk", "h5py", "dask"])
def test_a_function_and_a_sum_in_any_storage(estimator, storage, tmp_path):
    coordinates = list(stored(storage, X, tmp_path))
    assert_same(estimator, DTRAJS, revip.FunctionBias(coordinates, springs, 4), MATRICES)
    part = revip.FunctionBias(coordinates, partial(springs, constant=0.25), 4)
    assert_same(estimator, DTRAJS, part + revip.HarmonicBias(X, CENTRES, 0.5) + part, MATRICES)


@ESTIMATORS
def test_hard_walls(estimator):
    """Boxes of the widths 2, 3 and 4 on a flat potential, whose free energies are minus their logarithms."""
    ends = np.array([[0.0, 1.0, 2.0], [2.0, 4.0, 6.0]])
    x = list(np.random.default_rng(0).uniform(*ends[:, :, None], size=(3, 20_000)))

    def boxes(x):
        return np.where((ends[0] <= x[:, None]) & (x[:, None] <= ends[1]), 0.0, np.inf)

    dtrajs = list(np.digitize(x, [1.5, 3.0]))
    assert_same(estimator, dtrajs, revip.FunctionBias(x, boxes, 3), [boxes(path) for path in x])
    energies = estimator().fit_fetch((dtrajs, revip.FunctionBias(x, boxes, 3))).therm_state_energies
    np.testing.assert_allclose(energies - energies[0], -np.log([1, 1.5, 2]), atol=0.05)


@ESTIMATORS
def test_umbrellas_at_several_temperatures_are_one_line(estimator):
    rng = np.random.default_rng(0)
    kelvin = np.array([300.0, 300.0, 330.0, 330.0])
    centres = np.array([0.0, 1.0, 0.0, 1.0])
    thermal = BOLTZMANN["kj/mol"] * kelvin
    x = centres[:, None] + rng.normal(size=(4, 500)) * np.sqrt(thermal / 4)[:, None]
    energies = rng.gamma(10, size=(4, 500)) * thermal[:, None]
    formula = revip.HarmonicBias(list(x), centres, 4, kT=thermal) + revip.TemperatureBias(list(energies), kelvin, 300)
    matrices = (2 * (x[..., None] - centres) ** 2 + energies[..., None]) / thermal - energies[..., None] / thermal[0]
    assert_same(estimator, list(np.digitize(x, [0, 1])), formula, list(matrices))


def test_frames_of_several_coordinates_keep_their_shape_and_type():
    def distance(pairs):
        assert (pairs.shape[1:], pairs.dtype) == ((2, 3), np.float32)
        return np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1)

    pairs = np.random.default_rng(0).normal(size=(7, 2, 3)).astype(np.float32)
    np.testing.assert_array_equal(np.asarray(revip.FunctionBias([pairs], distance, 1)[0])[:, 0], distance(pairs))


SUM = sum([revip.FunctionBias(X, partial(springs, constant=0.5), 4), revip.HarmonicBias(X, CENTRES, 0.5)])


@ESTIMATORS
@pytest.mark.parametrize("method", ["linear", "refit"])
def test_in_a_bootstrap(estimator, method):
    def samples(biases):
        def statistic(model):
            return model.compute_PMF(DTRAJS, biases, DTRAJS)

        keywords = {"n_samples": 4, "block_length": 50, "seed": 0, "method": method}
        return revip.bootstrap(estimator(), (DTRAJS, biases), statistic=statistic, **keywords).samples

    np.testing.assert_allclose(samples(SUM), samples(MATRICES), atol=1e-8)


def test_in_every_other_way_in():
    expected = revip.TRAM().fit_fetch((DTRAJS, MATRICES)).markov_state_energies
    restored = pickle.loads(pickle.dumps(SUM))
    with revip.registered():
        hosted = HostTRAM(lagtime=1).fit_fetch((DTRAJS, restored))
    np.testing.assert_allclose(hosted.markov_state_energies, expected, atol=1e-8)
    ttrajs = [np.full(600, k) for k in range(4)]
    np.testing.assert_allclose(thermo.tram(ttrajs, DTRAJS, SUM, 1).f, expected, atol=1e-8)
    assert "TRAM" in str(revip.compare(revip.TRAM(), (DTRAJS, SUM), time_budget=1.0))


def test_no_array_of_frames_and_ensembles_is_made():
    centres = 0.5 * np.arange(300)
    x = list(centres[:, None] + np.random.default_rng(0).normal(size=(300, 200)))
    half = revip.FunctionBias(x, lambda x: 0.25 * (x[:, None] - centres) ** 2, 300)
    dtrajs = [np.clip(path, 0, 149).astype(int) // 2 for path in x]
    tracemalloc.start()
    revip.TRAM().fit((dtrajs, half + half))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * 300 * 200 * 300


def failing_at(frame_value, result):
    def function(x):
        if result is None and (x == frame_value).any():
            raise KeyError("beyond the table")
        return np.where(x[:, None] == frame_value, result or 0.0, springs(x))

    return function


@ESTIMATORS
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (failing_at(X[2][417], None), "trajectory 2, frame 417.*raised KeyError"),
        (failing_at(X[2][417], np.nan), "trajectory 2, frame 417 .*NaN"),
        (failing_at(X[2][417], -np.inf), "trajectory 2, frame 417 .*-inf"),
        (failing_at(X[2][417], np.inf), "trajectory 2, frame 417 .*its own ensemble"),
        (lambda x: springs(x).T, "trajectory 0, frames .*transposed"),
        (lambda x: springs(x)[:, :3], r"trajectory 0, frames .*shape \(\d+, 3\)"),
        (lambda x: None, "trajectory 0, frames .*NoneType"),
        (lambda x: springs(x - x.mean()), "its own coordinates alone"),
    ],
)
def test_a_faulty_function_is_reported_with_its_frames(estimator, function, message):
    with pytest.raises(ValueError, match=message):
        estimator().fit((DTRAJS, revip.FunctionBias(X, function, 4)))


def test_a_function_may_write_to_its_argument_and_never_sees_an_unassigned_nan():
    def careless(x):
        assert np.isfinite(x).all()
        biases = springs(x)
        x[:] = 0
        return biases

    x = [path.copy() for path in X]
    dtrajs = [path.copy() for path in DTRAJS]
    x[1][5] = np.nan
    dtrajs[1][5] = -1
    assert_same(revip.MBAR, dtrajs, revip.FunctionBias(x, careless, 4), MATRICES)
    np.testing.assert_array_equal(x[0], X[0])


def test_summands_must_match():
    with pytest.raises(ValueError, match="same trajectories and ensembles"):
        SUM + revip.HarmonicBias(X, CENTRES[:3], 1)
    with pytest.raises(ValueError, match="trajectory 0 has 600 in the first and 599"):
        SUM + revip.HarmonicBias([path[1:] for path in X], CENTRES, 1)
    with pytest.raises(ValueError, match="one for each of 4 windows"):
        revip.HarmonicBias(X, CENTRES, 1, kT=[1, 2])


def test_dtram_averages_a_formula_as_the_layer_does():
    dtrajs = list(np.digitize(X, np.arange(-1, 4.1, 0.25)))
    model = revip.DTRAM().fit_fetch((dtrajs, SUM))
    layer = thermo.estimate_umbrella_sampling(X, dtrajs, CENTRES, 1.0, estimator="dtram")
    np.testing.assert_allclose(model.markov_state_energies, layer.f, atol=1e-8)
    with pytest.raises(ValueError, match=r"DTRAM\(\).fit\(\(dtrajs, formula\)\)"):
        revip.DTRAM().fit_from_counts(np.ones((4, 4, 4)), SUM)
