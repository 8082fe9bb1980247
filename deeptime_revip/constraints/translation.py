"""The translation of the user's constraints into bounds on ratios of weights.

A population is the weight of its states over that of all states. ``F_b - F_a`` is the logarithm of the weight of ``a``
over that of ``b``. In a biased ensemble, each state's weight is first multiplied by ``exp(-bias)``.

An average is a population too, once its values are scaled to lie between 0 and 1: each state belongs to its set by
that much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._messages import listing
from ..exceptions import MissingStatesError
from ..numerics.arrays import Floats, Ints
from ..solver.levels import Sets
from .definitions import Average, Constraint, FreeEnergyDifference, Population
from .feasibility import infeasible
from .ratios import Ratios

# A measured population may lie beyond 0 or 1, where it has no logarithm. Its bounds stay so many of its errors inside,
# but no farther than the second number.
_INSIDE = 0.1
_MOST_INSIDE = 0.05
# A larger error is as good as none, and its square would overflow.
_LARGEST_ERROR = 1e40


class _LogWeight(NamedTuple):
    """The logarithm of the weight of some states, as a level plus a constant."""

    level: int
    constant: float  #: -inf if none of the states has any weight


class _Quantity(NamedTuple):
    """The ratio that a constraint bounds. The user's value is ``zero + unit *`` that ratio, or its logarithm."""

    numerator: _LogWeight
    denominator: _LogWeight
    zero: float = 0.0
    unit: float = 1.0


class _Levels:
    """Numbers the states and the sets that constraints name, each set once for each ensemble."""

    def __init__(self, labels: Ints, n_labels: int, bias: Floats | None) -> None:
        self.labels = labels
        self.n_labels = n_labels
        self.bias = bias
        self.sets: list[tuple[Ints, Floats]] = []
        self._state_of_label = {label: state for state, label in enumerate(labels.tolist())}
        self._known: dict[tuple[tuple[int, ...] | None, int | None], _LogWeight] = {}

    def quantity(self, constraint: Constraint) -> _Quantity:
        if isinstance(constraint, Average):
            return self._average(constraint)
        sets = constraint.sets
        denominator = None if isinstance(constraint, Population) else sets[1]
        return _Quantity(self._find(constraint, sets[0]), self._find(constraint, denominator))

    def _average(self, average: Average) -> _Quantity:
        if average.array.size != self.n_labels:
            raise ValueError(
                f"{average} has {average.array.size} values, but needs {self.n_labels}: one for each state label from "
                f"0 to the highest in the data, also for those that the fit drops. Its model has {self.labels.size}."
            )
        shifts = self._shifts(average)
        members = np.flatnonzero(shifts > -np.inf)
        values = average.array[self.labels[members]]
        if not np.isfinite(values).all():
            states = listing(self.labels[members[~np.isfinite(values)]])
            raise ValueError(f"{average} has values that are NaN or infinite on the states {states}, which are kept.")
        everything = self._find(average, None)
        least, spread = float(values.min()), float(np.ptp(values))
        if spread == 0:
            # The ratio is 1. A unit of the value's own size loses none of its digits.
            unit = abs(least) or 1.0
            return _Quantity(everything, everything, least - unit, unit)
        is_above = values > least
        members = members[is_above]
        numerator = self._level(members, shifts[members] + np.log((values[is_above] - least) / spread))
        return _Quantity(numerator, everything, least, spread)

    def _find(self, constraint: Constraint, labels: tuple[int, ...] | None) -> _LogWeight:
        """Of the states with some labels, or with None of all states."""
        is_one_state = labels is not None and len(labels) == 1 and labels[0] in self._state_of_label
        if labels is not None and is_one_state and constraint.ensemble is None:
            return _LogWeight(self._state_of_label[labels[0]], 0.0)
        key = (labels, constraint.ensemble)
        if key not in self._known:
            self._known[key] = self._add(constraint, labels)
        return self._known[key]

    def _add(self, constraint: Constraint, labels: tuple[int, ...] | None) -> _LogWeight:
        members = self._states(constraint, labels)
        shifts = self._shifts(constraint)
        members = members[shifts[members] > -np.inf]
        if labels is not None and members.size == np.isfinite(shifts).sum():
            return self._find(constraint, None)  # it names every state that has any weight
        if members.size == 0:
            return _LogWeight(-1, -np.inf)
        return self._level(members, shifts[members])

    def _level(self, members: Ints, shifts: Floats) -> _LogWeight:
        top = float(shifts.max())
        if members.size == 1:
            return _LogWeight(int(members[0]), top)
        self.sets.append((members, shifts - top))
        return _LogWeight(self.labels.size + len(self.sets) - 1, top)

    def _states(self, constraint: Constraint, labels: tuple[int, ...] | None) -> Ints:
        if labels is None:
            return np.arange(self.labels.size)
        missing = [label for label in labels if label not in self._state_of_label]
        if missing:
            raise MissingStatesError(constraint, missing, self.n_labels)
        return np.array([self._state_of_label[label] for label in labels])

    def _shifts(self, constraint: Constraint) -> Floats:
        """What the constraint's ensemble adds to each state's log weight."""
        if constraint.ensemble is None:
            return np.zeros(self.labels.size)
        if self.bias is None:
            raise ValueError(f"{constraint} names an ensemble, but an MSM has only one. Leave ensemble=None.")
        if constraint.ensemble >= len(self.bias):
            raise ValueError(f"{constraint} names an unknown ensemble: there are {len(self.bias)}.")
        shifts: Floats = -self.bias[constraint.ensemble, self.labels]
        return shifts


