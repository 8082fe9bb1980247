"""pymbar's arrays get the tests of the input and right error bars, in whatever order their columns come."""

import re
import warnings

import numpy as np
import pytest

import deeptime_revip as revip
from tests import real_data
from tests.mbar.potentials import correlated, harmless_orders, replica_walk, wells

#: Those for the shortcut, and those for the loop.
SIZES = {"few": [1000] * 6, "unequal": [300, 1500, 700, 2000], "many": [800] * 14}
UNEQUAL = np.array([300, 1500, 700, 2000, 900, 400])


def fit(u_kn, sizes):
    return revip.MBAR().fit((u_kn, sizes))


@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
@pytest.mark.parametrize(("factor", "cause"), [(2.494, "kJ/mol that were not"), (0.596, "kcal/mol that were not")])
def test_wrong_units_are_named(sizes, factor, cause):
    u_kn, _ = wells(sizes)
    with pytest.warns(revip.InputWarning, match=f"{cause}.*columns of u_kn appear"):
        fit(factor * u_kn, sizes)


def test_wrong_units_are_named_in_runs_of_another_order():
    u_kn, _ = wells(UNEQUAL, 1.5)
    with pytest.warns(revip.InputWarning, match="too large by a factor of about 2"):
        fit(2.494 * u_kn[:, ::-1], UNEQUAL)


def test_a_wrong_row_is_named():
    u_kn, _ = wells([1000] * 7)
    u_kn[3] = 2 * u_kn[3] - 1.7 * u_kn[4] + 0.7 * u_kn[2]
    with pytest.warns(revip.InputWarning, match="ensemble 3 do not fit"):
        fit(u_kn, [1000] * 7)


@pytest.mark.parametrize(
    "given",
    [UNEQUAL[::-1], [967, 967, 967, 967, 966, 966], [300, 1200, 1000, 2000, 900, 400], [300, 2200, 0, 2000, 900, 400]],
    ids=["reversed", "equal", "one border", "a zero"],
)
def test_wrong_sizes_are_named_with_those_that_fit(given):
    u_kn, _ = wells(UNEQUAL, 1.2)
    with pytest.warns(revip.InputWarning, match="N_k does not") as caught:
        fit(u_kn, given)
    named = re.search(r"about \[(.*?)\]", str(caught[0].message))[1].split(",")
    np.testing.assert_allclose(np.array(named, int), UNEQUAL, atol=25)


def test_sizes_in_the_order_of_the_files_are_named():
    u_kn, _ = wells(UNEQUAL, 1.5)
    order = [0, 1, 4, 5, 2, 3]
    runs = np.split(u_kn, np.cumsum(UNEQUAL)[:-1], axis=1)
    u_kn = np.hstack([runs[k] for k in order])
    fit(u_kn, UNEQUAL)
    with pytest.warns(revip.InputWarning, match="N_k does not"):
        fit(u_kn, UNEQUAL[order])


def test_one_clear_step_is_enough_among_ensembles_that_look_alike():
    centres = np.array([0.0, 0.02, 1.5, 1.52, 3.0])
    x = np.repeat(centres, 1000) + np.random.default_rng(0).normal(size=5000)
    with pytest.warns(revip.InputWarning, match="N_k does not"):
        fit(0.5 * (x - centres[:, None]) ** 2, [1000, 1400, 600, 1000, 1000])


def test_a_change_of_conformation_within_a_run_is_no_wrong_size():
    """It is a step, and two ensembles that look alike lack theirs. So there are as many runs as ensembles."""
    centres = np.array([0.0, 0.02, 2.0, 4.0])
    rng = np.random.default_rng(0)
    x = np.repeat([0.0, 0.0, 0.02, 0.02, 1.5, 2.5, 4.0, 4.0], 500) + np.sqrt(0.9) * rng.normal(size=4000)
    assert fit(0.5 * (x - centres[:, None]) ** 2, [1000] * 4).report.converged


@pytest.mark.parametrize("memory", [0.0, 0.9])
@pytest.mark.parametrize("sizes", [[400, 400], [600] * 6, list(UNEQUAL), [500] * 16])
def test_no_order_raises_an_alarm_or_changes_the_answer(sizes, memory):
    u_kn, _ = wells(sizes, 1.5, memory)
    expected = fit(u_kn, sizes).model.therm_state_energies
    orders = harmless_orders(u_kn, sizes)
    if len(sizes) < 10:  # among few ensembles, stray columns are just what wider ensembles would give
        del orders["a quarter shuffled"]
    for columns in orders.values():
        np.testing.assert_allclose(fit(u_kn[:, columns], sizes).model.therm_state_energies, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["lysozyme", "tempering"])
