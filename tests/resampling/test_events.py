"""Error bars that rest on few events, and resamples of sparse counts."""

import numpy as np
import pytest
from scipy import special, stats

import deeptime_revip as revip
from deeptime_revip.resampling import balance, blocks, events, scheme
from deeptime_revip.resampling.protocol import prepare_fit
from tests import real_data
from tests.problems import double_well_walk, round_trips, sparse_walk

pytestmark = pytest.mark.filterwarnings("ignore:The slowest process rests on", "ignore:Too few blocks")
ENDS = [0.025, 0.975]


def excursions(starts, length=500, n_frames=100_000):
    dtraj = np.zeros(n_frames, int)
    for start in starts:
        dtraj[start : start + length] = 1
    return dtraj


def time_to_leave(model, state=1):
    return model.lagtime / (1 - model.transition_matrix[state, state])


def exact_interval(n_events, frames):
    """Of the time to leave: the rate is a gamma variable over the frames."""
    return frames / stats.gamma(n_events).ppf(ENDS[::-1])


def resampled(dtrajs, lag, statistic, n_samples=400, **keywords):
    estimator = revip.MaximumLikelihoodMSM(lagtime=lag, **keywords)
    return revip.bootstrap(estimator, dtrajs, n_samples, statistic, seed=0)


def n_events(dtrajs, lag=1):
    return resampled(dtrajs, lag, None, 2).n_events


@pytest.mark.parametrize("lag", [1, 10, 100])
@pytest.mark.parametrize("starts", [[50_100], [49_700], [49_950], [7000, 8000], [3000, 30_000, 31_000, 90_000]])
def test_both_routes_give_the_exact_posterior_wherever_the_crossings_fall(starts, lag):
    dtraj = excursions(starts)
    # The last lag of each visit is counted as its exit, and so keeps its length.
    exact = stats.invgamma(len(starts), scale=len(starts) * (500 - lag), loc=lag)
    posterior = revip.BayesianMSM(300, lagtime=lag, sampling="blocks", seed=1).fit_fetch(dtraj)
    result = resampled(dtraj, lag, time_to_leave, 300)
    assert result.estimate == pytest.approx(time_to_leave(posterior.prior)) == pytest.approx(500)
    assert result.degrees_of_freedom == np.inf
    for samples in (result.samples, [time_to_leave(sample) for sample in posterior.samples]):
        assert stats.kstest(samples, exact.cdf).statistic < 0.1


def test_blocks_alone_would_give_one_visit_no_width(monkeypatch):
    monkeypatch.setattr(scheme, "rare_basins", lambda *_: [])
    np.testing.assert_allclose(resampled(excursions([50_100]), 1, time_to_leave, 50).interval(), 500)


@pytest.mark.parametrize("n_trips", [1, 2, 4, 25])
def test_the_intervals_of_a_markov_chain_hold_the_truth(n_trips):
    def statistic(model):
        return [time_to_leave(model, 0), time_to_leave(model), model.timescales(1)[0], model.stationary_distribution[1]]

    truth = np.array([1200, 400, 300, 0.25])
    dtrajs = (round_trips(np.random.default_rng(seed), n_trips, truth[:2]) for seed in range(20))
    results = [resampled(dtraj, 2, statistic, 60) for dtraj in dtrajs]
    intervals = np.array([result.interval() for result in results])
    assert ((intervals[:, 0] < truth) & (truth < intervals[:, 1])).mean() >= 0.9
    scatter = np.median([np.log(result.samples[:, 1]).std() for result in results])
    assert scatter == pytest.approx(np.sqrt(special.polygamma(1, n_trips)), rel=0.2)  # of a gamma variable's log


def test_a_diffusive_barrier_gives_the_width_of_the_posterior_at_a_lag_of_one():
    def log_ratio(model):
        is_left = model.count_model.state_symbols < 15
        return np.log(model.stationary_distribution[is_left].sum() / model.stationary_distribution[~is_left].sum())

    ratios = []
    for seed in range(6):
        walk = double_well_walk(seed, 30_000)
        posterior = revip.BayesianMSM(200, lagtime=1, seed=0).fit_fetch(walk)
        ratios.append(resampled(walk, 20, log_ratio, 100).std / np.std([log_ratio(each) for each in posterior.samples]))
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


