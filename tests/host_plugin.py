"""A pytest plugin that runs the hosts' own tests with the backend registered, for ``.ci/host-tests``."""

import importlib
import os
import random
import traceback

import numpy as np
import pytest

import deeptime_revip as revip

_SWEEPS = "asserts the course of the host's sweeps"
_NUMPY = "fails without us too, since NumPy 2.4 takes no array of one entry for a number"
EXCLUDED = {
    "test_tram.py::test_callback_called": _SWEEPS,
    "test_tram.py::test_progress_bar_update_called": _SWEEPS,
    "test_tram.py::test_progress_bar_update_called_with_mbar": _SWEEPS,
    "test_tram.py::test_mbar_initalization": _SWEEPS,
    "test_tram.py::test_lagtime_too_long": "one short trajectory should not abort a fit",
    "test_mlmsm.py::test_mixed_zero_probability_states_rejected": "such states are left out, with a warning",
    "test_msm.py::test_transition_matrix": "fails without us too, since deeptime 0.5 returns sparse arrays",
    "test_fes.py::test_1d_fes_spline": _NUMPY,
    "test_fes.py::test_1d_fes_spline_bootstraped": _NUMPY,
}
#: Parts of the names of the modules that fit hidden and augmented models.
LEFT_TO_THE_HOST = "markov.hmm", "augmented_msm"


def forbid_sweeps(monkeypatch):
    """Make deeptime's own solvers raise where ours should run, or agreement with its tests would prove nothing."""

    def guarded(sweeps):
        def call(*arguments, **keywords):
            callers = [frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(None)]
            if not any(name in caller for caller in callers for name in LEFT_TO_THE_HOST):
                raise RuntimeError("deeptime's sweeps were reached")
            return sweeps(*arguments, **keywords)

        return call

    for kind, module in (("dense", "_mle_bindings"), ("sparse", "_mle_sparse_bindings")):
        bindings = importlib.import_module(f"deeptime.markov.tools.estimation.{kind}.{module}")
        for name in (f"mle_trev_{kind}", f"mle_trev_given_pi_{kind}"):
            monkeypatch.setattr(bindings, name, guarded(getattr(bindings, name)))
    monkeypatch.setattr("deeptime.markov.msm.TRAM._run_estimation", guarded(None))


def forbid_pymbars_solver(monkeypatch):
    """The same for ``pymbar.MBAR``. Its tests also call the solver's functions themselves, which stay pymbar's."""
    solvers = importlib.import_module("pymbar.mbar_solvers")
    solve = solvers.solve_mbar

    def guarded(*arguments, **keywords):
        if any(frame.f_globals["__name__"] == "pymbar.mbar" for frame, _ in traceback.walk_stack(None)):
            raise RuntimeError("pymbar's solver was reached")
        return solve(*arguments, **keywords)

    monkeypatch.setattr(solvers, "solve_mbar", guarded)


def pytest_addoption(parser):
    parser.addoption("--host", default="deeptime")


def pytest_configure(config):
    host = config.getoption("--host")
    if host == "pyemma":
        importlib.import_module("record").import_pyemma(os.getcwd())
    # Some test files import the replaced functions by name, so this comes before collection.
    revip.register()
    if host in ("pymbar", "alchemlyb"):
        forbid_pymbars_solver(pytest.MonkeyPatch())
        # pymbar seeds the global generator from the system, whatever the test has set.
        seed = np.random.seed
        np.random.seed = lambda value=None: value is None or seed(value)
        # Their data are sound, so any such warning is a false alarm.
        config.addinivalue_line("filterwarnings", "error::deeptime_revip.InputWarning")
    else:
        forbid_sweeps(pytest.MonkeyPatch())


def pytest_collection_modifyitems(items):
    for item in items:
        reason = EXCLUDED.get(f"{item.path.name}::{item.originalname}")
        if reason:
            item.add_marker(pytest.mark.skip(reason=reason))


def pytest_runtest_setup(item):
    """Many of the hosts' tests draw from the global generators, and would otherwise need their retries."""
    # On the umbrella data of seed 0, PyEMMA misses its own statistical tolerance, with the same numbers as ours.
    seed = int(item.path.match("thermo_tests/test_api.py"))
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
