"""Constraints on the stationary distribution."""

import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip import FreeEnergyDifference as Difference
from deeptime_revip import Population
from tests.oracles import assert_reversible, constraint_slacks, log_likelihood, primal_optimum
from tests.problems import SOLVERS, constrained_case, solver_name

FOUR = np.array([[50, 4, 1, 0], [3, 30, 2, 1], [0, 3, 40, 5], [1, 0, 6, 20]])
STAR = np.array([[90, 2, 2], [2, 40, 0], [2, 0, 50]])
SEARCH = revip.SolverOptions(search=True)


def fit(counts, constraints, **keywords):
    estimator = revip.MaximumLikelihoodMSM(constraints=constraints, **keywords).fit_from_counts(counts)
    return estimator.fetch_model(), estimator.report


def assert_met(constraints, log_pi, bias=None):
    misses, slacks = constraint_slacks(constraints, log_pi, bias)
    assert max(np.abs(misses).max(initial=0), -slacks.min(initial=0)) < 1e-9


@pytest.mark.parametrize("options", SOLVERS, ids=solver_name)
@pytest.mark.parametrize(
    ("counts", "constraints", "likelihood", "pi", "certified"),
    [
        (FOUR, [Population(0, 0.5)], -89.7748143, [0.5, 0.212321, 0.195138, 0.092541], True),
        (FOUR, [Population(0, 0.1)], -90.3858548, [0.1, 0.193794, 0.476994, 0.229212], False),
        (FOUR, [Population([2, 3], upper=0.2)], -90.3906176, [0.510811, 0.289189, 0.137445, 0.062555], False),
        (
            FOUR,
            [Population(1, lower=0.4), Population(2, upper=0.1)],
            -91.4760049,
            [0.442977, 0.4, 0.1, 0.057023],
            False,
        ),
        (FOUR, [Difference(0, 3, 0)], -89.2220795, [0.203774, 0.218679, 0.373774, 0.203774], True),
        (STAR, [Population(0, upper=0.02)], -42.1119772, [0.02, 0.008907, 0.971093], False),
    ],
)
def test_known_optima(options, counts, constraints, likelihood, pi, certified):
    model, report = fit(counts, constraints, solver=options)
    assert log_likelihood(counts, model.transition_matrix) == pytest.approx(likelihood, abs=1e-7)
    np.testing.assert_allclose(model.stationary_distribution, pi, atol=1e-6)
    assert_reversible(model.transition_matrix, model.stationary_distribution)
    assert_met(constraints, np.log(model.stationary_distribution))
    assert (report.converged, report.global_optimum) == (True, certified)


@pytest.mark.parametrize("seed", range(24))
def test_random_cases_against_a_general_optimiser(seed):
    counts, bias, constraints = constrained_case(seed, 1 + seed % 2)
    if seed % 2:
        model = revip.DTRAM(constraints=constraints, solver=SEARCH).fit_from_counts(counts, bias).fetch_model()
        matrices, log_pi = model._transition_matrices, -model.markov_state_energies
    else:
        model, _ = fit(counts[0], constraints, solver=SEARCH)
        matrices, log_pi = [model.transition_matrix], np.log(model.stationary_distribution)
    assert_met(constraints, log_pi, bias)
    for matrix, shift in zip(matrices, bias, strict=True):
        assert_reversible(matrix, np.exp(log_pi - shift), 1e-11)
    reference = primal_optimum(counts, bias, constraints, np.random.default_rng(seed), starts=2)
    assert -np.inf < reference < sum(map(log_likelihood, counts, matrices)) + 1e-6


def test_fixing_every_state_is_the_fixed_fit():
    pi = np.array([0.1, 0.2, 0.3, 0.4])
    for counts in (FOUR, np.triu(FOUR)):
        expected = MaximumLikelihoodMSM(stationary_distribution_constraint=pi, maxerr=1e-13).fit_fetch(counts)
        model, report = fit(counts, [Population(k, p) for k, p in enumerate(pi)])
        np.testing.assert_allclose(model.transition_matrix, expected.transition_matrix, atol=1e-9)
        assert report.global_optimum


def test_a_constraint_that_is_met_changes_nothing():
    model, report = fit(
        FOUR, [Population(0, lower=0, upper=0.9), Population(range(4), 1), Difference(0, [1, 2], upper=5)]
    )
    np.testing.assert_array_equal(model.transition_matrix, fit(FOUR, ())[0].transition_matrix)
    assert report.global_optimum


@pytest.mark.parametrize(
    "constraints",
    [
        [Population(1, 1e-12)],
        [Population(3, lower=1 - 1e-6)],
        [Population([0, 1], 0.3), Population([2, 3], 0.7), Population([0, 1], upper=0.3)],
        [Population(0, lower=0.2), Population(0, upper=0.2)],
        [Difference([0, 1], [1, 2], lower=30)],
    ],
)
def test_extreme_and_redundant_constraints(constraints):
    assert_met(constraints, np.log(fit(FOUR, constraints)[0].stationary_distribution))


