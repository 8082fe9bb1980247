"""Labels that no frame has cost a fit little memory, change none of its results, and are refused only as strays."""

import pickle
import tracemalloc
import warnings
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from deeptime.markov import msm as host
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.inputs import unused_labels
from deeptime_revip.inputs.trajectories import read_trajectories
from deeptime_revip.pyemma import msm, thermo
from tests.problems import dead_end, heat_bath

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning",
    "ignore::deeptime_revip.DroppedStatesWarning",
    "ignore::deeptime_revip.BootstrapWarning",
)

DATA = revip.datasets.double_well_umbrella(n_states=30, n_frames=500)
TTRAJS = [np.full(len(dtraj), k) for k, dtraj in enumerate(DATA.dtrajs)]
# The windows as a formula: a parabola fits each row of the biases exactly, and the coordinate is the state.
_PARABOLAS = np.polyfit(np.arange(30), DATA.bias_energies.T, 2)
FORMULA = revip.HarmonicBias(
    [dtraj.astype(float) for dtraj in DATA.dtrajs], -0.5 * _PARABOLAS[1] / _PARABOLAS[0], 2.0 * _PARABOLAS[0], kT=1.0
)


def with_stray(label):
    dtrajs = [np.array(dtraj) for dtraj in DATA.dtrajs]
    dtrajs[3][100] = label
    return dtrajs


@contextmanager
def traced():
    memory = SimpleNamespace()
    tracemalloc.start()
    try:
        yield memory
        _, memory.peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def registered(estimator, data):
    revip.register()
    return estimator.fit_fetch(data)


def ensemble_energies(model):
    return model.therm_state_energies


# Each fit, and how many arrays of ensembles x labels its result holds.
FITS_OF_ENSEMBLES = {
    "TRAM": (lambda d: revip.TRAM().fit_fetch((d, DATA.bias_matrices)), 3),
    "connected TRAM": (lambda d: revip.TRAM(connectivity="post_hoc_RE").fit_fetch((d, DATA.bias_matrices)), 3),
    "registered TRAM": (lambda d: registered(host.TRAM(), (d, DATA.bias_matrices)), 3),
    "MBAR": (lambda d: revip.MBAR().fit_fetch((d, DATA.bias_matrices)), 1),
    "dTRAM": (lambda d: revip.DTRAM().fit_fetch((d, FORMULA)), 3),
    # The model of all the data, and that of one resample.
    "bootstrap": (lambda d: revip.bootstrap(revip.TRAM(), (d, DATA.bias_matrices), 3, ensemble_energies, n_jobs=1), 6),
    # PyEMMA's attributes are five more.
    "the layer's TRAM": (lambda d: thermo.tram(TTRAJS, d, DATA.bias_matrices, 1), 8),
    "the layer's TRAMMBAR": (
        lambda d: thermo.tram(TTRAJS, d, DATA.bias_matrices, 1, equilibrium=[True] + [False] * 19),
        8,
    ),
}
FITS_OF_ONE_ENSEMBLE = {
    "MSM": lambda d: revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch(d),
    "registered MSM": lambda d: registered(host.MaximumLikelihoodMSM(lagtime=1), d),
    "bootstrap": lambda d: revip.bootstrap(revip.MaximumLikelihoodMSM(lagtime=1), d, 3, n_jobs=1),
    "BayesianMSM": lambda d: revip.BayesianMSM(2, lagtime=1).fit_fetch(d),
    "registered BayesianMSM": lambda d: registered(host.BayesianMSM(2, lagtime=1), d),
    "the layer's MSM": lambda d: msm.estimate_markov_model(d, 1),
    "the layer's BayesianMSM": lambda d: msm.bayesian_markov_model(d, 1, nsamples=2),
}


