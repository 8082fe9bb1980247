"""Chains that are not reversible, or that absorb, against fractions and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel, MaximumLikelihoodMSM
from deeptime.markov.tools import analysis
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.exceptions import PrecisionWarning
from deeptime_revip.kinetics import stationary
from deeptime_revip.linalg import elimination
from deeptime_revip.pyemma import msm
from tests.oracles import dense

CONTAINERS = [np.array, sparse.csr_matrix]
ABSORBING = [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0, 1]]
TWO_ENDS = [[1, 0, 0, 0], [0.25, 0.25, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1.0]]


@pytest.fixture
def registered():
    with revip.registered():
        yield


def with_diagonal(jumps):
    return jumps + np.diag(1 - jumps.sum(axis=1))


def one_way_network(seed, decades, size=9):
    rng = np.random.default_rng(seed)
    is_jump = (rng.random((size, size)) < 0.25) | np.roll(np.eye(size, dtype=bool), 1, axis=1)
    return with_diagonal(is_jump * (1 - np.eye(size)) * 10 ** -rng.uniform(1, 1 + decades, (size, size)))


def solved(system, b):
    rows = np.column_stack((system, b))
    for p in range(len(b)):
        rows[p] /= rows[p, p]
        others = np.arange(len(b)) != p
        rows[others] -= np.outer(rows[others, p], rows[p])
    return rows[:, -1]


def exact(jumps, held, values, source=0):
    """In fractions. The diagonal follows from the jumps."""
    system = np.diag(jumps.sum(axis=1)) - jumps
    system[held] = np.eye(len(jumps), dtype=int)[held] * Fraction(1)
    b = np.full(len(jumps), Fraction(source))
    b[held] = values
    return solved(system, b)


@pytest.mark.usefixtures("registered")
@pytest.mark.filterwarnings("ignore:Around the states")
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("decades", [1, 15, 25])
@pytest.mark.parametrize("seed", range(4))
def test_one_way_networks_against_fractions(seed, decades, container):
    matrix = one_way_network(seed, decades)
    jumps = np.vectorize(Fraction)(matrix * (1 - np.eye(9)))
    balance = (np.diag(jumps.sum(axis=1)) - jumps).T
    balance[-1] = Fraction(1)
    pi = solved(balance, np.eye(9, dtype=int)[-1] * Fraction(1))
    source, target = [0, 3], [6]
    times = exact(jumps, target, [0], 1)
    forward = exact(jumps, source + target, [0, 0, 1])
    backward = exact(jumps.T * pi / pi[:, None], source + target, [1, 1, 0])
    gross = (pi * backward)[:, None] * jumps * forward

    model = MarkovStateModel(container(matrix))
    flux = model.reactive_flux(source, target)
    for found, expected in (
        (model.stationary_distribution, pi),
        (model.mfpt(source, target), pi[source] @ times[source] / pi[source].sum()),
        (model.committor_forward(source, target), forward),
        (model.committor_backward(source, target), backward),
        (dense(flux.gross_flux), gross),
        (flux.rate, gross[source].sum() / (pi @ backward)),
    ):
        np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=1e-12)


def weakly_linked_cycles():
    """Counts of two one-way cycles, the first of which has 5/6 of the population."""
    counts = np.kron(np.eye(2), 0.5 * (np.eye(3) + np.roll(np.eye(3), 1, axis=1)))
    counts[0, 3], counts[3, 0] = 1e-15, 5e-15
    return counts


def by_registration(counts):
    with revip.registered():
        return MaximumLikelihoodMSM(reversible=False).fit_fetch(counts)


@pytest.mark.parametrize(
    "fit", [by_registration, revip.MaximumLikelihoodMSM(reversible=False).fit_fetch, msm.markov_model]
)
def test_a_weak_link_decides_the_populations(fit):
    model = fit(weakly_linked_cycles())
    assert model.stationary_distribution[:3].sum() == pytest.approx(5 / 6, rel=1e-12)


@pytest.mark.parametrize("make", [MarkovStateModel, msm.markov_model])
def test_an_absorbing_chain(make):
    if make is MarkovStateModel:
        revip.register()
    model = make(ABSORBING)
    assert model.mfpt([0], [2]) == pytest.approx(30, rel=1e-14)
    assert model.stationary_distribution.tolist() == [0, 0, 1]
    np.testing.assert_allclose(model.committor_forward([0], [2]), [0, 0.5, 1])
    with pytest.warns(revip.InputWarning, match="count equally"):
        assert model.mfpt([0, 1], [2]) == pytest.approx(25)
    with pytest.warns(revip.InputWarning, match=r"states \[1\] have no population.*backward committor"):
        np.testing.assert_allclose(model.committor_backward([0], [2]), [1, 0.5, 0])


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize("container", CONTAINERS)
def test_two_absorbing_ends(container):
    model = MarkovStateModel(container(TWO_ENDS))
    np.testing.assert_allclose(model.stationary_distribution, np.array([1.75, 0, 0, 2.25]) / 4)
    np.testing.assert_allclose(analysis.mfpt(model.transition_matrix, [0, 3]), [0, 3, 2.5, 0])
    np.testing.assert_allclose(model.committor_forward([1], [3]), [0, 0, 0.5, 1])
    assert model.mfpt([1], [3]) == np.inf
    assert model.mfpt([2], [1, 3]) == 1
    with pytest.raises(ValueError, match=r"cannot be reached from the states \[0\]"):
        model.mfpt([0], [3])
    with pytest.raises(ValueError, match=r"A, \[1\], has no population"):
        model.reactive_flux([1], [3])


@pytest.mark.usefixtures("registered")
def test_a_state_that_is_only_left_carries_no_flux():
    matrix = one_way_network(0, 1)
    entered = np.pad(matrix, (0, 1))
    entered[-1, 2] = 1.0
    found, expected = (MarkovStateModel(each).reactive_flux([0], [5]) for each in (entered, matrix))
    assert found.rate == pytest.approx(expected.rate, rel=1e-12)


@pytest.mark.usefixtures("registered")
def test_a_pin_that_is_too_rare_is_moved(monkeypatch):
    jumps = np.diag(np.full(59, 0.1), 1) + np.diag(np.full(59, 1e-11), -1)
    jumps[1, 0], jumps[2, 0] = 0.5, 0.3  # the first guess, and one way only
    populations = analysis.stationary_distribution(with_diagonal(jumps))
    np.testing.assert_allclose(populations[-20:], 1e-10 ** np.arange(19.0, -1, -1), rtol=1e-9)
    monkeypatch.setattr(stationary, "_MOST_PINS", 1)
    with pytest.raises(ValueError, match="double precision"):
        analysis.stationary_distribution(with_diagonal(jumps))


@pytest.mark.usefixtures("registered")
def test_where_no_factor_fits_it_says_so(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 10)
    with pytest.raises(ValueError, match="does not fit in memory"):
        analysis.mfpt(one_way_network(7, 1, size=23), [0])


@pytest.mark.usefixtures("registered")
def test_a_matrix_that_changes_its_pattern_in_place_is_read_anew():
    matrix = np.array(ABSORBING)
    times = [analysis.mfpt(matrix, [2])[0]]
    for first_row in ([0.8, 0.1, 0.1], [0.9, 0, 0.1]):
        matrix[0] = first_row
        times.append(analysis.mfpt(matrix, [2])[0])
    assert times == pytest.approx([30, 10, 10])


@pytest.mark.usefixtures("registered")
def test_populations_that_underflow_are_told_from_those_that_are_zero():
    jumps = np.diag(np.full(399, 0.01), 1) + np.diag(np.full(399, 0.5), -1)
    jumps[2, 0] = 0.1
    model = MarkovStateModel(with_diagonal(jumps))
    for call in (
        lambda: model.mfpt([398, 399], [0]),
        lambda: model.committor_backward([0], [399]),
        lambda: model.reactive_flux([0], [399]),
    ):
        with pytest.warns(PrecisionWarning, match="below the range"):
            call()
    with pytest.raises(ValueError, match=r"B, \[3\], cannot be reached"):
        MarkovStateModel(TWO_ENDS).reactive_flux([0], [3])
