"""The kernels on graphs, against a few plain lines of NumPy."""

import numpy as np
import pytest

from deeptime_revip.kernels import chains, elimination, ordering
from deeptime_revip.kernels.edges import Edges, fill_matrix, laplacian_product, sum_shares
from deeptime_revip.kernels.elimination import Factor, Panels
from deeptime_revip.kernels.lanczos import Krylov, tridiagonal_eigenvalues
from deeptime_revip.kernels.ordering import Ordering

pytestmark = pytest.mark.usefixtures("every_width")
GRAPHS = [(1, 1.0), (2, 1.0), (9, 0.0), (13, 0.3), (33, 1.0), (70, 0.03), (101, 0.6), (200, 0.02)]


def random_jumps(size, density, decades=0):
    """Edges, their (2, edges) jumps, and those as a matrix."""
    rng = np.random.default_rng(size)
    edges = Edges(size, *np.nonzero(np.triu(rng.random((size, size)) < density, 1)))
    jumps = rng.random((2, edges.n_edges)) * 10 ** -rng.uniform(0, decades, (2, edges.n_edges))
    matrix = np.zeros((size, size))
    matrix[edges.tail, edges.head], matrix[edges.head, edges.tail] = jumps
    return edges, jumps, matrix


def plain_elimination(jumps, exits, b):
    jumps, exits, x = jumps.copy(), exits.copy(), b.copy()
    for p in range(len(x)):
        later = slice(p + 1, None)
        pivot = exits[p] + jumps[p, later].sum()
        jumps[p, later] /= pivot
        x[p] /= pivot
        jumps[later, later] += np.outer(jumps[later, p], jumps[p, later])
        exits[later] += jumps[later, p] * exits[p] / pivot
        x[later] += jumps[later, p] * x[p]
    for p in reversed(range(len(x))):
        x[p] += jumps[p, p + 1 :] @ x[p + 1 :]
    return x


def ordered(edges, most_neighbours=10**6):
    found = Ordering(edges, most_neighbours)
    while found.n_left:
        found.advance()
    return found


def shuffled(edges, n_pivots):
    position = np.random.default_rng(0).permutation(edges.size)
    return position, np.append(np.arange(0, edges.size, n_pivots), edges.size)