def test_nan_means_unknown_in_both_classes():
    given, expected = np.array([0.5, np.nan, np.nan, np.nan]), fit(FOUR, [Population(0, 0.5)])[0]
    too_early = MaximumLikelihoodMSM(stationary_distribution_constraint=given)
    revip.register()
    for make in (revip.MaximumLikelihoodMSM, MaximumLikelihoodMSM):
        model = make(stationary_distribution_constraint=given).fit_fetch(FOUR)
        np.testing.assert_allclose(model.transition_matrix, expected.transition_matrix, atol=1e-12)
    with pytest.raises(ValueError, match="after register"):
        too_early.fit(FOUR)


def test_labels_are_the_users_and_each_set_has_its_own_distribution():
    counts = sparse.block_diag(([[0]], STAR, FOUR)).toarray()
    model, report = fit(counts, [Population(4, 0.5), Population(1, 0.6)])
    np.testing.assert_allclose(model.stationary_distribution, [0.5, 0.212321, 0.195138, 0.092541], atol=1e-6)
    model.select(1)
    assert (model.stationary_distribution[0], report.dropped_states) == (pytest.approx(0.6), (0,))
    dtram = revip.DTRAM(constraints=[Population(4, 0.5)]).fit_from_counts([counts], np.zeros((1, 8))).fetch_model()
    np.testing.assert_allclose(np.exp(-dtram.markov_state_energies[4:]), [0.5, 0.212321, 0.195138, 0.092541], atol=1e-6)
    for constraint, cause in (
        (Population([1, 4], 0.5), "spans 2"),
        (Population(0, 0.1), "dropped"),
        (Population(8, 0.1), "unknown"),
    ):
        with pytest.raises(ValueError, match=cause):
            fit(counts, [constraint])


@pytest.mark.parametrize(
    "guilty",
    [
        [Population(0, lower=0.6), Population(1, lower=0.5)],
        [Population(0, 0.5), Population(1, 0.5)],
        [Population(0, lower=0.3), Population(0, upper=0.2)],
        [Population([0, 1], upper=0.2), Population(1, lower=0.3)],
        [Difference(0, 1, lower=1), Difference(1, 2, lower=1), Difference(2, 0, lower=1)],
        [Difference(0, [0, 1], lower=0.1)],
        [Population(0, 0.0)],
        [Population([0, 1], lower=1.0)],
        [Population(range(4), upper=0.5)],
    ],
)
def test_infeasible_constraints_are_named(guilty):
    innocent = Population(3, upper=0.9)
    with pytest.raises(ValueError, match="Infeasible") as error:
        fit(FOUR, [innocent, *guilty])
    assert all(str(constraint) in str(error.value) for constraint in guilty)
    assert str(innocent) not in str(error.value)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Population(0, 1.5), r"\[0, 1\]"),
        (lambda: Population(0), "give either"),
        (lambda: Population(0, 0.5, lower=0.1), "give either"),
        (lambda: Population(-1, 0.5), "state label"),
        (lambda: Population([], 0.5), "non-empty"),
        (lambda: Difference(0, 1, lower=2, upper=1), "infeasible"),
        (lambda: Difference(0, 1, np.nan), "numbers"),
        (lambda: fit(FOUR, [Population(0, 0.5, ensemble=1)]), "only one"),
        (lambda: fit(FOUR, [Population(0, 0.5)], reversible=False), "reversible=True"),
        (
            lambda: revip.DTRAM(constraints=[Population(0, 0.5, ensemble=1)]).fit_from_counts([FOUR], [[0] * 4]),
            "unknown ensemble",
        ),
    ],
)
def test_malformed_constraints_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_many_bounds_and_large_sets():
    data = revip.datasets.three_well(40, n_frames=300_000)
    exact = data.stationary_distribution[data.states] / data.stationary_distribution[data.states].sum()
    box = [Population(k, lower=0.9 * p, upper=1.1 * p) for k, p in enumerate(exact)]
    steps = [Difference(k, k + 1, np.log(exact[k] / exact[k + 1])) for k in range(0, exact.size - 1, 2)]
    for constraints in (box, steps, [Population(range(exact.size // 2), upper=0.2)]):
        assert_met(constraints, np.log(fit(data.counts, constraints, sparse=True)[0].stationary_distribution))


@pytest.mark.parametrize("seed", [249, 279, 585])
def test_a_state_that_only_a_constraint_holds(seed):
    counts, bias, constraints = constrained_case(seed, 1)
    model, report = fit(counts[0], constraints, solver=SEARCH)
    assert report.converged
    assert_met(constraints, np.log(model.stationary_distribution))
    reference = primal_optimum(counts, bias, constraints, np.random.default_rng(seed), starts=2)
    assert -np.inf < reference < log_likelihood(counts[0], model.transition_matrix) + 1e-6


def test_bounds_on_every_state_of_a_long_chain():
    counts = revip.datasets.birth_death(1000).counts
    constraints = [Population(state, lower=5e-4, upper=2e-3) for state in range(1000)]
    model, report = fit(counts, constraints, sparse=True)
    assert report.converged
    assert_met(constraints, np.log(model.stationary_distribution))
    uniform, _ = fit(counts, (), stationary_distribution_constraint=np.full(1000, 1e-3))
    assert log_likelihood(counts, model.transition_matrix) > log_likelihood(counts, uniform.transition_matrix)
