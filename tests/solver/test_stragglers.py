"""Solves for a part of a program. Small problems are made to use them, though only large ones gain time."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.pyemma import thermo
from deeptime_revip.solver import loop, stragglers
from deeptime_revip.solver.newton import Conditions
from deeptime_revip.solver.part import Part
from tests import problems, real_data
from tests.likelihood.test_terms import frame_case
from tests.oracles import dtram_violation, tram_violation

pytestmark = pytest.mark.filterwarnings(
    "ignore::deeptime_revip.UndeterminedWarning", "ignore::deeptime_revip.ReweightingWarning"
)


@pytest.fixture
def parts(monkeypatch):
    """The parts that get solved."""
    solved = []
    solve_part = loop._solve_part
    monkeypatch.setattr(stragglers, "_LEAST_EDGES", 0)
    monkeypatch.setattr(stragglers, "_MOST_WORK", 0.2)
    monkeypatch.setattr(loop, "_solve_part", lambda part, *rest: solved.append(part) or solve_part(part, *rest))
    return solved


def first_conditions(fit):
    """Those at which a fit takes its first step."""
    seen = []
    advance = loop._advance
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "_advance", lambda control, at, *rest: seen.append(at) or advance(control, at, *rest))
        fit()
    return seen[0]


DTRAJS, BIASES, TTRAJS = problems.small_tram(0, n_states=8)
COUNTS = np.array([problems.random_counts(np.random.default_rng(seed), 9) for seed in range(3)])
POSITIONS = list(np.random.default_rng(0).normal(size=(3, 200)))
FITS = {
    "dTRAM": lambda: revip.DTRAM().fit_from_counts(COUNTS, np.cos(np.arange(27.0)).reshape(3, 9)),
    "TRAM": lambda: revip.TRAM().fit((DTRAJS, BIASES)),
    "unassigned frames": lambda: revip.TRAM().fit(([np.append(states[1:], -1) for states in DTRAJS], BIASES)),
    "a formula": lambda: revip.TRAM().fit(
        ([np.digitize(x, [-1, -0.5, 0, 0.5, 1]) for x in POSITIONS], revip.HarmonicBias(POSITIONS, [-1, 0, 1], 0.2))
    ),
    "TRAMMBAR": lambda: thermo.tram(TTRAJS, DTRAJS, BIASES, 1, equilibrium=[False, True, False]),
}


@pytest.mark.parametrize("name", FITS)
def test_a_solved_part_meets_the_conditions_of_the_whole(name):
    conditions = first_conditions(FITS[name])
    program, before = conditions.program, conditions.point
    free_y = np.isin(np.arange(program.n_y), [1, 2, 7])
    free_nodes = free_y[program.owner] | (np.arange(program.owner.size) % 7 == 0)
    part = Part(program, before, free_nodes, free_y)
    settings = loop.Settings(30, 1e-11, revip.SolverOptions("direct"))
    after = part.in_whole(loop.solve(part.program, part.start, settings, mu=1e-16).point)

    np.testing.assert_array_equal(after.x[~free_nodes], before.x[~free_nodes])
    np.testing.assert_array_equal(after.y[~free_y], before.y[~free_y])
    whole = Conditions(program, None, after, 1e-16)
    assert np.abs(conditions.force[free_y]).max() > 0.01
    assert np.abs(whole.force[free_y]).max() < 1e-8
    row_sums = (whole.derivatives.expected + program.self_counts) / after.x
    np.testing.assert_allclose(row_sums[free_nodes], 1.0, atol=1e-8)


def test_a_part_keeps_the_weights_of_its_frames():
    term, _ = frame_case(np.random.default_rng(0))
    u = np.random.default_rng(1).normal(size=5)
    around, nodes = term.around(np.arange(5) == 3)
    assert nodes.tolist() == [2, 3, 4]
    np.testing.assert_allclose(around.derivatives(u[nodes], True).net, term.derivatives(u, True).net[nodes])


def test_sparse_counts_take_fewer_steps(parts, monkeypatch):
    def steps():
        total = 0
        for seed in range(5):
            counts, bias = problems.sparse_dtram(seed)
            estimator = revip.DTRAM(connectivity=None, strays="keep").fit_from_counts(counts, bias)
            assert dtram_violation(counts, estimator.model) < 2e-8
            total += estimator.report.iterations
        return total

    with_them = steps()
    monkeypatch.setattr(stragglers, "_LEAST_EDGES", np.inf)
    assert with_them < 0.75 * steps()


def test_rough_frames_reach_their_optimum(parts):
    for seed in range(20, 32):
        data = problems.rough_tram(seed)
        assert tram_violation(revip.TRAM().fit_fetch(data), *data) < 1e-7
    assert any(len(part.program.terms) == 2 for part in parts)


@pytest.mark.parametrize("seed", [126, 131, 162, 223])
def test_they_are_left_alone_if_the_fit_makes_no_progress(parts, seed):
    counts, bias = problems.rough_dtram(seed)
    estimator = revip.DTRAM(connectivity=None, strays="keep").fit_from_counts(counts, bias)
    assert parts
    assert dtram_violation(counts, estimator.model) < 2e-8
    assert not any(iteration.safeguarded for iteration in estimator.report.history)


def test_frames_on_disk_are_not_read_again_for_them(parts, tmp_path):
    dtrajs, biases = problems.rough_tram(31)
    for index, matrix in enumerate(biases):
        np.save(tmp_path / f"{index}.npy", matrix)
    mapped = [np.load(tmp_path / f"{index}.npy", mmap_mode="r") for index in range(len(biases))]
    assert tram_violation(revip.TRAM().fit_fetch((dtrajs, mapped)), dtrajs, biases) < 1e-7
    assert all(len(part.program.terms) == 1 for part in parts)


def test_real_counts_on_a_fine_grid(data_folder):
    counts, bias = real_data.tempering_counts(data_folder, 24, 2000)
    estimator = revip.DTRAM().fit_from_counts(counts, bias)
    assert dtram_violation(counts, estimator.model) < 2e-8
    assert estimator.report.iterations <= 15


def test_real_frames_on_a_fine_grid(data_folder):
    """Many cells hang on the rest by almost nothing, and must be solved for together."""
    (dtrajs, biases, ttrajs), lag = real_data.tempering(data_folder, 24, 300)
    report = revip.TRAM(lag).fit((dtrajs, biases, ttrajs)).report
    assert report.converged
    assert report.iterations <= 11


def test_undetermined_states_do_not_drift_away_with_the_population(data_folder):
    data, lag = real_data.tempering(data_folder)
    estimator = revip.TRAM(lag).fit(data)
    undetermined = list(estimator.report.undetermined_states)
    assert undetermined
    assert np.exp(-estimator.model.markov_state_energies[undetermined]).sum() < 1e-4