@pytest.mark.parametrize("name", FITS_OF_ENSEMBLES)
def test_a_stray_label_costs_only_the_arrays_of_the_result(name):
    fit, n_arrays = FITS_OF_ENSEMBLES[name]
    fit(DATA.dtrajs)  # what is imported on first use does not count
    with traced() as memory:
        fit(with_stray(100_000))
    assert memory.peak < (n_arrays + 1) * 8 * 20 * 100_000


@pytest.mark.parametrize("label", [2_000_000, 10_000_000])
@pytest.mark.parametrize("name", FITS_OF_ENSEMBLES)
def test_a_stray_label_that_would_swell_those_arrays_is_refused_at_once(name, label):
    fit, _ = FITS_OF_ENSEMBLES[name]
    message = rf"label {label:,} in trajectory 3, frame 100 looks stray.*jump from 29 to {label:,}.*label -1"
    with traced() as memory, pytest.raises(ValueError, match=message):
        fit(with_stray(label))
    assert memory.peak < label + 2e6


@pytest.mark.parametrize("label", [20_000, 10_000_000])
@pytest.mark.parametrize("name", FITS_OF_ONE_ENSEMBLE)
def test_a_stray_label_that_would_swell_a_dense_count_matrix_is_refused_at_once(name, label):
    revip.register()  # its imports do not count
    message = rf"label {label:,} in trajectory 3, frame 100 looks stray.*sparse=True"
    with traced() as memory, pytest.raises(ValueError, match=message):
        FITS_OF_ONE_ENSEMBLE[name](with_stray(label))
    assert memory.peak < label + 2e6


def test_the_remedies_work():
    model = revip.MaximumLikelihoodMSM(lagtime=1, sparse=True).fit_fetch(with_stray(20_000))
    assert model.count_model.state_symbols[-1] == 20_000
    with pytest.warns(revip.UnassignedFramesWarning):
        assert revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch(with_stray(-1)).n_states == 30


@pytest.mark.parametrize(
    ("labels", "is_refused"),
    [
        ([0, 1, 15_810], False),  # the matrix is just below 2 GB
        ([0, 1, 15_811], True),
        ([0, 4_999, 20_000], True),  # the gap is below the highest two
        ([*range(5_000), 20_000], False),  # four times the 5,000 labels below
        ([*range(5_000), 20_001], True),
        ([0, 1, *range(20_000, 20_010)], True),
        ([0, 1, *range(20_000, 20_011)], False),  # too many to be strays
        (range(0, 22_500, 50), False),  # bins of a grid
        ([20_000, 20_001], False),
    ],
)
def test_which_labels_are_too_much_for_a_count_matrix(labels, is_refused):
    trajectories = read_trajectories(list(labels), one_ensemble=True)
    with pytest.raises(ValueError, match="stray") if is_refused else nullcontext():
        unused_labels.check_count_matrix(trajectories)


def test_which_labels_are_too_much_for_the_arrays():
    unused_labels.check_cell_arrays(read_trajectories(with_stray(1_041_000)))
    with pytest.raises(ValueError, match=r"0\.5 GB"):
        unused_labels.check_cell_arrays(read_trajectories(with_stray(1_042_000)))


def test_no_label_below_a_stated_number_of_states_is_stray(monkeypatch):
    monkeypatch.setattr(unused_labels, "_LARGEST_ARRAYS", 1e5)
    data = with_stray(3_000), DATA.bias_matrices
    with pytest.raises(ValueError, match="stray"):
        revip.TRAM().fit(data)
    assert revip.TRAM(n_states=4_000).fit_fetch(data).n_markov_states == 4_000


def test_a_few_hundred_bins_of_a_grid_give_the_msm_of_consecutive_labels():
    rng = np.random.default_rng(0)
    labels = np.sort(rng.choice(100 * 100, 300, replace=False))
    states = np.cumsum(rng.integers(-3, 4, 30_000)) % 300
    model = registered(host.MaximumLikelihoodMSM(lagtime=1), labels[states])
    expected = host.MaximumLikelihoodMSM(lagtime=1).fit_fetch(states)
    np.testing.assert_array_equal(model.count_model.state_symbols, labels)
    np.testing.assert_allclose(model.transition_matrix, expected.transition_matrix, atol=1e-12)


