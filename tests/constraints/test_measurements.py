"""Measurements with their errors, against a general optimiser and against the mean of two Gaussian sources."""

import warnings

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from scipy.optimize import minimize

import deeptime_revip as revip
from deeptime_revip import Average, FreeEnergyDifference, Population
from tests.problems import two_state_chain

COUNTS = np.array([[80, 6, 1, 0], [4, 50, 3, 1], [2, 3, 60, 7], [1, 0, 5, 30.0]])
VALUES = np.array([4.0, 9.5, -6.0, 5.0])
BIAS = np.array([[0.0, 0.0, 0.0, 0.0], [0.5, -0.3, 0.8, 0.0]])


def fit(constraints, counts=COUNTS, **settings):
    return revip.MaximumLikelihoodMSM(constraints=constraints, **settings).fit(counts)


def value(constraint, pi):
    if isinstance(constraint, Average):
        return pi @ constraint.values
    weights = [pi[list(states)].sum() for states in constraint.sets]
    return weights[0] if isinstance(constraint, Population) else np.log(weights[0] / weights[1])


def by_optimiser(constraints):
    """Over the logarithms of the symmetric fluxes."""
    upper = np.nonzero(np.triu(COUNTS + COUNTS.T))

    def fluxes(logs):
        matrix = np.zeros((4, 4))
        matrix[upper] = np.exp(logs)
        return np.maximum(matrix, matrix.T)

    def distribution(logs):
        return fluxes(logs).sum(axis=1) / fluxes(logs).sum()

    def loss(logs):
        matrix = fluxes(logs) / fluxes(logs).sum(axis=1, keepdims=True)
        misses = [(value(each, distribution(logs)) - each.equals) / each.error for each in constraints if each.error]
        return 0.5 * np.sum(np.square(misses)) - COUNTS[COUNTS > 0] @ np.log(matrix[COUNTS > 0])

    rules = [
        {"type": "ineq", "fun": lambda logs, e=each, s=sign, b=bound: s * (value(e, distribution(logs)) - b)}
        for each in constraints
        if not each.error
        for sign, bound in zip((1, -1), each.bounds, strict=True)
        if np.isfinite(bound)
    ]
    start = np.log((COUNTS + COUNTS.T)[upper])
    return distribution(minimize(loss, start, method="SLSQP", constraints=rules, tol=1e-14, options={"maxiter": 500}).x)


CASES = {
    "a state": [Population(0, equals=0.5, error=0.08)],
    "a set": [Population([1, 2], equals=0.3, error=0.05)],
    "nearly all": [Population([0, 1, 2], equals=1.0, error=0.05)],
    "none": [Population(3, equals=0.0, error=0.04)],
    "two states": [FreeEnergyDifference(0, 3, equals=0.0, error=0.3)],
    "two sets": [FreeEnergyDifference([0, 1], [2, 3], equals=1.0, error=0.4)],
    "an average": [Average(VALUES, equals=4.0, error=0.5)],
    "beyond all values": [Average(VALUES, equals=11.0, error=4.0)],
    "an exact average": [Average(VALUES, equals=4.0)],
    "a bounded average": [Average(VALUES, lower=-1.0, upper=1.5)],
    "one value above the rest": [Average([-2, -2, 3, -2], equals=-1.0, error=0.2)],
    "twice the same": [Population(0, equals=0.5, error=0.1), Population(0, equals=0.4, error=0.05)],
    "a mixture": [
        Average(VALUES, equals=3.5, error=0.4),
        Population(3, upper=0.1),
        FreeEnergyDifference(0, 1, equals=0.2),
        Population(0, equals=0.45, error=0.1),
    ],
}


@pytest.mark.parametrize("linear_solver", ["auto", "minres", "schur"])
@pytest.mark.parametrize("constraints", CASES.values(), ids=CASES)
def test_the_optimum_is_that_of_a_general_optimiser(constraints, linear_solver):
    estimator = fit(constraints, solver=revip.SolverOptions(linear_solver))
    assert estimator.report.converged and estimator.report.iterations <= 15
    np.testing.assert_allclose(estimator.model.stationary_distribution, by_optimiser(constraints), atol=2e-6)


