"""Plain Newton steps on a small dense Hessian, for fits so small that the loop's set-up would cost several times more.

People run such fits by the thousand. There are no safeguards here: the steps either reach rounding quickly, on a
problem that is well conditioned, or there is no result, and the loop takes over.
"""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from ..numerics.arrays import EPS, Floats, largest
from .loop import Settings
from .report import Iteration, SolverReport, converged_report

# Newton's method that needs more steps than this is not in its quadratic regime.
_MOST_STEPS = 12
# All in kT. The quadratic model does not hold over a longer step.
_LONGEST_STEP = 1.5
# Newton's method squares the error, so a step of this length leaves only rounding...
_LAST_STEP = 1e-7
# ...which may be as large as this. Neither may exceed maxerr.
_LARGEST_ROUNDING = 1e-11


class DenseSolution(NamedTuple):
    weights: Floats  #: ``exp(u)``
    counts: Floats
    steps: list[tuple[float, Floats, float]]  #: the length of each, the gradient before it, and the seconds so far

    def report(self, linear_solver: str) -> SolverReport:
        lengths, gradients, times = zip(*self.steps, strict=True)
        residuals = np.abs(np.array(gradients) / self.counts).max(axis=1).tolist()
        history = [
            Iteration(length, residual, 0.0, _followed(length), False, linear_solver, 0, seconds)
            for length, residual, seconds in zip(lengths, residuals, times, strict=True)
        ]
        return converged_report(history, residuals[-1])


def allows_dense(settings: Settings) -> bool:
    """Not if the user wants to watch the loop, to cut it short, or to choose its linear solver."""
    return settings.options.linear_solver == "auto" and settings.callback is None and settings.maxiter >= _MOST_STEPS


def solve_densely(
    derivatives: Callable[[Floats], tuple[Floats, Floats]], weights: Floats, counts: Floats, maxerr: float
) -> DenseSolution | None:
    """``derivatives`` gives the gradient in ``u`` and a definite Hessian, from ``weights = exp(u)``.

    ``counts`` are those that are summed in each entry of the gradient.
    """
    began = perf_counter()
    steps = []
    for _ in range(_MOST_STEPS):
        gradient, hessian = derivatives(weights)
        factor, step, info = dposv(hessian.T, gradient, overwrite_a=True)
        length = largest(step)
        if info != 0 or not length < np.inf:
            return None
        weights = weights * np.exp(-_followed(length) * step)
        steps.append((length, gradient, perf_counter() - began))
        if length < min(_LAST_STEP, maxerr):
            # The gradient's rounding is a force of about EPS * counts, which a weak link lets move far.
            moved, _ = dpotrs(factor, counts)
            is_accurate = EPS * largest(moved) < min(_LARGEST_ROUNDING, maxerr)
            return DenseSolution(weights, counts, steps) if is_accurate else None
    return None


def _followed(length: float) -> float:
    """The fraction of a step that is taken."""
    return _LONGEST_STEP / max(length, _LONGEST_STEP)


def anchored_laplacian(links: Floats, anchor: int) -> Floats:
    """Of a symmetric matrix of weights, whose place it takes. The anchor fixes the free additive constant."""
    diagonal = slice(None, None, len(links) + 1)
    links.flat[diagonal] = 0.0
    degree = links.sum(axis=1)
    degree[anchor] *= 2.0
    np.negative(links, out=links)
    links.flat[diagonal] = degree
    return links
