"""The shortcuts for a few states give the solver's optimum and the exact posterior, or leave the counts to others."""

import numpy as np
import pytest
from deeptime.markov.tools.estimation import sample_tmatrix, tmatrix_sampler, transition_matrix
from scipy import sparse, stats

import deeptime_revip as revip
from deeptime_revip.msm import few_states
from deeptime_revip.posterior.rejection import RejectionSampler
from tests.oracles import assert_reversible
from tests.problems import random_counts, tree_counts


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
        if is_fixed:
            matrix = few_states.fixed_matrix(counts, pi)
        else:
            fluxes = few_states.free_optimum(counts).fluxes
            matrix, pi = fluxes / fluxes.sum(axis=1, keepdims=True), fluxes.sum(axis=1) / fluxes.sum()
        expected = transition_matrix(counts, True, pi if is_fixed else None, "dense", maxerr=1e-15)
        np.testing.assert_allclose(matrix, expected, atol=1e-11)
        assert_reversible(matrix, pi, 1e-13)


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
    sampler = RejectionSampler.if_suitable(counts, np.random.default_rng(0))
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


@pytest.mark.parametrize("counts", [np.full((12, 12), 20.0), np.array([[5, 0.001], [0.002, 7]])])
def test_the_chains_take_many_cycles_and_counts_far_below_one(counts):
    assert RejectionSampler.if_suitable(counts, np.random.default_rng(0)) is None
    with revip.registered():
        np.testing.assert_allclose(sample_tmatrix(counts, 10, reversible=True).sum(axis=2), 1)
