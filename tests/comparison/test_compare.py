"""The comparison with deeptime."""

import numpy as np
import pytest
from deeptime.markov.tools.estimation import transition_matrix
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.comparison.processes import slowest_processes
from deeptime_revip.pyemma import thermo
from tests.oracles import log_likelihood
from tests.problems import random_counts, small_tram

COUNTS = random_counts(np.random.default_rng(0), 6)
DATA = DTRAJS, BIASES, TTRAJS = small_tram(0, swap_every=20)


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (revip.MaximumLikelihoodMSM(lagtime=2), DTRAJS),
        (revip.MaximumLikelihoodMSM(stationary_distribution_constraint=np.arange(1, 7) / 21), COUNTS),
        (revip.DTRAM(), (DTRAJS, np.arange(12).reshape(3, 4) % 3 / 4, TTRAJS)),
        (revip.TRAM(2), DATA),
    ],
)
def test_both_sides_solve_the_same_problem(estimator, data):
    revip.register()
    result = revip.compare(estimator, data)
    assert revip.is_registered()
    assert (result.revip.converged, result.deeptime.converged) == (True, True)
    assert result.revip.error < 1e-8
    assert result.revip.error < result.deeptime.error < 1e-5
    assert result.revip.log_likelihood == pytest.approx(result.deeptime.log_likelihood, abs=1e-4)
    assert len(str(result).splitlines()) == 4
    assert result._repr_html_().count("<tr>") == 3


def test_the_figures_of_an_msm_are_true():
    result, model = revip.compare(revip.MaximumLikelihoodMSM(), COUNTS), revip.MaximumLikelihoodMSM().fit_fetch(COUNTS)
    assert result.revip.log_likelihood == pytest.approx(log_likelihood(COUNTS, model.transition_matrix))
    np.testing.assert_allclose(result.revip.timescales, model.timescales(3))
    transition_matrix(COUNTS, reversible=True, maxiter=result.deeptime.iterations)
    with pytest.warns(NotConvergedWarning):
        transition_matrix(COUNTS, reversible=True, maxiter=result.deeptime.iterations - 1)


@pytest.mark.parametrize("maxiter", [1, 5])
@pytest.mark.parametrize("fixed", [None, np.arange(1, 7) / 21])
def test_sweeps_that_were_cut_short_have_the_timescales_of_their_scaled_rows(fixed, maxiter):
    counts = sparse.csr_matrix(COUNTS + np.diag(np.arange(6) * COUNTS.sum() / 30))
    with pytest.warns(NotConvergedWarning):
        matrix, stationary = transition_matrix(counts, reversible=True, mu=fixed, maxiter=maxiter, return_statdist=True)
    rows = matrix.toarray()
    values = np.sort(np.linalg.eigvals(rows / rows.sum(axis=1, keepdims=True)).real)[::-1]
    np.testing.assert_allclose(slowest_processes(matrix, stationary, 2, 2).timescales, -2 / np.log(values[1:3]))


def test_a_negative_eigenvalue_does_not_displace_a_slow_process():
    matrix = np.kron([[0.75, 0.25], [0.25, 0.75]], [[0.05, 0.95], [0.95, 0.05]])  # 1, 0.5, -0.45 and -0.9
    found = slowest_processes(matrix, np.full(4, 0.25), 1, 2)
    np.testing.assert_allclose(found.timescales, [1 / np.log(2)])
    assert found.side.tolist() in ([True, True, False, False], [False, False, True, True])
    assert slowest_processes(np.ones((1, 1)), np.ones(1), 1, 2).timescales.size == 0


def test_a_jump_whose_reverse_has_underflowed_leaves_the_timescales():
    matrix = np.array([[0.75, 0.25, 0.0], [0.25, 0.75, 0.0], [0.0, 0.9, 0.1]])
    found = slowest_processes(matrix, np.array([0.5, 0.5, 0.0]), 1, 2)
    np.testing.assert_allclose(found.timescales, -1 / np.log([0.5, 0.1]))


def test_the_tram_likelihood_is_pyemmas():
    expected = thermo.tram(TTRAJS, DTRAJS, BIASES, 1).log_likelihood()
    assert revip.compare(revip.TRAM(), DATA).revip.log_likelihood == pytest.approx(expected)


def test_the_time_budget_stops_the_slow_side():
    result = revip.compare(revip.MaximumLikelihoodMSM(), revip.datasets.birth_death(1000).counts, time_budget=1e-6)
    assert (result.deeptime.converged, result.deeptime.note) == (False, "stopped by the time budget")
    assert result.revip.log_likelihood > result.deeptime.log_likelihood
    with pytest.raises(ValueError, match="constraints"):
        revip.compare(revip.MaximumLikelihoodMSM(constraints=[revip.Population(0, 0.5)]), COUNTS)
