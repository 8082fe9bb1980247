"""Error bars."""

import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM
from deeptime_revip.analysis.blocks import Blocks, correlation_time
from tqdm import tqdm

import deeptime_revip as revip
from deeptime_revip.data.counting import count
from deeptime_revip.data.trajectories import read_trajectories

from .problems import small_tram

DATA = DTRAJS, BIASES, TTRAJS = small_tram(0, n_frames=1500, swap_every=20)


def two_states(rng, n_frames, rates=(0.05, 0.1)):
    """A chain whose first state has the probability ``rates[1] / sum(rates)``."""
    stays = rng.geometric(np.tile(rates, n_frames // 4))
    return np.repeat(np.arange(stays.size) % 2, stays)[50 : 50 + n_frames]


def test_intervals_are_calibrated():
    rng, estimator = np.random.default_rng(0), revip.MaximumLikelihoodMSM(lagtime=1)
    results = [
        revip.bootstrap(estimator, two_states(rng, 4000), 40, lambda m: m.stationary_distribution[0], seed=k)
        for k in range(100)
    ]
    assert 88 <= sum(low <= 2 / 3 <= high for low, high in (result.interval() for result in results)) <= 99
    exact = np.sqrt(2 / 9 * (1 + 0.85) / (1 - 0.85) / 4000)  # of a time average, with the second eigenvalue 0.85
    assert np.mean([result.std for result in results]) == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("rate", [0.1, 0.005])
def test_the_correlation_time_is_the_relaxation_time(rate):
    found = correlation_time(read_trajectories(two_states(np.random.default_rng(1), 200_000, (rate, rate))))
    assert found == pytest.approx(-1 / np.log(1 - 2 * rate), rel=0.5)


def test_no_transition_is_invented_and_ensembles_keep_their_frames():
    trajectories = read_trajectories([np.arange(100) % 7, np.arange(60) % 7])
    counts, _ = count(Blocks.cut(trajectories, 10).resample(trajectories, np.random.default_rng(2)), 2, "sliding")
    assert set((counts.matrix.indices - counts.rows) % 7) == {2}
    assert (counts.frames.sum(axis=1).tolist(), counts.matrix.sum()) == ([100, 60], 16 * 8)


def test_replicas_give_up_the_same_stretches_of_time():
    trajectories = read_trajectories(DTRAJS, TTRAJS)
    weights = Blocks.cut(trajectories, 100).resample(trajectories, np.random.default_rng(3)).weights.reshape(3, -1)
    assert (weights == weights[0]).all()
    assert len(set(weights[0])) > 1


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (MaximumLikelihoodMSM(lagtime=2), DTRAJS),
        (revip.DTRAM(count_mode="sample"), (DTRAJS, np.zeros((3, 4)), TTRAJS)),
        (revip.TRAM(), DATA),
    ],
)
def test_a_seed_gives_the_same_samples_for_any_number_of_workers(estimator, data, capsys):
    alone, together = (revip.bootstrap(estimator, data, 6, n_jobs=n, seed=4, progress=tqdm) for n in (1, 2))
    np.testing.assert_array_equal(alone.samples, together.samples)
    assert alone.samples.shape == (6, 4)
    assert ((alone.std > 1e-3) & (alone.std < 0.3)).all()
    assert not estimator.has_model
    assert "6/6" in capsys.readouterr().err


def test_a_resample_equals_a_fit_to_its_blocks():
    trajectories = read_trajectories(DTRAJS, TTRAJS)
    rng = np.random.default_rng(np.random.SeedSequence(5).spawn(1)[0])
    times = Blocks.cut(trajectories, 100).resample(trajectories, rng).weights[:1500:100].astype(int)
    blocks = [[path[100 * k :][:100] for path in paths for k in np.repeat(np.arange(15), times)] for paths in DATA]
    result = revip.bootstrap(revip.TRAM(2), DATA, 2, block_length=100, seed=5)
    np.testing.assert_allclose(
        result.samples[0], revip.TRAM(2).fit_fetch(tuple(blocks)).markov_state_energies, atol=1e-8
    )


def with_rare_state():
    dtrajs = [np.where(dtraj > 0, dtraj + 1, 0) for dtraj in DTRAJS]
    dtrajs[0][710] = 1
    return dtrajs


def test_lost_states_are_counted_and_labels_stay_aligned():
    def statistic(model):
        return [*model.stationary_distribution, model.timescales(1)[0], model.mfpt([0], [4])]

    estimator = revip.MaximumLikelihoodMSM(lagtime=1, constraints=[revip.Population([1, 4], 0.15)])
    with pytest.warns(revip.BootstrapWarning, match=r"lost some of the states \[1\]"):
        result = revip.bootstrap(estimator, with_rare_state(), 20, statistic, seed=6)
    assert (result.n_failed, result.lost_states) == (0, {1: (result.samples[:, 1] == 0).sum()})
    np.testing.assert_allclose(result.samples[:, [1, 4]].sum(axis=1), 0.15)
    np.testing.assert_allclose(result.samples[:, 5:], np.tile(result.estimate[5:], (20, 1)), rtol=0.3)


def test_failures_and_few_blocks_are_reported():
    estimator = revip.MaximumLikelihoodMSM(lagtime=1, constraints=[revip.Population(1, 0.01)])
    with pytest.warns(revip.BootstrapWarning, match="failed"):
        result = revip.bootstrap(estimator, with_rare_state(), 12, seed=7)
    assert 0 < result.n_failed == np.isnan(result.samples).all(axis=1).sum() < 12
    assert np.isfinite(result.std).all()
    with pytest.warns(revip.BootstrapWarning, match="Too few blocks"):
        revip.bootstrap(revip.TRAM(), DATA, 2, block_length=500)
    with pytest.raises(ValueError, match="trajectories, not counts"):
        revip.bootstrap(estimator, np.ones((3, 3)))
