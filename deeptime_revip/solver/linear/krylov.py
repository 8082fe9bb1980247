"""Conjugate gradients and MINRES, stopped on the largest entry of the preconditioned residual.

That entry estimates the error of the step in kT, for rarely visited states as for the others. A norm weighted by
counts, which SciPy's solvers use, would hide the former.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...exceptions import NegativeCurvatureError, NotSolvedError
from ...numerics.arrays import Floats, Operator, largest


@dataclass(frozen=True)
class Accuracy:
    """How well a Newton step is needed: well enough for quadratic convergence, and no better than ``floor``.

    ``scale`` stands in for the size of the step where the step has large entries that do not matter.
    ``safety`` allows for a preconditioner that understates the error. ``digits`` is the relative accuracy beyond
    which there is only rounding.
    """

    floor: float
    scale: float = np.inf
    safety: float = 1.0
    digits: float = 1e-14

    def tolerance(self, step_size: float) -> float:
        size = min(step_size, self.scale)
        wanted = max(min(0.02 * size, 0.1 * size**2), min(self.floor, 0.2 * size))
        return max(self.safety * wanted, self.digits * step_size)

    def stricter(self, factor: float) -> "Accuracy":
        return replace(self, safety=self.safety * factor)


def conjugate_gradients(
    matrix: Operator, preconditioner: Operator, b: Floats, accuracy: Accuracy, limit: int, start: Floats | None = None
) -> tuple[Floats, int]:
    """Solve a positive definite system. Returns the solution and the number of iterations."""
    x, r = (np.zeros_like(b), b.copy()) if start is None else (start.copy(), b - matrix(start))
    direction = preconditioner(r)
    energy = r @ direction
    if energy == 0.0 or (start is not None and largest(direction) <= accuracy.tolerance(largest(x))):
        return x, 0
    for iteration in range(1, limit + 1):
        product = matrix(direction)
        curvature = direction @ product
        if not curvature > 0.0:
            raise NegativeCurvatureError
        length = energy / curvature
        x += length * direction
        product *= length
        r -= product
        z = preconditioner(r)
        if largest(z) <= accuracy.tolerance(largest(x)):
            return x, iteration
        previous, energy = energy, r @ z
        direction *= energy / previous
        direction += z
    raise NotSolvedError


def minres(
    matrix: Operator,
    preconditioner: Operator,
    b: Floats,
    accuracy: Accuracy,
    limit: int,
    start: Floats | None = None,
    memory: int = 0,
    volume: Floats | None = None,
) -> tuple[Floats, int]:
    """Solve a symmetric system, with a positive definite preconditioner (Paige and Saunders, 1975).

    New Lanczos vectors are kept orthogonal to the first ``memory`` ones. Otherwise rounding makes the iteration find
    each very large eigenvalue again and again. With ``volume``, the residual relative to it must be small too, since
    a stiff preconditioner hides forces that are large in the eliminated variables.
    """
    x, b = (np.zeros_like(b), b) if start is None else (start.copy(), b - matrix(start))
    z_residual = preconditioner(b)
    remaining = np.sqrt(max(float(b @ z_residual), 0.0))
    if remaining == 0.0 or (start is not None and largest(z_residual) <= accuracy.tolerance(largest(x))):
        return x, 0
    # Lanczos vectors v, their preconditioned images z, and the last two Givens rotations and search directions.
    v, z, v_before, beta = b / remaining, z_residual / remaining, np.zeros_like(b), 0.0
    cos, sin, cos_before, sin_before = 1.0, 0.0, 1.0, 0.0
    direction, direction_before = np.zeros((2, b.size))
    kept_v, kept_z = np.empty((2, memory, b.size))
    for iteration in range(1, limit + 1):
        v_next = matrix(z) - beta * v_before
        alpha = z @ v_next
        v_next -= alpha * v
        if iteration <= memory:
            kept_v[iteration - 1], kept_z[iteration - 1] = v, z
        if memory:
            v_next -= (kept_z[:iteration] @ v_next) @ kept_v[:iteration]
        z_next = preconditioner(v_next)
        beta_next = np.sqrt(max(float(v_next @ z_next), 0.0))
        pivot = cos * alpha - cos_before * sin * beta
        norm = np.hypot(pivot, beta_next)
        if not norm > 0.0:
            break
        update = z - (sin * alpha + cos_before * cos * beta) * direction - (sin_before * beta) * direction_before
        direction_before, direction = direction, update / norm
        cos_before, sin_before, cos, sin = cos, sin, pivot / norm, beta_next / norm
        x += (cos * remaining) * direction
        if beta_next == 0.0:
            return x, iteration
        remaining *= -sin
        v_before, v, z, beta = v, v_next / beta_next, z_next / beta_next, beta_next
        z_residual = sin**2 * z_residual + (remaining * cos) * z
        error = largest(z_residual)
        if volume is not None:
            b = sin**2 * b + (remaining * cos) * v
            error = max(error, largest(b / volume))
        if error <= accuracy.tolerance(largest(x)):
            return x, iteration
    raise NotSolvedError
