"""The posterior sampler, against closed forms and against deeptime's."""

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov import msm as host
from deeptime.markov.tools.estimation import tmatrix_sampler
from deeptime.markov.tools.estimation.dense.tmat_sampling.sampler_rev import SamplerRev
from deeptime.util.validation import implied_timescales
from scipy import sparse, stats
from threadpoolctl import threadpool_limits

import deeptime_revip as revip
from deeptime_revip.posterior import chains
from tests.oracles import assert_reversible, dense
from tests.problems import bottleneck_counts, random_counts, small_tram, tree_counts

DTRAJS = small_tram(0, n_frames=1000)[0]


def matrices(counts, n_samples, **keywords):
    posterior = revip.BayesianMSM(n_samples, seed=0, **keywords).fit_fetch(counts)
    return np.array([dense(sample.transition_matrix) for sample in posterior.samples])


@pytest.fixture(params=["exact bridges", "moves only"])
def bridges(request, monkeypatch):
    """On a tree every edge is a bridge and is drawn exactly, so the moves are tested with that switched off."""
    if request.param == "moves only":
        monkeypatch.setattr(chains, "bridges", lambda graph: np.zeros(graph.n_edges, dtype=bool))


@pytest.mark.parametrize("seed", range(4))
def test_rows_are_dirichlet_on_trees(seed, bridges):
    counts = tree_counts(np.random.default_rng(seed), 7, decades=2.5)[0] * [1.0, 0.3][seed % 2]
    samples, totals = matrices(counts, 600), counts.sum(axis=1)
    for i, j in np.argwhere((counts > 0) & (counts < totals[:, None])):
        assert stats.kstest(samples[:, i, j], stats.beta(counts[i, j], totals[i] - counts[i, j]).cdf).pvalue > 1e-4


def test_the_spread_across_a_bottleneck_is_exact(bridges):
    estimator = revip.BayesianMSM(1000, seed=1).fit(bottleneck_counts())
    halves = np.array([sample.stationary_distribution.reshape(2, -1).sum(axis=1) for sample in estimator.model.samples])
    ratios = np.diff(np.log(halves)).ravel()
    assert ratios.std() == pytest.approx(0.69, rel=0.08)
    assert abs(np.corrcoef(ratios[1:], ratios[:-1])[0, 1]) < 0.3
    assert estimator.report.effective_sample_size > 500
    assert estimator.report.acceptance_rate > 0.5
    assert estimator.report.r_hat < 1.1


@pytest.mark.parametrize("scale", [1.0, 0.1])
def test_agrees_with_a_long_run_of_deeptime_on_cycles(scale):
    counts = random_counts(np.random.default_rng(0), 5, 0.6) * scale
    theirs, ours = tmatrix_sampler(counts, True, nsteps=30).sample(6000), matrices(counts, 4000)
    for i, j in np.argwhere(counts + counts.T):
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).statistic < 0.06


def test_the_truth_has_a_uniform_rank_among_the_samples():
    rng, flux = np.random.default_rng(0), np.array([[50, 8, 3, 0], [8, 30, 4, 1], [3, 4, 60, 6], [0, 1, 6, 40.0]])
    truth, ranks = flux[0].sum() / flux.sum(), []
    for seed in range(60):
        counts = np.array([rng.multinomial(3000, row / row.sum()) for row in flux])
        samples = revip.BayesianMSM(40, seed=seed).fit_fetch(counts).samples
        ranks.append(np.mean([sample.stationary_distribution[0] < truth for sample in samples]))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore::deeptime_revip.SamplingWarning")
