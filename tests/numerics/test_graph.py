"""Graphs."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from deeptime_revip.numerics.graph import Graph
from deeptime_revip.numerics.sparsity import spanning_parents_of_edges


def test_graph_merges_pairs_and_finds_blocks():
    graph, edge = Graph.from_pairs(6, np.array([1, 0, 2, 4]), np.array([0, 1, 2, 3]))
    assert (graph.tail.tolist(), graph.head.tolist(), edge.tolist()) == ([0, 3], [1, 4], [0, 0, 2, 1])
    assert graph.diagonal_blocks(1).tolist() == [0, 2, 3, 5, 6]


@pytest.mark.parametrize("size", [1, 2, 30, 80])
def test_the_shortest_spanning_tree_of_few_nodes_and_of_many(size):
    rng = np.random.default_rng(size)
    links = np.triu(rng.random((size, size)) < 0.2, 1) | np.eye(size, k=1, dtype=bool)
    lengths = links * rng.uniform(1, 2, links.shape)
    parent = spanning_parents_of_edges(size, *np.nonzero(links), lengths[links], size // 2)
    assert np.flatnonzero(parent == np.arange(size)).tolist() == [size // 2]
    total = (lengths + lengths.T)[np.arange(size), parent].sum()
    assert total == pytest.approx(csgraph.minimum_spanning_tree(lengths).sum())
