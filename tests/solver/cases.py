"""Rough fits by their seed, for the tests of the safeguards. Each checks its own answer, and returns the report."""

from unittest import mock

import numpy as np

import deeptime_revip as revip
from deeptime_revip.constraints.continuation import ConstrainedProblem
from deeptime_revip.counting.transitions import Counting
from deeptime_revip.dtram import fit as dtram
from deeptime_revip.dtram.data import read_count_data
from deeptime_revip.ensembles.data import read_frames
from deeptime_revip.ensembles.model import tram_model
from deeptime_revip.mbar import fit as mbar
from deeptime_revip.solver.linear import route
from deeptime_revip.solver.loop import Settings
from deeptime_revip.tram import problem as tram
from tests import problems
from tests.oracles import assert_reversible, dtram_violation, tram_violation

# Without its safeguard a fit may wander, and this ends it.
MAXITER = 300
SETTINGS = Settings(MAXITER, 1e-8, revip.SolverOptions())


def never_thin():
    """Only large problems start with GMRES by themselves."""
    return mock.patch.object(route, "_THIN_EDGES", -np.inf)


def fitted(estimator, solver, method, *data, **keywords):
    """Beside the names of ``SolverOptions``, the solver may be ``"gmres"``."""
    options = revip.SolverOptions(*solver.replace("gmres", "auto").split())
    fit = getattr(estimator(solver=options, maxiter=MAXITER, **keywords), method)
    if solver != "gmres":
        return fit(*data)
    with never_thin():
        return fit(*data)


def counted(counts, bias, solver="auto", **keywords):
    estimator = fitted(
        revip.DTRAM, solver, "fit_from_counts", counts, bias, connectivity=None, strays="keep", **keywords
    )
    assert dtram_violation(counts, estimator.model) < 2e-8
    return estimator.report


def banded(seed, solver="auto"):
    return counted(*problems.rough_dtram(seed), solver)


def to_round_off(seed, solver="auto"):
    return counted(*problems.rough_dtram(seed), solver, maxerr=0.0)


def on_graphs(seed, solver="auto"):
    return counted(*problems.rough_graph_dtram(seed), solver)


def sparse_cells(seed, solver="auto"):
    return counted(*problems.sparse_dtram(seed), solver)


def in_windows(side, solver="auto"):
    counts, bias = problems.lattice_windows(side, 2, n_counts=3e4)
    estimator = fitted(revip.DTRAM, solver, "fit_from_counts", counts, bias, strays="keep")
    assert dtram_violation(counts, estimator.model) < 2e-8
    return estimator.report


def deep_tree(seed, solver="auto"):
    """Counts over 11 decades, whose optimum has a closed form."""
    counts, log_pi = problems.tree_counts(np.random.default_rng(seed), 24, decades=11)
    estimator = fitted(revip.MaximumLikelihoodMSM, solver, "fit", counts)
    np.testing.assert_allclose(np.log(estimator.model.stationary_distribution), log_pi, rtol=0, atol=1e-8)
    return estimator.report


def fixed(seed, solver="auto"):
    """On a tree without self-counts, where the multipliers need not be unique."""
    rng = np.random.default_rng(seed)
    counts, _ = problems.tree_counts(rng, 2 + seed % 9, decades=2)
    np.fill_diagonal(counts, 0.0)
    stationary = rng.integers(1, 3, len(counts)) / 1.0
    keywords = {"stationary_distribution_constraint": stationary / stationary.sum()}
    return fitted(revip.MaximumLikelihoodMSM, solver, "fit", counts, **keywords).report


def framed(seed, solver="auto"):
    data = problems.rough_tram(seed)
    estimator = fitted(revip.TRAM, solver, "fit", data, strays="keep")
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
    with mock.patch.object(tram, "_POOR_GUESS", np.inf):
        estimator = revip.TRAM(strays="keep").fit(data, model=start)
    assert tram_violation(estimator.model, *data[:2]) < 1e-7
    return estimator.report


def under_constraints(counts, constraints, solver):
    """In one solve, straight from the free fit, however far that is."""
    with mock.patch.object(ConstrainedProblem, "_connected", ConstrainedProblem._at_once):
        estimator = fitted(revip.MaximumLikelihoodMSM, solver, "fit", counts, constraints=constraints)
    assert_reversible(estimator.model.transition_matrix, estimator.model.stationary_distribution, 1e-9)
    return estimator.report


def constrained(seed, solver="auto"):
    counts, _, constraints = problems.constrained_case(seed, 1)
    return under_constraints(counts[0], constraints, solver)


def poured(seed, solver="auto"):
    """Two states must take most of the population."""
    (counts,), _, _ = problems.weighted_rows(seed, 1, 10)
    return under_constraints(counts, [revip.Population([seed % 3, 3 % len(counts)], lower=0.9)], solver)


def capped(seed, solver="auto"):
    counts = problems.lattice_counts(6, 2) + 100 * np.eye(36)
    caps = problems.noisy_caps(revip.MaximumLikelihoodMSM().fit_fetch(counts).stationary_distribution, seed)
    return under_constraints(counts, caps, solver)
