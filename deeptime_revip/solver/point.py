"""The iterate of the primal-dual method. ``program.py`` says what ``x`` and ``y`` are."""

from dataclasses import dataclass, field

import numpy as np

from ..numerics.arrays import Floats


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class Point:
    """A point, or a step from one. A step holds the relative change ``dx / x`` in place of ``x``."""

    x: Floats  #: one for each node
    y: Floats  #: the log weights
    lam: Floats = field(default_factory=_empty)  #: the multipliers of ``x >= 0``: the probabilities of staying
    nu: Floats = field(default_factory=_empty)  #: the multiplier of each constraint
