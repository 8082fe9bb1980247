"""Fits and the launcher leave the process as they found it."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM
from threadpoolctl import threadpool_info, threadpool_limits

import deeptime_revip as revip
from deeptime_revip.comparison.sweeps import SweepBenchmark
from deeptime_revip.likelihood.transitions import TransitionTerm
from tests.problems import random_counts, small_tram

METASTABLE = np.array([[1e9, 5.0], [1.0, 1e9]])


def first_population():
    return MaximumLikelihoodMSM().fit_fetch(METASTABLE).stationary_distribution[0]


def test_compare_leaves_other_threads_registered(monkeypatch):
    together, theirs, seen = threading.Barrier(3, timeout=60), SweepBenchmark.run_deeptime, []

    def waiting(self, budget):
        together.wait()
        together.wait()
        return theirs(self, budget)

    monkeypatch.setattr(SweepBenchmark, "run_deeptime", waiting)
    revip.register()
    with ThreadPoolExecutor(2) as pool:
        calls = [pool.submit(revip.compare, MaximumLikelihoodMSM(), METASTABLE, 0.2) for _ in range(2)]
        together.wait()
        seen.append(first_population())
        together.wait()
    assert all(call.result().deeptime.error > 0.1 for call in calls)
    assert [*seen, first_population()] == pytest.approx([1 / 6, 1 / 6])


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.parametrize("kind", ["pool", "dask"])
def test_blas_keeps_its_threads_and_its_limits_keep_working(kind):
    dtrajs, biases, _ = small_tram(0)
    with threadpool_limits(2):
        before = blas_threads()
        if kind == "dask":
            revip.TRAM().fit((dtrajs, [pytest.importorskip("dask.array").from_array(b, (50, 3)) for b in biases]))
        else:
            with ThreadPoolExecutor(4) as pool:
                counts = random_counts(np.random.default_rng(0), 80)
                list(pool.map(lambda _: revip.MaximumLikelihoodMSM().fit(counts), range(40)))
        assert blas_threads() == before
        with threadpool_limits(1):
            assert blas_threads() == {1}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_fork_during_another_threads_fit_does_not_hang(monkeypatch):
    inside, release, lazy = threading.Event(), threading.Event(), vars(TransitionTerm)["unit"]
    compute, parent = lazy.compute, os.getpid()

    def unit(self):
        if os.getpid() == parent:
            inside.set()
            release.wait(60)
        return compute(self)

    monkeypatch.setattr(lazy, "compute", unit)
    revip.register(revip.SolverOptions("direct"))  # the shortcut for a few states has no lazy attribute
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first_population)
        assert inside.wait(60)
        child = multiprocessing.get_context("fork").Process(target=first_population, daemon=True)
        child.start()
        release.set()
        child.join(60)
    assert child.exitcode == 0


SCRIPT = """
import atexit, os, pickle, sys
assert "numpy" not in sys.modules and os.path.isabs(__file__) and sys.argv == ["script.py", "-x"]
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy, threadpoolctl
from deeptime.markov.msm import MaximumLikelihoodMSM
assert {library["num_threads"] for library in threadpoolctl.threadpool_info()} == {1}
class Mine: pass
atexit.register(lambda: print(type(pickle.loads(pickle.dumps(Mine()))).__name__))
print(round(MaximumLikelihoodMSM().fit_fetch(numpy.array([[1e9, 5], [1, 1e9]])).stationary_distribution[0], 4))
"""


def test_the_launcher_runs_a_script_as_python_would(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "PYTHONPATH": str(Path(revip.__file__).parents[1])}

    def launch(*arguments):
        command = [sys.executable, "-m", "deeptime_revip", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert launch("script.py", "-x") == ["0.1667", "Mine"]
    assert launch("--version") == ["deeptime_revip", revip.__version__]
