"""What scripts for PyEMMA rely on, beyond its numbers. ``backend/test_pyemma_host.py`` compares with the real one."""

import numpy as np
import pytest
from deeptime.util.exceptions import NotConvergedWarning

import deeptime_revip as revip
from deeptime_revip.pyemma import msm, thermo
from tests.problems import small_tram

DTRAJS, BIASES, TTRAJS = small_tram(0)


class Labelled(msm.MaximumLikelihoodMSM):
    def __init__(self, lag=1, label="x"):
        super().__init__(lag=lag)


class Forwarding(msm.MaximumLikelihoodMSM):
    def __init__(self, name="mine", **keywords):
        super().__init__(**keywords)
        self.name = name


class LabelledTRAM(thermo.TRAM):
    def __init__(self, lag=1, label="x"):
        super().__init__(lag=lag)
        self.label = label


def test_subclasses_with_arguments_of_their_own():
    expected = msm.its(DTRAJS, [1, 2], reversible=False).timescales
    assert Labelled(2).estimate(DTRAJS).get_params() == {"lag": 2, "label": None}
    assert Labelled(2).estimate(DTRAJS).cktest(2, mlags=3).estimates.shape == (3, 2, 2)
    scan = msm.ImpliedTimescales(Forwarding("other", reversible=False), [1, 2]).estimate(DTRAJS)
    np.testing.assert_array_equal(scan.timescales, expected)
    assert scan.models[1].name == "other"
    assert LabelledTRAM(label="y").estimate((TTRAJS, DTRAJS, BIASES)).get_params() == {"lag": 1, "label": "y"}


def test_pcca_has_deeptimes_names_too():
    model = msm.estimate_markov_model(DTRAJS, 1)
    pcca = model.pcca(2)
    assert pcca.P is pcca.transition_matrix is model.P
    np.testing.assert_allclose(pcca.stationary_probability, model.pi @ pcca.memberships)
    np.testing.assert_allclose(pcca.stationary_probability @ pcca.metastable_distributions, model.pi)
    assert [set(pcca.assignments[states]) for states in pcca.sets] == [{0}, {1}]


def test_results_give_their_parameters_and_load(tmp_path):
    model = msm.estimate_markov_model(DTRAJS, 2)
    assert model.get_model_params()["P"] is model.P
    assert msm.its(DTRAJS, [1, 2], nits=2).get_params()["nits"] == 2
    model.save(tmp_path / "file", "mine")
    np.testing.assert_array_equal(msm.MSM.load(tmp_path / "file", "mine").P, model.P)
    with pytest.raises(NotImplementedError, match="markov_model"):
        model.set_model_params(P=np.eye(4))


def test_a_ck_test_runs_again_on_other_trajectories():
    test = msm.estimate_markov_model(DTRAJS[:1], 1).cktest(2, mlags=4)
    predictions = test.predictions
    other = [np.append(DTRAJS[2], 7)]
    test.estimate(other, mlags=3)
    np.testing.assert_array_equal(test.predictions, predictions[:3])
    np.testing.assert_allclose(test.estimates[2], test.P0.T @ msm.estimate_markov_model(other, 2).P @ test.memberships)


class CallbackInterrupt(Exception):  # as PyEMMA names it
    pass


@pytest.mark.parametrize("last_step", [0, 2])
def test_a_callback_stops_the_fit_with_its_interrupt_only(last_step):
    steps = []

    def stop(iteration_step, **_):
        steps.append(iteration_step)
        if iteration_step == last_step:
            raise CallbackInterrupt

    with pytest.warns(NotConvergedWarning):
        result = thermo.tram(TTRAJS, DTRAJS, BIASES, 1, callback=stop)
    assert steps == list(range(last_step + 1))
    assert result.pi.sum() == pytest.approx(1)
    with pytest.raises(ZeroDivisionError):
        thermo.tram(TTRAJS, DTRAJS, BIASES, 1, callback=lambda **_: 1 / 0)


def test_of_equal_connected_sets_the_layer_takes_the_first_and_our_estimators_that_with_more_data():
    dtrajs = [[0, 1, 0, 1, 1], [2, 3, 2, 2, 3, 3, 2, 3]]
    ttrajs = [[0] * 5, [0] * 8]
    assert thermo.dtram(ttrajs, dtrajs, np.zeros((1, 4)), 1).active_set.tolist() == [0, 1]
    assert thermo.tram(ttrajs, dtrajs, [np.zeros((5, 1)), np.zeros((8, 1))], 1).active_set.tolist() == [0, 1]
    assert revip.DTRAM().fit((dtrajs, np.zeros((1, 4)), ttrajs)).report.dropped_states == (0, 1)


def test_a_trajectory_that_meets_no_core_is_named_once():
    dtrajs = [[1, 0, 1, 2, 2, 0, 0, 2], [1, 1, 1], [], [2, 0, 1]]
    with pytest.warns(revip.UnassignedFramesWarning, match=r"\[1\] never visited a core.* 3 frames") as caught:
        msm.its(dtrajs, [1, 2], core_set=[0, 2])
    assert sum(warning.category is revip.UnassignedFramesWarning for warning in caught) == 1


def test_data_that_share_no_transition_with_a_model_cannot_score_it():
    with pytest.raises(ValueError, match=r"no transition.*active set"):
        msm.estimate_markov_model(DTRAJS, 1).score([[7, 8, 7, 0, 8]])
