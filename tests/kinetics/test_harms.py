"""Models on which registration must do no worse than plain deeptime."""

import pickle
import warnings

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import BayesianMSM, MarkovStateModel, MaximumLikelihoodMSM
from deeptime.markov.tools import analysis
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.inputs.host_containers import HOST_USES_MATRICES
from deeptime_revip.kinetics import powers
from deeptime_revip.posterior import model as posterior_model
from deeptime_revip.pyemma import msm
from tests.kinetics.test_exact import assert_modes

pytestmark = pytest.mark.filterwarnings("ignore::deeptime_revip.SamplingWarning")
DTRAJ = np.random.default_rng(0).integers(14, size=3000)


@pytest.mark.parametrize("size", [100, 400, 800])
def test_a_matrix_of_rank_three(size):
    outputs = np.random.default_rng(0).dirichlet(np.full(size, 0.5), 3)
    fluxes = outputs.T @ (np.eye(3) + 0.1) @ outputs
    matrix = fluxes / fluxes.sum(axis=1, keepdims=True)
    hidden = (np.eye(3) + 0.1) @ (outputs / fluxes.sum(axis=1)) @ outputs.T
    revip.register()
    expected = np.append(np.sort(np.linalg.eigvals(hidden).real)[::-1], np.zeros(3))
    np.testing.assert_allclose(MarkovStateModel(matrix).eigenvalues(6), expected, atol=1e-13)
    assert_modes(MarkovStateModel(matrix), 6)


@pytest.mark.parametrize("size", [800, 4000])
def test_a_star(size):
    matrix = sparse.lil_matrix((size, size))
    matrix[0, 1:], matrix[1:, 0] = 1 / (size - 1), 1.0
    revip.register()
    np.testing.assert_allclose(MarkovStateModel(matrix.tocsr()).eigenvalues(6), [1, -1, 0, 0, 0, 0], atol=1e-12)
    assert_modes(MarkovStateModel(matrix.tocsr()), 6)