# Fits with and without the unused labels.


def spread(dtrajs):
    """Only every fifth label is used."""
    return [np.where(np.asarray(dtraj) < 0, -1, 5 * np.asarray(dtraj) + 2) for dtraj in dtrajs]


def with_gap_and_dead_end():
    dtrajs = with_stray(-1)
    dtrajs[5][-1] = 30
    return spread(dtrajs)


def of_model(model):
    dense = [sparse.csr_array(matrix).toarray() for matrix in model._transition_matrices]
    counts = [sparse.csr_array(each.count_matrix).toarray() for each in model._count_models]
    histograms = [each.state_histogram for each in model._count_models]
    arrays = [model.biased_conf_energies, model.lagrangian_mult_log, model.modified_state_counts_log]
    labels = revip.ensemble_msm(model, 1).count_model.state_symbols
    return [model.markov_state_energies, model.therm_state_energies, *arrays, *dense, *counts, *histograms, labels]


def of_report(report):
    return [report.dropped_states, report.stray_states, report.undetermined_states]


def of_estimator(estimator):
    return [*of_model(pickle.loads(pickle.dumps(estimator.model))), *of_report(estimator.report)]


def of_layer(result):
    names = ["f", "f_therm", "active_set", "state_counts", "count_matrices", "log_lagrangian_mult"]
    arrays = [getattr(result, name) for name in names]
    return [*arrays, *result.dtrajs, *result.pointwise_free_energies(), result.models[1].P, *of_report(result.report)]


def tram_with_strays():
    (dtrajs, biases, ttrajs), _ = heat_bath(1)
    return of_estimator(revip.TRAM().fit((spread(dtrajs), biases, ttrajs)))


def tram_whose_strays_tip_the_balance():
    """Exactly half of the labels are visited, and fewer once the strays have gone."""
    (dtrajs, biases, ttrajs), _ = heat_bath(1)
    visited = np.unique(dtrajs)
    estimator = revip.TRAM().fit(([2 * np.searchsorted(visited, dtraj) + 1 for dtraj in dtrajs], biases, ttrajs))
    assert estimator.report.stray_states
    return of_estimator(estimator)


def tram_of_unlinked_halves():
    dtrajs = [np.asarray(dtraj) + 30 * (k % 2) for k, dtraj in enumerate(DATA.dtrajs)]
    return of_estimator(revip.TRAM().fit((spread(dtrajs), DATA.bias_matrices)))


def tram_of_one_half():
    dtrajs = [np.asarray(dtraj) + 30 * (k % 2) for k, dtraj in enumerate(DATA.dtrajs)]
    estimator = revip.TRAM(connectivity="summed_count_matrix").fit((spread(dtrajs), DATA.bias_matrices))
    return [estimator.model.biased_conf_energies, *of_report(estimator.report)]


def tram_from_a_model():
    data = with_gap_and_dead_end(), DATA.bias_matrices
    start = revip.TRAM(connectivity="BAR_variance", n_states=200).fit_fetch(data)
    estimator = revip.TRAM(connectivity="BAR_variance").fit(data, start)
    return [*of_estimator(estimator), estimator.report.iterations]


def binned_dead_end():
    (dtrajs, bias), _ = dead_end()
    return spread(dtrajs), np.repeat(bias, 5, axis=1)


def dtram_with_strays():
    return of_estimator(revip.DTRAM(connectivity="summed_count_matrix").fit(binned_dead_end()))


def dtram_of_a_formula():
    return of_estimator(revip.DTRAM().fit((spread(DATA.dtrajs), FORMULA)))


def dtram_with_a_constraint():
    return of_estimator(revip.DTRAM(constraints=[revip.Population([7], equals=0.2)]).fit(binned_dead_end()))


