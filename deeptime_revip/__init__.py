"""Reversible Markov models, dTRAM, TRAM and MBAR for deeptime, by a primal-dual interior-point method.

Importing this package changes nothing in deeptime. :func:`register` does. The public names load on first use, so
that a script under the launcher can still set ``OMP_NUM_THREADS`` before NumPy is imported.
"""

import importlib
from typing import TYPE_CHECKING

from . import _moved

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("._api", __name__)
            globals().update({key: getattr(api, key) for key in api.__all__}, __all__=api.__all__)
        if name in globals():
            return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})


_moved.install()