def test_a_rare_basin_beside_a_slower_process_gets_its_tail_too():
    dtraj = round_trips(np.random.default_rng(0), 20, (2000, 2000))
    dtraj[10_050:10_150] = 2
    result = resampled(dtraj, 1, lambda model: time_to_leave(model, 2))
    np.testing.assert_allclose(np.log(result.interval()), np.log(exact_interval(1, 100)), atol=0.5)
    assert result.n_events == pytest.approx(20, abs=2)


@pytest.mark.parametrize("n_fast_states", [1, 30])
def test_so_does_each_of_many_rare_basins(n_fast_states):
    dtraj = 8 + np.random.default_rng(0).integers(0, n_fast_states, 50_000)
    lengths = 300 + 100 * np.arange(8)
    for state, length in enumerate(lengths):
        dtraj[3000 + 5000 * state :][:length] = state
    result = resampled(dtraj, 1, lambda model: 1 / (1 - model.transition_matrix.diagonal()[:8]), 200)
    np.testing.assert_allclose(np.log(np.median(result.samples, axis=0) * np.log(2) / lengths), 0, atol=0.35)
    np.testing.assert_allclose(np.log(result.samples).std(axis=0), np.pi / np.sqrt(6), rtol=0.25)


def test_a_window_that_stays_in_one_state_does_no_harm():
    dtraj = excursions([2000, 9000, 16_000], 3000, 30_000)
    result = revip.bootstrap(revip.DTRAM(lagtime=5), ([dtraj, 0 * dtraj], np.zeros((2, 2))), 10, seed=0)
    assert result.n_events == pytest.approx(3)


def test_the_fast_processes_within_one_visit_still_scatter(monkeypatch):
    dtraj = excursions([50_100]) * np.random.default_rng(0).integers(1, 3, 100_000)

    def error():
        return resampled(dtraj, 1, lambda model: np.log(np.divide(*model.stationary_distribution[1:])), 100).std

    assert error() == pytest.approx(2 / np.sqrt(500), rel=0.4)
    monkeypatch.setattr(scheme, "_weights_of_parts", lambda *_: 1.0)
    assert error() < 0.3 * 2 / np.sqrt(500)


def test_relaxations_within_a_basin_do_not_hide_its_events(monkeypatch):
    def n_basins():
        series = prepare_fit(revip.MaximumLikelihoodMSM(lagtime=1), double_well_walk(3, 20_000)).timeseries()
        return [len(rare.basins) for rare in scheme.Scheme(series, blocks.Strata(series.trajectories)).rare]

    assert n_basins() == [2]
    monkeypatch.setattr(events, "_MOST_BLUR", np.inf)
    assert n_basins() != [2]


@pytest.mark.parametrize("lag", [1, 50])
@pytest.mark.parametrize("count", [1, 2, 4, 5, 25])
def test_there_is_a_warning_with_the_number_below_five_events(count, lag, recwarn):
    dtraj = excursions(3000 * np.arange(1, count + 1))
    result = resampled(dtraj, lag, None, 2)
    report = revip.BayesianMSM(2, lagtime=lag, sampling="blocks").fit(dtraj).report
    assert result.n_events == report.n_events == pytest.approx(count, abs=0.01)
    warned = [each.category for each in recwarn if f"only {count} independent event" in str(each.message)]
    assert warned == ([revip.BootstrapWarning, revip.SamplingWarning] if count < 5 else [])
    assert ("FEW EVENTS" in repr(result)) == (not report.converged) == (count < 5)


