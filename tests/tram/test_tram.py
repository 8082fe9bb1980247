"""TRAM, through our estimator and through deeptime's when registered."""

import warnings

import numpy as np
import pytest
from deeptime.markov.msm import TRAM, TRAMDataset, TRAMModel
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

import deeptime_revip as revip
from deeptime_revip import backend
from tests import real_data
from tests.oracles import tram_violation
from tests.problems import SOLVERS, small_tram, solver_name

DATA = DTRAJS, BIASES, TTRAJS = small_tram(0, swap_every=25)
ARRAYS = "markov_state_energies therm_state_energies biased_conf_energies lagrangian_mult_log modified_state_counts_log"


@pytest.fixture(params=["ours", "registered"])
def make(request):
    if request.param == "ours":
        return revip.TRAM
    revip.register()
    return TRAM


def converged_deeptime(data, lagtime=1):
    """With a lone frame at the end of a trajectory deeptime's model settles too, but its increment never falls."""
    with backend.unregistered(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return TRAM(lagtime, maxiter=1500, maxerr=1e-13).fit_fetch(data)


def assert_same(model, expected, names=ARRAYS):
    for name in names.split():
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), atol=1e-7, err_msg=name)


def lone_frames(seed):
    """Exchanges that leave frames alone in their ensemble, at the ends of trajectories too."""
    dtrajs, biases, _ = small_tram(seed)
    rng = np.random.default_rng(seed)
    ttrajs = [np.repeat(rng.integers(3, size=300), rng.choice([1, 1, 6], 300))[:300] for _ in dtrajs]
    ttrajs[0][-4:] = 0, 0, 0, 1
    return dtrajs, biases, ttrajs


def with_gaps():
    """State 2 is never visited, and ensemble 0 never visits the last two."""
    dtrajs, biases, _ = small_tram(3, n_states=5)
    return [np.array([0, 1, 3, 4, 5])[np.minimum(dtraj, 2 if k == 0 else 4)] for k, dtraj in enumerate(dtrajs)], biases


@pytest.mark.filterwarnings("ignore:The frames do not fit the ensembles")  # lone_frames draws its ttrajs at random
@pytest.mark.parametrize("lagtime", [1, 3])
@pytest.mark.parametrize("data", [DATA, with_gaps(), lone_frames(1), lone_frames(2)])
def test_equals_converged_deeptime(make, data, lagtime):
    model, expected = make(lagtime).fit_fetch(data), converged_deeptime(data, lagtime)
    assert type(model) is TRAMModel
    assert_same(model, expected, "markov_state_energies lagrangian_mult_log")
    # Ensemble 1 is unbiased. deeptime's energies miss its zero by the share of the frames that are left over.
    miss = expected.therm_state_energies[1]
    assert miss == pytest.approx(np.log(900 / sum(m.total_count for m in model._count_models)), abs=1e-9)
    for name in ("therm_state_energies", "biased_conf_energies", "modified_state_counts_log"):
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name) - miss, atol=1e-7, err_msg=name)
    np.testing.assert_allclose(*(m.compute_sample_weights_log(*data[:2], 1) for m in (model, expected)), atol=1e-7)
    for k in range(3):
        ours, theirs = model.msm_collection, expected.msm_collection
        ours.select(k), theirs.select(k)
        np.testing.assert_array_equal(ours.count_model.count_matrix, theirs.count_model.count_matrix)
        np.testing.assert_array_equal(ours.count_model.state_histogram, theirs.count_model.state_histogram)
        np.testing.assert_allclose(ours.transition_matrix, theirs.transition_matrix, atol=1e-7)
        np.testing.assert_allclose(ours.stationary_distribution, theirs.stationary_distribution, atol=1e-7)


@pytest.mark.parametrize("options", SOLVERS, ids=solver_name)
def test_every_linear_solver_reaches_the_optimum(options):
    data = revip.datasets.double_well_temperatures(20, 5, n_frames=3000)
    model = revip.TRAM(connectivity="summed_count_matrix", solver=options).fit_fetch(
        (data.dtrajs, data.bias_matrices, data.ttrajs)
    )
    assert tram_violation(model, data.dtrajs, data.bias_matrices) < 1e-7


@pytest.mark.filterwarnings("ignore::deeptime_revip.UndeterminedWarning")
@pytest.mark.filterwarnings("ignore::deeptime_revip.ReweightingWarning")
@pytest.mark.filterwarnings("ignore:Without ttrajs")  # the biases are noise
def test_tiny_random_data_converge():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shape = rng.integers(1, 6), rng.integers(3, 20)
        dtrajs, biases = rng.integers(6, size=shape), rng.normal(size=(*shape, shape[0])) * rng.choice([0, 1, 5])
        assert tram_violation(revip.TRAM().fit_fetch((dtrajs, biases)), dtrajs, biases) < 1e-7, seed


def test_a_dataset_brings_its_own_counts_and_lag(make):
    dataset = TRAMDataset(*DATA, lagtime=2, count_mode="sample")
    model = make(lagtime=7).fit_fetch(dataset)
    assert_same(model, converged_deeptime(dataset))
    assert model.msm_collection.lagtime == 2