def test_real_columns_are_quiet_unless_their_unit_is_wrong(data_folder, name):
    (_, biases, ttrajs), _ = getattr(real_data, name)(data_folder)
    u_kn = np.concatenate([each[:1000] for each in biases]).T
    ensembles = np.concatenate([each[:1000] for each in ttrajs])
    sizes, by_ensemble = np.bincount(ensembles), u_kn[:, np.argsort(ensembles, kind="stable")]
    fit(u_kn, sizes)
    fit(by_ensemble, sizes)
    with pytest.warns(revip.InputWarning, match="too large by a factor of about 2"), warnings.catch_warnings():
        warnings.simplefilter("ignore", revip.ReweightingWarning)
        fit(2.494 * by_ensemble, sizes)


def exact_error(u_kn, sizes):
    """Of the last free energy against the first, for independent frames (Shirts and Chodera, 2008)."""
    logs = fit(u_kn, sizes).model.therm_state_energies[:, None] + np.log(sizes)[:, None] - u_kn
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    inverse = np.linalg.pinv(np.diag(sizes) - shares @ shares.T, 1e-10)
    return np.sqrt(inverse[0, 0] + inverse[-1, -1] - 2 * inverse[0, -1] - 1 / sizes[0] - 1 / sizes[-1])


@pytest.mark.parametrize("method", ["linear", "refit"])
@pytest.mark.parametrize(
    "order",
    ["sorted", "shuffled", "reversed", "interleaved", "replicas at 0.5", "replicas at 0.03", "replicas by time"],
)
def test_error_bars_are_those_of_independent_frames(order, method):
    sizes = [1000] * 8
    u_kn, exact = wells(sizes)
    result = revip.bootstrap(
        revip.MBAR(), (u_kn[:, harmless_orders(u_kn, sizes)[order]], sizes), 60, block_length=2, method=method, seed=0
    )
    assert result.std[-1] == pytest.approx(exact_error(u_kn, sizes), rel=0.3)
    assert result.estimate[0] == result.std[0] == 0
    assert abs(result.estimate[-1] - exact[-1]) < 4 * result.std[-1]


@pytest.mark.parametrize("order", ["shuffled", "runs shuffled"])
def test_error_bars_of_unequal_runs(order):
    u_kn, _ = wells(UNEQUAL, 1.5)
    result = revip.bootstrap(revip.MBAR(), (u_kn[:, harmless_orders(u_kn, list(UNEQUAL))[order]], UNEQUAL), seed=0)
    assert result.std[-1] == pytest.approx(exact_error(u_kn, UNEQUAL), rel=0.25)


@pytest.mark.parametrize("by_time", [False, True])
def test_replicas_keep_their_memory(by_time):
    """Each ensemble's series has 9 frames to an independent one."""
    centres, n_times = np.arange(6.0), 6000
    by_ensemble = centres[:, None] + correlated(np.random.default_rng(0), (6, n_times), 0.8)
    x = by_ensemble[replica_walk(6, n_times, 0.1), np.arange(n_times)]
    u_kn = 0.5 * ((x.T if by_time else x).ravel() - centres[:, None]) ** 2
    data = u_kn, [n_times] * 6
    result = revip.bootstrap(revip.MBAR(), data, seed=0)
    assert result.std[-1] == pytest.approx(3 * exact_error(*data), rel=0.25)
    parts = revip.time_convergence(revip.MBAR(), data, n_points=4)
    assert not parts.discard.any()
    assert (np.abs(parts.forward[:, -1]) < 4 * parts.forward_std[:, -1]).all()


def test_an_unknown_order_makes_the_bootstrap_warn():
    u_kn, _ = wells(UNEQUAL, 1.5)
    with pytest.warns(revip.BootstrapWarning) as caught:
        revip.bootstrap(
            revip.MBAR(), (u_kn[:, harmless_orders(u_kn, list(UNEQUAL))["two repeats"]], UNEQUAL), 5, seed=0
        )
    assert "neither ensemble by ensemble" in str(caught[0].message)


