"""Runs that have not settled: the warning, what to discard, and the curves over time."""

import pickle

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.estimation.free_energies import free_energies
from deeptime_revip.resampling import drift, relaxation
from deeptime_revip.resampling.protocol import prepare_fit
from deeptime_revip.resampling.study import Study
from tests.problems import autoregressive, double_well_matrix, pulled_windows, replica_exchange, two_states
from tests.resampling.test_bootstrap import ESTIMATORS, ends

pytestmark = pytest.mark.filterwarnings("ignore:Too few blocks")


def windows(seed, first=0, **keywords):
    x, dtrajs, centres = pulled_windows(np.random.default_rng(seed), **keywords)
    cut = [[run[start:] for run, start in zip(runs, np.resize(first, len(x)), strict=True)] for runs in (dtrajs, x)]
    return cut[0], revip.HarmonicBias(cut[1], centres, 100.0)


def discard_of(estimator, data, statistic=None):
    return Study(prepare_fit(estimator, data), statistic).discard


def alarms(series, group):
    return bool(drift._shares(series - series.mean(axis=2, keepdims=True), np.asarray(group)))


def walks_from(state, n_runs, n_frames, rng):
    thresholds = np.cumsum(double_well_matrix(), axis=1)
    states = np.full((n_runs, n_frames), state)
    for frame in range(1, n_frames):
        states[:, frame] = (thresholds[states[:, frame - 1]] < rng.random((n_runs, 1))).sum(axis=1)
    return list(states)


@pytest.mark.parametrize("estimator", [revip.MBAR(), revip.TRAM()])
def test_pulled_windows_warn_and_are_right_without_their_start(estimator):
    with pytest.warns(revip.BootstrapWarning, match="have not settled"):
        result = revip.bootstrap(estimator, windows(1), 50, ends, seed=0)
    assert result.interval()[1] < -2
    assert "NOT SETTLED" in repr(result)
    assert ((result.discard > 1000) & (result.discard <= 2500)).all()
    low, high = revip.bootstrap(estimator, windows(1, result.discard), 50, ends, seed=0).interval()
    assert low < 0 < high


def test_only_the_windows_that_drift_lose_frames():
    offsets = np.zeros(8)
    offsets[[1, 5]] = 0.3, -0.3
    np.testing.assert_array_equal(discard_of(revip.MBAR(), windows(0, n_windows=8, offsets=offsets)) > 0, offsets != 0)


def test_drifts_too_faint_for_any_one_window_add_up():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(30, 1, 64)) + 0.8 * np.exp(-np.arange(64) / 6)
    assert alarms(series, range(30))
    assert not any(alarms(one[None], [0]) for one in series)


def test_a_masked_start_is_no_drift_and_counts_as_discarded():
    dtrajs, biases = windows(0, n_windows=4)
    assert not discard_of(revip.MBAR(), ([np.where(np.arange(5000) < 2500, -1, run) for run in dtrajs], biases)).any()
    assert (discard_of(revip.MBAR(), ([np.where(np.arange(5000) < 50, -1, run) for run in dtrajs], biases)) > 500).all()


def test_windows_that_change_late_have_not_settled():
    x, dtrajs, centres = pulled_windows(np.random.default_rng(0), 0.0, 8)
    biases = revip.HarmonicBias([run + 0.12 * (np.arange(5000) > 3750) for run in x], centres, 100.0)
    with pytest.warns(revip.BootstrapWarning, match="not settled.*still be changing"):
        result = revip.bootstrap(revip.MBAR(), (dtrajs, biases), 2)
    np.testing.assert_array_equal(result.discard[1:-1], 2500)  # the outer windows have half the influence


def test_an_msm_whose_rates_change_drifts():
    rng = np.random.default_rng(0)
    dtrajs = [np.append(two_states(rng, 10_000, (0.1, 0.05)), two_states(rng, 40_000, (0.05, 0.1))) for _ in range(10)]
    discards = np.array([discard_of(revip.MaximumLikelihoodMSM(lagtime=1), dtraj)[0] for dtraj in dtrajs])
    assert np.count_nonzero((discards >= 10_000) & (discards <= 20_000)) >= 8


def test_an_average_that_drifts_is_seen_through_the_statistic():
    values = np.random.default_rng(0).normal(size=5000) + 2 * np.exp(-np.arange(5000) / 300)
    data = [np.zeros(5000, int)], [np.zeros((5000, 1))]
    assert not discard_of(revip.MBAR(), data).any()
    assert discard_of(revip.MBAR(), data, lambda model: model.compute_observable([values], *data))[0] > 600


