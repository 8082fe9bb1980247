"""Registering changes nothing in deeptime's hidden models."""

import numpy as np
import pytest
from deeptime.markov import hmm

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