@pytest.mark.parametrize("order", ["sorted", "shuffled", "replicas at 0.5"])
def test_a_statistic_may_average_over_u_kn(order):
    """In the first of two equal wells, a mean has the error of all frames."""
    x = np.random.default_rng(0).normal(size=4000)
    centres = np.array([[0.0], [1.5]])
    x = x + np.repeat(centres, 2000)
    u_kn = 0.5 * (x - centres) ** 2
    columns = harmless_orders(u_kn, [2000] * 2)[order]
    x, u_kn = x[columns], u_kn[:, columns]

    def mean(model):
        return model.compute_observable(x, None, u_kn, therm_state=0)

    result = revip.bootstrap(revip.MBAR(), (u_kn, [2000] * 2), statistic=mean, seed=0)
    assert abs(result.estimate) < 4 * result.std
    assert 0.8 / np.sqrt(4000) < result.std < 1.2 / np.sqrt(2000)


@pytest.mark.parametrize("kind", ["dask", "memmap", "pandas", "float32", "lists", "u_kln"])
def test_every_container_is_tested_and_left_as_it_was(kind, tmp_path):
    u_kn, _ = wells([700] * 5)
    u_kn *= 2.494
    np.save(tmp_path / "u.npy", u_kn)
    given = {
        "dask": lambda: pytest.importorskip("dask.array").from_array(u_kn, (5, 500)),
        "memmap": lambda: np.load(tmp_path / "u.npy", mmap_mode="r"),
        "pandas": lambda: pytest.importorskip("pandas").DataFrame(u_kn),
        "float32": lambda: u_kn.astype(np.float32),
        "lists": u_kn.tolist,
        "u_kln": lambda: u_kn.reshape(5, 5, 700).transpose(1, 0, 2),
    }[kind]()
    with pytest.warns(revip.InputWarning, match="too large"):
        fit(given, [700] * 5)
    np.testing.assert_array_equal(u_kn, np.load(tmp_path / "u.npy"))


@pytest.mark.parametrize(
    ("row", "value", "words"), [(1, np.nan, "is NaN"), (2, -np.inf, "is -inf"), (slice(2), np.inf, "inf")]
)
def test_an_unusable_value_is_named_by_its_column(row, value, words):
    u_kn, _ = wells([50, 50, 0])
    u_kn[row, 77] = value
    with pytest.raises(ValueError, match=f"column 77 of u_kn.*{words}"):
        fit(u_kn, [50, 50, 0])


def test_without_states_the_biases_are_enough():
    u_kn, exact = wells(UNEQUAL)
    biases = np.split(u_kn.T, np.cumsum(UNEQUAL)[:-1])
    expected = fit(u_kn, UNEQUAL).model.therm_state_energies
    ttrajs = [np.repeat(np.arange(6), UNEQUAL)]
    for data in (None, biases), (None, iter(biases)), (None, [u_kn.T], ttrajs):
        np.testing.assert_allclose(revip.MBAR().fit_fetch(data).therm_state_energies, expected, atol=1e-8)
    result = revip.bootstrap(revip.MBAR(), (None, biases), seed=0)
    np.testing.assert_allclose(result.estimate, expected - expected[0], atol=1e-8)
    assert (np.abs(result.estimate - exact) <= 4 * result.std).all()
    with pytest.raises(ValueError, match="dtrajs"):
        revip.TRAM().fit((None, biases))


def test_arrays_that_could_be_read_in_two_ways_are_refused():
    u_kn, _ = wells([1] * 60, 0.05)
    with pytest.raises(ValueError, match=r"Pass \(u_kn, N_k\)"):
        revip.MBAR().fit((None, u_kn.T))
    model = revip.MBAR().fit_fetch((u_kn, [1] * 60))
    with pytest.raises(ValueError, match=r"\[u_kn.T\]"):
        model.compute_observable(u_kn[0], None, u_kn)
    expected = [model.compute_observable(u_kn[0], None, [u_kn.T], therm_state=k) for k in (20, 30)]
    np.testing.assert_allclose(model.compute_observable(u_kn[0], None, [u_kn.T], target=u_kn[[20, 30]]), expected)


def test_runs_that_were_extended_at_the_end_make_the_bootstrap_warn():
    u_kn, _ = wells([1200] * 5)
    columns = np.arange(6000).reshape(5, -1)
    with pytest.warns(revip.BootstrapWarning) as caught:
        revip.bootstrap(revip.MBAR(), (u_kn[:, np.append(columns[:, :-50], columns[:, -50:])], [1200] * 5), 5, seed=0)
    assert "neither ensemble by ensemble" in str(caught[0].message)