@pytest.mark.parametrize(("n_runs", "n_frames", "lag"), [(300, 200, 1), (300, 200, 20), (5, 2000, 1), (8, 300, 5)])
def test_an_msm_from_runs_that_start_on_the_barrier_does_not_drift(n_runs, n_frames, lag):
    rng = np.random.default_rng(0)
    estimator = revip.MaximumLikelihoodMSM(lagtime=lag)
    assert not any(discard_of(estimator, walks_from(15, n_runs, n_frames, rng)).any() for _ in range(8))


def test_nor_does_a_profile_from_tram_on_such_runs():
    dtrajs = walks_from(15, 100, 300, np.random.default_rng(0))
    data = dtrajs, [np.zeros((300, 1))] * 100, [np.zeros(300, int)] * 100

    def profile(model):
        return model.compute_PMF(*data[:2], [dtraj // 3 for dtraj in dtrajs])

    assert not discard_of(revip.TRAM(5), data, profile).any()
    assert discard_of(revip.MBAR(), data, profile).all()  # which does need equilibrium


def test_replicas_with_a_slow_state_do_not_drift():
    assert not any(discard_of(revip.MBAR(), replica_exchange(np.random.default_rng(k))).any() for k in range(5))


@pytest.mark.parametrize(
    ("transform", "time", "most"),
    [
        *((np.positive, time, 0.02) for time in (0.01, 1.0, 4.0, 30.0)),
        *((np.exp, time, 0.02) for time in (0.01, 1.0)),
        *((np.exp, time, 0.05) for time in (4.0, 30.0)),  # a few large excursions in all, as the manual warns
    ],
)
def test_stationary_series_seldom_raise_an_alarm(transform, time, most):
    rng = np.random.default_rng(0)
    series = transform(autoregressive(rng, (200, 4, 2, 256), 4 * time)).reshape(200, 4, 2, 64, 4).sum(axis=4)
    assert np.mean([alarms(each, range(4)) for each in series]) <= most


@pytest.mark.parametrize("shape", [np.clip(13.3 - np.arange(64), 0, 1), np.clip(1 - np.arange(64) / 6.4, 0, 1)])
def test_a_large_drift_is_seen_whatever_its_shape(shape):
    series = autoregressive(np.random.default_rng(0), (10, 1, 1, 64), 1.0) + 30 * shape
    for one in series:
        (share,) = drift._shares(one - one.mean(), np.zeros(1, int)).values()
        assert np.count_nonzero(shape) <= 64 * share <= 32


def test_one_early_spike_is_no_drift(monkeypatch):
    series = np.random.default_rng(0).normal(size=(1, 1, 64))
    series[0, 0, :2] = 100.0, 30.0
    assert not alarms(series, [0])
    monkeypatch.setattr(relaxation, "_local_scores", lambda *_: np.full((1, len(relaxation._SHAPES)), np.inf))
    assert alarms(series, [0])


def sliced(data, fraction, side):
    def cut(runs):
        lengths = [int(len(run) * fraction) for run in runs]
        return [run[:n] if side == "forward" else run[len(run) - n :] for run, n in zip(runs, lengths, strict=True)]

    if isinstance(data, list):
        return cut(data)
    return tuple(cut(part) if isinstance(part, list) else part for part in data)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_point_is_the_fit_to_that_part_of_the_runs(name):
    estimator, data = ESTIMATORS[name]
    result = revip.time_convergence(estimator, data, n_points=4)
    np.testing.assert_array_equal(result.fractions, [0.25, 0.5, 0.75, 1])
    np.testing.assert_array_equal(result.discard, [0, 0, 0])
    for side in ("forward", "backward"):
        fits = [prepare_fit(estimator, sliced(data, fraction, side)) for fraction in result.fractions]
        expected = np.array([Study(fit, None).estimate for fit in fits])
        misses = np.abs(getattr(result, side) - expected)
        assert (misses <= 0.2 * getattr(result, f"{side}_std") + 1e-6).all()
        assert misses[[0, -1]].max() < 1e-5
    np.testing.assert_allclose(result.forward_std[-1], revip.bootstrap(estimator, data, seed=1).std, 0.4, 1e-6)


def test_the_curves_of_pulled_windows_disagree_by_far_more_than_their_errors():
    result = revip.time_convergence(revip.MBAR(), windows(1, time=0.01), ends)
    # A mean force is the force constant times the mean offset, and it is integrated over 15 gaps of 0.2.
    errors = 100 * 0.1 * 0.2 * np.sqrt(14.5 / (5000 * result.fractions))
    relaxed = np.exp(-10 * np.arange(5000) / 5000)
    forward = np.array([-100 * 0.15 * 3.0 * relaxed[:n].mean() for n in range(500, 5001, 500)])
    np.testing.assert_allclose(result.forward_std, errors, rtol=0.35)
    np.testing.assert_allclose(result.forward[1:], forward[1:], rtol=0.15)
    assert (np.abs(result.backward[:6]) < 3 * errors[:6]).all()
    assert "NOT SETTLED" in repr(pickle.loads(pickle.dumps(result)))

    ax = revip.plot_convergence(result)
    np.testing.assert_array_equal(
        [bars.lines[0].get_ydata() for bars in ax.containers], [result.forward, result.backward]
    )


def test_a_masked_start_belongs_to_no_part():
    dtrajs, biases = windows(0, offsets=0.0, n_windows=4)
    masked = [np.where(np.arange(5000) < 2000, -1, run) for run in dtrajs], biases
    found, expected = (
        revip.time_convergence(revip.MBAR(), data, ends, 5)
        for data in (masked, windows(0, 2000, offsets=0.0, n_windows=4))
    )
    np.testing.assert_allclose([found.forward, found.backward], [expected.forward, expected.backward], atol=0.02)
    np.testing.assert_allclose(found.forward_std, expected.forward_std, rtol=0.4)


@pytest.mark.filterwarnings("ignore:The slowest process rests on")
def test_a_part_without_the_event_knows_nothing_of_it():
    dtraj = np.zeros(100_000, int)
    dtraj[50_100:50_600] = 1

    def statistic(model):
        return model.mfpt([1], [0]), model.mfpt([0], [1]), model.timescales(1)[0], model.stationary_distribution[1]

    with pytest.warns(revip.BootstrapWarning, match=r"lack the states \[1\]"):
        result = revip.time_convergence(revip.MaximumLikelihoodMSM(lagtime=1), dtraj, statistic)
    assert np.isnan([*result.forward[:5, :3], *result.backward[:4, :3]]).all()
    np.testing.assert_allclose(result.forward[5:, 0], 500)
    np.testing.assert_allclose(result.forward[:, 3], [0] * 5 + list(500 / (1e5 * result.fractions[5:] - 1)), atol=1e-12)


def test_an_average_is_over_the_parts_frames_alone():
    x = np.random.default_rng(0).normal(size=(2, 1000))
    data = [np.zeros(1000, int)] * 2, [np.zeros((1000, 1))] * 2, [np.zeros(1000, int)] * 2
    result = revip.time_convergence(revip.MBAR(), data, lambda model: model.compute_observable(x, *data[:2]), 5)
    np.testing.assert_allclose(result.forward, [x[:, :n].mean() for n in range(200, 1001, 200)], atol=1e-9)
    np.testing.assert_allclose(result.backward, [x[:, -n:].mean() for n in range(200, 1001, 200)], atol=1e-9)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_state_that_a_part_lacks_keeps_its_index_and_is_reported(sparse):
    rng = np.random.default_rng(0)
    dtraj = np.append(rng.integers(1, 4, 5000), rng.integers(0, 4, 5000))
    estimator = revip.MaximumLikelihoodMSM(lagtime=1, sparse=sparse)
    with pytest.warns(revip.BootstrapWarning, match=r"first 50% of the runs lack the states \[0\]"):
        result = revip.time_convergence(estimator, dtraj, lambda model: model.stationary_distribution, 4)
    np.testing.assert_allclose(result.forward[1], [0, *free_populations(dtraj[:5000])], atol=1e-7)
    ax = revip.plot_convergence(result)
    assert ax.get_ylabel() == "statistic[0]"
    with pytest.raises(ValueError, match="does not pick one number"):
        revip.plot_convergence(result, entry=(0, 0))


def free_populations(dtraj):
    return np.exp(-free_energies(revip.MaximumLikelihoodMSM(lagtime=1).fit(dtraj)))[1:]


def test_a_part_that_is_shorter_than_the_lag_is_nan_and_says_why():
    dtrajs = list(np.random.default_rng(0).integers(0, 2, (50, 40)))
    with pytest.warns(revip.BootstrapWarning, match=r"2 part\(s\) of the runs failed.*No transition is left"):
        result = revip.time_convergence(revip.MaximumLikelihoodMSM(lagtime=12), dtrajs, n_points=4)
    assert np.isnan([result.forward[0], result.backward_std[0]]).all()
    assert np.isfinite([result.forward[1:], result.backward_std[1:]]).all()
    with pytest.raises(ValueError, match="n_points"):
        revip.time_convergence(revip.MaximumLikelihoodMSM(lagtime=1), dtrajs, n_points=0)
