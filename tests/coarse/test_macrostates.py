"""The table of macrostates, against deeptime's own methods and against the crossings of the trajectory."""

import pickle
from itertools import permutations

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MarkovStateModel

import deeptime_revip as revip
from deeptime_revip.pyemma import msm

X = np.linspace(-1.4, 1.4, 15)
ENERGY = 4.0 * (X**2 - 1) ** 2 + 0.3 * X
MATRIX = 0.4 * np.minimum(1, np.exp(ENERGY[:, None] - ENERGY)) * (np.eye(15, k=1) + np.eye(15, k=-1))
CHAIN = MarkovStateModel(MATRIX + np.diag(1 - MATRIX.sum(axis=1)))
#: The labels start at 1.
DTRAJ = CHAIN.simulate(200_000, start=2, seed=0) + 1
WELLS = {"right": [12, 13, 14], "left": [2, 3, 4]}


def fitted(lag=1, mode="sliding", dtraj=DTRAJ):
    return revip.MaximumLikelihoodMSM().fit_fetch(TransitionCountEstimator(lag, mode).fit_fetch(dtraj))


def crossings(dtraj):
    """From the right well to the left, and back."""
    side = np.isin(dtraj, WELLS["right"])[np.isin(dtraj, [*WELLS["right"], *WELLS["left"]])].astype(int)
    return np.count_nonzero(np.diff(side) < 0), np.count_nonzero(np.diff(side) > 0)


@pytest.mark.parametrize("lag", [1, 6])
def test_the_table_holds_deeptimes_numbers_in_the_users_order_and_units(lag):
    model = fitted(lag)
    sets = {**WELLS, "top": 8}
    table = revip.macrostates(model, sets, dt=0.2, kT=2.5)
    plain = MarkovStateModel(model.transition_matrix, lagtime=lag)
    indices = [np.atleast_1d(states) - 1 for states in sets.values()]
    assert table.names == ["right", "left", "top"] and table.sets["left"] is table.sets[1]
    np.testing.assert_allclose(table.populations, [plain.stationary_distribution[each].sum() for each in indices])
    np.testing.assert_allclose(table.free_energies, -2.5 * np.log(table.populations))
    for i, j in permutations(range(3), 2):
        assert table.mfpt[i, j] == pytest.approx(0.2 * plain.mfpt(indices[i], indices[j]))
        assert table.rates[i, j] == pytest.approx(1 / table.mfpt[i, j])
    assert not table.mfpt.diagonal().any() and not table.rates.diagonal().any()
    assert revip.macrostates(model, pickle.loads(pickle.dumps(table)).sets).names == table.names


@pytest.mark.parametrize("mode", ["sliding", "sample", "sliding-effective", "effective"])
@pytest.mark.parametrize("lag", [1, 20])
def test_events_are_the_crossings_at_any_lag(lag, mode):
    model = fitted(lag, mode)
    events = revip.macrostates(model, WELLS).events
    assert (events[0, 1], events[1, 0]) == pytest.approx(crossings(DTRAJ), rel=0.15)
    # These two sets meet on the barrier, where a walk recrosses several times.
    events = revip.macrostates(model, [range(8, 16), range(1, 8)]).events
    assert events[0, 1] == pytest.approx(crossings(DTRAJ)[0], rel=0.2)


def test_each_direction_has_its_own_events_and_few_are_marked():
    down = [[0] * 30 + [1] * 30] * 20 + [[1] * 30 + [0] * 30] * 2
    table = revip.macrostates(revip.MaximumLikelihoodMSM(lagtime=1).fit(down), [0, 1])
    np.testing.assert_allclose(table.events, [[0, 20], [2, 0]])
    assert ["*" in line for line in repr(table).splitlines()[4:6]] == [False, True]
    assert "1 over the mean first passage time" in repr(table)


@pytest.mark.parametrize("mode", ["sliding", "sliding-effective", "sample"])
@pytest.mark.parametrize("length", [21, 30, 60])
def test_events_of_runs_that_are_little_longer_than_the_lag(mode, length):
    """A run crosses at each of its steps, each way. Separate windows do not reach its last steps."""
    runs = [np.repeat(states, [step, length - step]) for step in range(1, length) for states in ([0, 1], [1, 0])]
    expected = (length - 1) // 20 * 20 if mode == "sample" else length - 1
    np.testing.assert_allclose(revip.macrostates(fitted(20, mode, runs), [0, 1]).events, expected * (1 - np.eye(2)))


def test_a_number_that_is_both_a_name_and_a_position_is_refused():
    sets = revip.macrostates(fitted(), {1: [2], 2: [13]}).sets
    assert (sets[0].tolist(), sets[2].tolist(), sets[-1].tolist(), len(sets[:1])) == ([2], [13], [13], 1)
    with pytest.raises(LookupError, match="name of one set and the position of another"):
        sets[1]


def test_two_models_in_one_statistic_keep_their_own_sets():
    def statistic(model):
        return [revip.macrostates(each, 2).mfpt.max() for each in (model.submodel(np.arange(5)), model)]

    estimator = revip.MaximumLikelihoodMSM(lagtime=1)
    result = revip.bootstrap(estimator, DTRAJ, 4, statistic, seed=0)
    np.testing.assert_allclose(result.estimate, statistic(estimator.fit_fetch(DTRAJ)))


