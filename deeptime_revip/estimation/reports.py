"""How an estimator gets its ``report``, also if it is a host's own or a user's subclass."""

from dataclasses import fields, is_dataclass
from enum import Enum
from types import SimpleNamespace
from typing import Any, TypeAlias

from ..solver.report import SamplerReport, SolverReport
from .subclasses import is_ours

Report: TypeAlias = SolverReport | SamplerReport


class _Portable:
    """A report on a host's own estimator. It pickles as a plain namespace, which loads without the plugin."""

    def __reduce__(self) -> tuple[object, ...]:
        return SimpleNamespace, (), vars(_as_plain_data(self))


class _PortableSolverReport(_Portable, SolverReport):
    pass


class _PortableSamplerReport(_Portable, SamplerReport):
    pass


def _as_plain_data(value: object) -> object:
    """The same values, in none of this package's classes."""
    if is_dataclass(value):
        return SimpleNamespace(**{field.name: _as_plain_data(getattr(value, field.name)) for field in fields(value)})
    if isinstance(value, tuple):
        return tuple(map(_as_plain_data, value))
    if isinstance(value, Enum):
        return value.value
    return value


def attach_report(estimator: Any, report: Report | None) -> None:
    """Set ``estimator.report``, unless a subclass or its user has taken that name for something else."""
    if hasattr(type(estimator), "report"):
        return
    attributes = vars(estimator)
    present = attributes.get("report")
    if is_ours(estimator):
        if present is None or isinstance(present, Report):
            estimator.report = report
        return

    if "report" in attributes and not _is_portable_report(present):
        return
    if report is None:
        attributes.pop("report", None)
    elif isinstance(report, SolverReport):
        estimator.report = _PortableSolverReport(**vars(report))
    else:
        estimator.report = _PortableSamplerReport(**vars(report))


def _is_portable_report(value: object) -> bool:
    """As it was attached, or as it comes back from a pickle."""
    if type(value) is SimpleNamespace:
        return hasattr(value, "linear_solver") or hasattr(value, "acceptance_rate")
    return isinstance(value, _Portable)
