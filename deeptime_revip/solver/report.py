"""What a fit says about itself."""

from dataclasses import dataclass, field
from enum import Enum


class Status(str, Enum):
    """How a fit ended. Members compare equal to their strings."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
    NUMERICAL_ERROR = "numerical_error"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Iteration:
    """One Newton iteration, measured at the point from which it started.

    Attributes
    ----------
    error : float
        The estimated distance from the optimum in kT: the size of the full Newton step.
    residual : float
        The largest violation of an optimality condition, relative to the counts that enter it.
    barrier : float
        The barrier parameter, as a pseudo-count relative to each cell's counts.
    step_length : float
        The fraction of the Newton step that was taken.
    safeguarded : bool
        Whether this was a safe step, taken because fast steps had stopped making progress.
    linear_solver : str
        The method that solved this Newton system.
    linear_iterations : int
        Its Krylov iterations; 0 for a factorisation.
    seconds : float
        The time from the start of the loop to the end of this iteration.
    """

    error: float
    residual: float
    barrier: float
    step_length: float
    safeguarded: bool
    linear_solver: str
    linear_iterations: int
    seconds: float


@dataclass(frozen=True)
class SolverReport:
    """The outcome of a fit, found as ``estimator.report``.

    Attributes
    ----------
    converged : bool
        Whether the free energies are within ``maxerr`` of an optimum.
    status : Status
        ``"converged"``, ``"iteration_limit"``, ``"stalled"`` or ``"numerical_error"``.
    iterations : int
        The number of Newton iterations.
    residual : float
        The largest violation of an optimality condition at the result, relative to the counts that enter it.
    error : float
        The last estimate of the error in the free energies, in kT.
    history : tuple of Iteration
        One entry for each iteration.
    linear_solver : str
        The linear solver that was asked for, or the one on which ``"auto"`` settled.
    dropped_states : tuple of int
        The states that the model leaves out.
    undetermined_states : tuple of int
        The states whose free energy, relative to the bulk of the data, the likelihood does not fix.
    global_optimum : bool
        Whether the result is certain to be the global optimum. Without constraints it equals ``converged``.
    """

    converged: bool
    status: Status
    iterations: int
    residual: float
    error: float
    history: tuple[Iteration, ...] = field(repr=False)
    linear_solver: str
    dropped_states: tuple[int, ...] = ()
    undetermined_states: tuple[int, ...] = ()
    global_optimum: bool = False


class ConvergenceError(RuntimeError):
    """A fit did not converge under ``SolverOptions(on_failure="raise")``. ``report`` holds its report."""

    def __init__(self, message: str, report: SolverReport | None = None) -> None:
        super().__init__(message)
        self.report = report