def test_a_state_that_an_ensemble_of_tram_never_saw_does_no_harm():
    collection = revip.TRAM(lagtime=3).fit_fetch(([DTRAJ], [np.zeros((DTRAJ.size, 1))])).msm_collection
    table, expected = (revip.macrostates(model, WELLS) for model in (collection, fitted(3)))
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    np.testing.assert_allclose(table.events, expected.events, rtol=1e-3)


def test_where_pcca_fails_the_error_says_what_to_do():
    with pytest.raises(ValueError, match="name the sets yourself"):
        revip.macrostates(MarkovStateModel([[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]]), 2)


def test_events_are_none_where_the_counts_cannot_tell():
    of_matrix = revip.MaximumLikelihoodMSM().fit_fetch(np.array([[90.0, 10], [10, 90]]))
    for model in CHAIN, of_matrix, MarkovStateModel(np.float32([[0.9, 0.1], [0.1, 0.9]])):
        table = revip.macrostates(model, [0, 1])
        assert table.events is None and "unknown" in repr(table) and "*" not in repr(table)


def test_the_sets_of_pcca_are_labels_that_constraints_take():
    model = fitted()
    table = revip.macrostates(model, 2)
    for labels, indices in zip(table.sets, model.pcca(2).sets, strict=True):
        np.testing.assert_array_equal(labels, indices + 1)
    constrained = revip.MaximumLikelihoodMSM(lagtime=1, constraints=[revip.Population(table.sets[0], equals=0.5)])
    np.testing.assert_allclose(revip.macrostates(constrained.fit(DTRAJ), table.sets).populations, 0.5)


@pytest.mark.parametrize(
    "posterior",
    [
        lambda: revip.BayesianMSM(lagtime=2, sampling="blocks", seed=0).fit_fetch(DTRAJ),
        lambda: msm.bayesian_markov_model(DTRAJ, 2, sampling="blocks"),
    ],
)
def test_a_posterior_has_intervals_on_the_same_sets(posterior):
    np.random.seed(0)  # noqa: NPY002  # the only seed that PyEMMA's calls follow
    table = revip.macrostates(posterior(), 2)
    low, high = table.interval("mfpt")
    assert low[0, 1] < table.mfpt[0, 1] < high[0, 1]
    assert np.log(high[0, 1] / low[0, 1]) == pytest.approx(2 * 1.96 / np.sqrt(crossings(DTRAJ)[0]), rel=0.4)
    assert (
        np.ptp(table.interval("populations", level=0.5), axis=0) < np.ptp(table.interval("populations"), axis=0)
    ).all()
    assert "95 % interval" in repr(table)
    frame = table.to_dataframe() if pytest.importorskip("pandas") else None
    assert frame.loc[0, "mfpt to 1 low"] == low[0, 1] and frame.loc[1, "events to 0"] == table.events[1, 0]


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_as_a_statistic_every_resample_has_the_sets_of_the_full_fit(n_jobs):
    """With equal wells, PCCA+ numbers them by chance."""
    walk = DTRAJ[:30_000]
    dtrajs = [walk, 16 - walk[:-50]]
    estimator = revip.MaximumLikelihoodMSM(lagtime=1)

    def left_well_first(model):
        return revip.macrostates(model, 2).sets[0].min()

    with pytest.importorskip("joblib").parallel_config("threading"):
        assert not revip.bootstrap(estimator, dtrajs, 20, left_well_first, seed=0, method="refit", n_jobs=n_jobs).std
    result = revip.bootstrap(estimator, dtrajs, 10, lambda model: revip.macrostates(model, WELLS), seed=0)
    assert result.estimate[0, 3] == pytest.approx(revip.macrostates(estimator.fit(dtrajs), WELLS).mfpt[0, 1])


def test_one_ensemble_of_dtram():
    model = revip.DTRAM(lagtime=3).fit_fetch(([DTRAJ], np.zeros((1, 16))))
    expected = revip.macrostates(fitted(3), WELLS)
    table = revip.macrostates(revip.ensemble_msm(model, 0), WELLS)
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    np.testing.assert_allclose(table.events, expected.events)
    with pytest.raises(TypeError, match="ensemble_msm"):
        revip.macrostates(model, WELLS)


def test_states_that_the_model_lacks_are_named():
    with pytest.warns(revip.DroppedStatesWarning, match=r"\[0, 99\].*indices"):
        assert revip.macrostates(fitted(), [[0, 1, 2], [14, 99]]).sets[0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sets": [[1, 2], [2, 3]]}, r"overlap.*\[2\]"),
        ({"sets": {"a": [0], "b": [3]}}, "none of the states.*'a'"),
        ({"sets": [[], [3]]}, "non-empty"),
        ({"sets": 1}, "at least 2"),
        ({"sets": 40}, "cannot have 40 sets"),
        ({"sets": 2, "dt": 0}, "dt must be"),
        ({"sets": 2, "kT": np.nan}, "kT must be"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        revip.macrostates(fitted(), **arguments)


def test_a_notebook_gets_a_table_and_a_single_model_no_interval():
    table = revip.macrostates(fitted(), {"<a>": [2], "b": [13]})
    assert table._repr_html_().count("<tr>") == 6 and "&lt;a&gt;" in table._repr_html_()
    with pytest.raises(ValueError, match="no intervals"):
        table.interval("mfpt")
