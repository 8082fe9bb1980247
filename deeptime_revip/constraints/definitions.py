"""What users know about the stationary distribution: the public constraints, checked when they are made."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import ClassVar, TypeAlias

import numpy as np

from .._messages import listing
from .._public import public
from ..inputs.aliases import States
from ..inputs.containers import scalar

# A repr shows at most so many labels of a set.
_SHOWN_LABELS = 8


class _Constraint:
    """The bounds, and their checks, that both kinds have."""

    equals: float | None
    lower: float | None
    upper: float | None
    ensemble: int | None
    _SET_FIELDS: ClassVar[tuple[str, ...]]

    @property
    def sets(self) -> list[tuple[int, ...]]:
        """The sets of labels that it names, each sorted."""
        return [getattr(self, name) for name in self._SET_FIELDS]

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, infinite where there is none."""
        if self.equals is not None:
            return self.equals, self.equals
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return lower, upper

    def __repr__(self) -> str:
        arguments = [str(states[0]) if len(states) == 1 else listing(states, _SHOWN_LABELS) for states in self.sets]
        for name in ("equals", "lower", "upper", "ensemble"):
            if getattr(self, name) is not None:
                arguments.append(f"{name}={getattr(self, name)}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _normalise_and_check(self) -> None:
        # The subclasses are frozen, so their fields can be set only in this way.
        for name in self._SET_FIELDS:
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


def _state_set(given: States, kind: str) -> tuple[int, ...]:
    states = scalar(given)
    if isinstance(states, int | np.integer) and states >= 0:
        return (int(states),)
    # NumPy would take a set or a generator for a single object.
    is_collection = isinstance(states, Iterable) and not isinstance(states, np.ndarray)
    array = np.atleast_1d(list(states) if is_collection else states)
    if array.dtype == bool and array.ndim == 1:
        array = np.flatnonzero(array)
    is_vector_of_numbers = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not (is_vector_of_numbers and ((array >= 0) & (array % 1 == 0)).all()):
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

    states: States
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None
    ensemble: int | None = None

    _SET_FIELDS = ("states",)

    def __post_init__(self) -> None:
        self._normalise_and_check()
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
        The difference in kT, or one or both of its bounds.
    ensemble : int, optional
        For :class:`DTRAM`, the ensemble whose distribution is meant. The default is the unbiased one.

    Examples
    --------
    >>> from deeptime_revip import FreeEnergyDifference
    >>> FreeEnergyDifference(0, [4, 5], lower=1.5)
    FreeEnergyDifference(0, [4, 5], lower=1.5)
    """

    a: States
    b: States
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None
    ensemble: int | None = None

    _SET_FIELDS = ("a", "b")

    def __post_init__(self) -> None:
        self._normalise_and_check()


Constraint: TypeAlias = Population | FreeEnergyDifference
#: What ``constraints=`` takes.
ConstraintsLike: TypeAlias = Constraint | Iterable[Constraint] | None


def reusable(constraints: ConstraintsLike) -> ConstraintsLike:
    """The argument itself, unless it is an iterator, which would serve only one fit."""
    return tuple(constraints) if isinstance(constraints, Iterator) else constraints


def as_constraints(constraints: ConstraintsLike) -> tuple[Constraint, ...]:
    """Resolve a ``constraints=`` argument."""
    if constraints is None:
        return ()
    if isinstance(constraints, Population | FreeEnergyDifference):
        return (constraints,)
    if not isinstance(constraints, Iterable) or isinstance(constraints, Iterator):
        raise TypeError(f"constraints must be a list of Population and FreeEnergyDifference, not {constraints!r}.")
    result = tuple(constraints)
    for item in result:
        if not isinstance(item, _Constraint):
            raise TypeError(f"constraints must be Population or FreeEnergyDifference objects, not {item!r}.")
    return result
