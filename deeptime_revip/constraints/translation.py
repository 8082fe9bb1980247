"""The translation of the user's constraints into bounds on ratios of weights."""

from collections.abc import Sequence

import numpy as np

from ..exceptions import MissingStatesError
from ..numerics.arrays import Floats, Ints, Mask
from .definitions import Constraint, Population
from .feasibility import infeasible
from .ratios import Ratios


class _Levels:
    """Numbers the states and the sets that constraints name, each set once for each ensemble."""

    def __init__(self, labels: Ints, n_labels: int, bias: Floats | None) -> None:
        self.labels, self.n_labels, self.bias = labels, n_labels, bias
        self.position = dict(zip(labels.tolist(), range(labels.size), strict=True))
        self.sets: list[tuple[Ints, Floats]] = []
        self._known: dict[tuple[tuple[int, ...] | None, int | None], tuple[int, float]] = {}

    def find(self, constraint: Constraint, states: tuple[int, ...] | None) -> tuple[int, float]:
        """The level of some states (None: of all), and the constant that makes it their log weight; -inf if none."""
        ensemble = constraint.ensemble
        if ensemble is None and states is not None and len(states) == 1 and states[0] in self.position:
            return self.position[states[0]], 0.0
        if (states, ensemble) not in self._known:
            self._known[states, ensemble] = self._add(constraint, states)
        return self._known[states, ensemble]

    def _add(self, constraint: Constraint, states: tuple[int, ...] | None) -> tuple[int, float]:
        missing = [state for state in states or () if state not in self.position]
        if missing:
            raise MissingStatesError(constraint, missing, self.n_labels)
        members = (
            np.arange(self.labels.size) if states is None else np.array([self.position[state] for state in states])
        )
        shift = np.zeros(members.size)
        if constraint.ensemble is not None:
            if self.bias is None:
                raise ValueError(f"{constraint} names an ensemble, but an MSM has only one. Leave ensemble=None.")
            if constraint.ensemble >= len(self.bias):
                raise ValueError(f"{constraint} names an unknown ensemble: there are {len(self.bias)}.")
            shift = -self.bias[constraint.ensemble, self.labels[members]]
            if (
                states is not None
                and np.isfinite(shift).sum() == np.isfinite(self.bias[constraint.ensemble, self.labels]).sum()
            ):
                return self.find(constraint, None)
        elif states is not None and members.size == self.labels.size:
            return self.find(constraint, None)
        top = float(shift.max())
        members, shift = members[shift > -np.inf], shift[shift > -np.inf]
        if members.size < 2:
            return (int(members[0]) if members.size else -1), top
        self.sets.append((members, shift - top))
        return self.labels.size + len(self.sets) - 1, top


def to_ratios(constraints: Sequence[Constraint], labels: Ints, n_labels: int, bias: Floats | None = None) -> Ratios:
    """The constraints on a problem whose ``y`` are the states ``labels``. ``bias`` is over all labels."""
    levels = _Levels(labels, n_labels, bias)
    table = np.array(
        [
            (*levels.find(c, c.states), *levels.find(c, None), *c.bounds, True)
            if isinstance(c, Population)
            else (*levels.find(c, c.a), *levels.find(c, c.b), *c.bounds, False)
            for c in constraints
        ]
    ).reshape(-1, 7)
    top, top_constant, bottom, bottom_constant, lower, upper, is_population = table.T
    population = is_population > 0
    gap = np.where(population, 1.0 - np.maximum(np.where(upper < 1, upper, 0), np.where(lower < 1, lower, 0)), 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower[population], upper[population] = np.log(np.maximum([lower[population], upper[population]], 0.0))
        constant = top_constant - bottom_constant

    # Some ratios do not depend on the distribution, and no free population is 0 or 1.
    settled: Mask = (top == bottom) | ~np.isfinite(constant)
    impossible: Mask = np.where(
        settled, ~((lower <= constant) & (constant <= upper)), population & ((upper == -np.inf) | (lower >= 0))
    )
    if impossible.any():
        reason = "every connected state has a positive population, unless its bias is infinite, and all add up to 1"
        raise infeasible([constraints[k] for k in np.flatnonzero(impossible).tolist()], reason)
    upper[population & (upper >= 0)] = np.inf
    keep = np.flatnonzero(~settled & (np.isfinite(lower) | np.isfinite(upper)))
    ends = np.concatenate((top[keep], bottom[keep])).astype(np.intp)
    used, renumbered = np.unique(ends[ends >= labels.size], return_inverse=True)
    ends[ends >= labels.size] = labels.size + renumbered
    sets = [levels.sets[level - labels.size] for level in used]
    bounds = lower[keep] - constant[keep], upper[keep] - constant[keep]
    return Ratios(
        labels.size,
        sets,
        ends[: keep.size],
        ends[keep.size :],
        *bounds,
        gap[keep],
        [constraints[k] for k in keep.tolist()],
    )
