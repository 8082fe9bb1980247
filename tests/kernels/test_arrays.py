"""The kernels on plain arrays: sums of logarithms, the sort, and the search for values that are not finite."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from deeptime_revip.kernels.biases import all_finite
from deeptime_revip.kernels.logarithms import add_logs, log_sums_of_columns, log_sums_of_rows, winsorised_log_sums
from deeptime_revip.kernels.sorting import sort_by_key

from .cases import STORAGES, logsumexp

pytestmark = pytest.mark.usefixtures("every_width")


@pytest.fixture(params=[(1, 1), (3, 7), (8, 8), (9, 17), (40, 2), (0, 3)], ids=str)
def table(request):
    rng = np.random.default_rng(0)
    values = rng.normal(size=request.param) * rng.choice([1.0, 1000.0], request.param)
    values[rng.random(values.shape) < 0.3] = values[2:3] = values[:, 1:2] = -np.inf
    return values


@pytest.mark.parametrize("entries_in_a_call", [5, 2**22])
def test_sums_of_logarithms(table, entries_in_a_call, monkeypatch):
    monkeypatch.setattr("deeptime_revip.kernels.library._ENTRIES_IN_A_CALL", entries_in_a_call)
    assert_allclose(log_sums_of_rows(table), logsumexp(table, 1), rtol=1e-15, atol=1e-15)
    assert_allclose(log_sums_of_rows(-table, sign=-1), logsumexp(table, 1), rtol=1e-15, atol=1e-15)
    assert_allclose(log_sums_of_columns(table), logsumexp(table, 0), rtol=1e-15, atol=1e-15)
    rows, sums = np.arange(len(table))[::-2], table.copy()
    add_logs(sums, rows, table[: rows.size])
    table[rows] = np.logaddexp(table[rows], table[: rows.size])
    assert_allclose(sums, table, rtol=1e-15, atol=1e-15)


@pytest.mark.parametrize("fraction", [0.0, 0.3, 1.0])
def test_winsorised_sums(table, fraction):
    rank = max(round(fraction * table.shape[1]), 1)
    ceiling = np.sort(table)[:, -rank, None]
    lowered = np.where(ceiling > -np.inf, np.minimum(table, ceiling), table)
    assert_allclose(winsorised_log_sums(table, rank), logsumexp(lowered, 1), rtol=1e-15, atol=1e-15)


def test_the_exponential_and_the_logarithm_are_right_to_rounding():
    x = -np.random.default_rng(0).exponential(3.0, 20_000)
    assert_allclose(log_sums_of_rows(np.column_stack((0 * x, x))), np.log1p(np.exp(x)), rtol=0, atol=4e-16)
    for count in range(1, 200):
        assert_allclose(log_sums_of_rows(np.zeros((1, count))), np.log(count), rtol=4e-16)


def test_nan_is_passed_on():
    table = np.array([[0.0, np.nan, 1.0], [-np.inf, -np.inf, np.nan], [1.0, 2.0, 3.0]])
    assert np.isnan(log_sums_of_rows(table)).tolist() == [True, True, False]
    assert np.isnan(log_sums_of_columns(table)).tolist() == [False, True, True]
    add_logs(table, np.array([1]), table[:1].copy())
    assert np.isnan(table[1]).tolist() == [False, True, True]


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.int8])
@pytest.mark.parametrize("size", [0, 1, 1000])
def test_the_sort_is_stable_and_drops_negative_keys(dtype, size):
    rng = np.random.default_rng(0)
    keys, given = rng.integers(-2, 9, size).astype(dtype), rng.permutation(size)[: size // 2]
    for frames in (None, given):
        own = np.arange(size) if frames is None else frames
        own = own[keys[own] >= 0]
        order, starts = sort_by_key(keys, frames)
        assert_array_equal(order, own[np.argsort(keys[own], kind="stable")])
        assert_array_equal(starts, np.searchsorted(keys[order], np.arange(keys.max(initial=-1) + 2)))


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38])
def test_any_value_that_is_not_finite_is_found(storage, value):
    for place in [(0, 0), (222, 6), (100, 3)]:
        values = np.ones((223, 7))
        values[place] = value
        assert all(map(all_finite, STORAGES[storage](values))) == np.isfinite(value)
