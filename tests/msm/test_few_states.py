"""The shortcuts for a few states give the solver's optimum and the posterior, or leave the counts to others."""

import numpy as np
import pytest
from deeptime.markov.tools.estimation import sample_tmatrix, tmatrix_sampler, transition_matrix
from scipy import sparse, stats

import deeptime_revip as revip
from deeptime_revip.msm.few_states import fit_few_states
from deeptime_revip.posterior import few_states as posterior
from deeptime_revip.posterior.few_states import DenseSampler
from deeptime_revip.solver import dense
from deeptime_revip.solver.loop import Settings
from tests.oracles import assert_reversible
from tests.problems import random_counts, tree_counts

SETTINGS = Settings(100, 1e-8, revip.SolverOptions())


@pytest.mark.parametrize("decades", [1, 4, 12])
def test_trees_are_exact_whichever_way_they_go(decades):
    revip.register()
    for seed in range(40):
        counts, log_pi = tree_counts(np.random.default_rng(seed), 2 + seed % 9, decades)
        matrix, pi = transition_matrix(counts, reversible=True, return_statdist=True)
        np.testing.assert_allclose(np.log(pi), log_pi, rtol=0, atol=1e-10)
        np.testing.assert_allclose(matrix, counts / counts.sum(axis=1, keepdims=True), rtol=1e-10)


@pytest.mark.parametrize("is_fixed", [False, True])
def test_usual_counts_take_the_shortcut_to_deeptimes_converged_matrix(is_fixed):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        counts = random_counts(rng, 2 + 2 * seed)
        pi = counts.sum(axis=1) * rng.lognormal(0, 0.3, len(counts))
        pi /= pi.sum()
        matrix, pi, _ = fit_few_states(counts, pi if is_fixed else None, SETTINGS)
        expected = transition_matrix(counts, True, pi if is_fixed else None, "dense", maxerr=1e-15)
        np.testing.assert_allclose(matrix, expected, atol=1e-11)
        assert_reversible(matrix, pi, 1e-13)


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize(
    ("size", "density", "is_taken"),
    [(4, 0.5, True), (64, 0.05, True), (65, 0.05, False), (150, 0.2, True), (151, 1, False)],
)
def test_the_estimator_gives_the_same_model_and_report_either_way(size, density, is_taken, is_fixed):
    counts = random_counts(np.random.default_rng(0), size, density)
    pi = counts.sum(axis=0) / counts.sum() if is_fixed else None
    assert (fit_few_states(counts, pi, SETTINGS) is not None) == is_taken
    for given in (counts, sparse.csr_array(counts)):
        keywords = {"stationary_distribution_constraint": pi, "sparse": True}
        quick = revip.MaximumLikelihoodMSM(**keywords).fit(given)
        loop = revip.MaximumLikelihoodMSM(**keywords, solver=revip.SolverOptions("direct")).fit(given)
        assert type(quick.model.transition_matrix) is type(loop.model.transition_matrix)
        assert abs(quick.model.transition_matrix - loop.model.transition_matrix).max() < 1e-10
        report = quick.report
        assert report.converged and report.global_optimum and report.iterations == len(report.history)
        assert report.error <= 1e-8 and report.residual <= 1e-8


def test_a_link_that_rounding_would_move_is_left_to_the_loop(monkeypatch):
    """Two pairs exchange far more counts within than between. On a tree, the row-normalised counts are the fit."""
    counts = np.diag([3e9, 1.0, 7e9], 1) + np.diag([5e9, 2.0, 2e9], -1) + np.eye(4)
    exact = counts / counts.sum(axis=1, keepdims=True)
    loose = Settings(100, 1e-5, revip.SolverOptions())
    monkeypatch.setattr(dense, "_LAST_STEP", 1e-5)
    assert fit_few_states(counts, None, loose) is None
    monkeypatch.setattr(dense, "_LARGEST_ROUNDING", np.inf)
    found = fit_few_states(counts, None, loose)
    assert np.abs(found.matrix[1, 2] / exact[1, 2] - 1) > 1e-9


