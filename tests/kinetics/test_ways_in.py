"""Every way to a model gets our kinetics, with deeptime's conventions."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from deeptime.markov import msm as host
from deeptime.markov.tools.analysis import committor, eigenvalues, eigenvectors, mfpt, rdl_decomposition
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip import pyemma
from tests.oracles import dense
from tests.problems import drifting_chain, random_counts, two_states

COUNTS = drifting_chain(25)
MATRIX = COUNTS / COUNTS.sum(axis=1, keepdims=True)
PASSAGE_TIME = 1.3460587269222e23


def fitted():
    return revip.MaximumLikelihoodMSM().fit_fetch(COUNTS)


def saved_and_loaded(folder):
    pyemma.msm.markov_model(MATRIX).save(folder / "file")
    return pyemma.load(folder / "file")


def ensembles():
    return revip.DTRAM().fit_from_counts([COUNTS], np.zeros((1, 25))).model


WAYS = {
    "our estimator": lambda folder: fitted(),
    "sparse": lambda folder: revip.MaximumLikelihoodMSM(sparse=True).fit_fetch(sparse.csr_array(COUNTS)),
    "a copy": lambda folder: fitted().copy(),
    "a shallow copy": lambda folder: copy.copy(fitted()),
    "a submodel": lambda folder: fitted().submodel(np.arange(25)),
    "a loaded estimator": lambda folder: pickle.loads(pickle.dumps(revip.MaximumLikelihoodMSM().fit(COUNTS))).model,
    "a prior": lambda folder: revip.BayesianMSM(2, seed=0).fit_fetch(COUNTS).prior,
    "an ensemble": lambda folder: revip.ensemble_msm(ensembles(), 0),
    "the ensembles' collection": lambda folder: ensembles().msm_collection,
    "the layer": lambda folder: pyemma.msm.markov_model(MATRIX),
    "the layer's file": saved_and_loaded,
}


def assert_right(model):
    assert model.mfpt(0, 24) == pytest.approx(PASSAGE_TIME, rel=1e-6)
    flux = pyemma.msm.tpt(model, [24], [0]) if isinstance(model, pyemma.msm.MSM) else model.reactive_flux([24], [0])
    assert flux.mfpt == pytest.approx(59.5625, rel=1e-6)
    np.testing.assert_allclose(model.propagate(np.eye(25)[-1], 5), np.linalg.matrix_power(MATRIX, 5)[-1], rtol=1e-6)
    np.testing.assert_allclose(model.eigenvectors_left(5) @ model.eigenvectors_right(5), np.eye(5), atol=1e-9)


@pytest.mark.parametrize("way", WAYS)
def test_without_registration(way, tmp_path):
    assert_right(WAYS[way](tmp_path))


def test_deeptimes_own_models_and_functions_under_registration():
    with revip.registered():
        assert_right(host.MaximumLikelihoodMSM().fit_fetch(COUNTS))
        assert_right(host.MarkovStateModel(MATRIX))
        assert_right(pickle.loads(pickle.dumps(fitted())))
        assert mfpt(MATRIX, 24)[0] == pytest.approx(PASSAGE_TIME, rel=1e-9)
        assert committor(MATRIX, [24], [0], forward=False)[1] > 0


def test_a_pickle_knows_nothing_of_the_plugin():
    posterior = revip.BayesianMSM(2, seed=0).fit_fetch(COUNTS)
    assert b"revip" not in pickle.dumps([fitted(), posterior])
    assert type(pickle.loads(pickle.dumps(fitted()))) is type(fitted()) is host.MarkovStateModelCollection


def test_a_copy_answers_for_itself():
    model = revip.MaximumLikelihoodMSM().fit_fetch(np.array([[5.0, 5], [5, 5]]))
    changed = copy.copy(model)
    changed.update_transition_matrix(np.array([[0.9, 0.1], [0.5, 0.5]]))
    assert (model.mfpt(0, 1), changed.mfpt(0, 1)) == pytest.approx((2, 10))


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("way", WAYS)
def test_a_dropped_model_is_freed_at_once(way, tmp_path, no_collector):
    model = WAYS[way](tmp_path)
    model.mfpt(0, 24), model.propagate(np.eye(25)[0], 10**6), model.timescales(2)
    dropped = [weakref.ref(each) for each in (model, model.transition_matrix) if each is not MATRIX]
    del model
    assert all(each() is None for each in dropped)


def test_a_method_outlives_its_model_as_that_was_last(no_collector):
    model = revip.MaximumLikelihoodMSM().fit_fetch(np.array([[5.0, 5], [5, 5]]))
    method = model.mfpt
    model.update_transition_matrix(np.array([[0.9, 0.1], [0.5, 0.5]]))
    matrix = weakref.ref(model.transition_matrix)
    del model
    assert (method(0, 1), pickle.loads(pickle.dumps(method))(0, 1)) == pytest.approx((10, 10))
    assert copy.copy(method)(0, 1) == pytest.approx(10)
    del method
    assert matrix() is None


def readings(model):
    """What does not depend on the arbitrary signs of eigenvectors."""
    size, k = model.n_states, 4 if model.sparse else None
    start, observable = np.eye(size)[2], np.sin(np.arange(size))
    flux = model.reactive_flux([0, 1], {5})
    found = [
        model.stationary_distribution,
        model.timescales(),
        model.eigenvalues(3),
        np.abs(model.eigenvectors_right(3)),
        np.abs(model.eigenvectors_left(3)),
        model.mfpt([0, 1], [1, 5]),
        model.committor_forward(0, [5, 6]),
        model.committor_backward(0, [5, 6]),
        *(model.propagate(start, steps) for steps in (0, 1, 3)),
        dense((model**3).transition_matrix),
        *(flux.rate, flux.total_flux, dense(flux.net_flux), dense(flux.gross_flux), flux.pathways()[1][:3]),
        *model.correlation(observable, start, maxtime=8),
        *model.relaxation(start, observable, maxtime=8),
    ]
    if model.reversible:
        found += [*model.relaxation(start, observable, 50, k), *model.correlation(observable, None, 50, k)]
        found += [*model.fingerprint_correlation(observable, k=k), *model.fingerprint_relaxation(start, observable, k)]
    if model.reversible and not model.sparse:
        sets = model.pcca(3)
        found += [model.propagate(start, 2.5), sets.memberships, sets.metastable_distributions]
        found += [sets.coarse_grained_transition_matrix, sets.coarse_grained_stationary_probability]
    return found


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("reversible", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_tame_model_reads_as_in_deeptime(seed, reversible, container):
    counts = random_counts(np.random.default_rng(seed), 14)
    counts = counts + reversible * counts.T + np.diag(counts.sum(axis=1) * np.linspace(1, 9, 14))
    matrix = container(counts / counts.sum(axis=1, keepdims=True))
    expected = readings(host.MarkovStateModel(matrix, lagtime=2))
    with revip.registered():
        found = readings(host.MarkovStateModel(matrix, lagtime=2))
    for index, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7, err_msg=str(index))


@pytest.mark.parametrize("reversible", [True, False])
def test_the_functions_keep_deeptimes_normalisation(reversible):
    counts = random_counts(np.random.default_rng(0), 8)
    matrix = (counts + counts.T) / (counts + counts.T).sum(axis=1, keepdims=True)

    def results():
        return [
            eigenvalues(matrix, 4, reversible=reversible),
            *(eigenvectors(matrix, 4, right, reversible=reversible) for right in (True, False)),
            *(part for norm in ("auto", "standard") for part in rdl_decomposition(matrix, 4, norm, None, reversible)),
        ]

    expected = results()
    with revip.registered():
        for ours, theirs in zip(results(), expected, strict=True):
            np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-10)


@pytest.mark.filterwarnings("ignore:The posterior's intervals")
def test_the_ck_test_is_deeptimes():
    rng = np.random.default_rng(0)
    dtraj = 2 * two_states(rng, 5000) + rng.integers(0, 2, 5000)
    posteriors = [revip.BayesianMSM(5, lagtime=lag, seed=0).fit_fetch(dtraj) for lag in (2, 3, 4)]
    plain = pickle.loads(pickle.dumps(posteriors))
    expected = plain[0].ck_test(plain, 2)
    unregistered = posteriors[0].ck_test(posteriors, 2)
    with revip.registered():
        for found in (unregistered, plain[0].ck_test(plain, 2)):
            np.testing.assert_allclose(found.predictions_samples, expected.predictions_samples, atol=1e-7)
            np.testing.assert_allclose(found.estimates, expected.estimates, atol=1e-7)


@pytest.mark.filterwarnings("ignore::deeptime_revip.SamplingWarning")
def test_a_posterior_of_sparse_counts_behaves_as_deeptimes():
    dtraj = np.random.default_rng(0).integers(0, 450, 30_000)
    with revip.registered():
        posterior = host.BayesianMSM(3, n_steps=1, sparse=True, lagtime=1).fit_fetch(dtraj)
        assert posterior.gather_stats("transition_matrix").mean.shape == (450, 450)
        assert posterior.samples[0].timescales().size == 449
        for model in (posterior.prior, posterior.samples[0]):
            np.testing.assert_allclose(model.propagate(np.eye(450)[0], 2.0), model.propagate(np.eye(450)[0], 2))


def test_the_samples_of_two_equal_wells_agree_on_a_sign():
    posterior = revip.BayesianMSM(50, seed=0).fit_fetch(np.array([[900.0, 100], [100, 900]]))
    assert all(sample.eigenvectors_right()[0, 1] > 0 for sample in posterior.samples)