@pytest.mark.parametrize("constraints", CASES.values(), ids=CASES)
def test_dtram_of_one_ensemble_is_that_msm(constraints):
    in_ensemble = [type(each)(**{**as_fields(each), "ensemble": 1}) for each in constraints]
    estimator = revip.DTRAM(constraints=in_ensemble).fit_from_counts([0 * COUNTS, COUNTS], BIAS)
    expected = fit(constraints)
    weights = np.exp(-estimator.model.biased_conf_energies[1])
    np.testing.assert_allclose(weights / weights.sum(), expected.model.stationary_distribution, atol=1e-8)
    for found, wanted in zip(estimator.report.measurements, expected.report.measurements, strict=True):
        assert (found.before, found.after) == pytest.approx((wanted.before, wanted.after), abs=1e-7)


def as_fields(constraint):
    return {name: getattr(constraint, name) for name in constraint.__dataclass_fields__ if not name.startswith("_")}


@pytest.mark.filterwarnings("ignore::deeptime_revip.ConstraintWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda **error: Population([0, 1], equals=0.9, **error),
        lambda **error: FreeEnergyDifference(0, 2, equals=-2.0, **error),
        lambda **error: Average(1e6 + VALUES, equals=1e6 - 3.0, **error),
    ],
)
def test_a_tiny_error_is_exact_and_a_huge_one_is_free(make):
    for errors, limit in ((1e-7, 1e-30, 1e-200), [make()]), ((1e7, 1e30, 1e200), []):
        for error in errors:
            estimator = fit([make(error=error)])
            assert estimator.report.converged
            expected = fit(limit).model.stationary_distribution
            np.testing.assert_allclose(estimator.model.stationary_distribution, expected, rtol=1e-7)


TIME, N_FRAMES = 40.0, 400_000
DTRAJ = two_state_chain(np.random.default_rng(0), TIME, N_FRAMES)


def share_of_experiment(estimator, data, sigma):
    """By how much of the way a measurement moves the result, if its error is ``sigma``."""
    estimator.constraints = [Population(0, equals=0.5 + 2 * sigma, error=sigma)]
    (report,) = estimator.fit(data).report.measurements
    return (report.after - report.before) / (report.measured - report.before)


@pytest.mark.parametrize("mode", ["sliding", "sliding-effective", "sample", "effective"])
@pytest.mark.parametrize("lag", [1, 7, 40, 120])
def test_two_equally_precise_sources_meet_halfway(lag, mode):
    stride = lag if mode == "sample" else 1
    sigma = np.sqrt(0.25 / np.tanh(0.5 * stride / TIME) * stride / N_FRAMES)
    counts = TransitionCountEstimator(lag, mode).fit_fetch(DTRAJ)
    assert share_of_experiment(revip.MaximumLikelihoodMSM(), counts, sigma) == pytest.approx(0.5, abs=0.03)
    dtram = revip.DTRAM(lagtime=lag, count_mode=mode)
    assert share_of_experiment(dtram, ([DTRAJ], [[0.0, 0.0]]), sigma) == pytest.approx(0.5, abs=0.03)


def test_runs_of_one_window_each_are_not_taken_to_overlap():
    lag = 10
    runs = list(DTRAJ[: 8000 * 50].reshape(8000, 50)[:, : lag + 1])
    sliding, sample = (TransitionCountEstimator(lag, mode).fit_fetch(runs) for mode in ("sliding", "sample"))
    shares = [share_of_experiment(revip.MaximumLikelihoodMSM(), counts, 0.02) for counts in (sliding, sample)]
    assert shares[0] == pytest.approx(shares[1], abs=0.01)


