"""Rough problems, far starts and wide ranges of counts."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

import deeptime_revip as revip
from tests import problems, real_data
from tests.oracles import log_likelihood, tram_violation

from . import cases

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning", "ignore::deeptime_revip.ReweightingWarning"
)


@pytest.mark.parametrize("solve", [cases.on_graphs, cases.framed, cases.far_dtram, cases.far_mbar, cases.far_tram])
def test_rough_problems_and_starts_that_are_hundreds_of_kt_off(solve):
    assert all(solve(seed).converged for seed in range(16))


@pytest.mark.parametrize("solver", ["gmres", "minres", "schur", "schur-direct", "direct"])
@pytest.mark.parametrize("solve", [cases.banded, cases.on_graphs, cases.framed, cases.constrained])
def test_every_route_solves_rough_problems(solve, solver):
    assert all(solve(seed, solver).converged for seed in range(8))


@pytest.mark.parametrize("options", problems.SOLVERS, ids=problems.solver_name)
def test_every_route_is_right_on_the_rarest_states(options):
    solver = f"{options.linear_solver} {options.preconditioner}"
    assert all(cases.deep_tree(seed, solver).converged for seed in range(12))


def test_rare_states_can_be_made_to_take_most_of_the_population():
    with pytest.warns(revip.ConstraintWarning):
        assert all(cases.poured(seed).converged for seed in range(6))


@pytest.mark.parametrize("solver", ["auto", "minres"])
def test_multipliers_that_are_not_unique(solver):
    assert all(cases.fixed(seed, solver).converged for seed in range(27))


@pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR])
def test_outlying_frames_do_not_ruin_the_start(estimator):
    centres = 2.0 * np.arange(30)
    x = centres[:, None] + np.random.default_rng(0).normal(size=(30, 100))
    x[:, 0] = 0
    data = list(np.clip(np.floor(x / 2).astype(int) + 2, 0, 31)), 0.5 * (x[:, :, None] - centres) ** 2
    fitted = estimator().fit(data)
    assert fitted.report.iterations <= 40
    if estimator is revip.TRAM:
        assert tram_violation(fitted.model, *data) < 1e-7
    data[1][3, 5, 3] = 1e8
    assert estimator().fit(data).report.iterations <= 40


@pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR])
@pytest.mark.parametrize("constant", [1e12, 1e17, -1e17])
def test_a_constant_in_one_frames_biases_changes_no_difference(estimator, constant):
    dtrajs, biases, _ = problems.small_tram(0)
    biases[1][5] = 0.0
    expected = np.diff(estimator().fit_fetch((dtrajs, biases)).therm_state_energies)
    biases[1][5] = constant
    np.testing.assert_allclose(
        np.diff(estimator().fit_fetch((dtrajs, biases)).therm_state_energies), expected, atol=1e-9
    )


@pytest.mark.parametrize("decades", [12, 18])
@pytest.mark.parametrize("seed", range(12))
def test_row_weights_over_many_decades_change_nothing(seed, decades):
    counts, bias, log_pi = problems.weighted_rows(seed, 1 + seed % 3, decades)
    estimator = revip.DTRAM().fit_from_counts(counts, bias)
    assert not estimator.report.undetermined_states
    np.testing.assert_allclose(estimator.model.markov_state_energies, -log_pi, rtol=0, atol=2e-8)
    (counts,), _, log_pi = problems.weighted_rows(seed, 1, decades)
    for known in (None, np.exp(log_pi)):
        model = revip.MaximumLikelihoodMSM(stationary_distribution_constraint=known).fit_fetch(counts)
        np.testing.assert_allclose(model.transition_matrix, counts / counts.sum(axis=1, keepdims=True), atol=2e-8)


def test_light_states_beside_heavy_ones():
    counts = np.zeros((3, 3, 3))
    counts[0, 0, 0], counts[0, 0, 1], counts[0, 1, 0] = 5e-28, 4e-28, 4e-28
    counts[1, 1, 2], counts[1, 2, 1], counts[2, 0, 0], counts[2, 2, 1] = 2e-22, 6e-28, 7e-12, 1e-13
    energies = revip.DTRAM().fit_from_counts(counts, [[0, 2, -3], [-2, 1, -2], [-1, 0, -1]]).model.markov_state_energies
    assert energies[1] - energies[0] == pytest.approx(np.log(9 / 4) - 2, abs=1e-8)


def test_a_tiny_prior_under_a_fixed_distribution():
    counts = [[0, 1, 0, 0, 0], [9, 0, 7, 0, 0], [0, 2, 0, 3, 0], [0, 0, 300, 9e5, 5e3], [0, 0, 0, 4e5, 5e5]]
    estimator = revip.MaximumLikelihoodMSM(stationary_distribution_constraint=[0.3, 0.002, 0.2, 0.4, 0.1])
    model = estimator.fit_fetch(np.array(counts) + 1e-12)
    # State 2 has no counts to itself, and state 1 has too little population to take what it must send. So the rest of
    # its row goes where the prior allows. The optimum is certified by the conditions of Karush, Kuhn and Tucker.
    assert model.transition_matrix[2, 0] > 0.5
    both = np.add(counts, np.transpose(counts)) + 2e-12
    fluxes = model.stationary_distribution[:, None] * model.transition_matrix
    multipliers = 0.5 * both.diagonal() / fluxes.diagonal()
    np.testing.assert_allclose(fluxes * (multipliers[:, None] + multipliers), both, rtol=1e-4)


def test_counts_beyond_the_range_warn_unless_they_link_nothing():
    with pytest.warns(revip.InputWarning, match="below 1e-20"):
        model = revip.MaximumLikelihoodMSM().fit_fetch(np.array([[1.0, 1e-25], [3e-25, 1.0]]))
    np.testing.assert_allclose(model.stationary_distribution, [0.75, 0.25])
    assert revip.MaximumLikelihoodMSM().fit(problems.bottleneck_counts() + 1e-30).report.converged


SLOW_TO_LEAVE = np.array(
    [
        [2503, 0, 0, 2, 0, 120],
        [0, 248, 28, 8, 15, 0],
        [0, 28, 9392, 11, 0, 188],
        [2, 8, 11, 1746, 3, 9],
        [0, 15, 0, 3, 1908, 0],
        [120, 0, 188, 9, 0, 7572],
    ]
)


def constrained_likelihood(counts, *constraints):
    return log_likelihood(
        counts,
        revip.MaximumLikelihoodMSM(constraints=constraints, solver=revip.SolverOptions(search=True))
        .fit_fetch(counts)
        .transition_matrix,
    )


def test_the_population_is_poured_into_a_state_that_is_slow_to_leave():
    """The expected value is the best of SciPy's optima over the fluxes, from a start in each state of the set."""
    with pytest.warns(revip.ConstraintWarning, match=r"states \[1\]"):
        found = constrained_likelihood(SLOW_TO_LEAVE, revip.Population([0, 1, 2], 0.9))
    pairs = np.nonzero(np.triu(SLOW_TO_LEAVE))

    def fluxes(logs):
        upper = np.zeros((6, 6))
        upper[pairs] = softmax(logs)
        return upper + upper.T

    def loss(logs):
        return -1e-3 * log_likelihood(SLOW_TO_LEAVE, fluxes(logs) / fluxes(logs).sum(axis=1, keepdims=True))

    held = {"type": "eq", "fun": lambda logs: 0.5 * fluxes(logs)[:3].sum() - 0.9}
    starts = [np.log((SLOW_TO_LEAVE + 7e4 * np.diag(np.eye(6)[state]))[pairs]) for state in range(3)]
    optima = [minimize(loss, start, constraints=held, tol=1e-10, options={"maxiter": 2000}) for start in starts]
    assert found == pytest.approx(-1e3 * min(optimum.fun for optimum in optima), abs=0.01)


