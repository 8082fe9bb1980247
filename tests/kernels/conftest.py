"""The kernels' tests need only NumPy, so that they run wherever a library does."""

import pytest

from deeptime_revip.kernels import library


@pytest.fixture(params=library.available_widths())
def every_width(request, monkeypatch):
    monkeypatch.setenv(library.VARIABLE, request.param)
    library.library.cache_clear()
    assert library.library().width == request.param
    yield
    library.library.cache_clear()
