"""The passes over the frames, against plain NumPy."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from deeptime_revip.kernels.gram import gram_sums, sums_by_block
from deeptime_revip.kernels.responsibilities import log_weights, records
from deeptime_revip.kernels.reweighting import Grid, add_resampled, add_reweighted

from .cases import STORAGES, Case, logsumexp, quadratic_biases, random_formula, windows

pytestmark = pytest.mark.usefixtures("every_width")


@pytest.fixture(params=[(kind, n) for kind in ("matrix", "formula") for n in (1, 2, 3, 8, 16, 17, 61)], ids=str)
def case(request):
    kind, n_ensembles = request.param
    formula = random_formula(np.random.default_rng(0), n_ensembles) if kind == "formula" else None
    return Case(n_ensembles, n_ensembles, formula, weighted=n_ensembles != 8, depth=45.0)


def reweighted(case, grid=None, with_slots=True):
    n_columns = case.biases.shape[1] + 1
    sums, squares = np.full((4, n_columns), -np.inf), np.full(n_columns, -np.inf)
    likelihood = add_reweighted(case.frames, case.slots if with_slots else None, grid, case.batch_states, sums, squares)
    return sums, squares, likelihood


def assert_reweighted(case, grid=None):
    sums, squares, likelihood = reweighted(case, grid)
    logs = case.log_weights()
    assert_allclose(sums, case.by_state(logs), rtol=1e-14, atol=1e-12)
    assert_allclose(squares, logsumexp(case.by_state(2 * logs), 0), rtol=1e-14, atol=1e-12)
    assert_allclose(likelihood, case.weights @ logs[:, -1], rtol=1e-12)


def assert_gram(case, size=10**6):
    drift = case.rng.uniform(-6, 0, case.slot_u.size)
    found = gram_sums(records(case.frames, case.slots, size), case.slots, np.exp(drift), with_products=True)
    r = case.responsibilities(drift)
    sums, *matrices = np.split(found, case.slots.size + case.slots.gram_starts[:-1])
    expected_sums = []
    for state, matrix in enumerate(matrices):
        own = r[case.states == state][:, case.is_slot[state]]
        counted = own.T * case.weights[case.states == state]
        expected_sums.append(counted.sum(axis=1))
        assert_allclose(np.triu(matrix.reshape(len(counted), -1)), np.triu(counted @ own), rtol=1e-11, atol=1e-15)
    assert_allclose(sums, np.concatenate(expected_sums), rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("size", [1, 700, 10**6])
def test_gram_matrices_from_records_of_any_size(case, size):
    assert_gram(case, size)


def test_the_sums_alone_are_the_same_from_a_record_that_has_travelled(case):
    made, factors = list(records(case.frames, case.slots, 700)), np.ones(case.slots.size)
    alone = gram_sums(pickle.loads(pickle.dumps(made)), case.slots, factors, with_products=False)
    assert_array_equal(alone, gram_sums(made, case.slots, factors, with_products=True)[: case.slots.size])


def test_many_small_sums_lose_no_digit():
    case = Case(0, 3)
    made, factors = list(records(case.frames, case.slots, 10**6)), np.ones(case.slots.size)
    once = gram_sums(made, case.slots, factors, with_products=False)
    assert_allclose(gram_sums(made * 1000, case.slots, factors, with_products=False), 1000 * once, rtol=4e-16)


def test_reweighting(case):
    assert_reweighted(case)


def test_sums_of_frames_that_all_have_the_weight_one(case):
    expected = case.by_state(-np.pad(case.biases, ((0, 0), (0, 1))))
    assert_allclose(reweighted(case, with_slots=False)[0], expected, rtol=1e-14, atol=1e-12)


def test_a_second_call_adds_to_the_tables(case):
    sums, squares, _ = reweighted(case)
    expected = sums + np.log(2), squares + np.log(2)
    add_reweighted(case.frames, case.slots, None, case.batch_states, sums, squares)
    assert_allclose(sums, expected[0], rtol=1e-15, atol=1e-15)
    assert_allclose(squares, expected[1], rtol=1e-15, atol=1e-15)


def test_each_frames_weight(case):
    expected = case.log_weights()
    assert_allclose(log_weights(case.frames, case.slots, None), expected[:, -1], rtol=1e-14, atol=1e-12)
    assert_allclose(log_weights(case.frames, case.slots, 0), expected[:, 0], rtol=1e-14, atol=1e-12)


def test_sums_by_block(case):
    blocks = np.arange(case.states.size) // 7 % 5
    (record,) = records(case.frames, case.slots, 10**6)
    sums, slots, of_sums = sums_by_block(record, case.slots, blocks)
    found, expected = np.zeros((case.slots.size, 5)), np.zeros((4, 5, case.biases.shape[1]))
    np.add.at(found, (slots, of_sums), sums)
    np.add.at(expected, (case.states, blocks), case.responsibilities() * case.weights[:, None])
    assert_allclose(found, expected.transpose(0, 2, 1)[case.is_slot], rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("count", [1, 8, 11])
def test_resamples(case, count):
    blocks = case.rng.integers(5, size=case.states.size)
    changes, block_weights = case.rng.normal(size=(case.slots.size, count)), case.rng.gamma(1.0, size=(5, count))
    units = np.nan_to_num(reweighted(case)[0], neginf=0.0)
    sums = np.zeros((4, count, units.shape[1]))
    add_resampled(case.frames, case.slots, np.exp(changes), block_weights, blocks, case.batch_states, units, sums)
    for k in range(count):
        logs = case.log_weights(changes[:, k]) + np.log(block_weights[blocks, k, None])
        assert_allclose(sums[:, k], np.exp(case.by_state(logs) - units), rtol=1e-11)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("is_formula", [False, True])
def test_any_precision_and_strides(storage, is_formula):
    case = Case(0, 20, random_formula(np.random.default_rng(0), 20) if is_formula else None, storage, depth=45.0)
    assert_gram(case)
    assert_reweighted(case)


@pytest.mark.parametrize("is_formula", [False, True])
@pytest.mark.parametrize("depth", [10.0, 45.0, 139.0])
def test_exactly_the_slots_that_matter_in_a_batch_are_kept(is_formula, depth):
    case = Case(1, 200, random_formula(np.random.default_rng(0), 200) if is_formula else None, depth=depth)
    exponents = case.exponents()
    peaks = np.maximum.reduceat(exponents - exponents.max(axis=1, keepdims=True), case.starts[:-1])
    (record,) = records(case.frames, case.slots, 10**6)
    assert_array_equal(record.n_kept, (peaks >= -depth).sum(axis=1))


@pytest.mark.parametrize("curvature", [1.0, 3000.0], ids=["soft", "so stiff that the two parts peak apart"])
def test_windows_on_a_grid(curvature):
    first, second = np.linspace(-5, 5, 7)[:, None], np.linspace(-4, 4, 5)[:, None]
    parts = np.argwhere(np.random.default_rng(0).random((7, 5)) < 0.9)
    formula = windows(np.hstack((first[parts[:, 0]], second[parts[:, 1]])), curvature, [12, 0])
    case = Case(2, len(parts), formula)
    sums, squares, _ = reweighted(case, Grid(windows(first, curvature, [12]), windows(second, curvature, [0]), parts))
    logs = case.log_weights()
    assert_allclose(sums, case.by_state(logs), rtol=1e-12, atol=1e-12 * curvature)
    assert_allclose(squares, logsumexp(case.by_state(2 * logs), 0), rtol=1e-12, atol=1e-12 * curvature)


def test_infinite_biases_give_no_weight():
    def walls(rows):
        rows[::3, 1:4] = rows[:, 5] = np.inf

    case = Case(3, 9, change=walls, depth=45.0)
    assert_gram(case)
    assert_reweighted(case)
    assert (reweighted(case)[0][:, 5] == -np.inf).all()
    assert (log_weights(case.frames, case.slots, 1)[::3] == -np.inf).all()


def test_a_constant_in_a_row_takes_no_digits():
    def raised(rows):
        rows += 2.0**20 * np.arange(len(rows))[:, None] % 2**23

    plain, high = Case(4, 9), Case(4, 9, change=raised)
    assert_allclose(reweighted(high)[0][:, :-1], reweighted(plain)[0][:, :-1], rtol=0, atol=1e-13)


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
@pytest.mark.parametrize("is_formula", [False, True])
def test_an_unusable_frame_alone_gets_nan(value, is_formula):
    def spoil(rows):
        rows[[0, 40], : None if value == np.inf else 1] = value

    case = Case(5, 30, random_formula(np.random.default_rng(0), 30) if is_formula else None, change=spoil)
    assert np.flatnonzero(np.isnan(log_weights(case.frames, case.slots, None))).tolist() == [0, 40]
    assert np.isnan(reweighted(case)[0][case.states[[0, 40]]]).all()


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (2, 128), (2, 300), (0, 4), (4, 0)])
@pytest.mark.parametrize("entries_in_a_call", [5, 2**22])
def test_a_formula_in_each_groups_own_ensembles(shape, entries_in_a_call, monkeypatch):
    monkeypatch.setattr("deeptime_revip.kernels.library._ENTRIES_IN_A_CALL", entries_in_a_call)
    rng = np.random.default_rng(0)
    formula, rows = random_formula(rng, 6), 20 * rng.normal(size=(*shape, 3))
    ensembles = rng.integers(6, size=(len(rows), 4))
    expected = [quadratic_biases(formula, own).T[columns] for own, columns in zip(rows, ensembles, strict=True)]
    assert_allclose(formula.evaluate(rows, ensembles), np.reshape(expected, (len(rows), 4, shape[1])), 1e-12, 1e-11)