@pytest.mark.filterwarnings("ignore::deeptime_revip.ConstraintWarning")
@pytest.mark.parametrize("seed", range(10))
def test_a_further_constraint_never_raises_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    counts = np.triu(np.round(10 ** rng.uniform(0, 3, (7, 7))) * (rng.random((7, 7)) < 0.4), 1) + 3 * np.eye(7, k=1)
    counts = counts + counts.T + np.diag(np.round(10 ** rng.uniform(2, 4.5, 7)))
    states = rng.permutation(7)[:3]
    first = revip.Population(states, equals=rng.uniform(0.8, 0.95))
    best = constrained_likelihood(counts, first)
    for state in states:
        assert constrained_likelihood(counts, first, revip.Population(state, lower=0.6)) <= best + 1e-6


@pytest.mark.filterwarnings("ignore::deeptime_revip.ConstraintWarning")
def test_a_very_rare_state_can_take_most_of_a_proteins_population(data_folder):
    dtrajs, lag = real_data.alanine(data_folder, 4)
    counts = revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs).count_model.count_matrix
    for first, state in ((revip.Population([4, 7], upper=0.024), 8), (revip.Population([2, 4, 6, 7], lower=0.68), 4)):
        forced = constrained_likelihood(counts, first, revip.Population(state, lower=0.3))
        assert constrained_likelihood(counts, first) >= forced - 1e-6