ORDERS = {
    "least degree": lambda edges: ordered(edges).panels(0.25),
    "with hubs": lambda edges: ordered(edges, 4).panels(0.0),
    "single pivots": lambda edges: shuffled(edges, 1),
    "odd panels": lambda edges: shuffled(edges, 11),
    "full panels": lambda edges: shuffled(edges, 32),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("graph", GRAPHS)
def test_every_entry_is_right_over_sixty_decades(graph, order):
    edges, jumps, matrix = random_jumps(*graph, decades=60)
    exits, b = 10 ** -np.random.default_rng(0).uniform(0, 60, (2, edges.size))
    panels = Panels(edges, *ORDERS[order](edges))
    found = Factor(panels, *jumps, exits).solve(b)
    np.testing.assert_allclose(found, plain_elimination(matrix, exits, b), rtol=1e-13)
    upper = np.triu(matrix)
    found = Factor(panels, jumps[0], exits=exits).solve(b)
    np.testing.assert_allclose(found, plain_elimination(upper + upper.T, exits, b), rtol=1e-13)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("graph", GRAPHS)
def test_absorbing_states_and_several_sources_in_the_shortest_calls(graph, transposed, monkeypatch):
    monkeypatch.setattr(elimination, "_WORK_IN_A_CALL", 1)
    monkeypatch.setattr(ordering, "_WORK_IN_A_CALL", 1)
    edges, jumps, matrix = random_jumps(*graph)
    absorbs, sources = np.arange(edges.size) % 5 == 0, np.random.default_rng(0).random((3, edges.size))
    system = np.where(absorbs[:, None], np.eye(edges.size), np.diag(matrix.sum(axis=1) + 0.01) - matrix)
    factor = Factor(Panels(edges, *ORDERS["least degree"](edges)), *jumps, leak=0.01, absorbs=absorbs)
    expected = np.linalg.solve(system.T if transposed else system, sources.T).T
    np.testing.assert_allclose(factor.solve(sources, transposed), expected, rtol=1e-10)


@pytest.mark.parametrize("graph", [*GRAPHS, (600, 0.008)])
def test_the_borders_are_those_of_an_elimination_in_that_order(graph):
    edges, _, matrix = random_jumps(*graph)
    found = ordered(edges)
    borders = found.borders
    order = np.argsort(found.panels(0.0)[0])
    linked, counted = matrix[np.ix_(order, order)] > 0, []
    for p in range(edges.size):
        later = p + 1 + np.flatnonzero(linked[p, p + 1 :])
        linked[np.ix_(later, later)] = True
        counted.append(later.size)
    assert sum(counted) <= borders.sum() <= 1.02 * sum(counted)


def test_a_tree_gets_no_new_link():
    head = np.arange(1, 500)
    assert ordered(Edges(500, np.random.default_rng(0).integers(head), head)).borders.sum() == 499


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_passes_over_edges(graph):
    edges, (weights, others), matrix = random_jumps(*graph)
    excess, v = np.random.default_rng(0).random((2, edges.size))
    symmetric = np.triu(matrix) + np.triu(matrix).T
    expected = (symmetric.sum(axis=1) + excess) * v - symmetric @ v
    np.testing.assert_allclose(laplacian_product(edges, weights, excess, v), expected, atol=1e-13)
    expected = [(symmetric / np.add.outer(row, row)).sum(axis=1) for row in (v, excess)]
    np.testing.assert_allclose(sum_shares(edges, weights, np.array([v, excess])), expected)
    np.testing.assert_array_equal(fill_matrix(edges, weights, others, v, 0 * matrix), matrix + np.diag(v))


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_passes_over_a_chain(graph):
    edges, _, matrix = random_jumps(*graph)
    matrix /= edges.size
    leaving = matrix.sum(axis=1)
    whole = matrix + np.diag(1 - leaving)
    assert chains.count_jumps(whole, 1e-12) == 2 * edges.n_edges
    for broken in (1.001 * whole, np.nan * whole, 3 * whole - 2 / edges.size + (edges.size == 1)):
        assert chains.count_jumps(broken, 1e-12) is None
    np.testing.assert_array_equal(chains.list_edges(whole, 2 * edges.n_edges), (edges.tail, edges.head))
    jumps, n_positive = chains.read_edges(edges, whole)
    assert n_positive == 2 * edges.n_edges and chains.read_edges(edges, np.eye(edges.size))[1] == 0

    links = np.sqrt(matrix * matrix.T)
    expected = links[edges.tail, edges.head], leaving, links.sum(axis=1)
    np.testing.assert_allclose(np.concatenate(chains.symmetrise(edges, jumps)), np.concatenate(expected))
    pi, behind, ahead = np.random.default_rng(0).random((3, edges.size))
    gross = (pi * behind)[:, None] * matrix * ahead
    fluxes, outflows = chains.reactive_fluxes(edges, jumps, False, pi, behind, ahead)
    for found, flux in zip(fluxes, (gross, np.maximum(gross - gross.T, 0)), strict=True):
        np.testing.assert_allclose(fill_matrix(edges, *found, None, 0 * matrix), flux, atol=1e-16)
    np.testing.assert_allclose(outflows, (gross - gross.T).sum(axis=1), atol=1e-15)
    balanced = jumps[0] / np.array([pi[edges.tail], pi[edges.head]])
    assert chains.is_balanced(edges, balanced, pi, 1e-14, 0.0)
    assert chains.is_balanced(edges, jumps, pi, 1e-14, 0.0) == (edges.n_edges == 0)


@pytest.mark.parametrize("size", [5, 33, 70])
def test_lanczos_steps_and_bisection_give_the_spectrum(size):
    edges, (entries, _), matrix = random_jumps(size, 1.0)
    matrix = (np.triu(matrix) + np.triu(matrix).T) / size
    values, vectors = np.linalg.eigh(matrix)
    first_rows = np.array([vectors[:, -1], vectors[:, :-1].sum(axis=1) / np.sqrt(size - 1)])
    krylov = Krylov(edges, entries / size, np.zeros(size), first_rows, size)
    assert krylov.extend(2, 1e-9) and krylov.extend(size - 2, 1e-9)
    diagonal, lengths = krylov.tridiagonal
    tridiagonal = np.diag(diagonal) + np.diag(lengths[:-1], 1) + np.diag(lengths[:-1], -1)
    np.testing.assert_allclose(krylov.basis @ matrix @ krylov.basis.T, tridiagonal, atol=1e-14)
    found = tridiagonal_eigenvalues(diagonal, lengths[:-1], np.arange(size - 2))
    np.testing.assert_allclose(found, np.linalg.eigvalsh(tridiagonal), atol=1e-15)
    assert found[0] >= values[0] - 1e-15 and not krylov.extend(size, 1e-9)


def test_bisection_passes_a_pivot_of_zero():
    found = tridiagonal_eigenvalues(np.array([0.0, 0.0, 1.0, 1.0]), np.array([0.0, 0.0, 1.0]), np.arange(4))
    np.testing.assert_allclose(found, [0, 0, 0, 2], atol=1e-15)
