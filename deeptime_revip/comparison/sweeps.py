"""Newton's method against deeptime's sweeps, which cannot be interrupted and so run with ever higher limits."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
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

#: What both sides compute: a transition matrix, a model or free energies.
Answer = TypeVar("Answer")
# The factor on the sweeps from one of deeptime's runs to the next, and the least for which another run is worth it.
_GROWTH = 3
_LEAST_GROWTH = 1.3
# The sweeps are counted by bisection if so many runs fit into so many seconds.
_BISECTIONS = 10
_BISECTION_SECONDS = 1.0
# A run is repeated up to so many times, while all have taken less than so many seconds.
_MOST_REPEATS = 5
_REPEATED_SECONDS = 0.02


@contextmanager
def recorded_warnings() -> Iterator[list[type]]:
    """The categories of this thread's warnings, which are not shown.

    ``warnings.catch_warnings`` would take those of all threads. So this adds a filter whose category claims every
    warning of this thread as a subclass, and notes it.
    """
    thread = threading.current_thread()
    categories: list[type] = []

    class MatchesThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if threading.current_thread() is not thread:
                return False
            categories.append(category)
            return True

    recorder = cast(type[Warning], MatchesThisThread("Recorder", (Warning,), {}))
    warnings.simplefilter("ignore", recorder)
    categories.clear()
    try:
        yield categories
    finally:
        with suppress(ValueError):  # someone else has reset the filters
            cast(list[object], warnings.filters).remove(("ignore", None, recorder, None, 0))


def _timed(call: Callable[[], Answer]) -> tuple[float, Answer]:
    """A short call is repeated and its best run kept, since one timing of a millisecond is mostly noise."""
    runs: list[tuple[float, Answer]] = []
    while len(runs) < _MOST_REPEATS and sum(seconds for seconds, _ in runs) < _REPEATED_SECONDS:
        began = perf_counter()
        answer = call()
        runs.append((perf_counter() - began, answer))
    return min(runs, key=lambda run: run[0])


@dataclass(frozen=True)
class _TimedRun(Generic[Answer]):
    answer: Answer
    seconds: float
    converged: bool


class _Checkpoint(NamedTuple):
    iterations: int
    seconds: float
    error: float


@dataclass(frozen=True)
class SweepBenchmark(Generic[Answer]):
    title: str
    settings: Settings
    newton: Callable[[float], tuple[Answer, SolverReport]]  #: for a ``maxerr``
    sweep: Callable[[int], Answer]  #: for a ``maxiter``; warns as deeptime does if that is too few
    distance: Callable[[Answer, Answer], float]  #: in kT
    log_likelihood: Callable[[Answer], float]
    timescales: Callable[[Answer], Floats | None] = lambda answer: None
    n_sweeps: Callable[[], int | None] = lambda: None  #: of the last run, where deeptime counts them

    @cached_property
    def _optimum(self) -> Answer:
        """To round-off."""
        answer, _ = self.newton(0.0)
        return answer

    def run_revip(self) -> SolverRun:
        optimum = self._optimum
        seconds, (answer, report) = _timed(partial(self.newton, self.settings.maxerr))
        run = _TimedRun(answer, seconds, report.converged)
        # An iteration's step measures the error that the iteration before it left.
        history = [
            _Checkpoint(n_done, done.seconds, following.error)
            for n_done, (done, following) in enumerate(pairwise(report.history), start=1)
        ]
        history.append(_Checkpoint(report.iterations, run.seconds, self.distance(answer, optimum)))
        return self._summary("revip", run, history, note="")

    def run_deeptime(self, budget: float) -> SolverRun:
        deadline = perf_counter() + budget
        history: list[_Checkpoint] = []
        limit = 1
        while True:
            run = self._sweep_up_to(limit)
            history.append(_Checkpoint(self.n_sweeps() or limit, run.seconds, self.distance(run.answer, self._optimum)))
            if run.converged or limit >= self.settings.maxiter:
                break
            affordable = int(limit * (deadline - perf_counter()) / run.seconds)
            if affordable < _LEAST_GROWTH * limit + 1:
                return self._summary("deeptime", run, history, note="stopped by the time budget")
            limit = min(self.settings.maxiter, _GROWTH * limit, affordable)

        note = ""
        if run.converged and self.n_sweeps() is None and len(history) > 1:
            n_sweeps, is_exact = self._count_sweeps(history[-2], history[-1], deadline)
            history[-1] = history[-1]._replace(iterations=n_sweeps)
            note = "" if is_exact else "iterations estimated from the time"
        return self._summary("deeptime", run, history, note)

    def _sweep_up_to(self, limit: int) -> _TimedRun[Answer]:
        with recorded_warnings() as categories:
            seconds, answer = _timed(partial(self.sweep, limit))
        warned = any(issubclass(category, NotConvergedWarning | ConvergenceWarning) for category in categories)
        return _TimedRun(answer, seconds, converged=not warned)

    def _count_sweeps(self, too_few: _Checkpoint, enough: _Checkpoint, deadline: float) -> tuple[int, bool]:
        """And whether that is exact. Bisect between the two limits while that is cheap, and then go by the time."""
        low = too_few.iterations
        high = enough.iterations
        while high - low > 1 and _BISECTIONS * enough.seconds < min(deadline - perf_counter(), _BISECTION_SECONDS):
            middle = (low + high) // 2
            if self._sweep_up_to(middle).converged:
                high = middle
            else:
                low = middle
        by_time = too_few.iterations * enough.seconds / too_few.seconds
        return int(np.clip(by_time, low + 1, high)), high - low == 1

    def _summary(self, name: str, run: _TimedRun[Answer], history: list[_Checkpoint], note: str) -> SolverRun:
        return SolverRun(
            name=name,
            seconds=run.seconds,
            iterations=history[-1].iterations,
            log_likelihood=self.log_likelihood(run.answer),
            error=history[-1].error,
            converged=run.converged,
            timescales=self.timescales(run.answer),
            note=note,
            history=np.array(history),
        )
