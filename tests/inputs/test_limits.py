"""Size limits."""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_refusals_come_before_any_large_allocation():
    from tests.oversized import refusals_under_cap

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        results = pool.submit(refusals_under_cap).result()
    assert [
        (name, error) for name, _, error in results if type(error) is not ValueError or "limit" not in str(error)
    ] == []