@pytest.mark.parametrize(
    "counts",
    [
        random_counts(np.random.default_rng(1), 8) * 1e-3,
        random_counts(np.random.default_rng(2), 8, diagonal=False),
        1e5 * np.eye(30, k=1) + np.eye(30, k=-1) + np.eye(30, k=-2),
        np.array([[7.0]]),
    ],
    ids=["tiny counts", "no self-counts", "steep", "one state"],
)
def test_samples_of_awkward_counts_are_reversible(counts):
    for sample in revip.BayesianMSM(30, seed=0).fit_fetch(counts).samples:
        matrix, pi = sample.transition_matrix, sample.stationary_distribution
        np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=0, atol=1e-12)
        np.testing.assert_allclose(pi[:, None] * matrix, (pi[:, None] * matrix).T, rtol=1e-11, atol=1e-280)
        assert not matrix[counts + counts.T == 0].any()


def test_a_seed_gives_the_same_samples_on_any_number_of_threads():
    counts = random_counts(np.random.default_rng(3), 150)
    with threadpool_limits(1):
        alone = matrices(counts, 5)
    with threadpool_limits(2):
        np.testing.assert_array_equal(alone, matrices(counts, 5))


def test_poor_mixing_warns(monkeypatch):
    monkeypatch.setattr(chains.Chains, "_move", lambda self: self.accepted.append(0.0) or 0.8)
    with pytest.warns(revip.SamplingWarning, match="worth about"):
        estimator = revip.BayesianMSM(seed=0).fit(random_counts(np.random.default_rng(0), 6, 1.0))
    assert estimator.report.effective_sample_size < 20


def test_sparse_counts_stay_sparse_and_huge_dense_samples_are_refused():
    counts = TransitionCountModel(
        sparse.csr_matrix(sparse.diags([9.0, 20.0, 50.0, 20.0], [-2, -1, 0, 1], (5000, 5000)))
    )
    with pytest.raises(ValueError, match="sparse=True"):
        revip.BayesianMSM().fit(counts)
    (sample,) = revip.BayesianMSM(1, sparse=True, seed=0).fit_fetch(counts).samples
    assert sample.sparse
    assert sample.transition_matrix.nnz < 25_000


def test_registered_deeptime_uses_the_sampler_and_its_own_analysis():
    revip.register()
    estimator = host.BayesianMSM(20, lagtime=1)
    posteriors = [estimator.fit_fetch(TransitionCountEstimator(lag, "effective").fit_fetch(DTRAJS)) for lag in (1, 2)]
    assert type(posteriors[0]) is host.BayesianMSMPosterior
    assert estimator.report.n_samples == 20
    assert_reversible(posteriors[0].samples[3].transition_matrix, posteriors[0].samples[3].stationary_distribution)
    assert posteriors[0].gather_stats("timescales").mean[0] == pytest.approx(2.0, rel=0.3)
    assert implied_timescales(posteriors).has_samples
    assert posteriors[0].ck_test(posteriors, 2).has_errors
    flows = tmatrix_sampler(bottleneck_counts(), reversible=True).sample(400, return_statdist=True)[1]
    assert np.log(flows[:, :10].sum(axis=1) / flows[:, 10:].sum(axis=1)).std() == pytest.approx(0.69, rel=0.15)


@pytest.mark.parametrize("keywords", [{"reversible": False}, {"stationary_distribution_constraint": np.full(4, 0.25)}])
def test_other_posteriors_stay_with_deeptime(keywords):
    estimator = revip.BayesianMSM(5, lagtime=1, **keywords).fit(DTRAJS)
    assert (estimator.report, len(estimator.model.samples)) == (None, 5)


def test_compare_shows_both_samplers(monkeypatch):
    unseeded = SamplerRev.__init__  # deeptime's estimator has no argument for its seed
    monkeypatch.setattr(SamplerRev, "__init__", lambda self, counts, P0, seed: unseeded(self, counts, P0, 1))
    result = revip.compare(revip.BayesianMSM(200, seed=0), bottleneck_counts())
    assert result.revip.populations.std() > 1.5 * result.deeptime.populations.std()
    assert result.revip.effective_sample_size > 3 * result.deeptime.effective_sample_size
    assert "slowest timescale" in str(result)
