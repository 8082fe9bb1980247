"""Size limits and Ctrl-C."""

import _thread
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from deeptime_revip.numerics.threads import interruptible
from deeptime_revip.solver.linear import factor


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_refusals_come_before_any_large_allocation():
    from tests.oversized import refusals_under_cap

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        results = pool.submit(refusals_under_cap).result()
    assert [
        (name, error) for name, _, error in results if type(error) is not ValueError or "limit" not in str(error)
    ] == []


def test_an_interrupt_does_not_wait_for_a_long_call():
    # A shell's background job starts with this signal ignored.
    released, previous = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        interruptible(lambda: (_thread.interrupt_main(), released.wait(60)))
    released.set()
    signal.signal(signal.SIGINT, previous)


def test_a_long_call_returns_or_raises_as_any_other():
    assert interruptible(lambda: 3) == 3
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 / 0)


@pytest.mark.parametrize("size", [60, 63])
def test_cholesky_in_panels_equals_lapacks(monkeypatch, size):
    monkeypatch.setattr(factor, "_PANEL", 4)
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    matrix = root @ root.T
    lower, info = factor.cholesky(np.asfortranarray(np.tril(matrix)))
    assert info == 0
    np.testing.assert_allclose(np.tril(lower), np.linalg.cholesky(matrix), atol=1e-12)
    matrix[30, 30] = -1.0
    assert factor.cholesky(np.asfortranarray(matrix))[1] == 31
