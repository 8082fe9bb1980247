"""Starts, ranges and rough problems. Each row of ``NEEDED`` fails, or takes far more steps, without its safeguard."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.constraints.continuation import ConstrainedProblem
from deeptime_revip.counting.transitions import Counting
from deeptime_revip.dtram import fit as dtram
from deeptime_revip.dtram.data import read_count_data
from deeptime_revip.ensembles.data import read_frames
from deeptime_revip.ensembles.model import tram_model
from deeptime_revip.mbar import fit as mbar
from deeptime_revip.solver.loop import Settings
from deeptime_revip.tram import problem as tram
from tests import problems, real_data
from tests.oracles import dtram_violation, log_likelihood, tram_violation

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning", "ignore::deeptime_revip.ReweightingWarning"
)
SETTINGS = Settings(1000, 1e-8, revip.SolverOptions())


def counted(counts, bias, **keywords):
    estimator = revip.DTRAM(connectivity=None, strays="keep", **keywords).fit_from_counts(counts, bias)
    assert dtram_violation(counts, estimator.model) < 2e-8
    return estimator.report


def banded(seed):
    return counted(*problems.rough_dtram(seed))


def to_round_off(seed):
    return counted(*problems.rough_dtram(seed), maxerr=0.0)


def on_graphs(seed):
    return counted(*problems.rough_graph_dtram(seed))


def framed(seed):
    estimator = revip.TRAM(strays="keep").fit(data := problems.rough_tram(seed))
    assert tram_violation(estimator.model, *data) < 1e-7
    return estimator.report


def far_dtram(seed):
    counts, bias = problems.rough_graph_dtram(seed)
    start = 300 * np.random.default_rng(seed).normal(size=bias.shape[1])
    result = dtram.fit_cells(read_count_data(counts, bias, Counting(1)), dtram.DTRAMSettings(SETTINGS, None), start)
    assert dtram_violation(counts, tram_model(result.parts)) < 2e-8
    return result.outcome.report


def far_mbar(seed):
    data = read_frames(problems.rough_tram(2 * seed))
    starts = None, 300 * np.random.default_rng(seed).normal(size=data.biases.n_ensembles)
    near, far = (mbar.fit_frames(data, SETTINGS, start) for start in starts)
    np.testing.assert_allclose(far.energies.states, near.energies.states, atol=2e-8)
    return far.outcome.report


def far_tram(seed):
    data = problems.small_tram(seed, 2 + seed % 5, 3 + seed % 7, 100) if seed % 2 else problems.rough_tram(seed)
    start = revip.TRAM().fit_fetch(data)
    shape = np.where([seed % 3 < 2, seed % 3 != 1], start.biased_conf_energies.shape, 1)
    start._biased_conf_energies = start.biased_conf_energies + 200 * np.random.default_rng(seed).normal(size=shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tram, "_POOR_GUESS", np.inf)
        estimator = revip.TRAM(strays="keep").fit(data, model=start)
    assert tram_violation(estimator.model, *data[:2]) < 1e-7
    return estimator.report


def one_constrained_solve(seed):
    """Straight from the free fit, however far that is."""
    counts, _, constraints = problems.constrained_case(seed, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ConstrainedProblem, "_connected", ConstrainedProblem._at_once)
        return revip.MaximumLikelihoodMSM(constraints=constraints).fit(counts[0]).report


NEEDED = {
    "multipliers raised to what their rows leave": (banded, 203, 15),
    "rows linearised in their logarithm": (banded, 126, 38),
    "a lower aim where x and its multiplier are alike": (banded, 2407, 16),
    "a smaller barrier on degenerate nodes": (banded, 449, 19),
    "longer steps down tails": (to_round_off, 8, 18),
    "the last step is taken only if it is linear": (banded, 48, 30),
    "regularisation relative to the links": (framed, 25, 40),
    "the trust region narrows": (banded, 170, 45),
    "a widening trust region is progress": (far_dtram, 10, 55),
    "damping after a blocked step": (far_dtram, 22, 100),
    "damping of saturated links": (far_mbar, 3, 42),
    "restarts with safe steps": (far_mbar, 9, 100),
    "soft constraints while far from feasible": (one_constrained_solve, 46, 15),
}


@pytest.mark.parametrize("name", NEEDED)
def test_the_case_that_needs_a_safeguard(name):
    solve, seed, most_steps = NEEDED[name]
    report = solve(seed)
    assert report.converged
    assert report.iterations <= most_steps


@pytest.mark.parametrize("solve", [on_graphs, framed, far_dtram, far_mbar, far_tram])
def test_rough_problems_and_starts_that_are_hundreds_of_kt_off(solve):
    assert all(solve(seed).converged for seed in range(16))


@pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR])
def test_outlying_frames_do_not_ruin_the_start(estimator):
    centres = 2.0 * np.arange(30)
    x = centres[:, None] + np.random.default_rng(0).normal(size=(30, 100))
    x[:, 0] = 0
    data = list(np.clip(np.floor(x / 2).astype(int) + 2, 0, 31)), 0.5 * (x[:, :, None] - centres) ** 2
    fitted = estimator().fit(data)
    assert fitted.report.iterations <= 40
    if estimator is revip.TRAM:
        assert fitted.model.therm_state_energies[-1] - fitted.model.therm_state_energies[0] == pytest.approx(
            3.159, abs=1e-3
        )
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
    assert estimator.fit_fetch(np.array(counts) + 1e-12).transition_matrix[2, 0] == pytest.approx(0.5756, abs=1e-4)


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
    with pytest.warns(revip.ConstraintWarning, match=r"states \[1\]"):
        assert constrained_likelihood(SLOW_TO_LEAVE, revip.Population([0, 1, 2], 0.9)) == pytest.approx(
            -4010.32, abs=0.01
        )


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
