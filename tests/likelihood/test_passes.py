"""Whole fits on the kernels: whatever the vectors, the threads, the chunks and the order of the frames."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import deeptime_revip as revip
from deeptime_revip.biases.formulas import Columns
from deeptime_revip.biases.stores import local_store
from deeptime_revip.inputs.trajectories import Labels
from deeptime_revip.kernels.responsibilities import Record
from deeptime_revip.likelihood import batches, survey
from deeptime_revip.likelihood.frames import FrameTerm
from deeptime_revip.likelihood.layout import Layout
from deeptime_revip.resampling.block_sums import grown, resampled_growth
from tests.kernels.conftest import every_width  # noqa: F401  # a fixture
from tests.oracles import tram_violation
from tests.problems import torus

COORDINATES, DTRAJS, CENTRES, CONSTANT = torus(7, 150, n_bins=5)
FORMULA = revip.HarmonicBias(COORDINATES, CENTRES, CONSTANT, period=2 * np.pi)
MATRICES = [np.asarray(matrix) for matrix in FORMULA]


@pytest.mark.usefixtures("every_width")
@pytest.mark.parametrize("biases", [FORMULA, MATRICES], ids=["formula", "matrices"])
def test_every_width_finds_the_optimum(biases):
    assert tram_violation(revip.TRAM().fit_fetch((DTRAJS, biases)), DTRAJS, MATRICES) < 1e-8
    energies = revip.MBAR().fit_fetch((DTRAJS, biases)).therm_state_energies
    np.testing.assert_allclose(softmax(energies - np.concatenate(MATRICES), axis=1).sum(axis=0), 150, rtol=1e-9)


@pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR])
@pytest.mark.parametrize("kind", ["formula", "matrices", "function"])
def test_threads_change_no_digit_and_chunks_only_the_last(estimator, kind, monkeypatch):
    function = revip.FunctionBias(MATRICES, lambda rows: rows, len(CENTRES))
    data = DTRAJS, {"formula": FORMULA, "matrices": MATRICES, "function": function}[kind]

    def energies(n_threads):
        return estimator(solver=revip.SolverOptions(n_threads=n_threads)).fit_fetch(data).biased_conf_energies

    whole = energies(1)
    monkeypatch.setattr(local_store, "_ONE_CHUNK_ENTRIES", 0)
    monkeypatch.setattr(local_store, "_MIN_CHUNK_ENTRIES", 1)
    monkeypatch.setattr(batches, "_WORK_OF_A_CALL", 9000)
    np.testing.assert_array_equal(energies(1), energies(32))
    np.testing.assert_allclose(energies(3), whole, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("n_frames", "in_memory", "expected"), [(2**14, True, 1), (2**22, True, 32), (2**22, False, 8)]
)
def test_frames_in_memory_use_all_threads_and_frames_on_disk_a_few(n_frames, in_memory, expected):
    zeros = np.broadcast_to(np.int32(0), n_frames)
    biases = np.broadcast_to(0.0, (n_frames, 64))
    assert local_store.LocalStore([biases], Columns(64), Labels(zeros, zeros), 32, in_memory).n_threads == expected


@pytest.mark.parametrize("estimator", [revip.TRAM, revip.MBAR])
@pytest.mark.parametrize("is_formula", [True, False])
def test_a_frame_costs_only_the_windows_near_it_in_any_order(estimator, is_formula, monkeypatch):
    centres, rng = np.arange(150.0), np.random.default_rng(0)
    windows = rng.permutation(np.repeat(np.arange(150), 200))
    x = centres[windows] + rng.normal(size=windows.size)
    formula = revip.HarmonicBias([x], centres, 1.0)
    made, make = [], Record.__init__
    monkeypatch.setattr(Record, "__init__", lambda self, *arrays: (make(self, *arrays), made.append(self))[0])
    estimator().fit(([0 * windows], formula if is_formula else [np.asarray(formula[0])], [windows]))
    kept = np.average(
        np.concatenate([r.n_kept for r in made]), weights=np.concatenate([np.diff(r.starts) for r in made])
    )
    assert kept < 36  # 19 windows lie within 45 kT of a frame


@pytest.mark.parametrize(("n_states", "width"), [(1, 2), (2, 2), (1, 49), (2, 48), (2, 49)])
@pytest.mark.parametrize("drift", [5.0, 7.0, 11.0, 13.0, 99.0, 101.0, 400.0])
def test_a_skipped_slot_returns_when_it_matters(n_states, width, drift):
    biases = np.zeros((n_states, width))
    biases[:, 1] = drift + 30.0
    states = np.arange(n_states)
    store = local_store.LocalStore([biases], Columns(width), Labels(states, 0 * states), 1)
    nodes = np.arange(biases.size)
    layout = Layout(width * np.arange(n_states + 1), nodes, nodes % width)
    term = FrameTerm(store, layout, np.ones(nodes.size), np.zeros(nodes.size))
    term.expected_counts(np.zeros(nodes.size))
    u = np.where(biases > 0, drift, 0.0)
    np.testing.assert_allclose(term.expected_counts(u.ravel()), softmax(u - biases, axis=1).ravel(), rtol=1e-12)


def test_frames_of_tiny_weight_keep_their_curvature():
    zero = np.zeros(1, np.int32)
    store = local_store.LocalStore([np.zeros((1, 2))], Columns(2), Labels(zero, zero, np.array([1e-30])), 1)
    term = FrameTerm(store, Layout(np.array([0, 2]), np.arange(2), np.arange(2)), np.ones(2), np.zeros(2))
    np.testing.assert_allclose(term.derivatives(np.zeros(2), True).weights, 0.25e-30)


def test_the_sample_does_not_depend_on_the_chunks(monkeypatch):
    def sampled():
        ensembles = np.repeat(np.arange(49, dtype=np.int32), 150)
        store = local_store.LocalStore(MATRICES, Columns(49), Labels(0 * ensembles, ensembles), 1)
        return survey.survey(store, np.full(49, 150.0), labelled=True)

    whole = sampled()
    monkeypatch.setattr(local_store, "_ONE_CHUNK_ENTRIES", 0)
    monkeypatch.setattr(local_store, "_MIN_CHUNK_ENTRIES", 1)
    np.testing.assert_array_equal(sampled().frames, whole.frames)
    np.testing.assert_array_equal(sampled().rows, np.concatenate(MATRICES)[whole.frames])


def test_a_slot_that_is_negligible_in_the_fit_counts_in_a_resample():
    biases, zero = np.array([[0.0, 50.0]]), np.zeros(1, np.int32)
    store = local_store.LocalStore([biases], Columns(2), Labels(zero, zero, blocks=zero), 1)
    layout, log_sums = Layout(np.array([0, 2]), np.arange(2), np.arange(2)), np.array([[0.0, -50.0, 0.0]])
    growth = resampled_growth(store, layout, np.zeros(2), log_sums, np.array([[0.0], [50.0]]), np.ones((1, 1)))
    np.testing.assert_allclose(grown(log_sums, growth[:, 0]), log_sums - logsumexp([0.0, 0.0]), rtol=1e-14)


@pytest.mark.parametrize("size", [100, 101])
@pytest.mark.parametrize("gap", [0.0, 30.0])
def test_the_start_bridges_gaps_among_any_number_of_ensembles(size, gap):
    energies, places = np.random.default_rng(0).normal(size=size) * 50, np.arange(size) + gap * (np.arange(size) > 40)
    log_means = (energies[:, None] - energies) / 2 - (places[:, None] - places) ** 2 / 8
    assert np.ptp(survey._bridged(log_means) - energies) < 1e-6
