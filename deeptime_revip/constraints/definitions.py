"""What users know about the stationary distribution."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from .._messages import listing
from .._public import public
from ..inputs.containers import scalar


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
        for name in ("equals", "lower", "upper", "ensemble"):
            object.__setattr__(self, name, scalar(getattr(self, name)))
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
    states = scalar(states)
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


@public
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


@public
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
