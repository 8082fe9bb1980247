"""The optimum that is connected to the free fit."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit, logit

import deeptime_revip as revip
from deeptime_revip import Population
from deeptime_revip.constraints import continuation
from tests import real_data
from tests.oracles import assert_reversible, log_likelihood
from tests.problems import constrained_case, double_well_walk, lattice_counts, noisy_caps

pytestmark = pytest.mark.filterwarnings("error::deeptime_revip.ConstraintWarning")
SEARCH = revip.SolverOptions(search=True)


def fit(counts, *constraints, **keywords):
    return revip.MaximumLikelihoodMSM(constraints=constraints, **keywords).fit(counts)


def moved(pi, states, shift):
    return Population(states, expit(logit(pi[states].sum()) + shift))


def state_forces(counts, model):
    """At any optimum the fluxes are s_ij / (l_i + l_j). The constraints' force on a state is then l_i - c_i / pi_i."""
    pi = model.stationary_distribution
    i, j = np.nonzero(np.triu(counts + counts.T))
    sums = (counts + counts.T)[i, j] / (pi[i] * model.transition_matrix[i, j])
    both_ends = np.eye(pi.size)[i] + np.eye(pi.size)[j]
    multipliers = np.linalg.solve(both_ends.T @ both_ends, both_ends.T @ sums)
    np.testing.assert_allclose(both_ends @ multipliers, sums, rtol=1e-7)
    return (multipliers - counts.sum(axis=1) / pi) / counts.sum()


def slow_continuation(counts, states, population, n_steps=60):
    """By a general optimiser on the logarithms of the fluxes, each step from the one before."""
    i, j = np.nonzero(np.triu(counts + counts.T))

    def fluxes(z):
        matrix = np.zeros(counts.shape)
        matrix[i, j] = matrix[j, i] = np.exp(z)
        return matrix

    def loss(z):
        return -log_likelihood(counts, fluxes(z) / fluxes(z).sum(axis=1, keepdims=True))

    def log_odds(z):
        return logit(fluxes(z)[states].sum() / fluxes(z).sum())

    z = np.log((counts + counts.T)[i, j])
    for target in np.linspace(log_odds(z), logit(population), n_steps):
        condition = {"type": "eq", "fun": lambda z, target=target: log_odds(z) - target}
        z = optimize.minimize(loss, z, method="SLSQP", jac="3-point", constraints=condition, tol=1e-10).x
    return fluxes(z).sum(axis=1) / fluxes(z).sum()


def two_basins(seed):
    """Six states. In the first basin, one is seldom visited and seldom left, and so is a cheap place for population."""
    rng = np.random.default_rng(seed)
    counts = np.diag([4000.0, 4000, 10, 3000, 3000, 3000])
    for i, j, typical in [(0, 1, 300), (1, 2, 1), (0, 3, 60), (1, 4, 60), (3, 4, 300), (4, 5, 300)]:
        counts[i, j] = counts[j, i] = 1 + rng.poisson(typical)
    return counts


@pytest.fixture(scope="module")
def alanine(data_folder):
    dtrajs, lag = real_data.alanine(data_folder, 18)
    counts = revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs).count_model.count_matrix
    return counts, fit(counts).model


@pytest.mark.parametrize("seed", range(3))
def test_the_branch_is_that_of_a_slow_continuation_and_search_leaves_it(seed):
    counts = two_basins(seed)
    wanted = moved(fit(counts).model.stationary_distribution, [0, 1, 2], 0.8)
    expected = slow_continuation(counts, [0, 1, 2], wanted.equals, 12)
    connected = fit(counts, wanted)
    np.testing.assert_allclose(connected.model.stationary_distribution, expected, rtol=1e-3)
    assert not connected.report.global_optimum
    dtram = revip.DTRAM(constraints=[wanted]).fit_from_counts([counts], np.zeros((1, 6)))
    np.testing.assert_allclose(np.exp(-dtram.model.markov_state_energies), expected, rtol=1e-3)
    assert dtram.report.log_likelihood_cost == pytest.approx(connected.report.log_likelihood_cost)

    with pytest.warns(revip.ConstraintWarning, match=r"states \[2\].*Bound these"):
        searched = fit(counts, wanted, solver=SEARCH)
    assert searched.report.log_likelihood_cost < connected.report.log_likelihood_cost


