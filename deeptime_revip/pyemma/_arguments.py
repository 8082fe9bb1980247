"""PyEMMA's conventions for arguments."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from ..exceptions import UnsupportedError
from ._storage import Saveable

Own = TypeVar("Own", bound="Parameters")
_UNIT = re.compile(r"step|[fpnum]?s|(femto|pico|nano|micro|milli)?seconds?")


@dataclass(frozen=True)
class TimeUnit:
    """A time such as ``"10 ps"``."""

    dt: float
    unit: str

    @classmethod
    def parse(cls, text: object) -> "TimeUnit":
        *number, unit = str(text).lower().split() or [""]
        try:
            if len(number) <= 1 and _UNIT.fullmatch(unit):
                return cls(float(number[0]) if number else 1.0, unit)
        except ValueError:
            pass
        raise ValueError(f"dt_traj must be a number and a unit (step, fs, ps, ns, us, ms or s), not {text!r}.")

    def get_scaled(self, factor: float) -> "TimeUnit":
        return TimeUnit(self.dt * factor, self.unit)

    def __str__(self) -> str:
        return f"{self.dt} {self.unit}"

    def text(self) -> "TimeText":
        return TimeText(self)


class TimeText(str):
    """A time that serves as a string and as a :class:`TimeUnit`, since PyEMMA's users expect either."""

    @property
    def dt(self) -> float:
        return TimeUnit.parse(self).dt

    @property
    def unit(self) -> str:
        return TimeUnit.parse(self).unit

    def get_scaled(self, factor: float) -> "TimeText":
        return TimeUnit.parse(self).get_scaled(factor).text()


def require(name: str, value: object, *supported: object) -> None:
    if not any(value is option or (isinstance(value, type(option)) and value == option) for option in supported):
        raise UnsupportedError(f"{name}={value!r} is not supported. Use {' or '.join(map(repr, supported))}.")


def left_out(what: str, alternative: str) -> Callable[..., NoReturn]:
    """A stand-in for one of PyEMMA's calls that says where to go instead."""

    def refuse(*args: object, **kwargs: object) -> NoReturn:
        raise UnsupportedError(
            f"{what} is not part of this layer. Use {alternative}, or the real PyEMMA, which "
            "deeptime_revip.register() speeds up."
        )

    return refuse


class Parameters(Saveable):
    """scikit-learn's parameter methods, as PyEMMA's estimators have them."""

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments, given as its ``locals()``."""
        for name in inspect.signature(type(self)).parameters:
            setattr(self, name, arguments[name])

    def _estimate(self, X: Any, /) -> None:
        raise NotImplementedError

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self: Own, **params: Any) -> Own:
        for name, value in params.items():
            if name not in self.get_params():
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}.")
            setattr(self, name, value)
        return self

    def estimate(self: Own, X: Any, **params: Any) -> Own:
        """Fit, and return the estimator, which is also the model."""
        self.set_params(**params)._estimate(X)
        return self

    def fit(self: Own, X: Any, y: object = None) -> Own:
        return self.estimate(X)

    @property
    def model(self: Own) -> Own:
        return self
