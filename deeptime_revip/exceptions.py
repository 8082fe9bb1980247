"""The package's warnings and its logger."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("deeptime_revip")

_muted = ContextVar("muted", default=False)


class UndeterminedWarning(UserWarning):
    """The data leave some free energies open, so the model holds one of many optima."""


class DroppedStatesWarning(UserWarning):
    """States that have counts were left out, because the given stationary distribution is zero there."""


class UnassignedFramesWarning(UserWarning):
    """Unassigned frames lie inside trajectories, and the transitions across them were not counted."""


class InputWarning(UserWarning):
    """The input is valid, but looks like a common mistake."""


class ReweightingWarning(UserWarning):
    """The fit is at its optimum, but the data overlap too little with what is asked of them."""


class ConstraintWarning(UserWarning):
    """The optimum meets a constraint by moving a few states far against the rest of their set."""


class SamplingWarning(UserWarning):
    """The posterior's samples are correlated, or its chains disagree."""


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
