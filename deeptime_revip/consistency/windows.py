"""Mistakes that only harmonic windows can show, since their centres and periods are known."""

import numpy as np

from .._messages import listing
from ..biases.harmonic import Harmonic
from ..exceptions import InputWarning
from ..likelihood.sample import FrameSample
from ..numerics.arrays import Floats, Ints

# In kT, beyond 1 kT for each coordinate. The median frame of a window does not lie this far up its own bias.
_FAR_UP = 12.0
# Centres may go round a circle once or twice, but not so many times.
_MOST_TURNS = 3.0
# The periods of an angle, as a message names them.
_ANGLES = {"360": 360.0, "2*np.pi": 2.0 * np.pi}
# A period is missing if it would bring this fraction of some window's frames down from far up its bias.
_WRAPPED_FRAMES = 0.04
# Rounding in a text file may widen the range of an angle by this factor.
_ROUNDING = 1.001


class Windows:
    """A harmonic term of the biases, with the sample's coordinates for it."""

    def __init__(self, formula: Harmonic, rows: Floats, windows: Ints) -> None:
        self.formula = formula
        self.rows = rows
        self.windows = windows
        self.limit = _FAR_UP + formula.row_size
        self.own_biases = self._own_biases(formula)

    def _own_biases(self, formula: Harmonic) -> Floats:
        biases: Floats = formula.evaluate(self.rows, self.windows[:, None])[:, 0]
        return biases

    def period_warning(self) -> Warning | None:
        """For a period in radians on degrees, or for an angle whose period is missing or in degrees on radians."""
        formula = self.formula
        for axis, period in enumerate(formula.periods):
            if period and np.ptp(formula.centres[:, axis]) > _MOST_TURNS * period:
                return InputWarning(
                    f"The period of coordinate {axis} is {period:.4g}, but the windows' centres span "
                    f"{np.ptp(formula.centres[:, axis]):.4g}, which is many turns. The period must be in the unit of "
                    "the coordinates: 360 for degrees, and 2*np.pi for radians."
                )
        if self.own_biases.max() <= self.limit:
            return None
        for axis in range(formula.row_size):
            for name, angle in _ANGLES.items():
                helped = self._helped_by(axis, angle)
                if helped.size:
                    return InputWarning(
                        f"Frames of the windows {listing(helped)} lie far up their own bias, but would not if "
                        f"coordinate {axis} had the period {name}. If it is an angle, give it that period (width= in "
                        "PyEMMA's calls)."
                    )
        return None

    def _helped_by(self, axis: int, period: float) -> Ints:
        """The windows that have frames on the other side of this period's end."""
        if np.ptp(self.rows[:, :, axis]) > _ROUNDING * period:
            return self.windows[:0]
        periods = self.formula.periods.copy()
        periods[axis] = period
        wrapped = self._own_biases(Harmonic(self.formula.centres, self.formula.stiffness, periods))
        is_helped = (self.own_biases > self.limit) & (wrapped <= self.limit)
        # Frames that are merely far from their centre are not all brought down by one period.
        is_still_up = wrapped > self.limit
        helped: Ints = self.windows[(is_helped.mean(axis=1) > _WRAPPED_FRAMES) & (is_still_up.sum(axis=1) <= 1)]
        return helped

    def far_up_warning(self) -> Warning | None:
        """If most frames of some windows lie far up their own bias."""
        is_far_up = (self.own_biases > self.limit).mean(axis=1) > 0.5
        if not is_far_up.any():
            return None
        return InputWarning(
            f"Most frames of the windows {listing(self.windows[is_far_up])} lie more than {self.limit:g} kT up their "
            f"own bias, on average {self.own_biases[is_far_up].mean():.3g} kT. Check kT, the period, the units of the "
            "force constants and the order of the centres."
        )


def windows_of(sample: FrameSample) -> list[Windows]:
    """One for each harmonic term of the biases."""
    return [
        Windows(term, sample.rows[:, :, entries], sample.ensembles)
        for term, entries in sample.formula.terms()
        if isinstance(term, Harmonic)
    ]
