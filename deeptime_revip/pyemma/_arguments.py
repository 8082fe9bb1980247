"""PyEMMA's conventions for arguments."""

import inspect
import re
from dataclasses import dataclass
from typing import Any

_UNIT = re.compile(r"step|[fpnum]?s|(femto|pico|nano|micro|milli)?seconds?")


@dataclass(frozen=True)
class TimeUnit:
    """A time such as ``"10 ps"``."""

    dt: float
    unit: str

    @classmethod
    def parse(cls, text: Any) -> "TimeUnit":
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


class UnsupportedError(NotImplementedError, ValueError):
    """An argument of PyEMMA's that would change the answer, and that we do not implement."""


def require(name: str, value: Any, *supported: Any) -> None:
    if not any(value is option or (isinstance(value, type(option)) and value == option) for option in supported):
        raise UnsupportedError(f"{name}={value!r} is not supported. Use {' or '.join(map(repr, supported))}.")


class Parameters:
    """scikit-learn's parameter methods, as PyEMMA's estimators have them."""

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments, given as its ``locals()``."""
        for name in inspect.signature(type(self)).parameters:
            setattr(self, name, arguments[name])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Any:
        for name, value in params.items():
            if name not in self.get_params():
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}.")
            setattr(self, name, value)
        return self

    def estimate(self, X: Any, **params: Any) -> Any:
        """Fit, and return the estimator, which is also the model."""
        self.set_params(**params)._estimate(X)
        return self

    def fit(self, X: Any, y: Any = None) -> Any:
        return self.estimate(X)

    @property
    def model(self) -> Any:
        return self