def test_the_report_and_the_warning_of_a_contradiction():
    sigma = np.sqrt(0.25 / np.tanh(0.5 / TIME) / N_FRAMES)
    free = revip.MaximumLikelihoodMSM(lagtime=10).fit_fetch(DTRAJ).stationary_distribution[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = fit([Population(0, equals=free + 4 * sigma, error=sigma)], DTRAJ, lagtime=10).report
    (measurement,) = report.measurements
    assert (measurement.before_in_errors, measurement.after_in_errors) == pytest.approx((-4, -2), abs=0.1)
    assert "before (-4.0 errors)" in repr(report)
    with pytest.warns(revip.ConstraintWarning, match=r"contradict each other.*Population\(0.*-5.5 errors"):
        fit([Population(0, equals=free + 5.5 * sigma, error=sigma)], DTRAJ, lagtime=10)
    # Among many that agree too well, the sum hides one that does not.
    many = [Population(0, equals=free, error=0.1)] * 60
    with pytest.warns(revip.ConstraintWarning, match="equals=0.0,"):
        fit([*many, Population(0, equals=0.0, error=0.1)], DTRAJ, lagtime=10)


def test_bounds_that_are_not_active_do_not_hide_a_contradiction():
    sigma = np.sqrt(0.25 / np.tanh(0.5 / TIME) / N_FRAMES)
    free = revip.MaximumLikelihoodMSM(lagtime=10).fit_fetch(DTRAJ).stationary_distribution[0]
    slack = [Population(0, upper=bound) for bound in np.linspace(0.9, 0.99, 10)]
    with pytest.warns(revip.ConstraintWarning, match="contradict each other.* for 1 constraint"):
        fit([Population(0, equals=free + 5.5 * sigma, error=sigma), *slack], DTRAJ, lagtime=10)


@pytest.mark.filterwarnings("error")
def test_a_measurement_is_not_blamed_for_the_cost_of_an_exact_constraint():
    report = fit([Population([0, 1], equals=0.7), FreeEnergyDifference(0, 3, equals=0, error=100)], 100 * COUNTS).report
    assert report.log_likelihood_cost > 20


def test_an_offset_of_the_values_hides_no_contradiction_and_no_digit():
    values = 1e9 + np.array([1.0, 1, 0, 0])
    with pytest.warns(revip.ConstraintWarning, match=r"contradict.*1000000000\.5\d* after"):
        fit([Average(values, equals=1e9 + mean, error=0.01) for mean in (0.5, 0.62)])


@pytest.mark.parametrize("constant", [1e-20, -3.0, 1e17])
def test_an_average_of_equal_values_is_that_value(constant):
    assert fit([Average([constant] * 4, equals=constant)]).report.converged
    with pytest.raises(ValueError, match="Infeasible"):
        fit([Average([constant] * 4, equals=5 * constant)])


def test_a_plain_matrix_at_a_lag_does_not_pass_for_independent_in_silence():
    with pytest.warns(revip.ConstraintWarning, match='TransitionCountModel.counts, "sliding", 50'):
        fit([Population(0, equals=0.3, error=0.1)], lagtime=50)


def test_a_measurement_that_nothing_can_move_is_still_reported():
    with pytest.warns(revip.ConstraintWarning, match="contradict"):
        estimator = fit([Average([2.0] * 4, equals=3.0, error=0.1)])
    assert estimator.report.measurements[0].after == pytest.approx(2.0)
    assert fit([Average([2.0] * 4, equals=2.0)]).report.converged


def test_values_follow_the_labels():
    dtraj = np.array([1, 3])[DTRAJ[:20_000]]
    estimator = fit([Average([np.nan, 1.0, np.inf, 2.0], equals=1.7)], dtraj, lagtime=1)
    assert estimator.model.stationary_distribution == pytest.approx([0.3, 0.7])
    with pytest.raises(ValueError, match="has 2 values, but needs 4"):
        fit([Average([1.0, 2.0], equals=1.7)], dtraj, lagtime=1)
    with pytest.raises(ValueError, match=r"NaN or infinite on the states \[3\]"):
        fit([Average(np.ma.masked_equal([0, 1, 0, 2], 2), equals=1.7)], dtraj, lagtime=1)
    with pytest.raises(ValueError, match="between the least and the largest value"):
        fit([Average([9.0, 1.0, 9.0, 2.0], lower=2.5)], dtraj, lagtime=1)
    with pytest.raises(ValueError, match=r"pcca gives a model's indices.*macrostates"):
        fit([Population(0, equals=0.5)], dtraj, lagtime=1)


def test_exact_constraints_can_contradict_each_other_beside_a_measurement():
    with pytest.raises(ValueError, match="Infeasible"):
        fit([Average(VALUES, lower=8.0), Population(1, upper=0.3), Population(0, equals=0.3, error=0.1)])


@pytest.mark.parametrize("error", [0, -0.1, np.nan, np.inf, "0.1"])
@pytest.mark.parametrize("kind", [Population, Average])
def test_an_error_must_be_positive(kind, error):
    with pytest.raises(ValueError, match="error must be a positive number"):
        kind([0, 1], equals=0.5, error=error)
    with pytest.raises(ValueError, match="only with equals"):
        kind([0, 1], lower=0.5, error=0.1)


def test_a_hundred_averages_leave_no_force():
    """At the optimum, the measurements act as exact constraints at the values that they reach."""
    model = revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch(revip.datasets.three_well(16, 200_000).dtrajs)
    counts, rng = model.count_model.count_matrix + np.eye(model.n_states), np.random.default_rng(0)
    values = rng.normal(size=(100, model.n_states))
    measured = values @ model.stationary_distribution + 0.01 * rng.normal(size=100)
    soft = fit([Average(each, equals=mean, error=0.01) for each, mean in zip(values, measured, strict=True)], counts)
    pi = soft.model.stationary_distribution
    exact = fit([Average(each, equals=each @ pi) for each in values], counts)
    assert soft.report.converged and soft.report.iterations <= 8
    np.testing.assert_allclose(exact.model.stationary_distribution, pi, rtol=1e-6)


SHORT = DTRAJ[:60_000]
SIGMA = np.sqrt(0.25 / np.tanh(0.5 / TIME) / SHORT.size)


def population(model):
    return model.stationary_distribution[0]


def samples(route, constraints):
    if route == "posterior":
        posterior = revip.BayesianMSM(80, lagtime=5, seed=0, sampling="blocks", constraints=constraints)
        return np.array([population(sample) for sample in posterior.fit_fetch(SHORT).samples])
    if route == "dtram":
        estimator, data = revip.DTRAM(lagtime=5, constraints=constraints), ([SHORT], [[0.0, 0.0]])
        return np.exp(-revip.bootstrap(estimator, data, 80, seed=0).samples[:, 0])
    return revip.bootstrap(
        revip.MaximumLikelihoodMSM(lagtime=5, constraints=constraints), SHORT, 80, population, seed=0
    ).samples


@pytest.mark.parametrize("route", ["bootstrap", "posterior", "dtram"])
@pytest.mark.parametrize("ratio", [0.1, 1.0])
def test_resamples_carry_both_errors(route, ratio):
    found = samples(route, [Population(0, equals=0.5, error=ratio * SIGMA)])
    assert found.std() == pytest.approx(SIGMA / np.sqrt(1 + ratio**-2), rel=0.25)


def test_a_posterior_keeps_exact_constraints_and_needs_blocks():
    np.testing.assert_allclose(samples("posterior", [Population(0, equals=0.52)]), 0.52, atol=1e-8)
    with pytest.raises(ValueError, match='only with sampling="blocks"'):
        revip.BayesianMSM(lagtime=1, constraints=[Population(0, equals=0.5, error=0.1)]).fit(SHORT)
