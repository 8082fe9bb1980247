"""Factorisations, Krylov methods and patches."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

from deeptime_revip.exceptions import NegativeCurvatureError, NotSolvedError
from deeptime_revip.likelihood.transitions import TransitionTerm
from deeptime_revip.linalg import factor
from deeptime_revip.linalg.factor import Factoriser
from deeptime_revip.linalg.krylov import Accuracy, conjugate_gradients, minres
from deeptime_revip.linalg.laplacian import LaplacianInverse
from deeptime_revip.numerics.graph import Graph
from deeptime_revip.solver.linear.patches import Patches
from deeptime_revip.solver.linear.system import NewtonSystem
from deeptime_revip.solver.program import Program
from tests.problems import random_counts


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("scheme", ["dense", "band", "sparse"])
@pytest.mark.parametrize("reach", [1, 5])
def test_every_factorisation_solves(definite, scheme, reach):
    rng = np.random.default_rng(1)
    shuffle, first = rng.permutation(300), rng.integers(300 - reach, size=900)
    rows, columns, entries = shuffle[first], shuffle[first + rng.integers(1, reach + 1, 900)], rng.normal(size=900)
    matrix = sparse.coo_array((entries, (rows, columns)), shape=(300, 300)).toarray()
    diagonal = (np.abs(matrix + matrix.T).sum(axis=1) + 1) * (1 if definite else rng.choice([-1, 1], 300))
    factoriser = Factoriser(300, rows, columns, definite)
    factoriser.scheme = scheme
    b = rng.normal(size=300)
    np.testing.assert_allclose((matrix + matrix.T + np.diag(diagonal)) @ factoriser.factor(diagonal, entries)(b), b)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_krylov_methods_solve_at_any_scale(scale):
    rng = np.random.default_rng(2)
    basis, exact, tight = np.linalg.qr(rng.normal(size=(40, 40)))[0], scale * rng.normal(size=40), Accuracy(0, 0)
    definite, indefinite = (basis * signs * np.linspace(1, 9, 40) @ basis.T for signs in (1, (-1) ** np.arange(40)))
    for method, matrix in ((conjugate_gradients, definite), (minres, definite), (minres, indefinite)):
        np.testing.assert_allclose(method(matrix.dot, np.copy, matrix @ exact, tight, 300)[0], exact, rtol=1e-9)
    with pytest.raises(NegativeCurvatureError):
        conjugate_gradients(indefinite.dot, np.copy, exact, tight, 300)


def test_patches_hold_their_part_of_the_newton_system():
    rng = np.random.default_rng(5)
    term, owner = TransitionTerm.from_matrix(random_counts(rng, 30, density=0.05)), rng.permutation(30) % 7
    graph, nodes = term.graph, np.sort(rng.choice(30, 14, replace=False))
    links = np.zeros((30, 30))
    links[graph.tail, graph.head] = links[graph.head, graph.tail] = term.both
    diagonal, unused = links.sum(axis=1) + 1.0, np.zeros(7)
    system = NewtonSystem(Program([term], owner, np.zeros(30), 7), term.both, diagonal, unused)
    patches, block = Patches(system, nodes), (links + np.diag(diagonal))[np.ix_(nodes, nodes)]
    np.testing.assert_allclose(patches.block(), block, rtol=1e-6)
    np.testing.assert_allclose(patches.inverse().toarray(), np.linalg.inv(patches.block()), atol=1e-14)
    coupling = (np.diag(links.sum(axis=1)) - links) @ np.eye(7)[owner]
    np.testing.assert_allclose(patches.coupling.toarray(), coupling[nodes], atol=1e-12)


@pytest.mark.parametrize("size", [60, 63])
def test_cholesky_in_panels_equals_lapacks(monkeypatch, size):
    monkeypatch.setattr(factor, "_PANEL", 4)
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    matrix = root @ root.T
    lower, info = factor.cholesky(np.asfortranarray(np.tril(matrix)))
    assert info == 0
    np.testing.assert_allclose(np.tril(lower), np.linalg.cholesky(matrix), atol=1e-12)
    matrix[30, 30] = -1.0
    assert factor.cholesky(np.asfortranarray(matrix))[1] == 31


@pytest.mark.parametrize("shape", [(700,), (700, 3)])
def test_a_dense_factorisation_after_peeling(shape):
    rng = np.random.default_rng(3)
    popularity = rng.lognormal(0, 2, 700)
    rows, columns = rng.choice(700, (2, 30_000), p=popularity / popularity.sum())
    rows, columns = rows[rows != columns], columns[rows != columns]
    entries = rng.normal(size=rows.size)
    matrix = sparse.coo_array((entries, (rows, columns)), shape=(700, 700)).toarray()
    diagonal = np.abs(matrix + matrix.T).sum(axis=1) + 1
    factoriser = Factoriser(700, rows, columns, definite=True)
    factoriser.scheme = "dense"  # the choice depends on the ordering that SciPy finds
    assert factoriser._peeling is not None
    b = rng.normal(size=shape)
    solved = factoriser.factor(diagonal, entries)(b)
    np.testing.assert_allclose((matrix + matrix.T + np.diag(diagonal)) @ solved, b, atol=1e-12)
    for node in (popularity.argmin(), popularity.argmax()):
        with pytest.raises(np.linalg.LinAlgError):
            factoriser.factor(np.where(np.arange(700) == node, -1.0, diagonal), entries)


def test_a_laplacian_is_factorised_anew_unless_nothing_has_changed():
    graph, weights, b = Graph(3, np.array([0, 1]), np.array([1, 2])), np.ones(2), np.ones(3)
    laplacian = LaplacianInverse(graph)
    inverses = []
    for factor_on_weights, excess in ((1, 1e-6), (1 + 1e-6, 1e-6), (1, 2e-6), (1.001, 2e-6)):
        scaled = factor_on_weights * weights
        inverses.append(laplacian.prepare(scaled, np.array([excess, 0, 0]), graph.degrees(scaled)))
        assert laplacian.exact
        assert inverses[-1](b)[0] == pytest.approx(3 / excess)
    assert [first is second for first, second in pairwise(inverses)] == [True, False, False]


@pytest.mark.parametrize(("must_progress", "n_products"), [(True, 512), (False, 5000)])
def test_minres_gives_up_as_soon_as_no_end_is_in_sight(must_progress, n_products):
    eigenvalues = np.append(np.logspace(-12, 0, 1000), -np.logspace(-12, 0, 1000))
    products = []

    def matrix(vector):
        products.append(None)
        return eigenvalues * vector

    with pytest.raises(NotSolvedError):
        minres(matrix, np.copy, np.ones(2000), Accuracy(0, 0, digits=1e-20), 5000, must_progress=must_progress)
    assert len(products) == n_products


def test_but_not_while_it_is_slow_and_steady():
    eigenvalues = np.linspace(1e-4, 1, 3000)
    x, iterations = minres(lambda v: eigenvalues * v, np.copy, eigenvalues**0, Accuracy(0, 0), 5000, must_progress=True)
    assert iterations > 300
    np.testing.assert_allclose(x * eigenvalues, 1, atol=1e-8)
