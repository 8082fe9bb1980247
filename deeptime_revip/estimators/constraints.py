"""What users know about the stationary distribution, and its translation into bounds on ratios of weights."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from ..problems.feasibility import infeasible
from ..problems.populations import Ratios
from ..solver.arrays import Floats, Ints, Mask
from .checks import listing


class _Constraint:
    equals: float | None
    lower: float | None
    upper: float | None
    ensemble: int | None

    def __repr__(self) -> str:
        values = [(field.name, getattr(self, field.name)) for field in fields(self)]  # type: ignore[arg-type]
        shown = (
            (str(value[0]) if len(value) == 1 else listing(value, 8)) if isinstance(value, tuple) else f"{name}={value}"
            for name, value in values
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, infinite where there is none."""
        if self.equals is not None:
            return self.equals, self.equals
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def _check(self, *set_names: str) -> None:
        for name in set_names:
            object.__setattr__(self, name, _state_set(getattr(self, name), type(self).__name__))
        given = [value for value in (self.equals, self.lower, self.upper) if value is not None]
        if not all(isinstance(value, Real) and not math.isnan(value) for value in given):
            raise ValueError(f"{self}: equals, lower and upper must be numbers.")
        if not given or (self.equals is not None and len(given) > 1):
            raise ValueError(f"{self}: give either equals, or one or both of lower and upper.")
        lower, upper = self.bounds
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise ValueError(f"{self} is infeasible: no finite value lies between its lower and its upper bound.")
        if self.ensemble is not None and (not isinstance(self.ensemble, Integral) or self.ensemble < 0):
            raise ValueError(f"{self}: ensemble must be the index of an ensemble, or None for the unbiased one.")


def _state_set(states: Any, kind: str) -> tuple[int, ...]:
    if isinstance(states, int | np.integer) and states >= 0:
        return (int(states),)
    array = np.atleast_1d(
        list(states) if isinstance(states, Iterable) and not isinstance(states, np.ndarray) else states
    )
    if array.dtype == bool and array.ndim == 1:
        array = np.flatnonzero(array)
    if (
        array.ndim != 1
        or not array.size
        or array.dtype.kind not in "iuf"
        or not ((array >= 0) & (array % 1 == 0)).all()
    ):
        raise ValueError(f"{kind} needs a state label or a non-empty set of them, not {states!r}.")
    return tuple(np.unique(array).astype(np.int64).tolist())


@dataclass(frozen=True, repr=False)
class Population(_Constraint):
    """The stationary probability of a state, or the sum over a set of states.

    Parameters
    ----------
    states : int or iterable of int
        Labels as in the data, or a boolean mask over them.
    equals, lower, upper : float, optional
        The population, or one or both of its bounds, between 0 and 1.
    ensemble : int, optional
        For :class:`DTRAM`, the ensemble whose distribution is meant. The default is the unbiased one.

    Examples
    --------
    >>> from deeptime_revip import Population
    >>> Population({3, 2}, upper=0.2)
    Population([2, 3], upper=0.2)
    """

    states: Any
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None
    ensemble: int | None = None

    def __post_init__(self) -> None:
        self._check("states")
        if not all(value is None or 0 <= value <= 1 for value in (self.equals, self.lower, self.upper)):
            raise ValueError(f"{self}: a population lies in [0, 1].")


@dataclass(frozen=True, repr=False)
class FreeEnergyDifference(_Constraint):
    """``F_b - F_a`` in kT, where ``F`` is minus the logarithm of a population.

    Parameters
    ----------
    a, b : int or iterable of int
        Each is a state or a set of states.
    equals, lower, upper : float, optional
        The difference, or one or both of its bounds.
    ensemble : int, optional
        For :class:`DTRAM`, the ensemble whose distribution is meant. The default is the unbiased one.
    """

    a: Any
    b: Any
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None
    ensemble: int | None = None

    def __post_init__(self) -> None:
        self._check("a", "b")


Constraint: TypeAlias = Population | FreeEnergyDifference


def reusable(constraints: Any) -> Any:
    """The argument itself, unless it is an iterator, which would serve only one fit."""
    return tuple(constraints) if isinstance(constraints, Iterator) else constraints


def as_constraints(constraints: Any) -> list[Constraint]:
    """Resolve a ``constraints=`` argument: None, one constraint, or a collection of them."""
    if constraints is None or isinstance(constraints, _Constraint):
        return [] if constraints is None else [constraints]  # type: ignore[list-item]
    if not isinstance(constraints, Iterable) or isinstance(constraints, Iterator):
        raise TypeError(f"constraints must be a list of Population and FreeEnergyDifference, not {constraints!r}.")
    result = list(constraints)
    for item in result:
        if not isinstance(item, _Constraint):
            raise TypeError(f"constraints must be Population or FreeEnergyDifference objects, not {item!r}.")
    return result


def states_of(constraint: Constraint) -> tuple[int, ...]:
    return constraint.states if isinstance(constraint, Population) else constraint.a + constraint.b


class MissingStatesError(ValueError):
    """A constraint names states that the model does not have."""

    def __init__(self, constraint: Constraint, missing: Sequence[int], n_labels: int) -> None:
        super().__init__(constraint, missing, n_labels)
        self.constraint, self.missing, self.n_labels = constraint, missing, n_labels

    def __str__(self) -> str:
        unknown = [state for state in self.missing if state >= self.n_labels]
        if unknown:
            return f"{self.constraint} names the unknown states {listing(unknown)}: labels end at {self.n_labels - 1}."
        return f"{self.constraint} names the states {listing(self.missing)}, which are not connected and were dropped."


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
        raise infeasible([constraints[k] for k in np.flatnonzero(impossible)], reason)
    upper[population & (upper >= 0)] = np.inf
    keep = np.flatnonzero(~settled & (np.isfinite(lower) | np.isfinite(upper)))
    ends = np.concatenate((top[keep], bottom[keep])).astype(np.intp)
    used, renumbered = np.unique(ends[ends >= labels.size], return_inverse=True)
    ends[ends >= labels.size] = labels.size + renumbered
    sets = [levels.sets[level - labels.size] for level in used]
    bounds = lower[keep] - constant[keep], upper[keep] - constant[keep]
    return Ratios(
        labels.size, sets, ends[: keep.size], ends[keep.size :], *bounds, gap[keep], [constraints[k] for k in keep]
    )
