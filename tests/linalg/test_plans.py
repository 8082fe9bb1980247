"""The choice of an order for the elimination, and its limits."""

import numpy as np
import pytest
from scipy import sparse

from deeptime_revip.linalg import elimination
from deeptime_revip.linalg.elimination import plan_elimination
from deeptime_revip.numerics.graph import Graph
from tests.problems import lattice_counts


def graph_of(counts):
    entries = sparse.coo_array(counts)
    return Graph.from_pairs(counts.shape[0], entries.row.astype(int), entries.col.astype(int))[0]


def test_a_lattice_gets_far_less_than_its_band():
    assert plan_elimination(graph_of(lattice_counts(100, 2))).size.entries < 50 * 100**2


def test_a_star_gets_no_new_link():
    star = Graph(50_000, np.zeros(49_999, int), np.arange(1, 50_000))
    assert plan_elimination(star).size.entries < 2.1 * star.size


@pytest.mark.parametrize("counts", [lattice_counts(12, 3), np.ones((200, 200))], ids=["ordered", "as given"])
def test_no_plan_exceeds_the_time_or_the_memory(counts, monkeypatch):
    graph = graph_of(counts)
    size = plan_elimination(graph).size
    assert plan_elimination(graph, 3 * size.cost) is not None
    assert plan_elimination(graph, 0.5 * size.cost) is None
    monkeypatch.setattr(elimination, "MAX_ENTRIES", size.entries // 2)
    assert plan_elimination(graph) is None


def test_a_laplacian_without_an_anchor_is_singular():
    plan = plan_elimination(Graph(4, np.array([0, 2]), np.array([1, 3])))
    inverse = plan.laplacian_inverse(np.ones(2), np.array([1e-40, 0, 0, 1]))
    np.testing.assert_allclose(inverse(np.eye(4)[:, [1, 2]]), [[1e40, 0], [1e40, 0], [0, 2], [0, 1]])
    with pytest.raises(np.linalg.LinAlgError):
        plan.laplacian_inverse(np.ones(2), np.array([1.0, 0, 0, 0]))
