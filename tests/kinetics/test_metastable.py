"""PCCA+ where its plain form misleads: with too many sets, and with an eigenvalue near -1."""

import numpy as np
import pytest
from deeptime import markov

import deeptime_revip as revip
from deeptime_revip.pyemma import msm
from tests import real_data


def alternating_counts():
    """Two basins. The first has two states that swap in nearly every step."""
    return np.array([[1, 9999, 0, 0], [9999, 1, 100, 0], [0, 100, 5000, 5000], [0, 0, 5000, 5000]], dtype=float)


def fitted(counts):
    return revip.MaximumLikelihoodMSM().fit_fetch(counts)


def by_function(counts):
    revip.register()
    return markov.pcca(counts / counts.sum(axis=1, keepdims=True), 2).assignments


def in_the_layer(counts):
    model = msm.markov_model(counts / counts.sum(axis=1, keepdims=True))
    model.pcca(2)
    return model.metastable_assignments


@pytest.mark.parametrize("assign", [lambda counts: fitted(counts).pcca(2).assignments, by_function, in_the_layer])
def test_an_alternation_within_a_basin_does_not_split_it(assign):
    counts = alternating_counts()
    values = np.sort(np.linalg.eigvals(counts / counts.sum(axis=1, keepdims=True)).real)
    assert -values[0] > values[-2]
    first, second, third, fourth = assign(counts)
    assert first == second != third == fourth


def test_empty_sets_get_a_warning_with_a_number_that_leaves_none(data_folder):
    dtrajs, lag = real_data.alanine(data_folder)
    model = revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs)
    with pytest.warns(revip.InputWarning, match="of the 12 sets of PCCA. are empty.*supports . sets") as caught:
        assert np.unique(model.pcca(12).assignments).size < 12
    supported = int(str(caught[0].message).split("supports ")[1].split()[0])
    assert np.unique(model.pcca(supported).assignments).size == supported
