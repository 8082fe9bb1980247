"""Registering changes nothing in deeptime's hidden models."""

import inspect

import numpy as np
import pytest
from deeptime.markov import hmm
from deeptime.markov.hmm.init.discrete import metastable_from_data, metastable_from_msm
from deeptime.markov.hmm.init.gaussian import from_data
from deeptime.markov.msm import MaximumLikelihoodMSM

import deeptime_revip as revip
from tests.oracles import assert_reversible
from tests.problems import hidden_fit, small_tram

DTRAJS = small_tram(0)[0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
def test_hidden_models_are_deeptimes_own(seed):
    expected = hidden_fit(seed)
    with revip.registered():
        found = hidden_fit(seed)
    np.testing.assert_array_equal(found.likelihoods, expected.likelihoods)
    np.testing.assert_array_equal(found.transition_model.transition_matrix, expected.transition_model.transition_matrix)


def test_a_hidden_model_keeps_a_fixed_distribution():
    revip.register()
    start, pi = hmm.init.discrete.metastable_from_data(DTRAJS, 2, 1), np.array([0.3, 0.7])
    model = hmm.MaximumLikelihoodHMM(start, 1, stationary=True, p=pi, maxit=5).fit_fetch(DTRAJS)
    assert_reversible(model.transition_model.transition_matrix, pi, 1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_starts_that_were_imported_before_registration_are_deeptimes_own(seed):
    rng = np.random.default_rng(seed)
    dtraj = rng.integers(0, 3, 300) + 3 * (np.arange(300) // 50 % 2)
    msm = MaximumLikelihoodMSM(lagtime=1).fit_fetch(dtraj)

    def starts():
        np.random.seed(seed)  # noqa: NPY002  # scikit-learn's Gaussian mixture draws from it
        return [
            metastable_from_data([dtraj], 2, 1),
            metastable_from_msm(msm, 3, separate_symbols=[0]),
            from_data([dtraj + np.sin(np.arange(300))], 3, reversible=True),
        ]

    expected = starts()
    with revip.registered():
        found = starts()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(
            ours.transition_model.transition_matrix, theirs.transition_model.transition_matrix
        )


def test_a_wrapped_start_keeps_its_signature_and_gets_its_body_back():
    signature = inspect.signature(metastable_from_data)
    code = metastable_from_data.__code__
    with revip.registered():
        assert inspect.signature(metastable_from_data) == signature
    assert metastable_from_data.__code__ is code
    assert not hasattr(metastable_from_data, "__wrapped__")


@pytest.mark.filterwarnings("ignore")
def test_a_bayesian_hidden_model_never_reaches_our_solver(monkeypatch):
    def refuse(*args):
        pytest.fail("Our solver ran.")

    monkeypatch.setattr("deeptime_revip.backend.deeptime_functions.reversible_matrix", refuse)
    monkeypatch.setattr("deeptime_revip.backend.deeptime_sampler.Posterior", refuse)
    with revip.registered():
        posterior = hmm.BayesianHMM.default(DTRAJS, 2, 1, n_samples=3).fit_fetch(DTRAJS)
    assert len(posterior.samples) == 3
