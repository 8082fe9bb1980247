"""Passage times, committors, rates, propagation and eigenvectors, against closed forms and 400 digits."""

import warnings

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.exceptions import PrecisionWarning
from deeptime_revip.kinetics import arpack, eigensolvers
from deeptime_revip.kinetics import chain as chains
from deeptime_revip.linalg import elimination
from tests.oracles import dense
from tests.problems import deep_counts, drifting_chain, lattice_counts, rough_network

CONTAINERS = [np.array, sparse.csr_matrix]


@pytest.fixture(autouse=True)
def registered():
    with revip.registered():
        yield


@pytest.fixture(autouse=True)
def no_kept_pattern(monkeypatch):
    """Some tests change what a plan may cost."""
    monkeypatch.setattr(chains, "_MOST_KEPT_EDGES", 0)


@pytest.fixture
def mp():
    mpmath = pytest.importorskip("mpmath")
    with mpmath.workdps(400):
        yield mpmath.mp


def generator(mp, matrix):
    """``I - P`` from the entries off the diagonal, which define the model."""
    result = -mp.matrix(matrix.tolist())
    for i in range(len(matrix)):
        result[i, i] = 0
        result[i, i] = -sum(result[i, :])
    return result


def absorbed(mp, matrix, held, values, source):
    system, right = generator(mp, matrix), mp.matrix([source] * len(matrix))
    for state, value in zip(held, values, strict=True):
        system[state, :] = mp.zeros(1, len(matrix))
        system[state, state], right[state] = 1, value
    solution = np.array(mp.lu_solve(system, right).tolist(), dtype=float).ravel()
    return np.where(np.abs(solution) < 1e-290, 0.0, solution)


def normalised(counts):
    return sparse.csr_matrix(counts.multiply(1 / counts.sum(axis=1)[:, None]))


def chain(size, seed, roughness):
    """A Metropolis chain, its distribution, and the resistance of each link."""
    energies = np.cumsum(roughness * np.random.default_rng(seed).normal(size=size))
    up, down = (np.minimum(np.exp(sign * np.diff(energies)), 1) / 3 for sign in (-1, 1))
    matrix = sparse.diags([down, 1 - np.append(up, 0) - np.append(0, down), up], [-1, 0, 1], format="csr")
    pi = np.exp(energies.min() - energies)
    return matrix, pi / pi.sum(), pi.sum() / (pi[:-1] * up)


@pytest.mark.filterwarnings("ignore:Around the states")
@pytest.mark.parametrize(("size", "roughness"), [(2, 1), (30, 0.1), (300, 1), (300, 8), (20_000, 0.02), (20_000, 1)])
def test_chains_against_closed_forms(size, roughness):
    matrix, pi, resistances = chain(size, 0, roughness)
    for container in CONTAINERS[size > 300 :]:
        model = MarkovStateModel(matrix if container is not np.array else matrix.toarray())
        np.testing.assert_allclose(model.stationary_distribution, pi, rtol=1e-9)
        assert model.mfpt(0, size - 1) == pytest.approx(np.cumsum(pi)[:-1] @ resistances, rel=1e-9)
        forward = np.append(0, np.cumsum(resistances)) / resistances.sum()
        backward = np.append(np.cumsum(resistances[::-1])[::-1], 0) / resistances.sum()
        np.testing.assert_allclose(model.committor_forward(0, size - 1), forward, rtol=1e-9)
        np.testing.assert_allclose(model.committor_backward(0, size - 1), backward, rtol=1e-9)
        assert model.reactive_flux([0], [size - 1]).mfpt == pytest.approx(resistances.sum() * (pi @ backward), rel=1e-9)