@pytest.mark.parametrize("seed", [150, 220, 390, 496])
def test_long_strides_stay_on_the_branch_of_short_ones(seed, monkeypatch):
    """A solve straight from the free fit ends in another optimum in each of these."""
    counts, _, constraints = constrained_case(seed, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", revip.ConstraintWarning)
        found = fit(counts[0], *constraints).model.stationary_distribution
        monkeypatch.setattr(continuation, "_FIRST_STRIDE", 0.1)
        monkeypatch.setattr(continuation, "_STRIDE_FACTOR", 1.0)
        np.testing.assert_allclose(found, fit(counts[0], *constraints).model.stationary_distribution, rtol=1e-6)


def test_a_branch_that_ends_goes_on_in_one_state_and_says_so():
    counts = two_basins(0)
    with pytest.warns(revip.ConstraintWarning, match=r"states \[2\]"):
        estimator = fit(counts, Population([0, 1, 2], 0.999))
    forces = state_forces(counts, estimator.model)
    np.testing.assert_allclose(forces, np.repeat(forces[[0, 3]], 3), atol=1e-8)


@pytest.mark.parametrize("shift", [-1, 1])
@pytest.mark.parametrize("shortcut", [True, False])
def test_a_basin_of_a_protein_moves_as_a_whole(alanine, shift, shortcut, monkeypatch):
    if not shortcut:
        monkeypatch.setattr(continuation, "solve_reduced", lambda *arguments: None)
    counts, free = alanine
    basin, rest = free.pcca(2).sets
    wanted = moved(free.stationary_distribution, basin, shift)
    estimator = fit(counts, wanted)
    model = estimator.model
    assert estimator.report.linear_solver.startswith("laplacian") == shortcut
    assert estimator.report.iterations <= 7
    assert estimator.report.residual < 1e-10
    assert model.stationary_distribution[basin].sum() == pytest.approx(wanted.equals, abs=1e-10)
    assert_reversible(model.transition_matrix, model.stationary_distribution)
    assert not model.transition_matrix.diagonal()[counts.diagonal() == 0].any()
    forces = state_forces(counts, model)
    assert max(np.ptp(forces[basin]), np.ptp(forces[rest])) < 1e-7
    assert (model.stationary_distribution / free.stationary_distribution).max() < 2
    assert model.timescales(1)[0] == pytest.approx(free.timescales(1)[0], rel=0.2)
    cost = log_likelihood(counts, free.transition_matrix) - log_likelihood(counts, model.transition_matrix)
    assert estimator.report.log_likelihood_cost == pytest.approx(cost)


def test_the_order_of_states_and_constraints_does_not_matter(alanine):
    counts, free = alanine
    first, second, _ = sorted(free.pcca(3).sets, key=len)
    wanted = [moved(free.stationary_distribution, first, -1.0), moved(free.stationary_distribution, second, 0.5)]
    order = np.random.default_rng(0).permutation(len(counts))
    renamed = [Population(np.argsort(order)[list(each.states)], each.equals) for each in wanted[::-1]]
    found = fit(counts[np.ix_(order, order)], *renamed).model.stationary_distribution
    np.testing.assert_allclose(found, fit(counts, *wanted).model.stationary_distribution[order], rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_noisy_bounds_on_every_state_converge_in_few_steps(alanine, seed):
    counts, free = alanine
    near = free.stationary_distribution * np.exp(np.random.default_rng(seed).normal(size=len(counts)))
    near /= near.sum()
    estimator = fit(counts, *(Population(state, lower=0.9 * p, upper=1.1 * p) for state, p in enumerate(near)))
    assert estimator.report.iterations < 40
    assert np.abs(estimator.model.stationary_distribution / near - 1).max() < 0.1 + 1e-9
    fixed = fit(counts, stationary_distribution_constraint=near).model
    assert log_likelihood(counts, estimator.model.transition_matrix) > log_likelihood(counts, fixed.transition_matrix)


def test_a_bound_that_is_only_just_inactive_does_not_stall_the_interior_steps(data_folder):
    counts = (
        revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch(real_data.alanine(data_folder, 26)[0]).count_model.count_matrix
    )
    near = fit(counts).model.stationary_distribution * np.exp(np.random.default_rng(1).normal(size=len(counts)))
    near /= near.sum()
    assert fit(
        counts, *(Population(k, lower=0.9 * p, upper=1.1 * p) for k, p in enumerate(near)), maxiter=50
    ).report.converged


def test_unknown_populations_stay_on_the_branch():
    counts = two_basins(0)
    known = np.where(np.arange(6) < 3, np.nan, 0.7 * fit(counts).model.stationary_distribution)
    assert fit(counts, stationary_distribution_constraint=known).model.stationary_distribution[2] < 0.02
    with pytest.warns(revip.ConstraintWarning):
        assert (
            fit(counts, stationary_distribution_constraint=known, solver=SEARCH).model.stationary_distribution[2] > 0.1
        )


@pytest.mark.parametrize("kind", ["MSM", "dTRAM"])
@pytest.mark.parametrize("search", [False, True])
def test_resamples_stay_on_the_branch_of_the_full_fit(kind, search):
    free = fit(two_basins(0)).model
    dtraj = free.simulate(200_000, seed=1)
    keywords = {"constraints": [moved(free.stationary_distribution, [0, 1, 2], 0.8)]}
    keywords["solver"] = revip.SolverOptions(search=search)
    with pytest.warns(revip.ConstraintWarning) if search else nullcontext():
        if kind == "MSM":
            result = revip.bootstrap(revip.MaximumLikelihoodMSM(lagtime=1, **keywords), dtraj, 20, seed=0)
        else:
            result = revip.bootstrap(revip.DTRAM(**keywords), ([dtraj], np.zeros((1, 6))), 20, seed=0)
    holds_the_population = np.exp(-np.append(result.samples[:, 2], result.estimate[2])) > 0.05
    assert (holds_the_population == search).all()


def test_the_cost_is_zero_for_constraints_that_hold_and_none_without_any():
    counts = two_basins(0)
    assert fit(counts).report.log_likelihood_cost is None
    assert fit(counts, Population(0, lower=0.01)).report.log_likelihood_cost == 0
    estimator = fit(np.kron(np.eye(2), counts), Population(0, 0.3), Population(6, 0.3))
    one_set = fit(counts, Population(0, 0.3)).report.log_likelihood_cost
    assert pickle.loads(pickle.dumps(estimator)).report.log_likelihood_cost == pytest.approx(2 * one_set)
    assert "the constraints cost" in repr(estimator.report)


@pytest.mark.parametrize("lag", [1, 10])
def test_a_true_population_costs_half_a_unit_for_each_frame_of_the_lag(lag):
    estimator = revip.MaximumLikelihoodMSM(lagtime=lag, constraints=[Population(range(15), 0.5)])
    costs = [estimator.fit(double_well_walk(seed)).report.log_likelihood_cost / lag for seed in range(1, 61)]
    assert np.mean(costs) == pytest.approx(0.5, abs=0.25)


def test_resamples_of_a_protein_keep_their_rare_states_rare(data_folder):
    dtrajs, lag = real_data.alanine(data_folder, 18)
    free = revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs)
    estimator = revip.MaximumLikelihoodMSM(
        lagtime=lag, constraints=[Population(free.state_symbols()[free.pcca(2).sets[0]], 0.73)]
    )
    result = revip.bootstrap(estimator, dtrajs, 40, lambda model: model.timescales(1)[0], 10_000, seed=0)
    np.testing.assert_allclose(result.samples, free.timescales(1)[0], rtol=0.4)


@pytest.mark.filterwarnings("ignore::deeptime_revip.ConstraintWarning")
@pytest.mark.parametrize("seed", range(3))
def test_noisy_upper_bounds_on_every_state_take_one_solve(seed, monkeypatch):
    counts = lattice_counts(20, 2).toarray() + 100 * np.eye(400)
    caps = noisy_caps(fit(counts).model.stationary_distribution, seed)
    monkeypatch.setattr(continuation.ConstrainedProblem, "_follow", None)
    estimator = fit(counts, *caps)
    assert estimator.report.converged
    # At an optimum, all states below their bounds bear the same force, and those at their bounds press on them.
    room = np.array([cap.upper for cap in caps]) / estimator.model.stationary_distribution - 1
    forces = state_forces(counts, estimator.model)
    assert room.min() > -1e-9
    level = np.median(forces[room > 1e-6])
    np.testing.assert_allclose(forces[room > 1e-6], level, rtol=1e-5)
    assert (np.sign(level) * (forces - level) < 1e-5 * abs(level)).all()
