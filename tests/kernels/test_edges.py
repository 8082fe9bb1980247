"""The passes over edges and over sparse rows, beside the same on dense matrices."""

import numpy as np
import pytest

from deeptime_revip.kernels.edges import Edges, find_rises, sum_at_ends, symmetric_product
from deeptime_revip.kernels.forests import span_forest
from deeptime_revip.kernels.rows import compress_rows, fill_rows, is_strongly_connected, pair_entries
from deeptime_revip.kernels.transitions import Counts

pytestmark = [
    pytest.mark.usefixtures("every_width"),
    pytest.mark.parametrize(
        ("size", "density"), [(1, 1.0), (2, 1.0), (5, 0.0), (5, 0.3), (9, 0.2), (30, 0.1), (30, 1)]
    ),
]


def random_counts(size, density, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 9, (size, size)) * (rng.random((size, size)) < density) / 1.0
    return counts, Edges(size, *np.nonzero(np.triu(counts + counts.T, 1)))


def reached(links):
    return np.linalg.matrix_power((links > 0) + np.eye(len(links)), len(links)) > 0


def test_rows_to_edges_and_back(size, density):
    counts, edges = random_counts(size, density)
    rows = compress_rows(counts)
    np.testing.assert_array_equal(rows.values, counts[counts > 0])
    np.testing.assert_array_equal(rows.columns, np.nonzero(counts)[1])
    np.testing.assert_array_equal(np.diff(rows.starts), (counts > 0).sum(axis=1))
    expected = edges.tail, edges.head, counts[edges.tail, edges.head], counts[edges.head, edges.tail], counts.diagonal()
    for given in (rows, rows._replace(columns=rows.columns.astype(np.int64), starts=rows.starts.astype(np.int32))):
        np.testing.assert_equal(tuple(pair_entries(given)), expected)
    np.testing.assert_equal(tuple(fill_rows(edges, *expected[2:])), tuple(rows))


def test_connections(size, density):
    for seed in range(30):
        counts, edges = random_counts(size, density, seed)
        assert is_strongly_connected(compress_rows(counts)) == reached(counts).all()
        keep = counts[edges.tail, edges.head] > 0
        values = np.cos(np.arange(size))
        n_trees, tree, heights = span_forest(edges, keep, find_rises(edges, values))
        lowest = reached(np.triu(counts) + np.triu(counts).T).argmax(axis=1)
        np.testing.assert_array_equal(tree, np.unique(lowest, return_inverse=True)[1])
        np.testing.assert_allclose(heights, values - values[lowest], atol=1e-14)
        assert n_trees == tree.max() + 1


def test_sums_and_products(size, density):
    counts, edges = random_counts(size, density)
    forward, backward, v = counts[edges.tail, edges.head], counts[edges.head, edges.tail], np.cos(np.arange(size))
    upper, lower = np.triu(counts, 1), np.tril(counts, -1)
    np.testing.assert_array_equal(sum_at_ends(edges, forward, backward, -1.0), (upper - lower).sum(axis=1))
    np.testing.assert_allclose(symmetric_product(edges, forward, v, v), (upper + upper.T) @ v + v**2, atol=1e-12)


@pytest.mark.parametrize("spread", [1.0, 100.0])
def test_the_transition_term(size, density, spread):
    counts, edges = random_counts(size, density)
    np.fill_diagonal(counts, 0.0)
    along, against = (edges.tail, edges.head), (edges.head, edges.tail)
    term, u = Counts(edges, counts[along], counts[against]), spread * np.cos(np.arange(size))
    q = 1 / (1 + np.exp(u - u[:, None]))
    expected = (counts + counts.T) * q
    flows = counts.T * q - counts * q.T
    fractions = term.fractions(u)
    np.testing.assert_allclose(fractions, [q[along], q[against]], rtol=1e-14)

    weights = (expected * q.T)[along]
    for found, wanted in zip(term.expected(fractions), (weights, expected.sum(1), (expected * q).sum(1)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13)
    wanted = weights, flows.sum(axis=1), flows[along] @ flows[along], weights.min(initial=np.inf)
    for found, value in zip(term.net_flows(fractions), wanted, strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-13, atol=1e-13)
    coarse, rest = term.split_flows(fractions, 1.5 * 2.0**52)
    np.testing.assert_array_equal(coarse, np.round(coarse))
    np.testing.assert_allclose(coarse + rest, flows[along], atol=1e-14)
    assert (np.abs(rest) <= 0.5).all()
    matrix = expected / np.arange(1, size + 1)[:, None]
    np.testing.assert_allclose(
        term.probabilities(fractions, np.arange(1.0, size + 1)), [matrix[along], matrix[against]]
    )


def test_differences_beyond_the_range_of_exp(size, density):
    _, edges = random_counts(size, density)
    term = Counts(edges, *np.ones((2, edges.n_edges)))
    for sign in (1, -1):
        smaller, larger = term.fractions(sign * 1e4 * np.arange(size))[::sign]
        np.testing.assert_allclose([smaller / np.exp(-700), larger], 1.0)
    assert np.isnan(term.fractions(np.full(size, np.nan))).all()
