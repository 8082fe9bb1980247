"""Fits whose basins hang on links far lighter than the rounding of their own counts."""

import warnings

import numpy as np
import pytest
from deeptime.util.exceptions import NotConvergedWarning

import deeptime_revip as revip
from deeptime_revip.dtram import problem
from deeptime_revip.linalg import elimination
from deeptime_revip.solver import depth
from tests.problems import deep_counts

SHAPES = [(3000,), (3001,), (20_000,), (60, 60), (15, 15, 15)]


def msm_error(shape, decades, **keywords):
    counts, log_pi = deep_counts(shape, decades)
    estimator = revip.MaximumLikelihoodMSM(sparse=True, **keywords).fit(counts)
    with np.errstate(divide="ignore"):
        return np.ptp(np.log(estimator.model.stationary_distribution) - log_pi), estimator.report


def dtram_error(shape, decades, n_ensembles):
    bias = 0.1 * np.random.default_rng(0).normal(size=(n_ensembles, np.prod(shape)))
    counts, log_pi = zip(*(deep_counts(shape, decades, k, own) for k, own in enumerate(bias)), strict=True)
    estimator = revip.DTRAM().fit_from_counts(counts, bias)
    return np.ptp(estimator.model.markov_state_energies + log_pi[0]), estimator.report


@pytest.mark.parametrize("decades", [8, 10, 14, 19])
@pytest.mark.parametrize("shape", SHAPES)
def test_an_msm_is_right_at_any_size(shape, decades):
    error, report = msm_error(shape, decades)
    assert error < 1e-9 and report.converged and report.iterations < 8


@pytest.mark.parametrize("n_ensembles", [1, 3])
@pytest.mark.parametrize("decades", [7, 10, 14, 19])
@pytest.mark.parametrize("shape", [(1000,), (30, 30)])
def test_so_is_dtram(shape, decades, n_ensembles):
    error, report = dtram_error(shape, decades, n_ensembles)
    assert error < 1e-8 and report.converged


def test_the_iteration_alone_resolves_them_too(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 20_000)
    error, report = msm_error((15, 15, 15), 19)
    assert error < 1e-9 and report.converged and report.linear_solver == "laplacian-cg"


def test_beyond_its_reach_the_fit_claims_no_error(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 20_000)
    with pytest.warns(revip.InputWarning, match="Beyond that range"), pytest.warns(NotConvergedWarning):
        _, report = msm_error((15, 15, 15), 40)
    assert not report.converged and report.error == np.inf


@pytest.mark.parametrize("solver", ["direct", "minres", "schur"])
@pytest.mark.parametrize("decades", [6, 12, 15, 18])
def test_the_papers_routes_are_right_or_claim_no_error(solver, decades):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)
        error, report = msm_error((300,), decades, solver=revip.SolverOptions(solver))
    assert error < 1e-8 if report.converged else (report.error == np.inf and decades > 6)


@pytest.mark.filterwarnings("ignore")
def test_without_the_refinement_a_long_chain_crawls(monkeypatch):
    monkeypatch.setattr(depth, "_DEEP", np.inf)
    assert msm_error((20_000,), 19, maxiter=20)[1].iterations > 8


@pytest.mark.filterwarnings("ignore")
def test_without_its_refinement_the_start_of_dtram_is_lost(monkeypatch):
    monkeypatch.setattr(problem, "MOST_REFINEMENTS", 1)
    assert dtram_error((1000,), 19, 1)[1].iterations > 8
