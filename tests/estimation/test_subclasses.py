"""Subclasses and clones of the estimators behave as deeptime's users expect."""

import numpy as np
import pytest
from deeptime.markov import TransitionCountModel
from deeptime.markov import msm as host
from sklearn.base import clone

import deeptime_revip as revip
from tests.problems import small_tram

DTRAJS = small_tram(0)[0]


@pytest.mark.parametrize("base", [host.MaximumLikelihoodMSM, revip.MaximumLikelihoodMSM])
def test_a_subclass_adds_its_prior_to_counted_trajectories(base):
    class WithPrior(base):
        def fit_from_counts(self, counts):
            return super().fit_from_counts(TransitionCountModel(counts.count_matrix + 1e9))

    revip.register()
    np.testing.assert_allclose(WithPrior(lagtime=1).fit_fetch(DTRAJS).transition_matrix, 0.25, atol=1e-6)


@pytest.mark.parametrize("base", [host.MaximumLikelihoodMSM, host.BayesianMSM])
def test_a_subclass_keeps_its_own_report_and_progress(base):
    class Own(base):
        def report(self):
            return "mine"

    revip.register()
    first, second = Own(lagtime=1), base(lagtime=1)
    first.progress, second.report = 0.5, ["mine"]
    assert (first.fit(DTRAJS).report(), first.progress, second.fit(DTRAJS).report) == ("mine", 0.5, ["mine"])


@pytest.mark.parametrize("kind", [host.MaximumLikelihoodMSM, revip.MaximumLikelihoodMSM, revip.BayesianMSM])
def test_cloning_with_a_fixed_distribution_and_a_lag_from_a_file(kind):
    revip.register()
    estimator = kind(stationary_distribution_constraint=np.array([0.1, 0.2, 0.3, 0.3]), lagtime=np.array(2))
    model = clone(estimator).fit_fetch(DTRAJS)
    np.testing.assert_allclose(getattr(model, "prior", model).stationary_distribution, np.array([1, 2, 3, 3]) / 9)
