"""A keyword of ``fit`` is used, or refused with an error that says where it belongs."""

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov import msm as host
from sklearn.pipeline import Pipeline

import deeptime_revip as revip
from deeptime_revip.pyemma import msm, thermo
from tests.problems import small_tram

FRAMES = DTRAJS, BIASES, TTRAJS = small_tram(0, n_frames=300)
BINNED = DTRAJS, np.zeros((3, 4)), TTRAJS
COUNT_MODEL = TransitionCountEstimator(2, "effective").fit_fetch(DTRAJS)
ESTIMATORS = {
    "MSM": (lambda: revip.MaximumLikelihoodMSM(lagtime=1), DTRAJS),
    "Bayesian": (lambda: revip.BayesianMSM(5, lagtime=1, seed=0), DTRAJS),
    "TRAM": (revip.TRAM, FRAMES),
    "dTRAM": (revip.DTRAM, BINNED),
    "MBAR": (revip.MBAR, FRAMES),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("maxiter", r"use \w+\(maxiter=\.\.\.\)"),
        ("ttrajs", "belongs in the data"),
        ("n_threads", r"SolverOptions\(n_threads"),
        ("lag", "Nor is it a setting .* maxerr"),
    ],
)
def test_an_unused_keyword_is_refused(name, keyword, advice):
    make, data = ESTIMATORS[name]
    for method in (make().fit, make().fit_fetch):
        with pytest.raises(TypeError, match=advice):
            method(data, **{keyword: 5})


def test_tram_does_not_swallow_a_lag():
    with pytest.raises(TypeError, match=r"TRAM\(lagtime=\.\.\.\)"):
        revip.TRAM().fit(FRAMES, lagtime=50)


@pytest.mark.parametrize("name", ["MSM", "TRAM", "dTRAM", "MBAR"])
def test_a_stray_number_is_refused(name):
    make, data = ESTIMATORS[name]
    with pytest.raises(TypeError, match="no use for"):
        make().fit(data, 50)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_pipelines_still_work(name):
    make, data = ESTIMATORS[name]
    assert Pipeline([("last", make())]).fit(data)[-1].has_model
    assert make().fit(data, y=None).has_model


@pytest.mark.filterwarnings("ignore:The posterior's intervals")
def test_the_keywords_that_deeptime_uses_are_used():
    counts = revip.MaximumLikelihoodMSM().fit_fetch(DTRAJS, lagtime=3, count_mode="sample").count_model
    assert (counts.lagtime, counts.counting_mode) == (3, "sample")
    posterior = revip.BayesianMSM(5, seed=0).fit_fetch(
        DTRAJS, lagtime=3, count_mode="sliding", ignore_counting_mode=True
    )
    assert (posterior.prior.lagtime, posterior.prior.count_model.counting_mode) == (3, "sliding")


@pytest.mark.parametrize("estimator", [revip.MaximumLikelihoodMSM(), revip.BayesianMSM(5, seed=0)], ids=str)
def test_counts_cannot_be_counted_again(estimator):
    assert estimator.fit(COUNT_MODEL, lagtime=2, count_mode="effective").has_model
    with pytest.raises(TypeError, match="counts already"):
        estimator.fit(COUNT_MODEL, lagtime=5)


def test_deeptimes_own_classes_accept_what_they_always_did():
    with revip.registered():
        assert host.TRAM().fit(FRAMES, anything=1).has_model
        assert host.MaximumLikelihoodMSM(lagtime=1).fit(DTRAJS, anything=1).has_model
        assert host.BayesianMSM(5, lagtime=1).fit(DTRAJS, anything=1).has_model


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (msm.MaximumLikelihoodMSM(), DTRAJS),
        (msm.ImpliedTimescales(msm.MaximumLikelihoodMSM(), [1, 2]), DTRAJS),
        (thermo.TRAM(1), (TTRAJS, DTRAJS, BIASES)),
    ],
    ids=["MSM", "its", "TRAM"],
)
@pytest.mark.parametrize("error", [TypeError, ValueError])
def test_the_layer_refuses_an_unknown_parameter(estimator, data, error):
    for method in (estimator.estimate, estimator.fit):
        with pytest.raises(error, match=r"no parameter 'lagtime'.* lags?,"):
            method(data, lagtime=5)
