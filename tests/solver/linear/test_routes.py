"""The ladder of preconditioners, and the forms of the Newton system."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.likelihood.transitions import TransitionTerm
from deeptime_revip.linalg import elimination
from deeptime_revip.pyemma import thermo
from deeptime_revip.solver.linear import patches, route
from deeptime_revip.solver.linear.system import NewtonSystem
from deeptime_revip.solver.program import Program
from tests import problems, real_data
from tests.solver import cases

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning", "ignore::deeptime_revip.ReweightingWarning"
)


def methods(report):
    return {iteration.linear_solver for iteration in report.history}


@pytest.mark.parametrize("n_chosen", [0, 14, 30])
def test_a_factor_is_exact_on_its_nodes(n_chosen):
    rng = np.random.default_rng(5)
    term, owner = TransitionTerm.from_matrix(problems.random_counts(rng, 30, density=0.05)), rng.permutation(30) % 7
    links = term.graph.matrix(term.both, term.both).toarray()
    diagonal, excess, is_chosen = links.sum(axis=1) + 1.0, rng.random(7), rng.permutation(30) < n_chosen
    coupling = (np.diag(links.sum(axis=1)) - links) @ np.eye(7)[owner]
    on_y = np.eye(7)[owner].T @ coupling + np.diag(excess)
    block = (links + np.diag(diagonal))[np.ix_(is_chosen, is_chosen)]
    matrix = np.block([[block, coupling[is_chosen]], [coupling[is_chosen].T, -on_y]])

    program = Program([term], owner, np.zeros(30), 7)
    factorised = patches.Factorised.within(program, np.inf, is_chosen=is_chosen)
    inverse = factorised.prepare(NewtonSystem(program, term.both, diagonal, excess), None)
    b = rng.normal(size=n_chosen + 7)
    np.testing.assert_allclose(inverse.solve(b), np.linalg.solve(matrix, b), rtol=1e-9)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("fit", [cases.on_graphs, cases.sparse_cells, cases.framed])
def test_gmres_needs_no_whole_factor_on_rough_data(fit, seed):
    assert methods(fit(seed, "gmres")) == {"gmres"}


@pytest.mark.parametrize("solver", ["gmres", "minres", "schur"])
def test_without_patches_a_factor_takes_over_and_without_that_the_iteration_goes_on(monkeypatch, solver):
    monkeypatch.setattr(route, "_PLAIN_LIMIT", 1)
    monkeypatch.setattr(route, "_PLAIN_GMRES_LIMIT", 1)
    monkeypatch.setattr(route, "_LIMIT", 3)
    monkeypatch.setattr(patches, "_DEAREST", 0)
    monkeypatch.setattr(route, "product_cost", lambda graph: 1e9)
    assert cases.sparse_cells(1, solver).history[-1].linear_solver == "direct"
    monkeypatch.setattr(patches.Factorised, "within", lambda *arguments, **keywords: None)
    report = cases.sparse_cells(1, solver)
    assert report.converged and methods(report) == {solver}


@pytest.mark.parametrize("solver", ["direct", "schur"])
def test_a_factor_that_is_asked_for_and_too_large_is_refused(monkeypatch, solver):
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 100)
    with pytest.raises(ValueError, match="above the limit"):
        cases.sparse_cells(1, solver)
    assert cases.sparse_cells(1).converged


@pytest.mark.parametrize("solver", ["minres", "schur"])
def test_a_diagonal_preconditioner_may_take_its_time_to_cross_a_chain(solver):
    rng = np.random.default_rng(0)
    counts = [sum(np.diag(rng.integers(20, 90, 400 - abs(k)), k) for k in (-1, 0, 1)) for _ in range(2)]
    options = revip.SolverOptions(solver, preconditioner="diagonal")
    report = revip.DTRAM(solver=options).fit_from_counts(counts, np.zeros((2, 400))).report
    assert report.converged and min(iteration.linear_iterations for iteration in report.history) > 512


@pytest.mark.parametrize("equilibrium", [[True, False, False], [True, True, False]])
def test_frames_from_equilibrium(equilibrium):
    dtrajs, biases, ttrajs = problems.small_tram(1, n_states=12)
    factorised = thermo.tram(ttrajs, dtrajs, biases, 1, equilibrium=equilibrium)
    with cases.never_thin():
        iterated = thermo.tram(ttrajs, dtrajs, biases, 1, equilibrium=equilibrium)
    assert (methods(factorised.report), methods(iterated.report)) == ({"direct"}, {"gmres"})
    np.testing.assert_allclose(iterated.f, factorised.f, rtol=0, atol=1e-11)


def test_maxerr_bounds_the_error_of_slow_modes(data_folder):
    """A basin's free energy against the temperature is one that the preconditioner understates."""
    data, lag = real_data.tempering(data_folder, 12, 1500)
    exact = revip.TRAM(lag, maxerr=0.0, solver=revip.SolverOptions("direct"), strays="keep").fit(data)
    energies = exact.model.markov_state_energies
    determined = np.setdiff1d(np.flatnonzero(np.isfinite(energies)), exact.report.undetermined_states)
    for maxerr in (1e-3, 1e-6):
        model = revip.TRAM(lag, maxerr=maxerr, strays="keep").fit_fetch(data)
        assert np.ptp(model.markov_state_energies[determined] - energies[determined]) < 0.2 * maxerr
