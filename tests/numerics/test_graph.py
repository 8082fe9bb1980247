"""Graphs."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from deeptime_revip.numerics.graph import Graph, shortest_forest


def test_graph_merges_pairs_and_finds_blocks():
    graph, edge = Graph.from_pairs(6, np.array([1, 0, 2, 4]), np.array([0, 1, 2, 3]))
    assert (graph.tail.tolist(), graph.head.tolist(), edge.tolist()) == ([0, 3], [1, 4], [0, 0, 2, 1])
    assert graph.diagonal_blocks(1).tolist() == [0, 2, 3, 5, 6]


@pytest.mark.parametrize("size", [1, 2, 30, 80])
def test_heights_follow_the_shortest_spanning_tree(size):
    rng = np.random.default_rng(size)
    links = np.triu(rng.random((size, size)) < 0.2, 1) | np.eye(size, k=1, dtype=bool)
    lengths = links * rng.uniform(1, 2, links.shape)
    rises = rng.normal(size=links.shape)
    n_trees, _, heights = shortest_forest(size, *np.nonzero(links), lengths[links], rises[links])
    is_met = links & np.isclose(heights - heights[:, None], rises, rtol=0, atol=1e-12)
    assert n_trees == 1
    np.testing.assert_array_equal(is_met, csgraph.minimum_spanning_tree(lengths).toarray() > 0)
