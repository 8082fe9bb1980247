"""The loop's ways to end, its options, and the islands."""

import numpy as np
import pytest
import threadpoolctl
from deeptime.util.exceptions import NotConvergedWarning

import deeptime_revip as revip
from deeptime_revip.likelihood.transitions import TransitionTerm
from deeptime_revip.numerics.graph import Graph
from deeptime_revip.solver.islands import Islands
from deeptime_revip.solver.loop import Settings, solve
from deeptime_revip.solver.point import Point
from deeptime_revip.solver.program import Program
from tests.problems import random_counts


@pytest.mark.parametrize(("spoil", "status"), [(np.nan, "numerical_error"), (1.0, "stalled")])
def test_a_fit_that_cannot_converge_says_why(spoil, status):
    rng = np.random.default_rng(3)

    class Noisy(TransitionTerm):
        def derivatives(self, u, with_expected):
            clean = super().derivatives(u, with_expected)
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