@pytest.mark.parametrize("container", [sparse.csr_array, sparse.csr_matrix])
def test_sparse_results_come_in_deeptimes_containers(container):
    def results():
        counts = TransitionCountEstimator(1, "sliding", sparse=True).fit_fetch(DTRAJ)
        model = MaximumLikelihoodMSM(sparse=True).fit_fetch(counts)
        flux = model.reactive_flux([0], [5])
        other = MarkovStateModel(container(model.transition_matrix)).reactive_flux([0], [5])
        matrices = model.transition_matrix, model.count_model.count_matrix, flux.net_flux, flux.gross_flux
        return list(map(type, (*matrices, other.net_flux))), flux.pathways(0.5)[1], flux.major_flux(0.5)

    if container is sparse.csr_array and sparse.isspmatrix(container((2, 2))):
        pytest.skip("This SciPy's sparse arrays are too young for deeptime.")
    expected = results()
    revip.register()
    found = results()
    assert found[0] == expected[0]
    for ours, theirs in zip(found[1:], expected[1:], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("reversible", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_eigenvalues_of_equal_magnitude_keep_to_their_vectors(seed, reversible):
    walk = np.abs((np.cumsum(np.random.default_rng(seed).choice([-1, 1], 2000)) + 9) % 18 - 9)
    revip.register()
    model = MaximumLikelihoodMSM(reversible=reversible, lagtime=1).fit_fetch(walk)
    matrix, start = model.transition_matrix, np.eye(10)[3]
    values = model.eigenvalues()
    rebuilt = model.eigenvectors_right() @ np.diag(values) @ model.eigenvectors_left()
    np.testing.assert_allclose(rebuilt, matrix, atol=1e-10)
    np.testing.assert_allclose(model.propagate(start, 7), np.linalg.matrix_power(matrix, 7)[3], atol=1e-14)


@pytest.mark.parametrize("times", [[10**9], np.arange(3000), [5, 10**7, 0, 123_456, 5]])
def test_a_relaxation_from_a_rare_state_that_lives_long(times):
    matrix = np.array([[1 - 1e-8, 1e-8, 0], [1e-22, 0.5, 0.5], [0, 0.5, 0.5]])
    revip.register()
    found = analysis.relaxation(matrix, np.eye(3)[0], np.eye(3)[0], times)
    np.testing.assert_allclose(found, np.exp(np.log1p(-1e-8) * np.array(times)), rtol=1e-7)


@pytest.mark.parametrize("kept_bytes", [0, 200, 2**20])
def test_kept_powers_serve_any_step_and_follow_a_change_in_place(kept_bytes, monkeypatch):
    monkeypatch.setattr(powers, "_MOST_KEPT_BYTES", kept_bytes)
    revip.register()
    model = MarkovStateModel(np.full((2, 2), 0.5))
    for rate in (1e-3, 2e-3):
        model.transition_matrix[:] = [[1 - rate, rate], [rate, 1 - rate]]
        for steps in (1000, 1, 37, 4097):
            assert model.propagate([1.0, 0.0], steps)[1] == pytest.approx(
                0.5 - 0.5 * (1 - 2 * rate) ** steps, rel=1e-10
            )


@pytest.mark.parametrize("sampling", ["counts", "blocks"])
def test_sparse_samples_read_as_dense_ones_do(sampling):
    def fit(is_sparse):
        return revip.BayesianMSM(6, sparse=is_sparse, lagtime=1, seed=0, sampling=sampling).fit_fetch(DTRAJ)

    def readings(posterior):
        sample, observable = posterior.samples[2], np.arange(14.0)
        stats = posterior.gather_stats("transition_matrix"), posterior.gather_stats("mfpt", A=[0], B=[3])
        if not HOST_USES_MATRICES:  # deeptime 0.4 cannot cut down a sparse model, as the prior is
            stats += (posterior.submodel(np.arange(6)).gather_stats("transition_matrix"),)
        later = sample.propagate(np.eye(14)[0], 2.5)
        return later, *(each.std for each in stats), sample.timescales(), sample.correlation(observable, maxtime=40)[1]

    posterior = fit(True)
    assert all(sample.sparse for sample in posterior.samples) and b"revip" not in pickle.dumps(posterior)
    for found, expected in zip(readings(posterior.copy()), readings(fit(False)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # random walks have no metastable sets
        assert posterior.samples[0].hmm(DTRAJ[:300], 2).n_hidden_states == 2
    loaded = pickle.loads(pickle.dumps(posterior))
    revip.register()
    assert loaded.gather_stats("transition_matrix").mean.shape == (14, 14)


def test_so_do_those_of_the_layer():
    model = msm.bayesian_markov_model(DTRAJ, 1, sparse=True, nsamples=4)
    assert model.samples[0].is_sparse
    assert model.sample_std("P").shape == model.sample_conf("P")[0].shape == (14, 14)


def test_threads_change_no_sample_and_no_timescale(monkeypatch):
    revip.register()
    found = []
    for n_threads in (1, 3):
        monkeypatch.setattr(posterior_model, "_STATES_WORTH_THREADS", 0)
        monkeypatch.setattr(posterior_model, "thread_count", lambda _, n=n_threads: n)
        posterior = revip.BayesianMSM(30, lagtime=1, seed=0).fit_fetch(DTRAJ)
        found.append((posterior.evaluate_samples("transition_matrix"), posterior.timescales(3)[1]))
        assert BayesianMSM(3, lagtime=1).fit_fetch(DTRAJ).timescales(3)[1].shape == (3, 3)
    matrices, timescales = zip(*found, strict=True)
    np.testing.assert_array_equal(*matrices)
    np.testing.assert_allclose(*timescales, rtol=1e-13)  # BLAS's own threads may sum in another order


def test_models_that_take_turns_keep_their_powers_while_they_live():
    revip.register()
    models = [MarkovStateModel(np.array([[1 - rate, rate], [rate, 1 - rate]])) for rate in (0.1, 0.2)]
    keys = {id(model.transition_matrix) for model in models if model.propagate([1.0, 0.0], 1000).all()}
    assert keys <= powers._kept.keys()
    del models
    assert not keys & powers._kept.keys()
