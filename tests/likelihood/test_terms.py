"""The transition term and the frame term."""

from operator import attrgetter

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp

from deeptime_revip.biases.formulas import Columns
from deeptime_revip.biases.stores.local_store import LocalStore
from deeptime_revip.inputs.trajectories import Labels
from deeptime_revip.likelihood.frames import FrameTerm
from deeptime_revip.likelihood.layout import Layout
from deeptime_revip.likelihood.transitions import TransitionTerm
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
    np.testing.assert_allclose((here.net + here.net_rest.sum(axis=0)) @ direction, slope, rtol=1e-7)
    bend = degree * direction - term.graph.symmetric(here.weights)(direction)
    np.testing.assert_allclose(bend, (ahead.net - behind.net) / 2e-5, atol=1e-6)
    np.testing.assert_allclose(here.expected + term.self_counts - term.counts, here.net, atol=1e-11)
    np.testing.assert_allclose(here.expected - degree, here.curvature, atol=1e-11)


@pytest.mark.parametrize("size", [40, 900])
def test_sparse_counts_are_paired_like_dense_ones(size):
    counts = random_counts(np.random.default_rng(6), size, density=3 / size, diagonal=size < 100)
    ours, plain = TransitionTerm.from_matrix(sparse.csr_array(counts)), TransitionTerm.from_matrix(counts)
    for name in ("forward", "backward", "self_counts", "graph.tail", "graph.head"):
        np.testing.assert_array_equal(attrgetter(name)(ours), attrgetter(name)(plain))


@pytest.mark.parametrize("case", [transition_case, frame_case])
def test_the_expected_counts_alone_are_those_of_the_gradient(case):
    rng = np.random.default_rng(0)
    term, _ = case(rng)
    u = rng.normal(size=term.graph.size)
    np.testing.assert_allclose(term.expected_counts(u), term.derivatives(u, True).net + term.counts, rtol=1e-13)
