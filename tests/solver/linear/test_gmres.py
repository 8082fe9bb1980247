"""GMRES, and the two ways in which it solves Newton systems. Only large problems choose these by themselves."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.exceptions import NotSolvedError
from deeptime_revip.linalg.gmres import gmres
from deeptime_revip.linalg.krylov import Accuracy
from deeptime_revip.pyemma import thermo
from deeptime_revip.solver.linear import choice
from tests import problems, real_data
from tests.oracles import dtram_violation, tram_violation

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning", "ignore::deeptime_revip.ReweightingWarning"
)


@pytest.fixture
def nothing_is_cheap(monkeypatch):
    monkeypatch.setattr(choice, "_whole_is_cheap", lambda parts: False)
    monkeypatch.setattr(choice, "_blocks_are_cheap", lambda parts: False)


def methods(report):
    return {iteration.linear_solver for iteration in report.history}


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_it_solves_an_unsymmetric_system_through_restarts(scale):
    rng = np.random.default_rng(0)
    rows = 10 ** rng.uniform(-6, 6, 200)
    matrix = rows[:, None] * (np.eye(200) + 0.8 * rng.normal(size=(200, 200)) / np.sqrt(200))
    exact = scale * rng.normal(size=200)
    x, iterations = gmres(matrix.dot, lambda r: r / rows, matrix @ exact, Accuracy(0, 0), 500)
    assert iterations > 80
    np.testing.assert_allclose(x, exact, rtol=0, atol=1e-11 * scale)
    with pytest.raises(NotSolvedError):
        gmres(matrix.dot, lambda r: r / rows, matrix @ exact, Accuracy(0, 0), 50)


def test_slow_modes_that_outnumber_the_first_basis_do_not_stall_it():
    eigenvalues = np.append(np.logspace(-4, -1, 25), np.linspace(0.5, 1.5, 300))
    x, _ = gmres(lambda v: eigenvalues * v, np.copy, eigenvalues, Accuracy(0, 0, digits=1e-8), 360)
    np.testing.assert_allclose(x, 1.0, atol=1e-3)


def test_its_special_cases():
    b = np.array([1.0, 0.0])
    for right_hand_side, iterations in ((b, 1), (0 * b, 0)):
        found = gmres(np.copy, np.copy, right_hand_side, Accuracy(0, 0), 5)
        assert (found[0].tolist(), found[1]) == (right_hand_side.tolist(), iterations)
    for broken in (np.zeros_like, lambda v: v * np.nan):
        with pytest.raises(NotSolvedError):
            gmres(broken, np.copy, b, Accuracy(0, 0), 5)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("make", [problems.rough_graph_dtram, problems.sparse_dtram])
def test_rough_counts(nothing_is_cheap, make, seed):
    counts, bias = make(seed)
    estimator = revip.DTRAM(connectivity=None, strays="keep").fit_from_counts(counts, bias)
    assert dtram_violation(counts, estimator.model) < 2e-8
    assert methods(estimator.report) == {"gmres"}


@pytest.mark.parametrize("seed", range(16))
def test_rough_frames(nothing_is_cheap, seed):
    data = problems.rough_tram(seed)
    estimator = revip.TRAM(strays="keep").fit(data)
    assert tram_violation(estimator.model, *data) < 1e-7
    assert methods(estimator.report) == {"gmres"}


@pytest.mark.parametrize("equilibrium", [[True, False, False], [True, True, False]])
def test_frames_from_equilibrium(monkeypatch, equilibrium):
    dtrajs, biases, ttrajs = problems.small_tram(1, n_states=12)
    factorised = thermo.tram(ttrajs, dtrajs, biases, 1, equilibrium=equilibrium)
    monkeypatch.setattr(choice, "_whole_is_cheap", lambda parts: False)
    iterated = thermo.tram(ttrajs, dtrajs, biases, 1, equilibrium=equilibrium)
    assert (methods(factorised.report), methods(iterated.report)) == ({"direct"}, {"gmres"})
    np.testing.assert_allclose(iterated.f, factorised.f, rtol=0, atol=1e-11)


def test_maxerr_bounds_the_error_of_slow_modes(data_folder):
    """A basin's free energy against the temperature is one that the preconditioner understates."""
    data, lag = real_data.tempering(data_folder, 12, 1500)
    exact = revip.TRAM(lag, maxerr=0.0, solver=revip.SolverOptions("schur")).fit(data)
    energies = exact.model.markov_state_energies
    determined = np.setdiff1d(np.flatnonzero(np.isfinite(energies)), exact.report.undetermined_states)
    for maxerr in (1e-3, 1e-6):
        model = revip.TRAM(lag, maxerr=maxerr).fit_fetch(data)
        assert np.ptp(model.markov_state_energies[determined] - energies[determined]) < 0.2 * maxerr
