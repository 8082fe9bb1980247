"""The terms' derivatives, the linear algebra and the loop's ways to end."""

from operator import attrgetter

import numpy as np
import pytest
import threadpoolctl
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse
from scipy.special import logsumexp

import deeptime_revip as revip
from deeptime_revip.biases.formulas import Columns
from deeptime_revip.biases.stores.local_store import LocalStore
from deeptime_revip.exceptions import NegativeCurvatureError
from deeptime_revip.inputs.trajectories import Labels
from deeptime_revip.likelihood.frames import FrameTerm
from deeptime_revip.likelihood.tiles import Layout
from deeptime_revip.likelihood.transitions import TransitionTerm
from deeptime_revip.numerics.graph import Graph
from deeptime_revip.solver.islands import Islands
from deeptime_revip.solver.linear.factor import Factoriser
from deeptime_revip.solver.linear.krylov import Accuracy, conjugate_gradients, minres
from deeptime_revip.solver.linear.patches import Patches
from deeptime_revip.solver.linear.system import NewtonSystem
from deeptime_revip.solver.loop import Settings, solve
from deeptime_revip.solver.point import Point
from deeptime_revip.solver.program import Program
from tests.problems import random_counts


def transition_case(rng):
    counts = random_counts(rng, 7)
    return TransitionTerm.from_matrix(counts), lambda u: (counts * np.logaddexp(0, u[None] - u[:, None])).sum()


def frame_case(rng):
    states, biases, weights = rng.integers(2, size=90), rng.normal(size=(90, 3)), rng.integers(3, size=90) * 1.0
    store = LocalStore([biases[:20], biases[20:]], Columns(3), Labels(states, 0 * states, weights), 1)
    counts, layout = np.arange(1.0, 6.0), Layout(np.array([0, 2, 5]), np.arange(5), np.array([0, 2, 0, 1, 2]))

    def value(u):
        table = np.array([[u[0], -np.inf, u[1]], u[2:]])
        return weights @ logsumexp(table[states] - biases, axis=1) - counts @ u

    return FrameTerm(store, layout, counts, np.zeros(5)), value


@pytest.mark.parametrize("case", [transition_case, frame_case])
def test_derivatives_match_finite_differences(case):
    rng = np.random.default_rng(0)
    term, value = case(rng)
    u, direction = rng.normal(size=(2, term.graph.size))
    here, ahead, behind = (term.derivatives(u + step * direction, True) for step in (0, 1e-5, -1e-5))
    degree = term.graph.gather(here.weights, here.weights)
    slope = (value(u + 1e-5 * direction) - value(u - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose((here.net + here.net_rest) @ direction, slope, rtol=1e-7)
    bend = degree * direction - term.graph.adjacency(here.weights)(direction)
    np.testing.assert_allclose(bend, (ahead.net - behind.net) / 2e-5, atol=1e-6)
    np.testing.assert_allclose(here.share + term.self_counts - term.counts, here.net, atol=1e-11)
    np.testing.assert_allclose(here.share - degree, here.curvature, atol=1e-11)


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


@pytest.mark.parametrize("size", [40, 900])
def test_sparse_counts_are_paired_like_dense_ones(size):
    counts = random_counts(np.random.default_rng(6), size, density=3 / size, diagonal=size < 100)
    ours, plain = TransitionTerm.from_matrix(sparse.csr_array(counts)), TransitionTerm.from_matrix(counts)
    for name in ("forward", "backward", "self_counts", "graph.tail", "graph.head"):
        np.testing.assert_array_equal(attrgetter(name)(ours), attrgetter(name)(plain))


def test_graph_merges_pairs_and_finds_blocks():
    graph, edge = Graph.from_pairs(6, np.array([1, 0, 2, 4]), np.array([0, 1, 2, 3]))
    assert (graph.tail.tolist(), graph.head.tolist(), edge.tolist()) == ([0, 3], [1, 4], [0, 0, 2, 1])
    assert graph.blocks(1).tolist() == [0, 2, 3, 5, 6]


@pytest.mark.parametrize(("spoil", "status"), [(np.nan, "numerical_error"), (1.0, "stalled")])
def test_a_fit_that_cannot_converge_says_why(spoil, status):
    rng = np.random.default_rng(3)

    class Noisy(TransitionTerm):
        def derivatives(self, u, with_share):
            clean = super().derivatives(u, with_share)
            return clean._replace(net=clean.net + spoil * rng.normal(size=u.size))

    term = Noisy.from_matrix(random_counts(rng, 8))
    program = Program([term], np.arange(8), np.zeros(8), 8, vary_x=False, definite=True)
    solution = solve(program, Point(term.counts, np.log(term.counts)), Settings(10_000, 1e-8, revip.SolverOptions()))
    assert (solution.report.status, solution.report.converged) == (status, False)
    assert solution.report.history[-1].safeguarded
    assert np.isfinite(solution.point.y).all()


def test_the_iteration_limit_warns_or_raises():
    counts = random_counts(np.random.default_rng(4), 8)
    with pytest.warns(NotConvergedWarning, match="maxiter") as caught:
        report = revip.MaximumLikelihoodMSM(maxiter=1).fit(counts).report
    assert (report.status, report.iterations, len(report.history), caught[0].filename) == (
        "iteration_limit",
        1,
        1,
        __file__,
    )
    estimator = revip.MaximumLikelihoodMSM(maxiter=1, solver=revip.SolverOptions(on_failure="raise"))
    with pytest.raises(revip.ConvergenceError) as error:
        estimator.fit(counts)
    assert not error.value.report.converged
    assert not estimator.has_model


@pytest.mark.parametrize(
    "wrong",
    [
        {"linear_solver": "lu"},
        {"preconditioner": "ilu"},
        {"n_threads": 0},
        {"on_failure": "ignore"},
        {"linear_solver": "minres", "preconditioner": "probing"},
    ],
)
def test_options_are_checked_when_made(wrong):
    with pytest.raises(ValueError, match=list(wrong)[-1]):
        revip.SolverOptions(**wrong)


def test_an_interrupt_leaves_threads_and_registration_as_they_were():
    class Interrupting:
        n = 0

        def __init__(self, total):
            self.close = self.set_description = lambda *_: None

        def update(self, _):
            raise KeyboardInterrupt

    revip.register()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            revip.MaximumLikelihoodMSM(progress=Interrupting).fit(revip.datasets.birth_death(200).counts)
        assert threadpoolctl.threadpool_info() == before
    assert revip.is_registered()


@pytest.mark.parametrize(("forced", "listed"), [(0, [2, 4]), (2, [1, 2, 4]), (4, [2, 3, 4])])
def test_a_leftover_force_blurs_only_what_lies_beside_it(forced, listed):
    """Two arms leave the bulk 0, each over a weak link (to 1, 3) and then a vanishing one (to 2, 4)."""
    graph = Graph(5, np.array([0, 0, 1, 3]), np.array([1, 3, 2, 4]))
    term = TransitionTerm(graph, np.ones(4), np.zeros(4), np.array([100.0, 0, 0, 0, 0]))
    program, weights = Program([term], np.arange(5), np.zeros(5), 5), np.array([1e-4, 1e-4, 1e-12, 1e-12])
    assert np.flatnonzero(Islands(program, weights, 4e-12 * np.eye(5)[forced], None).labels()).tolist() == listed