def to_ratios(constraints: Sequence[Constraint], labels: Ints, n_labels: int, bias: Floats | None = None) -> Ratios:
    """The constraints on a problem whose ``y`` are the states ``labels``. ``bias`` is over all labels."""
    # 1. Each constraint as lower <= level[top] - level[bottom] + constant <= upper.
    levels = _Levels(labels, n_labels, bias)
    numerators, denominators, zeros, units = zip(*map(levels.quantity, constraints), strict=True)
    top = np.array([weight.level for weight in numerators], dtype=np.intp)
    bottom = np.array([weight.level for weight in denominators], dtype=np.intp)
    constant = np.array([one.constant - other.constant for one, other in zip(numerators, denominators, strict=True)])
    is_population = np.array([not isinstance(constraint, FreeEnergyDifference) for constraint in constraints])
    bounds = np.array([constraint.bounds for constraint in constraints])
    bounds = (bounds - np.array(zeros)[:, None]) / np.array(units)[:, None]
    errors = np.minimum(np.array([constraint.error or 0.0 for constraint in constraints]) / units, _LARGEST_ERROR)
    is_measured = errors > 0
    measured = np.where(is_measured, bounds[:, 0], np.nan)
    inside = np.minimum(_INSIDE * errors, _MOST_INSIDE)
    margins = np.where(is_population & is_measured, inside, -np.inf)[:, None]  # -inf leaves the others as they are
    bounds = np.clip(bounds, margins, 1.0 - margins)
    largest_population = np.where(bounds < 1, bounds, 0.0).max(axis=1)
    complement = np.where(is_population, 1.0 - largest_population, 1.0)
    with np.errstate(divide="ignore"):
        bounds[is_population] = np.log(np.maximum(bounds[is_population], 0.0))
    lower, upper = bounds.T

    # 2. Some ratios do not depend on the distribution, and no free population is 0 or 1.
    settled = (top == bottom) | ~np.isfinite(constant)
    settled_wrongly = ~((lower <= constant) & (constant <= upper))
    asks_for_0_or_1 = is_population & ((upper == -np.inf) | (lower >= 0))
    impossible = np.where(settled, settled_wrongly, asks_for_0_or_1)
    impossible &= ~is_measured
    if impossible.any():
        reason = "every connected state has a positive population, unless its bias is infinite, and all add up to 1"
        at_fault: list[object] = [constraints[k] for k in np.flatnonzero(impossible).tolist()]
        if all(isinstance(constraint, Average) for constraint in at_fault):
            reason = "an average lies strictly between the least and the largest value of the connected states"
        raise infeasible(at_fault, reason)

    # 3. Keep the constraints that bound anything, and the sets that these use.
    upper[is_population & ~is_measured & (upper >= 0)] = np.inf
    keep = np.flatnonzero(~settled & (np.isfinite(lower) | np.isfinite(upper)))
    # A measured population is that of the levels alone, without the constant.
    factors = np.exp(-np.where(is_population & is_measured, constant, 0.0)[keep])
    return Ratios(
        n_y=labels.size,
        sets=Sets(levels.sets, labels.size),
        top=top[keep],
        bottom=bottom[keep],
        lower=lower[keep] - constant[keep],
        upper=upper[keep] - constant[keep],
        complement=complement[keep],
        names=[constraints[k] for k in keep.tolist()],
        offset=np.where(is_population, constant, np.nan)[keep],
        measured=np.where(is_population[keep], factors * measured[keep], measured[keep] - constant[keep]),
        errors=np.where(is_measured[keep], factors * errors[keep], 0.0),
    ).compacted()
