"""The primal-dual interior-point loop."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from ..exceptions import Stop
from ..numerics.arrays import Ints
from ..numerics.threads import serial_blas, thread_count
from .constraints import Constraints
from .control import StepControl
from .linear.choice import LinearSolver
from .newton import Conditions
from .options import SolverOptions
from .point import Point
from .program import Program
from .report import Iteration, SolverReport, Status

#: A smaller ``maxerr`` means "to round-off".
ROUND_OFF = 2e-13
# Only a short Newton step measures the distance from the optimum.
_LOOSEST = 1e-3


@dataclass(frozen=True)
class Settings:
    """What the caller of a fit decides. ``callback`` sees each iteration and the point that it led to."""

    maxiter: int
    maxerr: float
    options: SolverOptions
    callback: Callable[[Iteration, Point], None] | None = None

    @property
    def threads(self) -> int:
        return thread_count(self.options.n_threads)


@dataclass(frozen=True)
class Solution:
    point: Point
    report: SolverReport
    islands: Ints  #: see :meth:`Islands.labels`
    conditions: Conditions  #: at the last point from which a step was taken


def solve(
    program: Program, start: Point, settings: Settings, constraints: Constraints | None = None, mu: float = 1e-3
) -> Solution:
    """Find the saddle point of a program. A smaller first barrier ``mu`` suits a start that is nearly optimal."""
    blas = serial_blas() if program.graph.size > 32 else nullcontext()
    with blas, np.errstate(all="ignore"):
        return _iterate(program, start, settings, constraints, mu)


def _iterate(
    program: Program, start: Point, settings: Settings, constraints: Constraints | None, mu: float
) -> Solution:
    began = perf_counter()
    tolerance = min(max(settings.maxerr, ROUND_OFF), _LOOSEST)
    linear = LinearSolver(program, settings.options, constraints is not None)
    control = StepControl(program, mu, tolerance)
    point = control.centred(
        start if constraints is None or start.nu.size else replace(start, nu=np.zeros(constraints.bound.size))
    )
    conditions = best = Conditions(program, constraints, point, mu)
    history: list[Iteration] = []
    error = best_error = np.inf
    status = Status.ITERATION_LIMIT

    while len(history) < settings.maxiter:
        # 1. The full Newton step, whose size is the estimate of the error.
        step = conditions.newton_step(linear, tolerance, control.cap, control.safe, control.blocked)
        error = np.inf if step is None else step.error
        if error < best_error:
            best, best_error = conditions, error

        # 2. Move along it. Where there is none, go back to the best point and to safer steps.
        point, length = (control.restart(best), 0.0) if step is None else control.advance(conditions, step)
        if length == 0.0 and control.restarts > 1:
            linear.escalate()
        effort = linear.method.name, 0 if step is None else step.linear_iterations
        history.append(
            Iteration(error, conditions.residual, conditions.mu, length, control.safe, *effort, perf_counter() - began)
        )
        try:
            if settings.callback is not None:
                settings.callback(history[-1], point)
        except Stop:
            break

        # 3. Stop on the full step, never on a damped one, and only once the barrier has faded.
        at_noise = program.vary_y and control.idle >= 2 and conditions.at_round_off(error, tolerance)
        if (error <= tolerance or at_noise) and conditions.barrier_faded(tolerance):
            settled = step is not None and length > 0 and conditions.is_linear(step, max(error, tolerance))
            status, point = Status.CONVERGED, point if settled else conditions.point
            break
        if control.stalled:
            status = Status.NUMERICAL_ERROR if step is None else Status.STALLED
            conditions, point, error = best, best.point, best_error
            break
        conditions = Conditions(program, constraints, point, control.mu)

    converged = status is Status.CONVERGED
    name = linear.method.name if settings.options.linear_solver == "auto" else settings.options.linear_solver
    report = SolverReport(
        converged, status, len(history), conditions.residual, error, tuple(history), name, global_optimum=converged
    )
    return Solution(point, report, conditions.islands.labels(), conditions)
