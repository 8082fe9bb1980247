"""What users know about the stationary distribution: the public constraints, checked when they are made."""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._messages import listing
from .._public import public
from ..inputs.aliases import States
from ..inputs.checks import real_array
from ..inputs.containers import scalar
from ..numerics.arrays import Floats

# A repr shows at most so many labels of a set.
_SHOWN_LABELS = 8
_SHOWN_VALUES = 4


class _Constraint:
    """The bounds, and their checks, that all kinds have."""

    equals: float | None
    lower: float | None
    upper: float | None
    ensemble: int | None
    error: float | None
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
        arguments = self._subjects()
        for name in ("equals", "error", "lower", "upper", "ensemble"):
            if getattr(self, name) is not None:
                arguments.append(f"{name}={getattr(self, name)}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _subjects(self) -> list[str]:
        return [str(states[0]) if len(states) == 1 else listing(states, _SHOWN_LABELS) for states in self.sets]

    def _normalise_and_check(self) -> None:
        # The subclasses are frozen, so their fields can be set only in this way.
        for name in self._SET_FIELDS:
            object.__setattr__(self, name, state_set(getattr(self, name), type(self).__name__))
        for name in ("equals", "lower", "upper", "ensemble", "error"):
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
        if self.error is not None and not (isinstance(self.error, Real) and 0 < float(self.error) < math.inf):
            raise ValueError(f"{self}: error must be a positive number. For an exact constraint, leave it out.")
        if self.error is not None and self.equals is None:
            raise ValueError(f"{self}: error is that of a measured value, and so goes only with equals.")


def state_set(given: States, kind: str) -> tuple[int, ...]:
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
    error : float, optional
        The standard error of ``equals``, if that was measured. The fit then weighs it against the simulation.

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
    error: float | None = None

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
    error : float, optional
        The standard error of ``equals`` in kT, if that was measured. The fit then weighs it against the simulation.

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
    error: float | None = None

    _SET_FIELDS = ("a", "b")

    def __post_init__(self) -> None:
        self._normalise_and_check()


@public
@dataclass(frozen=True, repr=False)
class Average(_Constraint):
    """The stationary mean of a value for each state, such as an NMR coupling or a FRET efficiency.

    Parameters
    ----------
    values : (labels,) array_like
        One for each state label of the data, from 0 on. That of a state which the fit drops may be NaN. If the counts
        fall into several connected sets, the mean is over the largest.
    equals, lower, upper : float, optional
        The mean, or one or both of its bounds.
    ensemble : int, optional
        For :class:`DTRAM`, the ensemble whose distribution is meant. The default is the unbiased one.
    error : float, optional
        The standard error of ``equals``, if that was measured. The fit then weighs it against the simulation.

    Examples
    --------
    >>> from deeptime_revip import Average
    >>> Average([4.0, 9.5, 6.0], equals=5.9, error=0.1)
    Average([4, 9.5, 6], equals=5.9, error=0.1)
    """

    values: ArrayLike
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None
    ensemble: int | None = None
    error: float | None = None

    _SET_FIELDS = ()

    def __post_init__(self) -> None:
        given = self.values
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(np.float64), np.nan)
        array = real_array(given, "The values of an Average")
        if array.ndim != 1 or not array.size:
            raise ValueError(f"The values of an Average must be one number for each state, not of shape {array.shape}.")
        object.__setattr__(self, "values", tuple(array.tolist()))  # which cannot be changed afterwards
        self._normalise_and_check()

    @cached_property
    def array(self) -> Floats:
        """The values."""
        return np.array(self.values)

    def _subjects(self) -> list[str]:
        shown = ", ".join(f"{value:.3g}" for value in self.array[:_SHOWN_VALUES])
        return [f"[{shown}]" if self.array.size <= _SHOWN_VALUES else f"[{shown}, ... ({self.array.size} in all)]"]


Constraint: TypeAlias = Population | FreeEnergyDifference | Average
#: What ``constraints=`` takes.
ConstraintsLike: TypeAlias = Constraint | Iterable[Constraint] | None


def reusable(constraints: ConstraintsLike) -> ConstraintsLike:
    """The argument itself, unless it is an iterator, which would serve only one fit."""
    return tuple(constraints) if isinstance(constraints, Iterator) else constraints


def as_constraints(constraints: ConstraintsLike) -> tuple[Constraint, ...]:
    """Resolve a ``constraints=`` argument."""
    if constraints is None:
        return ()
    if isinstance(constraints, Constraint):
        return (constraints,)
    if not isinstance(constraints, Iterable) or isinstance(constraints, Iterator):
        raise TypeError(
            f"constraints must be a list of Population, FreeEnergyDifference or Average, not {constraints!r}."
        )
    result = tuple(constraints)
    for item in result:
        if not isinstance(item, _Constraint):
            raise TypeError(f"constraints must be Population, FreeEnergyDifference or Average objects, not {item!r}.")
    return result


def n_measured(constraints: Iterable[Constraint]) -> int:
    return sum(constraint.error is not None for constraint in constraints)


def remeasured(constraints: tuple[Constraint, ...], deviations: Floats) -> tuple[Constraint, ...]:
    """For a resample: with each measured value moved by so many of its errors. Without any, all stay as they are."""
    if not deviations.size:
        return constraints
    result = list(constraints)
    measured = (index for index, constraint in enumerate(constraints) if constraint.error is not None)
    for index, deviation in zip(measured, deviations.tolist(), strict=True):
        # Not through the constructor, since noise may take a population beyond 0 or 1.
        result[index] = moved = copy.copy(constraints[index])
        object.__setattr__(moved, "equals", moved.bounds[0] + deviation * moved.error)
    return tuple(result)