def test_histories_progress_and_a_warm_start(make, capsys):
    cold = make(track_log_likelihoods=True, progress=tqdm).fit(DATA)
    assert len(cold.energy_increments) == len(cold.log_likelihoods) == cold.report.iterations
    assert cold.log_likelihoods[-1] >= max(cold.log_likelihoods) - 1e-8
    assert "TRAM" in capsys.readouterr().err
    warm = make().fit(DATA, model=cold.fetch_model())
    assert warm.report.iterations < cold.report.iterations
    assert_same(warm.fetch_model(), cold.fetch_model())
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        make(maxiter=1).fit(DATA)


@pytest.mark.filterwarnings("ignore::deeptime_revip.UndeterminedWarning")
def test_unassigned_frames_split_a_trajectory(make):
    model = make().fit_fetch(([np.array([0, 0, -1, 1, 1, -1, 0, 0])], [np.zeros((8, 1))]))
    assert model.msm_collection.count_model.count_matrix.tolist() == [[2, 0], [0, 1]]


def test_the_count_mode_takes_effect_without_truncation(make):
    sliding, effective = (make(3, mode).fit_fetch(DATA) for mode in ("sliding", "sliding-effective"))
    np.testing.assert_allclose(
        *(m.msm_collection.count_model.count_matrix * f for m, f in ((sliding, 1), (effective, 3)))
    )
    assert tram_violation(effective, DTRAJS, BIASES) < 1e-9


@pytest.mark.parametrize("with_ttrajs", [False, True])
def test_an_unsampled_last_ensemble_is_reweighted(make, with_ttrajs):
    dtrajs, biases, ttrajs = small_tram(4)
    model = make().fit_fetch((dtrajs, [np.pad(b, ((0, 0), (0, 1))) for b in biases], ttrajs if with_ttrajs else None))
    np.testing.assert_allclose(
        model.biased_conf_energies[3], converged_deeptime((dtrajs, biases)).markov_state_energies, atol=1e-8
    )
    assert model.therm_state_energies[3] == pytest.approx(0, abs=1e-12)


def test_exchanges_faster_than_the_lag(make):
    fast = [np.arange(300) // 2 % 3] * 3
    with pytest.raises(ValueError, match="No transition is left at lagtime=2: exchanges"):
        make(2).fit((DTRAJS, BIASES, fast))
    model = make(2).fit_fetch((DTRAJS, BIASES, [0 * fast[0], *fast[1:]]))
    assert model._count_models[2].state_histogram.sum() == 200
    assert tram_violation(model, DTRAJS, BIASES) < 1e-9


def test_unlinked_states_and_ensembles_are_named(make):
    dtrajs, biases, _ = small_tram(5)
    with pytest.warns(revip.UndeterminedWarning, match=r"ensembles \[2\] in states \[4, 5, 6, 7\]"):
        assert make().fit(([*dtrajs[:2], dtrajs[2] + 4], biases)).report.undetermined_states == (4, 5, 6, 7)
    apart = [b + np.where((np.arange(3) == 2) == (k == 2), 0, np.inf) for k, b in enumerate(biases)]
    with pytest.warns(revip.UndeterminedWarning, match=r"ensembles \[2\]"):
        make().fit((dtrajs, apart))


def test_large_and_infinite_biases(make):
    offsets, clean = np.array([0, 7e3, -1e6]), make().fit_fetch(DATA)
    model = make().fit_fetch((DTRAJS, [b + offsets for b in BIASES], TTRAJS))
    np.testing.assert_allclose(model.biased_conf_energies - offsets[:, None], clean.biased_conf_energies, atol=1e-7)
    walls = [np.where((np.arange(3) != t[:, None]) & (b > 1), np.inf, b) for b, t in zip(BIASES, TTRAJS, strict=True)]
    model = make().fit_fetch((DTRAJS, walls, TTRAJS))
    assert_same(model, converged_deeptime((DTRAJS, [np.minimum(b, 500) for b in walls], TTRAJS)))


@pytest.mark.parametrize(
    "data",
    [
        ([d.astype(float) for d in DTRAJS], BIASES, [t.astype(np.uint8) for t in TTRAJS]),
        (np.array(DTRAJS, dtype=np.int8), np.array(BIASES), np.array(TTRAJS)),
        [[d.tolist() for d in DTRAJS], [np.asfortranarray(b) for b in BIASES], TTRAJS],
        (DTRAJS, [b.astype(np.float32) for b in BIASES], TTRAJS),
        (DTRAJS[::-1], BIASES[::-1], TTRAJS[::-1]),
        ([*DTRAJS, [], [-1, -1]], [*BIASES, np.zeros((0, 3)), np.full((2, 3), np.nan)], [*TTRAJS, [], [0, 0]]),
    ],
)
def test_data_as_people_hold_it(make, data):
    assert_same(make().fit_fetch(data), make().fit_fetch(DATA))


def test_a_trajectory_shorter_than_the_lag_adds_its_frames(make):
    dtrajs, biases = [*DTRAJS, DTRAJS[0][:2]], [*BIASES, BIASES[0][:2]]
    assert tram_violation(make(3).fit_fetch((dtrajs, biases, [*TTRAJS, [1, 1]])), dtrajs, biases) < 1e-9


def spoiled(value, column):
    biases = [b.copy() for b in BIASES]
    biases[1][40, column] = value
    return DTRAJS, biases, TTRAJS


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (spoiled(np.nan, 2), "trajectory 1, frame 40 in ensemble 2 is NaN"),
        (spoiled(np.inf, TTRAJS[1][40]), "trajectory 1, frame 40 .* own ensemble"),
        (spoiled(-np.inf, 0), "trajectory 1, frame 40 .* -inf"),
        ((DTRAJS, [b.T for b in BIASES]), "Bias matrix 0 .* transposed"),
        ((DTRAJS, [*BIASES[:2], BIASES[2][1:]]), "Bias matrix 2 .* lengths disagree"),
        ((DTRAJS, BIASES, [*TTRAJS[:2], TTRAJS[2][1:]]), "lengths of trajectory 2 disagree"),
        ((DTRAJS, [b[:, :2] for b in BIASES]), "2 ensembles"),
        (([d + 0.5 for d in DTRAJS], BIASES), "whole numbers"),
        (([d + 2_000_000_000 for d in DTRAJS], BIASES), "stray label"),
    ],
)
def test_bad_input_names_its_cause(make, data, cause):
    with pytest.raises(ValueError, match=cause):
        make().fit(data)


