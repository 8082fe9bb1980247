"""The way from the free fit's values of the constraints to those that were asked for.

Bounds on populations move along straight lines, as the populations do between any two distributions. So if the
constraints can be met at the end, they can be met all the way. Bounds on free-energy differences move along straight
lines in kT. A bound that the free fit meets stays where it is.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from ..numerics.arrays import MAX_EXPONENT, Floats, largest
from .ratios import Ratios

#: A *position* is the log odds of the fraction of the way, which resolves both ends over any number of decades.
START = -np.inf
END = np.inf
_POSITION_TOLERANCE = 1e-3


class Path:
    def __init__(self, ratios: Ratios, free_y: Floats) -> None:
        self.ratios = ratios
        self.first = ratios.values(free_y)
        self.last = np.clip(self.first, ratios.lower, ratios.upper)

    @property
    def n_moving(self) -> int:
        """The bounds that the free fit misses."""
        return int(np.count_nonzero(self.first != self.last))

    def _values(self, position: float) -> Floats:
        """Where the bounds that move are."""
        of_populations = np.logaddexp(log_expit(-position) + self.first, log_expit(position) + self.last)
        of_differences = expit(-position) * self.first + expit(position) * self.last
        values: Floats = np.where(self.ratios.is_population, of_populations, of_differences)
        return values

    def at(self, position: float) -> Ratios:
        ratios = self.ratios
        if position == END:
            return ratios
        values = self._values(position)
        is_equality = ratios.lower == ratios.upper
        lower = np.where(is_equality, values, np.minimum(ratios.lower, values))
        upper = np.where(is_equality, values, np.maximum(ratios.upper, values))
        complement = np.maximum(ratios.complement, ratios.complement_at(values))
        measured = np.exp(values, out=values.copy(), where=ratios.is_population)
        return replace(ratios, lower=lower, upper=upper, complement=complement, measured=measured)

    def distance(self, position: float, other: float) -> float:
        """In kT, the most that a bound moves. A population counts by its log odds."""
        return largest(self.ratios.in_kt(self._values(other)) - self.ratios.in_kt(self._values(position)))

    def ahead(self, position: float, distance: float) -> float:
        """The position at this distance, or the end if that is nearer."""
        if self.distance(position, END) <= distance:
            return END
        nearest = max(position, -MAX_EXPONENT)

        def excess(other: float) -> float:
            return self.distance(position, other) - distance

        if not excess(nearest) < 0 < excess(MAX_EXPONENT):  # the populations are beyond the range of a float
            return END
        return float(brentq(excess, nearest, MAX_EXPONENT, xtol=_POSITION_TOLERANCE))
