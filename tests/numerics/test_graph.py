"""Graphs."""

import numpy as np

from deeptime_revip.numerics.graph import Graph


def test_graph_merges_pairs_and_finds_blocks():
    graph, edge = Graph.from_pairs(6, np.array([1, 0, 2, 4]), np.array([0, 1, 2, 3]))
    assert (graph.tail.tolist(), graph.head.tolist(), edge.tolist()) == ([0, 3], [1, 4], [0, 0, 2, 1])
    assert graph.diagonal_blocks(1).tolist() == [0, 2, 3, 5, 6]
