"""How the package speaks to its user: warnings at the caller's own line, and lists of labels in a message."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numpy.typing import NDArray

_muted = ContextVar("muted", default=False)


@contextmanager
def quiet() -> Iterator[None]:
    """No warnings from fits in this thread, for callers that read the reports and speak for themselves."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(warning: Warning) -> None:
    """Warn at the first caller outside this package and deeptime."""
    if _muted.get():
        return
    files = (getattr(sys.modules.get(name), "__file__", None) for name in ("deeptime_revip", "deeptime"))
    inside = tuple(os.path.dirname(file) + os.sep for file in files if file)
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def listing(labels: Sequence[int] | NDArray[Any], most: int = 20) -> str:
    """Labels for a message."""
    shown = ", ".join(str(label) for label in labels[:most])
    return f"[{shown}]" if len(labels) <= most else f"[{shown}, ... ({len(labels)} in all)]"
