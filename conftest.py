"""Fixtures for the tests and the examples in the docs."""

import os
import sys
from pathlib import Path

import pytest

import deeptime_revip as revip

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _leave_deeptime_as_it_was():
    yield
    revip.unregister()


@pytest.fixture(autouse=True)
def _close_figures():
    """Plots draw on the current axes, which would otherwise be those of an earlier test."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def data_folder():
    """The real simulations. Without ``REVIP_DATA`` their tests skip; with it, a missing file is a failure."""
    if not os.environ.get("REVIP_DATA"):
        pytest.skip("REVIP_DATA does not name a folder with the real simulations")
    return Path(os.environ["REVIP_DATA"]).resolve()
