"""How much too narrow the posterior is, and the refits on blocks that are not."""

import re
import warnings

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov import msm as host
from deeptime.util.validation import implied_timescales

import deeptime_revip as revip
from deeptime_revip.posterior import block_samples
from deeptime_revip.pyemma import msm
from deeptime_revip.resampling.blocks import TimeBlocks
from tests.oracles import assert_reversible
from tests.problems import double_well_walk, round_trips, small_tram, two_states

WALK = double_well_walk(1)
DTRAJS = small_tram(0, n_frames=1000)[0]


def log_ratios(posterior):
    halves = np.array([sample.stationary_distribution.reshape(2, -1).sum(axis=1) for sample in posterior.samples])
    return np.diff(np.log(halves)).ravel()


def blocks(n_samples, lag, **keywords):
    return revip.BayesianMSM(n_samples, lagtime=lag, seed=0, sampling="blocks", **keywords)


@pytest.mark.parametrize("lag", [10, 100])
def test_overconfidence_is_the_factor_by_which_the_posterior_is_too_narrow(lag):
    with pytest.warns(revip.SamplingWarning, match='times too narrow.*sampling="blocks"'):
        estimator = revip.BayesianMSM(300, lagtime=lag, seed=0).fit(WALK)
    at_lag_one = revip.BayesianMSM(300, lagtime=1, seed=0).fit(WALK)
    assert at_lag_one.report.overconfidence == pytest.approx(1, abs=0.1)
    factor = log_ratios(at_lag_one.model).std() / log_ratios(estimator.model).std()
    assert estimator.report.overconfidence == pytest.approx(factor, rel=0.2)
    assert "TOO NARROW" in repr(estimator)


@pytest.mark.parametrize("lag", [1, 10, 100])
def test_sliding_windows_without_memory_are_not_overconfident(lag):
    dtraj = np.random.default_rng(0).integers(0, 20, 50_000)
    assert revip.BayesianMSM(2, lagtime=lag, seed=0).fit(dtraj).report.overconfidence == pytest.approx(1, abs=0.1)


def test_bare_counts_have_no_overconfidence_and_no_blocks():
    counts = TransitionCountEstimator(10, "effective").fit_fetch(WALK)
    assert revip.BayesianMSM(2, seed=0).fit(counts.count_matrix).report.overconfidence is None
    for data in (counts.count_matrix, counts, revip.MaximumLikelihoodMSM().fit_fetch(counts)):
        with pytest.raises(ValueError, match="Pass the discrete trajectories"):
            blocks(2, 10).fit(data)
    with pytest.raises(ValueError, match="'counts' or 'blocks'"):
        revip.BayesianMSM(sampling="block", lagtime=1).fit(WALK)


@pytest.mark.parametrize("keywords", [{}, {"reversible": False}])
def test_a_scan_of_lags_warns_once(keywords):
    revip.register()

    def n_warnings(*fits):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for dtraj, lag in fits:
                host.BayesianMSM(2, lagtime=lag, **keywords).fit(dtraj)
        return sum("too narrow" in str(each.message) for each in caught)

    assert n_warnings((WALK, 1), (WALK, 10), (WALK, 20), (WALK, 50)) == 1
    assert n_warnings((WALK, 30)) == 1
    assert n_warnings((WALK, 10), (WALK[:90_000], 20)) == 2


@pytest.mark.parametrize("lag", [1, 100])
def test_blocks_hold_the_truth(lag):
    ratios = [log_ratios(blocks(60, lag).fit_fetch(double_well_walk(seed))) for seed in range(1, 21)]
    assert sum(np.quantile(each, 0.025) < 0 < np.quantile(each, 0.975) for each in ratios) >= 17
    assert np.mean([each.std() for each in ratios]) == pytest.approx(0.41, rel=0.15)  # the posterior's at lag 1


@pytest.mark.filterwarnings("ignore:Too few blocks")  # each trajectory is from another ensemble
@pytest.mark.parametrize("at_once", [0, 10_000])
@pytest.mark.parametrize(
    "keywords", [{}, {"reversible": False}, {"stationary_distribution_constraint": np.array([0.2, 0.3, 0.3, 0.2])}]
)
def test_a_sample_is_the_fit_to_repeated_trajectories(keywords, at_once, monkeypatch):
    times = np.array([[1.0, 3.0, 2.0], [4.0, 1.0, 1.0]])
    monkeypatch.setattr(TimeBlocks, "draw", lambda self, *_, **__: times.T[self.run])
    monkeypatch.setattr(block_samples, "_EDGES_AT_ONCE", at_once)
    posterior = blocks(2, 2, **keywords).fit_fetch(DTRAJS, count_mode="sliding")
    for sample, repeats in zip(posterior.samples, times.astype(int), strict=True):
        repeated = [DTRAJS[k] for k in np.repeat(np.arange(3), repeats)]
        expected = host.MaximumLikelihoodMSM(lagtime=2, maxerr=1e-12, **keywords).fit_fetch(repeated)
        np.testing.assert_allclose(sample.transition_matrix, expected.transition_matrix, atol=1e-6)
        np.testing.assert_allclose(sample.stationary_distribution, expected.stationary_distribution, atol=1e-6)