@pytest.mark.parametrize("mode", ["summed_count_matrix", "reversible_pathways", "post_hoc_RE", "BAR_variance"])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_connectivity_drops_what_is_only_left(mode, order):
    dtrajs, offsets = [d.copy() for d in DTRAJS], np.array([0, 900, -50])
    dtrajs[0][:2] = 4
    estimator = revip.TRAM(connectivity=mode)
    model = estimator.fit_fetch(
        ([dtrajs[k] for k in order], [BIASES[k] + offsets for k in order], [TTRAJS[k] for k in order])
    )
    expected = revip.TRAM().fit_fetch(([np.where(d == 4, -1, d) for d in dtrajs], BIASES, TTRAJS))
    assert estimator.report.dropped_states == (4,)
    np.testing.assert_allclose(model.markov_state_energies, [*expected.markov_state_energies, np.inf], atol=1e-8)
    weights = model.compute_sample_weights_log(dtrajs, [b + offsets for b in BIASES])
    assert (np.exp(weights[0][:2]).tolist(), logsumexp(weights)) == ([0, 0], pytest.approx(0))


@pytest.mark.parametrize(
    ("mode", "dropped"), [("reversible_pathways", ()), ("post_hoc_RE", (4,)), ("BAR_variance", (4,))]
)
@pytest.mark.filterwarnings("ignore::deeptime_revip.UndeterminedWarning")
def test_only_the_overlap_modes_see_that_shared_states_do_not_overlap(mode, dropped):
    dtrajs, biases, _ = small_tram(6)
    apart = [b + np.where((np.arange(3) == 2) == (k == 2), 0, 40) for k, b in enumerate(biases)]
    estimator = revip.TRAM(connectivity=mode).fit(([*dtrajs[:2], 3 + dtrajs[2] // 2], apart))
    assert estimator.report.dropped_states == dropped


@pytest.mark.parametrize("read", [real_data.lysozyme, real_data.tempering])
def test_real_data_meet_the_optimality_conditions(data_folder, read):
    data, lag = read(data_folder)
    assert tram_violation(revip.TRAM(lag).fit_fetch(data), *data[:2]) < 1e-7


@pytest.mark.filterwarnings("ignore::deeptime_revip.UndeterminedWarning")
@pytest.mark.parametrize(("bins", "frames"), [(12, 500), (24, 200)])
def test_badly_sampled_tempering_converges_in_fast_steps(data_folder, bins, frames):
    data, lag = real_data.tempering(data_folder, bins, frames)
    estimator = revip.TRAM(lag).fit(data)
    assert estimator.report.converged
    assert not estimator.report.history[-1].safeguarded
    assert tram_violation(estimator.fetch_model(), *data[:2]) < 1e-7


@pytest.mark.parametrize("as_one_run", [False, True])
def test_one_frame_in_each_ensemble_is_refused_for_mbar(as_one_run):
    x = np.random.default_rng(0).normal(size=200)
    states, biases, ensembles = (x > 0).astype(int), np.outer(x, np.linspace(0, 0.1, 200)), np.arange(200)
    data = ([states], [biases], [ensembles]) if as_one_run else (list(states[:, None]), list(biases[:, None]))
    with revip.registered():
        for estimator in revip.TRAM(), TRAM():
            with pytest.raises(ValueError, match=r"200 ensembles have only one frame.*Use MBAR"):
                estimator.fit(data)
    assert revip.MBAR().fit(data).report.converged