@pytest.mark.filterwarnings("ignore:Around the states")
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("decades", [2, 6, 10, 14, 30, 100])
@pytest.mark.parametrize("seed", range(3))
def test_rough_networks_against_many_digits(mp, seed, decades, container):
    matrix, pi = rough_network(seed, 20, decades)
    source, target = [0, 7], [19]
    model = MarkovStateModel(container(matrix))
    times = absorbed(mp, matrix, target, [0], 1)
    forward = absorbed(mp, matrix, source + target, [0, 0, 1], 0)
    backward = absorbed(mp, matrix, source + target, [1, 1, 0], 0)
    assert model.mfpt(source, target) == pytest.approx(np.average(times[source], weights=pi[source]), rel=1e-9)
    flux = model.reactive_flux(source, target)
    np.testing.assert_allclose(flux.forward_committor, forward, rtol=1e-9)
    np.testing.assert_allclose(flux.backward_committor, backward, rtol=1e-9)
    assert flux.rate == pytest.approx(pi[source] @ matrix[source] @ forward / (pi @ backward), rel=1e-9, abs=0)
    assert dense(flux.net_flux).min() == 0


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("steps", [1, 5, 7.0, 10**4, 10**12])
def test_propagation_is_right_in_every_entry(mp, steps, container):
    matrix, pi = rough_network(0, 12, 100)
    start = np.eye(12)[pi.argmin()]
    exact = mp.matrix([start.tolist()]) * (mp.eye(12) - generator(mp, matrix)) ** int(steps)
    found = MarkovStateModel(container(matrix)).propagate(start, steps)
    np.testing.assert_allclose(found, np.array(exact.tolist(), dtype=float)[0], rtol=1e-9, atol=1e-290)


def assert_modes(model, k=None, tolerance=1e-8):
    """Each right eigenvector solves its equation, on the scale of its largest entry."""
    right, left, values = model.eigenvectors_right(k), model.eigenvectors_left(k), model.eigenvalues(k)
    np.testing.assert_allclose(left @ right, np.eye(values.size), atol=1e-9)
    assert (np.abs(model.transition_matrix @ right - right * values) <= tolerance * np.abs(right).max(axis=0)).all()
    np.testing.assert_array_equal(right[:, 0], 1.0)


@pytest.mark.parametrize("size", [15, 25, 100])
def test_eigenvectors_of_a_drifting_chain(size):
    assert_modes(revip.MaximumLikelihoodMSM().fit_fetch(drifting_chain(size)))


