"""Effective counts against deeptime's."""

import multiprocessing

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.tools.estimation import effective_count_matrix

import deeptime_revip as revip
from deeptime_revip.counting import effective
from tests.problems import autoregressive


def trajectories(seed):
    rng = np.random.default_rng(seed)
    series = [
        autoregressive(rng, (length,), rng.choice([1, 10, 80])) for length in rng.integers(300, 1500, 1 + seed % 4)
    ]
    return [np.digitize(x, np.linspace(-1.5, 1.5, 2 + seed % 5)) for x in series]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("pairs_per_entry", [-1000, 1000], ids=["fft", "jumps"])
def test_the_numbers_are_deeptimes(seed, pairs_per_entry, monkeypatch):
    monkeypatch.setattr(effective, "_KINKS_PER_ENTRY", pairs_per_entry)
    arguments = trajectories(seed), 1 + seed % 3 * 2, ("row", "all", "none")[seed % 3], (1.0, 2.0)[seed % 2]
    expected = effective_count_matrix(*arguments)
    with revip.registered():
        found = effective_count_matrix(*arguments)
    assert type(found) is type(expected)
    np.testing.assert_allclose(found.toarray(), expected.toarray(), rtol=1e-12)


def test_the_count_estimator_uses_them_and_starts_no_process(monkeypatch):
    expected = TransitionCountEstimator(2, "effective").fit_fetch(trajectories(3)).count_matrix
    revip.register()
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", None)
    np.testing.assert_allclose(
        TransitionCountEstimator(2, "effective").fit_fetch(trajectories(3)).count_matrix, expected
    )
    np.testing.assert_allclose(effective_count_matrix(trajectories(3), 2, n_jobs=4).toarray(), expected)
    ours = revip.MaximumLikelihoodMSM().fit_from_discrete_timeseries(trajectories(3), 2, "effective").model
    np.testing.assert_allclose(ours.count_model.count_matrix, expected)