def test_the_line_in_the_warning_runs_and_deeptimes_class_takes_the_keyword():
    revip.register()
    with pytest.warns(revip.SamplingWarning, match="too narrow") as caught:
        host.BayesianMSM(5, lagtime=50).fit(WALK)
    lines = re.findall(r"deeptime_revip\.\S+\(.*?\)(?:\.fit_fetch\(dtrajs\))?", str(caught[0].message))
    ours, layers = (eval(line, {"deeptime_revip": revip, "dtrajs": WALK}) for line in lines)
    assert layers.sampler_report.overconfidence == 1

    theirs = host.BayesianMSM(lagtime=50).fit_fetch(WALK, sampling="blocks")
    assert log_ratios(theirs).std() == pytest.approx(log_ratios(ours).std(), rel=0.4)
    most_likely = host.MaximumLikelihoodMSM(lagtime=50).fit_fetch(WALK)
    for posterior in (ours, theirs):
        np.testing.assert_allclose(posterior.prior.transition_matrix, most_likely.transition_matrix, atol=1e-9)
    with pytest.raises(ValueError, match="Pass the discrete trajectories"):
        host.BayesianMSM().fit(most_likely.count_model, sampling="blocks")


def test_a_posterior_that_thin_states_lead_astray_names_them():
    rng = np.random.default_rng(0)
    dtraj = rng.integers(0, 3, 20_000) + 3 * two_states(rng, 20_000, (0.01, 0.01))
    assert revip.BayesianMSM(40, lagtime=1, seed=0).fit(dtraj).report.misleading_states == ()
    for k in range(60):  # each of these states is visited once
        dtraj[100 + 300 * k :][:8] = 10 + k
    with pytest.warns(revip.SamplingWarning, match=r"do not surround the estimate.*such as \[\d\d, "):
        estimator = revip.BayesianMSM(40, lagtime=1, seed=0).fit(dtraj)
    timescales = [sample.timescales(1)[0] for sample in estimator.model.samples]
    assert np.sort(timescales)[1] > estimator.model.prior.timescales(1)[0]
    assert min(estimator.report.misleading_states) >= 10
    assert "DO NOT SURROUND" in repr(estimator.report)


def test_one_thin_state_that_the_samples_surround_gets_no_warning():
    dtraj = round_trips(np.random.default_rng(0), 1)
    for seed in range(10):
        assert revip.BayesianMSM(20, lagtime=1, seed=seed).fit(dtraj).report.misleading_states == ()


def test_deeptimes_analysis_works_on_blocks():
    dtraj = np.append(31, WALK + 1)  # the states 0 and 31 are not connected
    estimators = [blocks(10, lag).fit(dtraj) for lag in (10, 20)]
    posteriors = [estimator.fetch_model() for estimator in estimators]
    assert type(posteriors[0]) is host.BayesianMSMPosterior
    for sample in posteriors[0].samples:
        assert_reversible(sample.transition_matrix, sample.stationary_distribution)
        np.testing.assert_array_equal(sample.count_model.state_symbols, np.arange(1, 31))
    assert posteriors[0].gather_stats("timescales").mean[0] == pytest.approx(2046, rel=0.4)
    assert implied_timescales(posteriors).has_samples
    assert posteriors[0].ck_test(posteriors, 2).has_errors
    assert "10 refits" in repr(estimators[0].report)
    again = blocks(10, 10).fit_fetch(dtraj)
    np.testing.assert_array_equal(again.samples[3].transition_matrix, posteriors[0].samples[3].transition_matrix)


def test_few_blocks_warn_and_one_state_works():
    with pytest.warns(revip.SamplingWarning, match="Too few blocks"):
        assert not blocks(3, 100).fit(DTRAJS).report.converged
    assert blocks(3, 1).fit_fetch(np.zeros(500, int)).samples[2].transition_matrix == 1


def test_the_layer_can_choose_blocks():
    np.random.seed(0)  # noqa: NPY002
    with pytest.warns(revip.SamplingWarning, match="too narrow") as caught:
        msm.its(WALK, [10, 20, 50], nits=1, errors="bayes", nsamples=5)
    assert len(caught) == 1
    model = msm.bayesian_markov_model(WALK, 50, nsamples=60, sampling="blocks")
    assert model.sample_std("timescales", 1)[0] / model.timescales(1)[0] == pytest.approx(0.2, rel=0.4)
    assert model.cktest(2, mlags=3, err_est=True).estimates_conf[0].shape == (3, 2, 2)
    scan = msm.its(WALK, [10, 50], nits=1, errors="bayes", nsamples=5, sampling="blocks")
    assert [each.sampler_report.overconfidence for each in scan.models] == [1, 1]
    with pytest.raises(ValueError, match="needs errors"):
        msm.its(WALK, [10], sampling="blocks")
