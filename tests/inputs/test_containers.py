"""Data in the containers in which people hold them, and unassigned frames."""

import subprocess
import sys

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from deeptime.markov import msm as host

import deeptime_revip as revip
from deeptime_revip.estimation.free_energies import free_energies
from deeptime_revip.pyemma import msm
from tests.problems import small_tram

pytestmark = pytest.mark.filterwarnings("error::deeptime_revip.UnassignedFramesWarning")
DTRAJS, BIASES, _ = small_tram(0, n_states=2, n_frames=600)
BIAS = np.array([[0.0, 0.9], [0.0, 0.0], [0.9, 0.0]])
FORMS = {
    "sliced Series": lambda paths: [pd.Series(np.r_[9, 9, path])[2:] for path in paths],
    "DataFrames": lambda paths: [pd.DataFrame({"state": path}) for path in paths],
    "groupby": lambda paths: pd.Series(np.concatenate(paths)).groupby(np.repeat([5, 6, 7], 600)),
    "Series of a groupby": lambda paths: (
        pd.Series(np.concatenate(paths)).groupby(np.repeat([5, 6, 7], 600)).apply(np.array)
    ),
    "values": lambda paths: dict(enumerate(paths)).values(),
    "columns": lambda paths: [path[:, None] for path in paths],
    "booleans": lambda paths: [path > 0 for path in paths],
    "zarr": lambda paths: [zarr.array(path) for path in paths],
    "xarray": lambda paths: xarray.DataArray(np.array(paths)),
    "nothing masked": lambda paths: [np.ma.masked_equal(path, 9) for path in paths],
}
CALLS = {
    "registered": lambda dtrajs: host.MaximumLikelihoodMSM(lagtime=1).fit_fetch(dtrajs),
    "Bayesian": lambda dtrajs: revip.BayesianMSM(2, lagtime=1, seed=0).fit_fetch(dtrajs),
    "layer": lambda dtrajs: msm.estimate_markov_model(dtrajs, 1),
    "bootstrap": lambda dtrajs: revip.bootstrap(revip.MaximumLikelihoodMSM(lagtime=1), dtrajs, 2, None, 20, seed=0).std,
    "compare": lambda dtrajs: revip.compare(revip.MaximumLikelihoodMSM(lagtime=1), dtrajs).revip.log_likelihood,
    "dTRAM": lambda dtrajs: revip.DTRAM().fit_fetch((dtrajs, BIAS)),
    "TRAM": lambda dtrajs: revip.TRAM().fit_fetch((dtrajs, BIASES)),
    "MBAR": lambda dtrajs: revip.MBAR().fit_fetch((dtrajs, BIASES)),
}


@pytest.mark.filterwarnings("ignore:In blocks of 20 frames")  # each trajectory is from another ensemble
@pytest.mark.parametrize("form", FORMS)
def test_trajectories_in_any_container(form):
    revip.register()
    for call in CALLS.values():
        np.testing.assert_array_equal(free_energies(call(FORMS[form](DTRAJS))), free_energies(call(DTRAJS)))


@pytest.mark.parametrize("form", [pd.Series, pd.DataFrame, zarr.array, xarray.DataArray, lambda path: path[:, None]])
def test_one_trajectory_in_any_container(form):
    revip.register()
    for call in list(CALLS.values())[:5]:
        np.testing.assert_array_equal(free_energies(call(form(DTRAJS[0]))), free_energies(call(DTRAJS[0])))


@pytest.mark.parametrize("form", [pd.DataFrame, xarray.DataArray, np.ma.masked_invalid])
def test_biases_in_any_container(form):
    found = revip.TRAM().fit_fetch((DTRAJS, dict(enumerate(map(form, BIASES))).values()))
    np.testing.assert_allclose(found.markov_state_energies, free_energies(CALLS["TRAM"](DTRAJS)))


def test_xarray_needs_no_dask():
    code = """import sys; sys.modules["dask"] = None
import numpy, xarray, deeptime_revip as revip
print(revip.MBAR().fit(([[0, 1]], [xarray.DataArray(numpy.zeros((2, 1)))])).report.converged)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


def test_unknown_chunk_sizes_get_the_remedy():
    biases = [dask.array.from_array(bias) for bias in BIASES]
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        revip.TRAM().fit((DTRAJS, [bias[bias[:, 0] < np.inf] for bias in biases]))


def test_masks_are_kept():
    estimator = revip.MaximumLikelihoodMSM(lagtime=1, unassigned="split")
    model = estimator.fit_fetch(np.ma.masked_equal([0, 0, 1, 1, 0, 9, 9, 0], 9))
    np.testing.assert_allclose(model.stationary_distribution, 0.5)
    with pytest.raises(ValueError, match="mask"):
        estimator.fit(np.ma.masked_equal([[5.0, 1.0], [9.0, 3.0]], 9))
    estimator.stationary_distribution_constraint = np.ma.masked_equal([0.3, 9.0], 9)
    np.testing.assert_allclose(estimator.fit_fetch(DTRAJS).stationary_distribution, [0.3, 0.7])
    masked, split = [np.ma.array(bias, copy=True) for bias in BIASES], np.array(DTRAJS)
    masked[1][7], split[1, 7] = np.ma.masked, -1
    for kind in (revip.TRAM, revip.MBAR):
        np.testing.assert_allclose(*(free_energies(kind().fit(data)) for data in ((DTRAJS, masked), (split, BIASES))))


def test_stacked_trajectories_that_pass_for_counts_warn():
    with pytest.warns(revip.InputWarning, match="trajectories"):
        revip.MaximumLikelihoodMSM(lagtime=1).fit(np.concatenate(DTRAJS)[:1600].reshape(40, 40))
    assert revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch(np.array([[50, 2], [1, 70]])).n_states == 2


def test_no_shorter_lag_is_advised_at_lag_one():
    with pytest.raises(ValueError, match="No transition") as error:
        revip.MaximumLikelihoodMSM(lagtime=1).fit([[0], [1]])
    assert "shorter" not in str(error.value)


GAPPED = [-1, 0, 0, 0, -1, 1, 1, 1, -1] + [0, 0, 0, -1, 1, 1, 1, -1] * 49 + [0]


def test_unassigned_frames_take_the_last_state_or_split_with_a_warning():
    expected = [[0.75, 0.25], [0.25, 0.75]]
    np.testing.assert_allclose(
        revip.MaximumLikelihoodMSM(lagtime=1, unassigned="last").fit_fetch(GAPPED).transition_matrix, expected
    )
    np.testing.assert_allclose(msm.estimate_markov_model(GAPPED, 1).P, expected)
    with pytest.warns(revip.UnassignedFramesWarning, match="50% of the transitions"):
        revip.MaximumLikelihoodMSM(lagtime=1).fit(GAPPED)
    assert revip.MaximumLikelihoodMSM(lagtime=1, unassigned="split").fit_fetch(GAPPED).n_states == 1
    assert revip.MaximumLikelihoodMSM(lagtime=1).fit_fetch([-1, -1, 0, 1, 1, 0, -1]).n_states == 2


@pytest.mark.parametrize(("kind", "bias"), [(revip.DTRAM, BIAS), (revip.TRAM, BIASES)])
def test_ensembles_warn_unless_the_loss_is_negligible(kind, bias):
    dtrajs = np.array(DTRAJS)
    dtrajs[0, 100] = -1
    kind().fit((dtrajs, bias))
    dtrajs[:, ::30] = -1
    with pytest.warns(revip.UnassignedFramesWarning):
        kind().fit((dtrajs, bias))