def trammbar_of_the_layer():
    flags = [k % 4 == 0 for k in range(20)]
    result = thermo.tram(TTRAJS, with_gap_and_dead_end(), DATA.bias_matrices, 1, equilibrium=flags)
    frames = [result.equilibrium_state_counts, result.equilibrium_state_counts_full, result.therm_state_counts_full]
    return [*of_layer(result), *frames, *result.csets, result.deeptime_model.modified_state_counts_log]


def dtram_of_the_layer():
    dtrajs, bias = binned_dead_end()
    ttrajs = [np.full_like(dtraj, k) for k, dtraj in enumerate(dtrajs)]
    result = thermo.dtram(ttrajs, dtrajs, bias, 1, connectivity="summed_count_matrix")
    return [*of_layer(result), result.state_counts_full, result.count_matrices_full]


def resamples():
    dtrajs = spread(DATA.dtrajs)

    def statistic(model):
        profile = model.compute_PMF(dtrajs[::-1], DATA.bias_matrices[::-1], DATA.dtrajs[::-1])
        timescale = [] if isinstance(model, revip.MBARModel) else revip.ensemble_msm(model, 4).timescales(1)
        return np.concatenate((model.markov_state_energies, profile, timescale))

    return [
        revip.bootstrap(estimator, (dtrajs, FORMULA), 3, statistic, 50, n_jobs=1, seed=0, method=method).samples
        for estimator in (revip.TRAM(), revip.DTRAM(), revip.MBAR())
        for method in ("refit", "linear")
    ]


@pytest.mark.parametrize(
    "fit",
    [
        tram_with_strays,
        tram_whose_strays_tip_the_balance,
        tram_of_unlinked_halves,
        tram_of_one_half,
        tram_from_a_model,
        dtram_with_strays,
        dtram_of_a_formula,
        dtram_with_a_constraint,
        trammbar_of_the_layer,
        dtram_of_the_layer,
        resamples,
    ],
)
def test_results_and_warnings_are_those_of_a_fit_over_all_labels(fit, monkeypatch):
    def outcome(few_cells):
        monkeypatch.setattr(unused_labels, "_FEW_CELLS", few_cells)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return fit(), [str(each.message) for each in caught]

    arrays, messages = outcome(0)
    expected_arrays, expected_messages = outcome(np.inf)
    assert messages == expected_messages
    for array, expected in zip(arrays, expected_arrays, strict=True):
        assert np.shape(array) == np.shape(expected)
        np.testing.assert_allclose(array, expected, rtol=1e-9, atol=1e-9)


def test_a_bad_bias_is_named_by_its_label(monkeypatch):
    monkeypatch.setattr(unused_labels, "_FEW_CELLS", 0)
    dtrajs, bias = binned_dead_end()
    bias[1, 13] = np.nan
    with pytest.raises(ValueError, match="ensemble 1, state 13 is NaN"):
        revip.DTRAM().fit((dtrajs, bias))


def test_compare_takes_them(monkeypatch):
    monkeypatch.setattr(unused_labels, "_FEW_CELLS", 0)
    (dtrajs, bias), _ = dead_end()
    matrices = [bias.T[dtraj] for dtraj in dtrajs]
    for estimator, data in [(revip.TRAM(), (spread(dtrajs), matrices)), (revip.DTRAM(), binned_dead_end())]:
        assert "TRAM" in str(revip.compare(estimator, data, time_budget=0.2))


@pytest.mark.parametrize(("n_labels", "n_states"), [(30_000, 30_000), (30_001, 3)])
def test_few_cells_are_not_renumbered(n_labels, n_states):
    assert unused_labels.renumbered(read_trajectories([0, n_labels - 1])).n_states == n_states


@pytest.mark.parametrize(("n_visited", "n_states"), [(20_000, 40_000), (19_999, 20_000)])
def test_nor_are_labels_of_which_half_are_visited(n_visited, n_states):
    trajectories = read_trajectories(np.arange(40_000 - n_visited, 40_000))
    assert unused_labels.renumbered(trajectories).n_states == n_states
