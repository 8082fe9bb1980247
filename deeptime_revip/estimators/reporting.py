"""From an estimator's arguments to the solver's settings, and from its reports to progress bars and warnings."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, fields, replace
from numbers import Real
from types import SimpleNamespace
from typing import Any

from deeptime.util.callbacks import IterationErrorProgressCallback

from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.point import Point
from ..solver.report import ConvergenceError, Iteration, SolverReport, Status
from .checks import listing, whole_number

log = logging.getLogger("deeptime_revip")

_muted = ContextVar("muted", default=False)

_CAUSES = {
    Status.ITERATION_LIMIT: "it reached maxiter. Raise maxiter",
    Status.STALLED: "its steps stopped making progress. Look for states that the data barely link, or raise maxerr",
    Status.NUMERICAL_ERROR: "its arithmetic broke down. Look for extreme counts or biases",
}


class UndeterminedWarning(UserWarning):
    """The data leave some free energies open, so the model holds one of many optima."""


class DroppedStatesWarning(UserWarning):
    """States that have counts were left out, because the given stationary distribution is zero there."""


@contextmanager
def quiet() -> Iterator[None]:
    """No warnings from fits in this thread, for callers that read the reports and speak for themselves."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package and deeptime."""
    if _muted.get():
        return
    ours = (
        os.path.dirname(os.path.dirname(__file__)) + os.sep,
        os.path.dirname(sys.modules["deeptime"].__file__ or "") + os.sep,
    )
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def make_settings(maxiter: Any, maxerr: Any, options: SolverOptions, least_iterations: int = 1) -> Settings:
    if not isinstance(maxerr, Real) or not float(maxerr) >= 0:
        raise ValueError(f"maxerr must be a number that is not negative, not {maxerr!r}.")
    return Settings(whole_number(maxiter, "maxiter", least_iterations), float(maxerr), options)


@contextmanager
def showing_progress(
    settings: Settings, progress: Any, title: str, also: Callable[[Iteration, Point], None] | None = None
) -> Iterator[Settings]:
    """Settings whose callback moves a tqdm-like bar and calls ``also``."""
    if progress is None:
        yield replace(settings, callback=also)
        return
    with IterationErrorProgressCallback(progress, title, None) as bar:

        def callback(iteration: Iteration, point: Point) -> None:
            bar(1, error=iteration.error)
            if also is not None:
                also(iteration, point)

        yield replace(settings, callback=callback)


def announce(report: SolverReport, settings: Settings, what: str, category: type[Warning] | None) -> None:
    """Log a fit. If it did not converge, raise or warn as the options say; ``category=None`` mutes the warning."""
    log.debug("%s: %s after %d iterations of %s.", what, report.status, report.iterations, report.linear_solver)
    if report.converged:
        return
    message = (
        f"{what} did not converge: {_CAUSES[report.status]}. After {report.iterations} Newton iteration(s) the error "
        f"was about {report.error:.1e} (maxerr={settings.maxerr:g}) and the residual {report.residual:.1e}."
    )
    if settings.options.on_failure == "raise":
        raise ConvergenceError(message, report)
    if category is not None:
        warn(message, category)


def warn_undetermined(report: SolverReport, detail: str = "") -> None:
    if report.undetermined_states:
        warn(
            f"The data leave the free energies of states {listing(report.undetermined_states)} undetermined: they are "
            f"not linked to the rest, or the likelihood is flat along the link. {detail}The model holds one of many "
            "optima. Sample more between them and the rest, or restrict the fit to a connected set.",
            UndeterminedWarning,
        )


def combine(reports: Sequence[SolverReport]) -> SolverReport:
    """One report for several connected sets: the worst of each figure, and the history of the longest fit."""
    if len(reports) == 1:
        return reports[0]
    longest = max(reports, key=lambda report: report.iterations)
    return replace(
        longest,
        converged=all(report.converged for report in reports),
        status=next((report.status for report in reports if not report.converged), Status.CONVERGED),
        residual=max(report.residual for report in reports),
        error=max(report.error for report in reports),
        undetermined_states=tuple(sorted(state for report in reports for state in report.undetermined_states)),
        global_optimum=all(report.global_optimum for report in reports),
    )


class _GuestReport(SolverReport):
    """A report on one of deeptime's own estimators. It pickles as a plain namespace, which loads without the plugin."""

    def __reduce__(self) -> Any:
        history = tuple(SimpleNamespace(**asdict(iteration)) for iteration in self.history)
        return SimpleNamespace, (), {**vars(self), "status": self.status.value, "history": history}


def attach(estimator: Any, report: SolverReport) -> None:
    """Set ``estimator.report``."""
    if not hasattr(estimator, "solver"):
        report = _GuestReport(**{field.name: getattr(report, field.name) for field in fields(report)})
    estimator.report = report