@pytest.mark.parametrize("link", [(0.0, 0.0), (3.0, 0.0), (0.0, 3.0)])
def test_sets_that_are_not_strongly_connected_are_still_refused(link):
    revip.register()
    for seed in range(20):
        rng = np.random.default_rng(seed)
        counts = sparse.block_diag([random_counts(rng, 3), random_counts(rng, 4)]).toarray()
        counts[0, 5], counts[5, 0] = link
        for call in (transition_matrix, sample_tmatrix):
            with pytest.raises(ValueError, match="connected"):
                call(counts, reversible=True)
        if not any(link):
            with pytest.raises(ValueError, match="connected"):
                transition_matrix(counts, reversible=True, mu=np.full(7, 1 / 7))


def independent_samples(counts, n_samples):
    sampler = DenseSampler.if_suitable(counts, np.random.default_rng(0))
    matrices, distributions = map(np.array, zip(*(sampler.sample() for _ in range(n_samples)), strict=True))
    assert_reversible(matrices[0], distributions[0], 1e-13)
    return matrices


def test_rows_are_dirichlet_on_a_tree():
    counts = tree_counts(np.random.default_rng(0), 7, decades=2)[0]
    samples, totals = independent_samples(counts, 4000), counts.sum(axis=1)
    for i, j in np.argwhere((counts > 0) & (counts < totals[:, None])):
        assert stats.kstest(samples[:, i, j], stats.beta(counts[i, j], totals[i] - counts[i, j]).cdf).pvalue > 1e-4


@pytest.mark.parametrize("counts", [[[5, 4, 1, 0], [0, 3, 2, 1], [2, 3, 0, 5], [1, 0, 1, 2]], 9 + np.eye(5, k=1) * 30])
def test_cycles_agree_with_a_long_run_of_deeptime(counts):
    counts = np.array(counts, float)
    theirs, ours = tmatrix_sampler(counts, True, nsteps=20).sample(12_000), independent_samples(counts, 12_000)
    for i, j in np.argwhere(counts + counts.T):
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).statistic < 0.035


def test_the_first_sample_of_many_dense_states_is_one_of_the_posterior():
    counts = random_counts(np.random.default_rng(0), 12, density=1.0)
    theirs = tmatrix_sampler(counts, True, nsteps=10).sample(3000, return_statdist=True)[1]
    rng = np.random.default_rng(0)
    ours = np.array([DenseSampler.if_suitable(counts, rng).sample()[1] for _ in range(1500)])
    assert max(stats.ks_2samp(ours[:, state], theirs[:, state]).statistic for state in range(12)) < 0.07


def repeats(counts):
    """The fraction of the samples at which the chain has not moved."""
    sampler = DenseSampler.if_suitable(counts, np.random.default_rng(0))
    shifts = sampler._walk(*sampler._proposals(16_000), spacing=8)
    return (np.diff(shifts, axis=0) == 0).all(axis=1).mean()


def test_proposals_that_fit_badly_are_left_to_the_chains(monkeypatch):
    """With a few counts on each of many links in a row, the density is far from a product."""
    counts, _ = tree_counts(np.random.default_rng(2), 30, decades=1)
    assert DenseSampler.if_suitable(counts, np.random.default_rng(0)) is None
    monkeypatch.setattr(posterior, "_LARGEST_SCATTER", np.inf)
    assert repeats(counts) > 0.02 and repeats(random_counts(np.random.default_rng(0), 30)) < 0.001


def test_counts_far_below_one_are_left_to_the_chains():
    counts = np.array([[5, 0.001], [0.002, 7]])
    assert DenseSampler.if_suitable(counts, np.random.default_rng(0)) is None
    with revip.registered():
        np.testing.assert_allclose(sample_tmatrix(counts, 10, reversible=True).sum(axis=2), 1)
