"""Bounds on ratios of weights, which is what constraints on populations and free energies come to."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from ..solver.constraints import Constraints


@dataclass(frozen=True)
class Ratios:
    """``lower <= level[top] - level[bottom] <= upper`` for each entry, with the levels of :class:`Constraints`.

    ``gap`` is 1 less the population that an entry asks for, or 1. ``names`` holds what to call it in an error.
    """

    n_y: int
    sets: list[tuple[Ints, Floats]]
    top: Ints
    bottom: Ints
    lower: Floats
    upper: Floats
    gap: Floats
    names: list[object]

    @cached_property
    def rows(self) -> tuple[Ints, Ints, Ints, Floats]:
        """For each one-sided row or equality: its entry, its two levels and its bound."""
        above = np.flatnonzero(np.isfinite(self.upper))
        below = np.flatnonzero(np.isfinite(self.lower) & (self.lower != self.upper))
        return (
            np.concatenate((above, below)),
            np.concatenate((self.top[above], self.bottom[below])),
            np.concatenate((self.bottom[above], self.top[below])),
            np.concatenate((self.upper[above], -self.lower[below])),
        )

    def constraints(self, y_volume: Floats, unit: float) -> Constraints:
        entry, plus, minus, bound = self.rows
        equality = (self.lower == self.upper)[entry]
        return Constraints(self.sets, plus, minus, bound, 1.0 / self.gap[entry], equality, y_volume, unit)

    def hold(self, y: Floats) -> bool:
        """Whether ``y`` meets every bound, to round-off."""
        constraints = self.constraints(np.ones(self.n_y), 1.0)
        values = constraints.values(constraints.levels(y))
        return bool((np.where(constraints.equality, np.abs(values), values) <= 1e-12).all())
