"""Each case fails, takes far more iterations, or falls back on a factorisation, without the safeguard that it names.

The constants that only save time are in ``benchmarks/safeguards.py``.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.solver.linear import patches, recipes
from tests import problems
from tests.oracles import assert_reversible, dtram_violation, tram_violation

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning",
    "ignore::deeptime_revip.ReweightingWarning",
    "ignore::deeptime_revip.ConstraintWarning",
)


def counted(make, seed, solver):
    counts, bias = make(seed)
    estimator = revip.DTRAM(connectivity=None, strays="keep", solver=revip.SolverOptions(solver)).fit_from_counts(
        counts, bias
    )
    assert dtram_violation(counts, estimator.model) < 2e-8
    return estimator.report


def banded(seed, solver):
    return counted(problems.rough_dtram, seed, solver)


def on_graphs(seed, solver):
    return counted(problems.rough_graph_dtram, seed, solver)


def framed(seed, solver):
    data = problems.rough_tram(seed)
    estimator = revip.TRAM(strays="keep", solver=revip.SolverOptions(solver)).fit(data)
    assert tram_violation(estimator.model, *data) < 1e-7
    return estimator.report


def fit_constrained(counts, constraints, solver):
    estimator = revip.MaximumLikelihoodMSM(constraints=constraints, solver=revip.SolverOptions(solver)).fit(counts)
    assert_reversible(estimator.model.transition_matrix, estimator.model.stationary_distribution, 1e-9)
    return estimator.report


def constrained(seed, solver):
    counts, _, constraints = problems.constrained_case(seed, 1)
    return fit_constrained(counts[0], constraints, solver)


def poured(seed, solver):
    """Two states must take most of the population."""
    (counts,), _, _ = problems.weighted_rows(seed, 1, 10)
    return fit_constrained(counts, [revip.Population([seed % 3, 3], lower=0.9)], solver)


def barely_bounded(seed, solver):
    counts, bias = problems.rough_dtram(seed)
    largest = (
        revip.DTRAM(connectivity=None, strays="keep").fit_from_counts(counts, bias).model.markov_state_energies.argmin()
    )
    constraints = [revip.Population(largest, upper=0.999)]
    estimator = revip.DTRAM(
        connectivity=None, strays="keep", constraints=constraints, solver=revip.SolverOptions(solver)
    )
    return estimator.fit_from_counts(counts, bias).report


#: The fit, its seed and its solver, and the most Newton and Krylov iterations.
NEEDED = {
    "a ridge where only the border holds a state": (constrained, 249, "auto", 20, 60),
    "a ridge for a rare state that dominates the gauge": (poured, 4, "minres", 300, 1500),
    "MINRES gets the concave part only for short steps": (constrained, 4, "minres", 20, 80),
    "raised diagonals in the groups' matrices": (framed, 51, "schur", 40, 1500),
    "patches include their close neighbours": (framed, 43, "schur", 28, 320),
    "MINRES weighs its residual by the counts": (framed, 43, "schur", 28, 450),
    "Lanczos vectors are kept orthogonal": (banded, 68, "schur", 30, 400),
    "the whole system is solved more closely": (on_graphs, 33, "minres", 33, 1000),
    "long steps are solved to a fraction of their size": (on_graphs, 61, "minres", 33, 1000),
    "so is the last step, however short": (barely_bounded, 5, "minres", 9, 60),
    "patched iterations get a higher limit": (framed, 36, "minres", 12, 600),
    "a raised diagonal in the assembled complement": (banded, 68, "schur-direct", 30, 80),
}


@pytest.mark.parametrize("name", NEEDED)
def test_the_case_that_needs_a_safeguard(name):
    fit, seed, solver, most_steps, most_iterations = NEEDED[name]
    report = fit(seed, solver)
    assert report.converged
    assert report.iterations <= most_steps
    assert sum(iteration.linear_iterations for iteration in report.history) <= most_iterations
    assert solver == "auto" or {iteration.linear_solver for iteration in report.history} == {solver}


def test_small_systems_can_afford_to_keep_their_lanczos_vectors():
    """The number of Newton steps on this problem depends on the processor's rounding, but their cost does not."""
    report = framed(177, "schur")
    assert report.converged
    assert np.mean([iteration.linear_iterations for iteration in report.history]) <= 20


def test_links_that_a_cholesky_factor_would_lose():
    counts, log_pi = problems.tree_counts(np.random.default_rng(0), 300, decades=19)
    model = revip.MaximumLikelihoodMSM().fit_fetch(counts)
    np.testing.assert_allclose(np.log(model.stationary_distribution), log_pi, rtol=0, atol=2e-8)


@pytest.mark.parametrize("solver", ["minres", "schur"])
def test_an_iteration_goes_on_where_neither_its_patches_nor_a_factor_would_fit(monkeypatch, solver):
    monkeypatch.setattr(recipes, "_PLAIN_LIMIT", 1)
    monkeypatch.setattr(patches, "_ENTRIES_PER_EDGE", 0)
    monkeypatch.setattr(patches, "_FREE_ENTRIES", 0)
    assert counted(problems.sparse_dtram, 1, solver).history[-1].linear_solver == "direct"
    too_large = SimpleNamespace(factoriser=SimpleNamespace(feasible=False))
    monkeypatch.setattr(recipes.SharedParts, "direct", too_large)
    assert counted(problems.sparse_dtram, 1, solver).converged


@pytest.mark.parametrize("solver", ["minres", "schur"])
def test_a_diagonal_preconditioner_may_take_its_time_to_cross_a_chain(solver):
    rng = np.random.default_rng(0)
    counts = [sum(np.diag(rng.integers(20, 90, 400 - abs(k)), k) for k in (-1, 0, 1)) for _ in range(2)]
    options = revip.SolverOptions(solver, preconditioner="diagonal")
    report = revip.DTRAM(solver=options).fit_from_counts(counts, np.zeros((2, 400))).report
    assert report.converged and min(iteration.linear_iterations for iteration in report.history) > 512
