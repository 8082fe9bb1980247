"""Newton's method against deeptime's sweeps, which cannot be interrupted and so run with ever higher limits."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from time import perf_counter
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
from deeptime.util.exceptions import NotConvergedWarning
from sklearn.exceptions import ConvergenceWarning

from ..numerics.arrays import Floats
from ..numerics.caching import cached_property
from ..solver.loop import Settings
from ..solver.report import SolverReport
from .result import SolverRun

Answer = TypeVar("Answer")
_GROWTH = 3  # of the sweeps from one of deeptime's runs to the next


@contextmanager
def overheard() -> Iterator[list[type]]:
    """The categories of this thread's warnings, which are not shown. ``catch_warnings`` would take all threads'."""
    thread, heard = threading.current_thread(), []

    class Matching(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if threading.current_thread() is thread:
                heard.append(category)
            return threading.current_thread() is thread

    listener = cast(type[Warning], Matching("Listener", (Warning,), {}))
    warnings.simplefilter("ignore", listener)
    heard.clear()
    try:
        yield heard
    finally:
        with suppress(ValueError):
            warnings.filters.remove(("ignore", None, listener, None, 0))  # type: ignore[attr-defined]


class _Attempt(NamedTuple):
    answer: object
    seconds: float
    converged: bool


@dataclass(frozen=True)
class SweepContest(Generic[Answer]):
    """The functions return, or take, an answer: a transition matrix, a model or free energies."""

    title: str
    settings: Settings
    newton: Callable[[float], tuple[Answer, SolverReport]]  #: for a ``maxerr``
    sweep: Callable[[int], Answer]  #: for a ``maxiter``; warns as deeptime does if that is too few
    distance: Callable[[Answer, Answer], float]
    log_likelihood: Callable[[Answer], float]
    timescales: Callable[[Answer], Floats | None] = lambda answer: None
    sweeps: Callable[[], int | None] = lambda: None  #: of the last run, where deeptime counts them

    @cached_property
    def _optimum(self) -> Answer:
        return self.newton(0.0)[0]

    def _summary(self, name: str, run: _Attempt, history: list[tuple[int, float, float]], note: str) -> SolverRun:
        (iterations, _, error), answer = history[-1], cast(Answer, run.answer)
        measures = self.log_likelihood(answer), error, run.converged, self.timescales(answer)
        return SolverRun(name, run.seconds, iterations, *measures, note, np.array(history))

    def ours(self) -> SolverRun:
        optimum, began = self._optimum, perf_counter()
        answer, report = self.newton(self.settings.maxerr)
        run = _Attempt(answer, perf_counter() - began, report.converged)
        # An iteration's step measures the error that the iteration before it left.
        history = [(k, done.seconds, step.error) for k, (done, step) in enumerate(pairwise(report.history), 1)]
        history.append((report.iterations, run.seconds, self.distance(answer, optimum)))
        return self._summary("revip", run, history, "")

    def _attempt(self, limit: int) -> _Attempt:
        with overheard() as heard:
            began = perf_counter()
            answer = self.sweep(limit)
            seconds = perf_counter() - began
        return _Attempt(
            answer, seconds, not any(issubclass(kind, NotConvergedWarning | ConvergenceWarning) for kind in heard)
        )

    def theirs(self, budget: float) -> SolverRun:
        deadline, limit, history, note = perf_counter() + budget, 1, [], ""
        while True:
            run = self._attempt(limit)
            history.append(
                (self.sweeps() or limit, run.seconds, self.distance(cast(Answer, run.answer), self._optimum))
            )
            if run.converged or limit >= self.settings.maxiter:
                break
            affordable = int(limit * (deadline - perf_counter()) / run.seconds)
            if affordable < 1.3 * limit + 1:
                note = "stopped by the time budget"
                break
            limit = min(self.settings.maxiter, _GROWTH * limit, affordable)
        if run.converged and self.sweeps() is None and len(history) > 1:
            # The count lies between the last two limits. Bisect while that is cheap, and then interpolate in time.
            (low, low_seconds, _), high = history[-2], limit
            guess = low * run.seconds / low_seconds
            while high - low > 1 and 10 * run.seconds < min(deadline - perf_counter(), 1.0):
                middle = (low + high) // 2
                low, high = (low, middle) if self._attempt(middle).converged else (middle, high)
            note = "" if high - low == 1 else "iterations estimated from the time"
            history[-1] = (int(np.clip(guess, low + 1, high)), *history[-1][1:])
        return self._summary("deeptime", run, history, note)
