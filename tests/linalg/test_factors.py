"""The factors of symmetric matrices, and the solver for Laplacians."""

import numpy as np
import pytest

from deeptime_revip.exceptions import NotSolvedError
from deeptime_revip.linalg import dense, elimination, laplacian
from deeptime_revip.linalg.elimination import plan_elimination, plan_for_cliques
from deeptime_revip.linalg.krylov import Accuracy
from deeptime_revip.linalg.laplacian import LaplacianInverse, LaplacianSolver
from deeptime_revip.numerics.graph import Graph


def lattice(side):
    states = np.arange(side**3)
    first = np.tile(states, 3)
    return Graph.from_pairs(states.size, first, np.ravel([states + side**axis for axis in range(3)]) % states.size)[0]


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("shuffled", [True, False])
@pytest.mark.parametrize("reach", [1, 5, 200])
def test_the_elimination_solves_definite_and_quasi_definite_matrices(definite, shuffled, reach):
    rng = np.random.default_rng(1)
    order, first = rng.permutation(300) if shuffled else np.arange(300), rng.integers(300 - reach, size=900)
    graph, _ = Graph.from_pairs(300, order[first], order[first + rng.integers(1, reach + 1, 900)])
    entries = rng.normal(size=graph.n_edges)
    diagonal = (graph.degrees(np.abs(entries)) + 1) * (1 if definite else rng.choice([-1, 1], 300))
    # Summing a pivot from its row would not survive such scales.
    scales = 10 ** rng.uniform(-9, 9, 300)
    scaled = scales**2 * diagonal, entries * scales[graph.tail] * scales[graph.head]
    b = rng.normal(size=(300, 2))
    solved = scales[:, None] * plan_elimination(graph).inverse(*scaled, definite)(scales[:, None] * b)
    np.testing.assert_allclose(graph.matrix(entries, entries, diagonal) @ solved, b, atol=1e-12)


def test_only_the_margin_keeps_a_pivot_that_cancels(monkeypatch):
    plan = plan_elimination(Graph(2, np.array([0]), np.array([1])))
    np.testing.assert_allclose(plan.inverse(np.ones(2), np.ones(1))(np.ones(2)).sum(), 1.0)
    with pytest.raises(np.linalg.LinAlgError):
        plan.inverse(np.ones(2), np.full(1, 1.001))
    monkeypatch.setattr(elimination, "_MARGIN", 0.0)
    with pytest.raises(np.linalg.LinAlgError):
        plan.inverse(np.ones(2), np.ones(1))


def test_cliques_get_no_new_link():
    sizes = np.array([1, 0, 32, 33, 70, 2])
    label = np.repeat(np.arange(sizes.size), sizes)
    graph = Graph(label.size, *np.nonzero(np.triu(label[:, None] == label, 1)))
    plan = plan_for_cliques(graph, sizes)
    assert plan.size.entries <= sizes @ sizes
    weights, b = np.random.default_rng(0).random(graph.n_edges), np.cos(np.arange(label.size))
    excess = np.ones(label.size)
    np.testing.assert_allclose(graph.laplacian(weights, excess)(plan.laplacian_inverse(weights, excess)(b)), b)


@pytest.mark.parametrize("size", [3, 60, 63])
def test_cholesky_in_panels(monkeypatch, size):
    monkeypatch.setattr(dense, "_PANEL", 4)
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    matrix, b = root @ root.T, root[:, 0].copy()
    np.testing.assert_allclose(matrix @ dense.cholesky_inverse(np.asfortranarray(np.tril(matrix)))(b), b, atol=1e-12)
    matrix[size // 2, size // 2] = -1.0
    with pytest.raises(np.linalg.LinAlgError):
        dense.cholesky_inverse(np.asfortranarray(matrix))


def test_a_graph_without_edges_is_factorised_whatever_that_costs():
    inverse = LaplacianInverse(Graph(30_000, np.zeros(0, int), np.zeros(0, int)), effort=0.0)
    np.testing.assert_array_equal(inverse.prepare(np.zeros(0), np.full(30_000, 2.0))(np.ones(30_000)), 0.5)


def test_a_dear_factor_is_kept_while_no_weight_has_doubled():
    graph = lattice(10)
    inverse, excess = LaplacianInverse(graph, effort=1e3), np.ones(graph.size)
    found = []
    for factor in (1.0, 1.9, 2.1, 1.1, 1.0):
        inverse.prepare(np.full(graph.n_edges, factor), excess)
        found.append(inverse.exact)
    assert found == [True, False, True, False, True]


def test_a_slow_iteration_gives_way_to_a_factor_or_else_goes_on(monkeypatch):
    graph = lattice(10)
    weights, excess, b = np.ones(graph.n_edges), np.eye(1, graph.size)[0], np.cos(np.arange(graph.size))

    def name_after_solving():
        solver = LaplacianSolver(graph, effort=0.0, limit=2)
        x, _ = solver.prepare(weights, excess)(b, Accuracy(0.0, 0.0, digits=1e-10))
        np.testing.assert_allclose(graph.laplacian(weights, excess)(x), b, atol=1e-7)
        return solver.inverse.name

    assert name_after_solving() == "laplacian-direct"
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 20_000)
    assert name_after_solving() == "laplacian-cg"
    monkeypatch.setattr(laplacian, "_LAST_LIMIT", 3)
    with pytest.raises(NotSolvedError):
        name_after_solving()
