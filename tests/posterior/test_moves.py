"""The parts of a move, each against its definition."""

import numpy as np
import pytest
from scipy import stats

import deeptime_revip as revip
from deeptime_revip.likelihood.transitions import TransitionTerm
from deeptime_revip.posterior import chains, hamiltonian, problem
from tests.problems import random_counts, tree_counts

COUNTS = 0.1 * random_counts(np.random.default_rng(0), 12, 0.5)
TERM = TransitionTerm.from_matrix(COUNTS)


def potential_by_definition(u):
    return np.einsum("ij,ijc->c", COUNTS - np.diag(COUNTS.diagonal()), np.logaddexp(0, u[None] - u[:, None]))


@pytest.mark.parametrize("spread", [1.0, 1000.0])
def test_the_potential_and_its_force(spread):
    before, after, direction = np.random.default_rng(0).standard_normal((3, 12, 4))
    before, after = spread * before, spread * after
    potential = problem.Potential(TERM)
    change = potential_by_definition(after) - potential_by_definition(before)
    np.testing.assert_allclose(potential.change(before, after), change, rtol=1e-10)
    slope = potential_by_definition(before + 1e-4 * direction) - potential_by_definition(before - 1e-4 * direction)
    np.testing.assert_allclose((potential.force(before) * direction).sum(axis=0), -slope / 2e-4, rtol=1e-5)


def test_fluxes_in_logarithms_are_the_same_draw(monkeypatch):
    u = np.random.default_rng(0).standard_normal(12)
    direct, direct_pi = problem.Matrices(TERM).draw(u, np.random.default_rng(1))
    monkeypatch.setattr(problem, "_SMALLEST_SUM", np.inf)
    in_logs, pi = problem.Matrices(TERM).draw(u, np.random.default_rng(1))
    np.testing.assert_allclose(in_logs.dense(), direct.dense(), rtol=1e-12)
    np.testing.assert_allclose(pi, direct_pi, rtol=1e-12)


@pytest.mark.parametrize("kind", ["dense", "factorised", "multilevel"])
def test_random_velocities_have_the_inverse_mass_as_covariance(kind, monkeypatch):
    if kind != "dense":
        monkeypatch.setattr(hamiltonian, "_FEW_STATES", 0)
    if kind == "multilevel":
        monkeypatch.setattr(hamiltonian, "_SOLVE_PRODUCTS", 0)
    mass = hamiltonian.Mass(TERM.graph, TERM.both, 5.0 * np.eye(12)[0])
    assert (len(mass.levels) > 1) == (kind == "multilevel")
    root = np.linalg.cholesky(mass.velocity_from(np.eye(12)))
    whitened = np.linalg.solve(root, mass.draw_velocity(10_000, np.random.default_rng(0)))
    np.testing.assert_allclose(np.cov(whitened), np.eye(12), atol=0.06)


@pytest.mark.filterwarnings("ignore::deeptime_revip.SamplingWarning")
def test_the_first_sample_has_forgotten_the_start(monkeypatch):
    """With few counts the posterior is far from the Gaussian that the chains start in."""
    monkeypatch.setattr(chains, "bridges", lambda graph: np.zeros(graph.n_edges, dtype=bool))
    counts = 0.3 * tree_counts(np.random.default_rng(1), 7, decades=2.5)[0]
    prior = revip.MaximumLikelihoodMSM().fit_fetch(counts)
    first = np.array([revip.BayesianMSM(seed=seed).sample(prior, 1)[0].transition_matrix for seed in range(120)])
    totals = counts.sum(axis=1)
    for i, j in np.argwhere((counts > 0) & (counts < totals[:, None])):
        assert stats.kstest(first[:, i, j], stats.beta(counts[i, j], totals[i] - counts[i, j]).cdf).pvalue > 1e-3
