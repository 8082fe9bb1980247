"""The primal-dual interior-point loop, which finds the saddle point of a :class:`Program`.

Each iteration linearises the optimality conditions, solves for the Newton step, and follows it as far as is safe.
The barrier ``mu`` keeps ``x`` positive, and falls towards zero on the way. Near the optimum the full Newton step is
the distance from it, so its size is the error that ``maxerr`` bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from ..exceptions import Stop
from ..numerics.arrays import Floats, Ints
from ..numerics.threads import serial_blas, thread_count
from .constraints import Constraints
from .control import StepControl
from .depth import depth
from .linear.route import LinearSolver
from .newton import NOISE, Conditions
from .options import SolverOptions
from .point import Point
from .program import Program
from .report import Iteration, SolverReport, Status, converged_report

#: A smaller ``maxerr`` means "to round-off".
ROUND_OFF = 2e-13
#: The first barrier, for a start that is only roughly right.
COLD_BARRIER = 1e-3
# Only a short Newton step measures the distance from the optimum, so a larger maxerr counts as this.
_LOOSEST_TOLERANCE = 1e-3
# In observations, about where the barrier of a converged fit ends.
_FINAL_BARRIER = 1e-13
# After so many iterations without progress, what is left of the error may be rounding noise.
_IDLE_AT_NOISE = 2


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
    """Where the loop ended, whether it converged or not."""

    point: Point
    report: SolverReport
    islands: Ints  #: for each ``y``: 0 if the data determine it; see :meth:`Islands.labels`
    conditions: Conditions  #: at the last point from which a step was taken

    @property
    def program(self) -> Program:
        return self.conditions.program

    @property
    def u(self) -> Floats:
        """The terms' argument at the solution."""
        return self.program.argument(self.point.x, self.point.y)


def solve(
    program: Program, start: Point, settings: Settings, constraints: Constraints | None = None, mu: float = COLD_BARRIER
) -> Solution:
    """Find the saddle point of a program. A smaller first barrier ``mu`` suits a start that is nearly optimal."""
    if constraints is not None and not start.nu.size:
        start = replace(start, nu=np.zeros(constraints.bound.size))
    # Overflow and NaN are no error here: a step that holds them is refused, and the report tells of it.
    with serial_blas(), np.errstate(all="ignore"):
        return _iterate(program, start, settings, constraints, mu)


def _iterate(
    program: Program, start: Point, settings: Settings, constraints: Constraints | None, mu: float
) -> Solution:
    began = perf_counter()
    tolerance = min(max(settings.maxerr, ROUND_OFF), _LOOSEST_TOLERANCE)
    control = StepControl(program, mu, tolerance)
    point = control.centred(start)
    conditions = best = Conditions(program, constraints, point, mu)
    understatement = depth(program, conditions.derivatives.weights)
    n_sets = 0 if constraints is None else len(constraints.sets)
    linear = LinearSolver(program, settings.options, constraints is not None, understatement > 0, n_sets=n_sets)
    error = best_error = np.inf
    history: list[Iteration] = []
    status = Status.ITERATION_LIMIT

    while len(history) < settings.maxiter:
        # 1. The full Newton step, whose size is the estimate of the error.
        step = conditions.newton_step(linear, tolerance, control.radius, control.safe, control.blocked)
        error = np.inf if step is None else step.error
        if error < best_error:
            best = conditions
            best_error = error

        # 2. Move along it. Where there is none, go back to the best point and to safer steps.
        if step is None:
            point = control.restart(best)
            length = 0.0
        else:
            point, length = control.advance(conditions, step)
        if length == 0.0 and control.restarts > 1:  # safe steps failed too, so suspect the linear solver
            linear.escalate()

        # 3. Tell the caller.
        iteration = Iteration(
            error=error,
            residual=conditions.residual,
            barrier=conditions.mu,
            step_length=length,
            safeguarded=control.safe,
            linear_solver=linear.method.name,
            linear_iterations=0 if step is None else step.linear_iterations,
            seconds=perf_counter() - began,
        )
        history.append(iteration)
        if _callback_stops(settings, iteration, point):
            break

        # 4. Stop on the full step, never on a damped one, and only once the barrier has faded.
        is_idle = program.vary_y and control.idle >= _IDLE_AT_NOISE
        at_noise = is_idle and conditions.at_round_off(error, tolerance)
        if (error <= tolerance or at_noise) and conditions.barrier_faded(tolerance):
            status = Status.CONVERGED
            # No further iteration checks this last step, so it is kept only if it cannot have done harm.
            if step is None or length == 0.0 or not conditions.is_linear(step, max(error, tolerance)):
                point = conditions.point
            break
        # Stiff constraints turn rounding into forces, which can throw the steps off an optimum that they had reached.
        had_converged = is_idle and best_error <= NOISE and best.barrier_faded(tolerance)
        if had_converged or control.stalled:
            failure = Status.NUMERICAL_ERROR if step is None else Status.STALLED
            status = Status.CONVERGED if had_converged else failure
            conditions = best
            point = best.point
            error = best_error
            break
        conditions = Conditions(program, constraints, point, control.mu)

    # A step whose solver has lost the weak links tells too little of the distance along them.
    is_blind = understatement > 0 and not linear.keeps_weak_links
    if status is Status.CONVERGED and is_blind and understatement * error > max(tolerance, NOISE):
        status = Status.STALLED
    if status is not Status.CONVERGED and (is_blind or not conditions.links_are_resolved()):
        error = np.inf
    report = _report(status, conditions.residual, error, history, linear)
    return Solution(point, report, conditions.islands.labels(), conditions)


def converged_at(program: Program, constraints: Constraints, point: Point, history: list[Iteration]) -> Solution:
    """An optimum that another method has found, with this loop's own conditions and their residual."""
    mu = _FINAL_BARRIER * program.least_count / program.volume.max()
    lam = np.maximum(program.self_counts, mu * program.volume) / point.x
    with np.errstate(all="ignore"):
        conditions = Conditions(program, constraints, replace(point, lam=lam), mu)
    report = converged_report(history, conditions.residual)
    return Solution(conditions.point, report, conditions.islands.labels(), conditions)


def _callback_stops(settings: Settings, iteration: Iteration, point: Point) -> bool:
    try:
        if settings.callback is not None:
            settings.callback(iteration, point)
    except Stop:
        return True
    return False


def _report(
    status: Status, residual: float, error: float, history: list[Iteration], linear: LinearSolver
) -> SolverReport:
    asked = linear.options.linear_solver
    converged = status is Status.CONVERGED
    return SolverReport(
        converged=converged,
        status=status,
        iterations=len(history),
        residual=residual,
        error=error,
        history=tuple(history),
        linear_solver=linear.method.name if asked == "auto" else asked,
        global_optimum=converged,
    )
