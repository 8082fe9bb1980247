"""How an estimator gets its ``report``, also if it is deeptime's own or a user's subclass."""

from dataclasses import fields, is_dataclass
from enum import Enum
from types import SimpleNamespace

from deeptime.base import Estimator

from ..solver.report import SamplerReport, SolverReport


def _plain(value: object) -> object:
    if is_dataclass(value):
        return SimpleNamespace(**{field.name: _plain(getattr(value, field.name)) for field in fields(value)})
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.value if isinstance(value, Enum) else value


class _Guest:
    """A report on one of deeptime's own estimators. It pickles as a plain namespace, which loads without the plugin."""

    def __reduce__(self) -> tuple[object, ...]:
        return SimpleNamespace, (), vars(_plain(self))


class _GuestSolverReport(_Guest, SolverReport):
    pass


class _GuestSamplerReport(_Guest, SamplerReport):
    pass


def attach(estimator: Estimator, report: SolverReport | SamplerReport | None) -> None:
    """Set ``estimator.report``, unless a subclass uses that name for something of its own."""
    if hasattr(type(estimator), "report"):
        return
    present = vars(estimator).get("report")
    if hasattr(estimator, "_revip_study"):
        if present is None or isinstance(present, SolverReport | SamplerReport):
            estimator.report = report
    elif "report" not in vars(estimator) or isinstance(present, _Guest) or _is_loaded_guest(present):
        if report is None:
            vars(estimator).pop("report", None)
        else:
            guest = _GuestSolverReport if isinstance(report, SolverReport) else _GuestSamplerReport
            estimator.report = guest(**vars(report))


def _is_loaded_guest(value: object) -> bool:
    return type(value) is SimpleNamespace and bool({"linear_solver", "acceptance_rate"} & vars(value).keys())
