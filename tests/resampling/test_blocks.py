"""Blocks that suit each ensemble and each replica, and who is to blame for the variance."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.inputs.trajectories import read_trajectories
from deeptime_revip.resampling import slow_processes
from deeptime_revip.resampling.blocks import Strata
from deeptime_revip.resampling.linearity import statistic_nonlinearity
from tests import real_data
from tests.problems import (
    autoregressive,
    expanded_ensembles,
    misassigned,
    replica_exchange,
    slow_windows,
    small_tram,
    unlike_windows,
)

METHODS = pytest.mark.parametrize("method", ["refit", "linear"])


def between_states(model):
    return np.diff(model.markov_state_energies)[0]


def between_free_energies(model):
    return np.diff(np.log(model.stationary_distribution))[0]


def between_ends(model):
    return model.therm_state_energies[-1] - model.therm_state_energies[0]


def one_ensemble(dtrajs):
    return dtrajs, [np.zeros((len(dtraj), 1)) for dtraj in dtrajs], [np.zeros(len(dtraj), int) for dtraj in dtrajs]


def leaving_one_out(data):
    runs = range(len(data[0]))
    others = (tuple([part[j] for j in runs if j != k] for part in data) for k in runs)
    return np.std([between_states(revip.MBAR().fit_fetch(each)) for each in others]) * np.sqrt(len(runs) - 1)


@METHODS
@pytest.mark.parametrize("block_length", [None, 1000])
@pytest.mark.parametrize("simulate", [expanded_ensembles, replica_exchange])
def test_a_slow_state_shows_in_the_scatter_between_replicas(simulate, block_length, method):
    data = simulate(np.random.default_rng(0))
    result = revip.bootstrap(revip.MBAR(), data, 100, between_states, block_length, seed=0, method=method)
    assert result.std == pytest.approx(leaving_one_out(data), rel=0.25)
    assert result.n_blocks == len(data[0])


def test_replicas_share_their_weights_where_the_memory_is_short():
    """Only then do all ensembles keep their frames, as they do in the simulation."""

    def frames(model):
        return [revip.ensemble_msm(model, k).count_model.state_histogram_full.sum() for k in range(3)]

    result = revip.bootstrap(revip.TRAM(), small_tram(0, n_frames=1500, swap_every=20), 10, frames, seed=0)
    np.testing.assert_allclose(result.samples, 1500, atol=4)  # each state's frames are rounded


def test_runs_that_differ_by_less_than_their_neighbours_show_are_whole_blocks():
    rng = np.random.default_rng(0)
    chances = 0.5 + 0.016 * rng.normal(size=(12, 1))  # this scatter is twice that of the frames
    dtrajs = list((rng.random((12, 4000)) < chances).astype(int))
    result = revip.bootstrap(revip.MBAR(), one_ensemble(dtrajs), 200, between_states, seed=0, method="linear")
    assert result.std == pytest.approx(leaving_one_out(one_ensemble(dtrajs)), rel=0.2)


def test_mbar_sees_the_memory_of_states_that_no_bias_depends_on():
    dtraj = (autoregressive(np.random.default_rng(0), (20_000,), 150.0) > 0).astype(int)
    result = revip.bootstrap(revip.MBAR(), one_ensemble([dtraj]), 10, between_states, seed=0)
    assert result.block_length > 1000


def test_given_blocks_that_are_too_short_warn_and_no_warning_advises_shorter_ones():
    with pytest.warns(revip.BootstrapWarning, match="still correlated.*longer block_length"):
        result = revip.bootstrap(revip.MBAR(), expanded_ensembles(np.random.default_rng(0)), 5, block_length=50)
    assert "TOO SMALL" in repr(result)
    with pytest.warns(revip.BootstrapWarning, match="Too few blocks") as caught:
        revip.bootstrap(revip.MBAR(), expanded_ensembles(np.random.default_rng(1), n_runs=5), 5)
    assert not any("shorter" in str(each.message) for each in caught)


@pytest.mark.parametrize("has_floor", [False, True])
@pytest.mark.parametrize("n_blocks", [5, 12, 100])
def test_the_weights_give_a_mean_its_unbiased_variance(n_blocks, has_floor):
    rng = np.random.default_rng(0)
    blocks = Strata(read_trajectories([np.zeros(10 * n_blocks, int)])).cut(np.array([10]))
    values = rng.normal(size=n_blocks)
    weights = blocks.draw(rng, 20_000, np.array([1.2]), has_floor)
    assert (values @ weights / n_blocks).var() == pytest.approx(1.2 * values.var(ddof=1) / n_blocks, rel=0.05)
    assert (weights.min() >= 0.15) == has_floor


def test_blocks_see_a_slow_tail_under_misassigned_frames(monkeypatch):
    def errors():
        estimator = revip.MaximumLikelihoodMSM(lagtime=5)
        dtrajs = (misassigned(np.random.default_rng(seed)) for seed in range(15))
        results = [
            revip.bootstrap(estimator, each, 50, lambda m: m.stationary_distribution[1], seed=0) for each in dtrajs
        ]
        return np.array([result.std for result in results]) / np.sqrt(2 * 0.21 * 240 / 30_000)  # of a time average

    found = errors()
    assert found.mean() == pytest.approx(
        1.1, abs=0.15
    )  # beside rare events, the weights hold Student's t for 12 blocks
    assert found.min() > 0.65
    monkeypatch.setattr(slow_processes, "_longest_times", lambda runs, vectors, frames, times, lag: times)
    assert errors().mean() < 0.8


@pytest.mark.parametrize("seed", range(4))
def test_neither_blocks_nor_errors_jump_with_the_lag(seed):
    dtraj = misassigned(np.random.default_rng(seed), n_frames=100_000)
    estimators = [revip.MaximumLikelihoodMSM(lagtime=lag) for lag in (1, 2, 3, 5, 7, 10, 14, 20)]
    results = [revip.bootstrap(estimator, dtraj, 100, between_free_energies, seed=0) for estimator in estimators]
    lengths = np.array([result.block_length for result in results])
    errors = np.array([result.std for result in results])
    assert lengths.min() > 3 * 240
    assert np.abs(np.diff(np.log(lengths))).max() < np.log(2.1)
    assert errors.max() < 1.5 * errors.min()


def test_a_single_block_is_cut_in_halves():
    dtraj = np.random.default_rng(0).integers(0, 2, 1000)
    with pytest.warns(revip.BootstrapWarning, match="only 2"):
        result = revip.bootstrap(revip.MaximumLikelihoodMSM(lagtime=1), dtraj, 20, block_length=5000, seed=0)
    assert (result.std > 1e-3).all()
    with pytest.raises(ValueError, match="single frame"):
        revip.bootstrap(revip.MBAR(), ([[0], [0]], [np.zeros((1, 2))] * 2))


def test_each_window_has_its_own_block_length():
    results = [
        revip.bootstrap(
            revip.MBAR(), unlike_windows(np.random.default_rng(k)), 60, between_ends, seed=k, method="linear"
        )
        for k in range(12)
    ]
    lengths = np.array([result.block_lengths for result in results])
    assert (lengths[:, 2] > 1000).all()
    assert np.median(np.delete(lengths, 2, axis=1)) < 10
    assert np.mean([result.std for result in results]) == pytest.approx(0.47, rel=0.2)  # the scatter of 600 runs
    assert np.median([result.degrees_of_freedom for result in results]) < 9  # eleven blocks with heavy tails


def test_the_warning_names_the_window_that_is_too_short():
    x = [k + autoregressive(np.random.default_rng(k), (4000,), 300.0 if k == 1 else 1.0) for k in range(3)]
    data = [np.zeros(4000, int)] * 3, [0.5 * (each[:, None] - np.arange(3.0)) ** 2 for each in x]
    with pytest.warns(revip.BootstrapWarning, match="ensemble 1 make only"):
        revip.bootstrap(revip.MBAR(), data, 2)


@pytest.mark.filterwarnings("ignore:Too few blocks")
def test_the_weights_make_up_for_the_correlation_between_blocks():
    x = autoregressive(np.random.default_rng(0), (8, 2000), 50.0)
    data = [np.zeros(2000, int)] * 8, [np.zeros((2000, 8))] * 8
    result = revip.bootstrap(revip.MBAR(), data, 400, lambda m: m.compute_observable(x, *data), seed=0, method="linear")
    length = int(np.median(result.block_lengths))
    blocks = x[:, : 2000 // length * length].reshape(8, -1, length).mean(axis=2)
    as_if_independent = np.sqrt(blocks.var(axis=1, ddof=1).mean() / blocks.size)
    seen_in_blocks = 1 - 50 / length * (1 - np.exp(-length / 50))  # of the variance of such a series
    assert result.std == pytest.approx(as_if_independent / np.sqrt(seen_in_blocks), rel=0.1)


@METHODS
def test_contributions_name_the_slow_window(method):
    data, calls = unlike_windows(np.random.default_rng(0)), []

    def statistic(model):
        calls.append(model)
        return [between_ends(model), np.diff(model.therm_state_energies)[0], 1.0]

    result = revip.bootstrap(revip.MBAR(), data, 40, statistic, seed=0, method=method, contributions=True)
    assert len(calls) <= 2 * 40 + 4
    np.testing.assert_allclose(result.contributions.sum(axis=0), [1, 1, np.nan])
    assert result.contributions[2, 0] > 0.9
    without = revip.bootstrap(revip.MBAR(), data, 40, statistic, seed=0, method=method)
    assert without.contributions is None
    np.testing.assert_array_equal(without.samples, result.samples)


def test_contributions_to_a_mean_are_those_of_the_closed_form():
    lengths, spreads = np.array([4000, 0, 1000, 2000]), np.array([1.0, 1.0, 3.0, 0.5])
    rng = np.random.default_rng(0)
    values = [spread * rng.normal(size=length) for length, spread in zip(lengths, spreads, strict=True)]
    data = one_ensemble([np.zeros(length, int) for length in lengths])
    result = revip.bootstrap(
        revip.MBAR(), data, 150, lambda m: m.compute_observable(values, *data[:2]), seed=0, contributions=True
    )
    variances = lengths * spreads**2
    np.testing.assert_allclose(result.contributions, variances / variances.sum(), atol=0.1)


def test_replicas_that_share_weights_have_contributions_of_their_own():
    result = revip.bootstrap(revip.TRAM(), small_tram(0, n_frames=1500, swap_every=20), 60, seed=0, contributions=True)
    np.testing.assert_allclose(result.contributions, np.full((3, 4), 1 / 3), atol=0.25)


def test_more_trajectories_than_resamples_cost_no_more_and_say_so():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 20)) + 30.0 * (np.arange(200) == 77)[:, None]
    data, calls = one_ensemble([np.zeros(20, int)] * 200), []

    def mean(model):
        calls.append(model)
        return model.compute_observable(values, *data[:2])

    with pytest.warns(revip.BootstrapWarning, match="Raise n_samples"):
        result = revip.bootstrap(revip.MBAR(), data, 20, mean, seed=0, method="refit", contributions=True)
    assert len(calls) == 41
    assert result.contributions[77] > 0.9
    assert result.contributions.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The slowest process rests on")
def test_the_linear_method_is_judged_by_its_statistic():
    rng = np.random.default_rng(0)
    dtraj = rng.integers(0, 5, 50_000)
    dtraj[10_000:10_300] = rng.integers(5, 8, 300)
    estimator = revip.MaximumLikelihoodMSM(lagtime=1)

    def linear(statistic):
        return revip.bootstrap(
            estimator, dtraj, 100, lambda m: statistic(m.stationary_distribution), seed=0, method="linear"
        )

    with pytest.warns(revip.BootstrapWarning, match="a refit differs.*method='refit'"):
        assert linear(lambda pi: np.log(pi[5:].sum())).nonlinearity
    assert not linear(lambda pi: np.log(pi[0] / pi[1])).nonlinearity


def test_sound_data_pass_the_linear_method_with_one_refit():
    data, calls = ([np.zeros(2000, int)] * 4, slow_windows(np.random.default_rng(0), 2000, 2.0)[1]), []
    revip.bootstrap(revip.MBAR(), data, 50, lambda m: calls.append(m) or between_ends(m), seed=0, method="linear")
    assert len(calls) == 52


def test_the_far_tail_of_a_profile_does_not_condemn_the_linear_method():
    data = revip.datasets.double_well_umbrella(n_frames=500)
    assert not revip.bootstrap(revip.DTRAM(), (data.dtrajs, data.bias_energies), seed=0, method="linear").nonlinearity


def test_many_windows_give_no_false_alarm(data_folder):
    data, lag = real_data.lysozyme(data_folder)
    assert revip.bootstrap(revip.TRAM(lag), data, 2, seed=0).n_blocks >= 10


def test_an_odd_scrap_of_trajectory_does_not_make_the_long_one_a_single_block():
    dtrajs = [np.random.default_rng(0).integers(0, 2, 10_000), np.ones(40, int)]
    result = revip.bootstrap(revip.MBAR(), one_ensemble(dtrajs), 100, between_states, seed=0, method="linear")
    assert result.std == pytest.approx(0.026, rel=0.3)


def test_a_check_refit_that_fails_does_not_vouch_for_the_linear_steps():
    samples = np.random.default_rng(0).normal(size=(20, 3))
    estimate, std = np.zeros(3), samples.std(axis=0)
    assert not statistic_nonlinearity(estimate, samples, std, lambda index: samples[index])
    assert "fails" in statistic_nonlinearity(estimate, samples, std, lambda index: np.full(3, np.nan))