def test_eigenvectors_on_the_rarest_states_are_right_or_say_that_they_are_not():
    n_right = 0
    for seed in range(300):
        model = MarkovStateModel(rough_network(seed, 12, 60)[0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert np.isfinite(model.eigenvectors_right()).all()
        if not any("eigenvector(s)" in str(warning.message) for warning in caught):
            assert_modes(model)
            n_right += 1
    assert n_right >= 250


@pytest.mark.filterwarnings("ignore::deeptime_revip.exceptions.PrecisionWarning")
def test_eigenvectors_in_the_tail_of_a_posterior():
    counts = np.array([[500, 3, 0], [0.03, 200, 4], [0, 5, 300]])
    for sample in revip.BayesianMSM(200, seed=0).fit_fetch(counts).samples:
        assert_modes(sample)


def test_a_relaxation_from_the_rarest_state():
    model = revip.MaximumLikelihoodMSM().fit_fetch(drifting_chain(40))
    start, position = np.eye(40)[-1], np.arange(40.0)
    exact = [start @ np.linalg.matrix_power(model.transition_matrix, steps) @ position for steps in range(500)]
    np.testing.assert_allclose(model.relaxation(start, position, 500)[1], exact, rtol=1e-8)


@pytest.fixture(params=["lanczos", "products", "factor", "iteration"])
def eigensolver(request, monkeypatch):
    if request.param == "products":
        monkeypatch.setattr(eigensolvers, "_DENSE_PRODUCTS", 100)
    if request.param in ("factor", "iteration"):
        monkeypatch.setattr(eigensolvers, "_DENSE_AFFORDABLE", 100)
    if request.param == "iteration":
        monkeypatch.setattr(elimination, "_COSTLY_FACTOR", 0)
        monkeypatch.setattr(arpack, "_RESTARTS", 1)


@pytest.mark.parametrize("seed", range(4))
def test_identical_branches_give_their_slow_process_once_each(eigensolver, seed):
    rng = np.random.default_rng(seed)
    branch = sparse.diags([[50.0, 20.0, 50.0 / 2**seed], [0.5, 0.3]], [0, 1])
    fluxes = sparse.block_diag([rng.random((300, 300)) * (rng.random((300, 300)) < 0.05)] + 4 * [branch]).tolil()
    fluxes[0, 300::3] = 0.2
    matrix = normalised(sparse.csr_array(fluxes + fluxes.T))
    exact = np.sort(np.abs(np.linalg.eigvals(matrix.toarray())))[::-1]
    for count in (4, 5, 7):
        np.testing.assert_allclose(np.abs(MarkovStateModel(matrix).eigenvalues(count)), exact[:count], atol=1e-12)
        assert_modes(MarkovStateModel(matrix), count)


@pytest.mark.parametrize("kind", ["rough", "bipartite", "ring"])
def test_a_few_eigenvalues_of_a_large_model(eigensolver, kind):
    """The ring's come in pairs, and half of the bipartite lattice's are negative."""
    counts = lattice_counts(400, 1, 0) if kind == "ring" else lattice_counts(20, 2)
    if kind == "bipartite":
        counts = counts.multiply(np.add.outer(*[np.arange(400) % 2 + np.arange(400) // 20] * 2) % 2)
    counts = sparse.csr_array(counts + counts.T + (kind != "bipartite") * 20 * sparse.eye(400))
    matrix = normalised(counts)
    exact = np.sort(np.abs(np.linalg.eigvals(matrix.toarray())))[::-1][:7]
    model = MarkovStateModel(matrix)
    np.testing.assert_allclose(np.abs(model.eigenvalues(7)), exact, atol=1e-12)
    assert_modes(model, 7)


@pytest.mark.parametrize("decades", [2, 18])
def test_the_iteration_agrees_with_the_elimination(monkeypatch, decades):
    counts, _ = deep_counts((12, 12, 12), decades)
    model = MarkovStateModel(normalised(counts))
    expected = model.committor_forward([0], [900]), model.mfpt([0], [900])
    monkeypatch.setattr(elimination, "MAX_ENTRIES", 10_000)
    np.testing.assert_allclose(model.committor_forward([0], [900]), expected[0], rtol=1e-9)
    assert model.mfpt([0], [900]) == pytest.approx(expected[1], rel=1e-9)


def test_what_double_precision_cannot_give_is_said():
    tiny = 1e-20
    model = MarkovStateModel([[0.5, 0.5, 0, 0], [0.5, 0.5, tiny, 0], [0, tiny, 0.5, 0.5], [0, 0, 0.5, 0.5]])
    with pytest.warns(PrecisionWarning, match="round to 1"):
        model.eigenvalues()
    assert model.mfpt(0, 3) == pytest.approx(2 / tiny, rel=1e-12)

    middle = MarkovStateModel([[1, tiny, 0, 0], [tiny, 0.5, 0.5, 0], [0, 0.5, 0.5, tiny], [0, 0, tiny, 1]])
    with pytest.warns(PrecisionWarning, match="net flux"):
        assert middle.reactive_flux([0], [3]).total_flux == pytest.approx(tiny / 8, rel=1e-12, abs=0)

    drifting = drifting_chain(400)
    with pytest.warns(PrecisionWarning, match="infinite"):
        assert MarkovStateModel(drifting / drifting.sum(axis=1, keepdims=True)).mfpt(0, 399) == np.inf
    with pytest.warns(PrecisionWarning, match="whole number"):
        revip.MaximumLikelihoodMSM().fit_fetch(drifting_chain(25)).propagate(np.eye(25)[-1], 2.5)


def test_bad_sets_are_named():
    apart = MarkovStateModel(np.kron(np.eye(3), np.full((2, 2), 0.5)), np.full(6, 1 / 6))
    for call, message in (
        (lambda: apart.mfpt([], [1]), "A is empty"),
        (lambda: apart.mfpt([0], [6]), r"B has the states \[6\]"),
        (lambda: apart.mfpt([0, 2], [1]), r"target \[1\] cannot be reached from the states \[2\]"),
        (lambda: apart.committor_forward([0, 1], [1]), r"both hold the states \[1\]"),
        (lambda: apart.committor_forward([0], [2]), r"from the states \[4, 5\]"),
        (lambda: apart.reactive_flux([0, 4], [2]), r"B, \[2\], cannot be reached"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert (apart.mfpt(0, 1), apart.mfpt(1, 1)) == pytest.approx((2, 0))
