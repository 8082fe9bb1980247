"""The number of threads, long calls and Ctrl-C."""

import os
import threading

import joblib
import pytest
from threadpoolctl import threadpool_limits

import deeptime_revip as revip
from deeptime_revip.numerics import threads
from deeptime_revip.numerics.threads import thread_count


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_usable_cores", lambda _: 8)
    with threadpool_limits(8, "openmp"):
        yield


def test_the_default_is_the_least_limit_and_a_request_wins(eight_cores, monkeypatch):
    assert thread_count(None) == 8
    with threads.serial_blas():
        assert thread_count(None) == 8
    with threadpool_limits(3):
        assert (thread_count(None), thread_count(5)) == (3, 5)
    for value, expected in (("1", 1), ("4,2", 4), ("64", 8), ("", 8), ("0", 8), ("many", 8)):
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert (thread_count(None), thread_count(2)) == (expected, 2)


def test_a_blas_that_shares_openmps_limit_takes_no_thread_away(eight_cores, monkeypatch):
    """conda-forge has such a build of OpenBLAS."""
    monkeypatch.setattr(threads, "_one_blas_thread", lambda: threadpool_limits(1, "openmp"))
    with threads.serial_blas():
        assert thread_count(None) == 8
    with threadpool_limits(3, "openmp"), threads.serial_blas():
        assert thread_count(None) == 3


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_the_default_follows_a_change_of_affinity():
    before, cores = thread_count(None), os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        assert thread_count(None) == 1
    finally:
        os.sched_setaffinity(0, cores)
    assert thread_count(None) == before


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_joblibs_workers_share_the_cores(eight_cores, backend):
    counts = joblib.Parallel(2, backend=backend)(joblib.delayed(thread_count)(None) for _ in range(2))
    assert max(counts) <= max(joblib.cpu_count() // 2, 1)
    assert joblib.Parallel(1)([joblib.delayed(thread_count)(None)]) == [8]


@pytest.mark.parametrize(("n_threads", "starts_threads"), [(None, False), (2, True)])
def test_a_fit_starts_no_thread_under_a_limit_of_one(eight_cores, monkeypatch, n_threads, starts_threads):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    data = revip.datasets.double_well_umbrella(n_frames=20_000)
    revip.TRAM(solver=revip.SolverOptions(n_threads=n_threads)).fit((data.dtrajs, data.bias_matrices))
    assert bool(started) == starts_threads
