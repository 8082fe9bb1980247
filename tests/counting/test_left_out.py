"""The warning of a connected set that lacks many of the counts."""

import warnings

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov import msm as host

import deeptime_revip as revip
from deeptime_revip.pyemma import msm, thermo


def unfolding():
    """Runs of 400 frames in the states 0 to 2, and then 600 in 3 and 4."""
    rng = np.random.default_rng(0)
    return [np.r_[rng.integers(3, size=400), rng.integers(3, 5, size=600)] for _ in range(30)]


def left_out(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    found = [each.message for each in caught if "The model leaves out" in str(each.message)]
    assert all(isinstance(message, revip.DroppedStatesWarning) for message in found)
    return [str(message) for message in found]


def counted(dtrajs):
    return TransitionCountEstimator(1, "sliding").fit_fetch(dtrajs)


def unbiased(dtrajs):
    return [0 * dtraj for dtraj in dtrajs], dtrajs, [np.zeros((len(dtraj), 1)) for dtraj in dtrajs]


def tram(dtrajs):
    ttrajs, dtrajs, biases = unbiased(dtrajs)
    return revip.TRAM(connectivity="summed_count_matrix").fit((dtrajs, biases, ttrajs))


WAYS_IN = {
    "ours": lambda d: revip.MaximumLikelihoodMSM(lagtime=1).fit(d),
    "sparse": lambda d: revip.MaximumLikelihoodMSM(lagtime=1, sparse=True).fit(d),
    "registered": lambda d: host.MaximumLikelihoodMSM(lagtime=1).fit(d),
    "largest submodel": lambda d: host.MaximumLikelihoodMSM().fit(counted(d).submodel_largest()),
    "layer": lambda d: msm.estimate_markov_model(d, 1),
    "layer, not reversible": lambda d: msm.estimate_markov_model(d, 1, reversible=False),
    "layer, Bayesian": lambda d: msm.bayesian_markov_model(d, 1, nsamples=2, count_mode="sliding"),
    "dTRAM": lambda d: revip.DTRAM().fit_from_counts([counted(d).count_matrix], np.zeros((1, 5))),
    "TRAM": tram,
    "layer, TRAM": lambda d: thermo.tram(*unbiased(d), 1, connectivity="summed_count_matrix"),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_runs_that_unfold_and_never_refold_get_one_warning(way):
    revip.register()
    (message,) = left_out(lambda: WAYS_IN[way](unfolding()))
    assert "60% of the transition counts, with the states [3, 4]" in message
    assert "go there (30 transitions) and never come back" in message


@pytest.mark.parametrize(
    ("outwards", "inwards", "cause"),
    [(1, 0, "never come back"), (0, 1, "never go back"), (0, 0, "no transition"), (1, 1, "do not count as a conn")],
)
def test_it_names_the_cause(outwards, inwards, cause):
    counts = np.array([[30, 10, outwards], [10, 30, 0], [inwards, 0, 20]])
    (message,) = left_out(lambda: revip.MaximumLikelihoodMSM(connectivity_threshold=2).fit(counts))
    assert cause in message and "[2]" in message


@pytest.mark.parametrize(("apart", "n_warnings"), [(9, 0), (11, 1)])
def test_it_begins_at_a_tenth(apart, n_warnings):
    counts = np.array([[35, 10, 0], [10, 35, 0], [0, 0, apart]])
    assert len(left_out(lambda: revip.MaximumLikelihoodMSM().fit(counts))) == n_warnings


def test_a_subset_of_the_users_own_choice_gets_none():
    counts = TransitionCountModel(np.full((4, 4), 10.0)).submodel([0, 1])
    assert not left_out(lambda: revip.MaximumLikelihoodMSM().fit(counts))
