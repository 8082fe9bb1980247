"""Conjugate gradients and MINRES, stopped on the largest entry of the preconditioned residual.

That entry estimates the error of the step in kT, for rarely visited states as for the others. A norm weighted by
counts, which SciPy's solvers use, would hide the former.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..exceptions import NegativeCurvatureError, NotSolvedError
from ..numerics.arrays import Floats, Operator, largest

# The forcing terms of an inexact Newton method (Dembo, Eisenstat and Steihaug, 1982). A long step may be off by the
# first fraction of its size, and a short one by the second times its square, which keeps the convergence quadratic.
_LINEAR_FORCING = 0.02
_QUADRATIC_FORCING = 0.1
# The last step is the estimate of the error, so it may be off by this fraction at most, however small it is.
_LOOSEST_FORCING = 0.2
# A long iteration's progress is judged after so many steps, and again whenever their number has doubled.
_FIRST_REVIEW = 256


class Accuracy(NamedTuple):
    """How well a Newton step is needed."""

    floor: float  #: no smaller error is needed
    scale: float = np.inf  #: stands in for the step's size, where the step has large entries that do not matter
    safety: float = 1.0  #: allows for a preconditioner that understates the error
    digits: float = 1e-14  #: the relative accuracy beyond which there is only rounding

    def tolerance(self, step_size: float) -> float:
        """The error that a step of this size may have."""
        size = min(step_size, self.scale)
        for_convergence = min(_LINEAR_FORCING * size, _QUADRATIC_FORCING * size**2)
        good_enough = min(self.floor, _LOOSEST_FORCING * size)
        return max(self.safety * max(for_convergence, good_enough), self.digits * step_size)

    def stricter(self, factor: float) -> "Accuracy":
        return Accuracy(self.floor, self.scale, self.safety * factor, self.digits)


class Budget(NamedTuple):
    """How long a loop may go on before it raises ``NotSolvedError``."""

    limit: int  #: of iterations
    #: Whether GMRES and MINRES give up as soon as no end is in sight. Under a diagonal preconditioner they must not,
    #: since the largest error stands still until they have crossed the whole network.
    must_progress: bool = True


#: Takes the matrix, the preconditioner, the right-hand side, the accuracy, the budget, and a first solution if any.
KrylovMethod: TypeAlias = Callable[[Operator, Operator, Floats, Accuracy, Budget, Floats | None], tuple[Floats, int]]


def first_guess(matrix: Operator, b: Floats, start: Floats | None) -> tuple[Floats, Floats]:
    """The first solution and its residual, as arrays that may be written to."""
    if start is None:
        return np.zeros_like(b), b.copy()
    return start.copy(), b - matrix(start)


def conjugate_gradients(
    matrix: Operator,
    preconditioner: Operator,
    b: Floats,
    accuracy: Accuracy,
    budget: Budget,
    start: Floats | None = None,
) -> tuple[Floats, int]:
    """Solve a positive definite system. Returns the solution and the number of iterations."""
    x, residual = first_guess(matrix, b, start)
    direction = preconditioner(residual)
    energy = residual @ direction
    if energy == 0.0 or (start is not None and largest(direction) <= accuracy.tolerance(largest(x))):
        # The correction is small, but stiff constraints multiply it.
        return x + direction, 0

    for iteration in range(1, budget.limit + 1):
        # Go to the minimum along the direction.
        product = matrix(direction)
        curvature = direction @ product
        if not curvature > 0.0:
            raise NegativeCurvatureError
        length = energy / curvature
        x += length * direction
        product *= length
        residual -= product

        error = preconditioner(residual)
        if largest(error) <= accuracy.tolerance(largest(x)):
            return x, iteration

        # The next direction is conjugate to all before it.
        energy_before = energy
        energy = residual @ error
        direction *= energy / energy_before
        direction += error
    raise NotSolvedError


class _Lanczos:
    """A basis of the Krylov space in which the matrix is tridiagonal, one vector at a time.

    ``v`` is the newest vector, and ``z`` its preconditioned image. New vectors are kept orthogonal to the first
    ``memory`` ones. Otherwise rounding makes the iteration find each very large eigenvalue again and again.
    """

    def __init__(self, matrix: Operator, preconditioner: Operator, v: Floats, z: Floats, memory: int) -> None:
        self._matrix = matrix
        self._preconditioner = preconditioner
        self.v = v
        self.z = z
        self.beta = 0.0  #: the tridiagonal matrix's entry between ``v`` and the vector before it
        self._v_before = np.zeros_like(v)
        self._kept_v, self._kept_z = np.empty((2, memory, v.size))
        self._n_kept = 0

    def advance(self) -> float:
        """Go on to the next vector. Returns the diagonal entry of the one that was the newest."""
        v_next = self._matrix(self.z) - self.beta * self._v_before
        alpha = self.z @ v_next
        v_next -= alpha * self.v
        if self._n_kept < len(self._kept_v):
            self._kept_v[self._n_kept] = self.v
            self._kept_z[self._n_kept] = self.z
            self._n_kept += 1
        if self._n_kept:
            v_next -= (self._kept_z[: self._n_kept] @ v_next) @ self._kept_v[: self._n_kept]

        z_next = self._preconditioner(v_next)
        self.beta = np.sqrt(max(float(v_next @ z_next), 0.0))
        if self.beta != 0.0:  # or else the space holds the solution, and there is no next vector
            self._v_before = self.v
            self.v = v_next / self.beta
            self.z = z_next / self.beta
        return float(alpha)


class Progress:
    """Ends an iteration that, at the pace of its second half so far, would not reach its tolerance within its limit."""

    def __init__(self, budget: Budget) -> None:
        self._limit = budget.limit
        self._next_review = _FIRST_REVIEW if budget.must_progress else np.inf
        self._least = self._least_at_review = np.inf

    def review(self, iteration: int, error: float, tolerance: float) -> None:
        self._least = min(self._least, error)
        if iteration < self._next_review:
            return
        gain = np.log(self._least_at_review / self._least) / (iteration / 2)
        if not gain * (self._limit - iteration) >= np.log(self._least / tolerance):
            raise NotSolvedError
        self._least_at_review = self._least
        self._next_review *= 2


class _Rotation(NamedTuple):
    """A Givens rotation."""

    cos: float
    sin: float


def minres(
    matrix: Operator,
    preconditioner: Operator,
    b: Floats,
    accuracy: Accuracy,
    budget: Budget,
    start: Floats | None = None,
    memory: int = 0,
) -> tuple[Floats, int]:
    """Solve a symmetric system, with a positive definite preconditioner (Paige and Saunders, 1975).

    Rotations keep a QR factorisation of the Lanczos matrix, from which the solution and its residual follow by short
    recurrences. Returns the solution and the number of iterations.
    """
    x, residual = first_guess(matrix, b, start)
    error = preconditioner(residual)
    residual_norm = np.sqrt(max(float(residual @ error), 0.0))
    if residual_norm == 0.0 or (start is not None and largest(error) <= accuracy.tolerance(largest(x))):
        return x, 0
    basis = _Lanczos(matrix, preconditioner, residual / residual_norm, error / residual_norm, memory)
    last = before_last = _Rotation(1.0, 0.0)
    direction, direction_before = np.zeros((2, b.size))
    progress = Progress(budget)

    for iteration in range(1, budget.limit + 1):
        # The new column of the Lanczos matrix is (beta, alpha, basis.beta).
        z = basis.z
        beta = basis.beta
        alpha = basis.advance()

        # The last two rotations act on that column, and a new one removes its entry below the diagonal.
        two_above = before_last.sin * beta
        above = last.sin * alpha + before_last.cos * last.cos * beta
        pivot = last.cos * alpha - before_last.cos * last.sin * beta
        diagonal = np.hypot(pivot, basis.beta)
        if not diagonal > 0.0:
            break
        before_last = last
        last = _Rotation(pivot / diagonal, basis.beta / diagonal)

        new_direction = (z - above * direction - two_above * direction_before) / diagonal
        direction_before = direction
        direction = new_direction
        x += (last.cos * residual_norm) * direction
        if basis.beta == 0.0:
            return x, iteration

        residual_norm *= -last.sin
        error = last.sin**2 * error + (residual_norm * last.cos) * basis.z
        worst = largest(error)
        tolerance = accuracy.tolerance(largest(x))
        if worst <= tolerance:
            return x, iteration
        progress.review(iteration, worst, tolerance)
    raise NotSolvedError
