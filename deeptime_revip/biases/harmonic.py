"""The biases of umbrella windows: ``d @ stiffness @ d / 2`` for a frame's offset ``d`` from a centre.

With thousands of windows, evaluating each for every frame would take most of a fit. The kernels have two shortcuts:

- Frames that lie close together fit in a box, whose distance from a window bounds their biases from below.
- On a grid of windows, ``exp(-bias)`` is the product of two factors that each take few values.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.biases import Quadratic
from ..kernels.reweighting import Grid
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from .formulas import Formula

# A neighbourhood is a cell of a grid, whose spacing is so many standard deviations of a typical window.
_GRID_SPACING = 2.0
# Cells are numbered along the first few axes, with these many bits in all. Two that share a number cost only time.
_NUMBERED_AXES = 3
_NUMBER_BITS = 16
# The kernel multiplies every pair of two factors' values. So many pairs cost as much as one exponential.
_PAIRS_IN_AN_EXP = 8


class _Factor(NamedTuple):
    """The part of the biases that depends on some of the axes. Pickles of release 0.3.0 hold these three fields."""

    formula: "Harmonic"  #: with one window for each distinct part
    axes: slice
    part: Ints  #: for each of our windows, its part


class Harmonic(Formula):
    """``centres`` is (windows, dimensions), ``stiffness`` holds a matrix for each, and a period of 0 is none."""

    def __init__(self, centres: Floats, stiffness: Floats, periods: Floats) -> None:
        self.centres = centres
        self.stiffness = stiffness
        self.periods = periods
        self.n_ensembles, self.row_size = centres.shape
        self._diagonal = np.einsum("kii->ki", stiffness)
        in_any_window = stiffness.any(axis=0)
        #: The pairs of axes ``i < j`` that any window couples.
        self._coupled = np.argwhere(np.triu(in_any_window | in_any_window.T, 1))

    @cached_property
    def quadratic(self) -> Quadratic:
        first, second = self._coupled.T
        return Quadratic(
            periods=self.periods,
            centres=np.ascontiguousarray(self.centres),
            curvatures=0.5 * self._diagonal,
            slopes=np.zeros(self.centres.shape),
            pairs=self._coupled,
            couplings=0.5 * (self.stiffness[:, first, second] + self.stiffness[:, second, first]),
            least_curvatures=self._least_curvatures(),
        )

    def _least_curvatures(self) -> Floats | None:
        """Half a diagonal that each matrix dominates: its own, times the least eigenvalue of its correlations."""
        least: Floats = 0.5 * self._diagonal
        if self._coupled.size:
            scale = np.sqrt(np.where(self._diagonal > 0, self._diagonal, 1.0))
            symmetric = 0.5 * (self.stiffness + self.stiffness.transpose(0, 2, 1))
            correlations = symmetric / (scale[:, :, None] * scale[:, None, :])
            least = least * np.linalg.eigvalsh(correlations)[:, :1]
        return least if least.min() >= 0 and self._diagonal.min() >= 0 else None

    def neighbourhoods(self, rows: Floats) -> Ints | None:
        stiffnesses = np.median(self._diagonal[:, :_NUMBERED_AXES], axis=0)
        bits = _NUMBER_BITS // stiffnesses.size
        numbers = np.zeros(len(rows), dtype=np.int32)
        for axis, stiffness in enumerate(stiffnesses):
            values = rows[:, axis]
            period = self.periods[axis]
            cells_per_unit = np.sqrt(max(stiffness, 0.0)) / _GRID_SPACING
            with np.errstate(all="ignore"):  # an unassigned frame may hold anything, and any number will do for it
                if period:
                    values = values - period * np.floor(values / period)
                cells = np.floor(values * cells_per_unit).astype(np.int32)
            wrapped = cells & (2**bits - 1)  # the remainder after division by 2**bits
            numbers = (numbers << bits) + wrapped
        return numbers

    @cached_property
    def grid(self) -> Grid | None:
        if self.row_size < 2 or self._coupled.size:
            return None
        half = self.row_size // 2
        first = self._factor(slice(half))
        second = self._factor(slice(half, None))
        n_first = first.formula.n_ensembles
        n_second = second.formula.n_ensembles
        cost = n_first + n_second + n_first * n_second / _PAIRS_IN_AN_EXP
        if cost >= self.n_ensembles:
            return None
        return Grid(first.formula.quadratic, second.formula.quadratic, np.column_stack((first.part, second.part)))

    def _factor(self, axes: slice) -> _Factor:
        parameters = np.hstack((self.centres[:, axes], self._diagonal[:, axes]))
        distinct, index = np.unique(parameters, axis=0, return_inverse=True)
        centres, diagonal = np.hsplit(distinct, 2)
        stiffness = diagonal[:, :, None] * np.eye(diagonal.shape[1])
        return _Factor(Harmonic(centres, stiffness, self.periods[axes]), axes, index.ravel())
