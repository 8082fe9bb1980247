"""deeptime's conventions for estimators: arguments, progress bars, reports and subclasses."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from enum import Enum
from types import SimpleNamespace
from typing import Any, TypeAlias, TypeVar

from deeptime.base import Estimator
from deeptime.util.callbacks import IterationErrorProgressCallback

from ..constraints.definitions import Constraint
from ..exceptions import quiet
from ..inputs.checks import not_negative, whole_number
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport, SolverReport

#: A progress bar class such as ``tqdm``.
Progress: TypeAlias = Callable[..., object] | None
AnyEstimator = TypeVar("AnyEstimator", bound=Estimator)


@dataclass(frozen=True)
class Extras:
    """The arguments that our estimators have and deeptime's lack."""

    solver: SolverOptions
    constraints: tuple[Constraint, ...] = ()
    progress: Progress = None
    unassigned: str | None = None
    connectivity: str | None = None
    seed: Any = None


def make_settings(maxiter: Any, maxerr: Any, options: SolverOptions, least_iterations: int = 1) -> Settings:
    return Settings(whole_number(maxiter, "maxiter", least_iterations), not_negative(maxerr, "maxerr"), options)


@contextmanager
def showing_progress(settings: Settings, progress: Progress, title: str) -> Iterator[Settings]:
    """Settings whose callback moves a bar."""
    if progress is None:
        yield settings
        return
    with IterationErrorProgressCallback(progress, title, None) as bar:
        yield replace(settings, callback=lambda iteration, _: bar(1, error=iteration.error))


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


def overrides(estimator: Estimator, *names: str) -> bool:
    """Whether a user's subclass, or the instance, has its own version of any of these methods."""
    owners = (next(owner for owner in type(estimator).__mro__ if name in vars(owner)) for name in names)
    foreign = any(owner.__module__.partition(".")[0] not in ("deeptime", "deeptime_revip") for owner in owners)
    return foreign or not vars(estimator).keys().isdisjoint(names)


def spare(estimator: AnyEstimator) -> AnyEstimator:
    """A copy whose fits leave the estimator, and the lists that it holds, as they are."""
    clone = copy.copy(estimator)
    vars(clone).update({name: list(value) for name, value in vars(clone).items() if type(value) is list}, _model=None)
    if hasattr(clone, "_revip_study") and hasattr(clone, "progress"):
        clone.progress = None
    return clone


def own_fit(estimator: Estimator, data: Any, *methods: str) -> Callable[[], object] | None:
    """If a subclass has its own version of these methods: a call that gives the model of its ``fit``."""

    def fit() -> object:
        with quiet():
            return spare(estimator).fit_fetch(data)

    return fit if overrides(estimator, *methods) else None