@pytest.mark.filterwarnings("ignore:The runs .* have not settled")  # all that go one way do so at the same time
def test_what_counts_as_an_event():
    rng = np.random.default_rng(0)
    assert n_events(excursions([50_100], 5000) ^ (rng.random(100_000) < 0.005), lag=5) == pytest.approx(1, abs=0.3)
    one_way = [np.repeat([0, 1], 500)] * 20 + [np.repeat([1, 0], 500)] * 2
    assert n_events(one_way) == pytest.approx(2)
    assert n_events(np.arange(100_000) // 50 % 2) is None
    assert n_events(np.zeros(100, int)) is None
    assert revip.bootstrap(revip.MBAR(), ([excursions([100])], [np.zeros((100_000, 1))]), 2).n_events is None


@pytest.mark.parametrize("kind", [revip.TRAM, revip.DTRAM])
def test_several_ensembles_pool_their_events(kind):
    dtrajs = [excursions([5010], 50, 10_000), excursions([2000, 7000], 50, 10_000)]
    biases = np.zeros((2, 2)) if kind is revip.DTRAM else [np.zeros((10_000, 2))] * 2

    def statistic(model):
        return [np.diff(model.markov_state_energies)[0], time_to_leave(revip.ensemble_msm(model, 0))]

    with pytest.warns(revip.BootstrapWarning, match="only 3 independent events"):
        result = revip.bootstrap(kind(), (dtrajs, biases), 150, statistic, seed=0)
    assert result.samples[:, 0].std() == pytest.approx(
        stats.betaprime(3, 3).expect(lambda x: np.log(x) ** 2) ** 0.5, 0.2
    )
    assert np.divide(*result.interval()[::-1])[1] > 10


def test_windows_that_never_cross_but_link_well_get_no_warning(data_folder):
    data = revip.datasets.double_well_umbrella(40, 20, 1200)
    lysozyme, lag = real_data.lysozyme(data_folder)
    for estimator, each in ((revip.DTRAM(), (data.dtrajs, data.bias_energies)), (revip.TRAM(lag), lysozyme)):
        assert (revip.bootstrap(estimator, each, 2, method="refit").n_events or np.inf) > 10


def test_resamples_of_sparse_counts_cut_off_no_state(monkeypatch):
    dtraj = sparse_walk(np.random.default_rng(0))

    def statistic(model):
        return model.timescales(1)[0], model.stationary_distribution.max()

    def over_the_estimate():
        result = resampled(dtraj, 1, statistic, 20, sparse=True)
        return result.samples / result.estimate

    posterior = revip.BayesianMSM(20, sparse=True, lagtime=1, sampling="blocks", seed=0).fit_fetch(dtraj)
    for ratios in (over_the_estimate(), np.divide(list(map(statistic, posterior.samples)), statistic(posterior.prior))):
        assert ratios[:, 0].min() < 1 < ratios[:, 0].max() < 20
        assert np.median(ratios[:, 1]) < 2
    monkeypatch.setattr(balance.StoredCounts, "balanced", balance.StoredCounts.weighted)
    assert np.median(over_the_estimate()[:, 1]) > 2


def test_no_weight_makes_the_slowest_process_out_of_a_fast_state(monkeypatch):
    dtraj = np.repeat(np.random.default_rng(0).permutation(np.arange(600) % 300), 5)

    def longest_stay():
        return resampled(dtraj, 1, lambda model: 1 / (1 - model.transition_matrix.diagonal().max()), 30).samples.max()

    assert longest_stay() < 100
    monkeypatch.setattr(blocks, "_FLOORS", (1e-4, 1e-4))
    assert longest_stay() > 100


def test_balanced_counts_keep_their_rows_ratios_and_conserve_the_flow():
    rng = np.random.default_rng(0)
    dtraj = np.append(rng.integers(0, 30, 300), 0)
    dtraj[0] = 0
    prepared = prepare_fit(revip.MaximumLikelihoodMSM(lagtime=1), dtraj)
    stored = prepared.resampler(blocks.Strata(prepared.timeseries().trajectories).cut(np.array([20]))).stored
    np.testing.assert_allclose(stored.balanced(np.ones(15)), stored.counts.data)

    weights = rng.exponential(size=15)
    plain, even = np.zeros((2, 30, 30))
    np.add.at(plain, (dtraj[:-1], dtraj[1:]), weights[np.minimum(np.arange(1, 301) // 20, 14)])
    even[stored.rows, stored.counts.indices] = stored.balanced(weights)
    np.testing.assert_allclose(even / even.sum(axis=1)[:, None], plain / plain.sum(axis=1)[:, None])
    np.testing.assert_allclose(even.sum(axis=0), even.sum(axis=1), rtol=1e-6)
