r"""The optimality conditions at a point, their Newton step, and the error that this step estimates.

With ``Q`` split into the self-counts and the ``share`` from the edges, the conditions are ::

    1 - share / x - lam = 0       x * lam = max(self_counts, mu * volume)       sum over each y of (Q - counts) = 0

So the barrier ``mu`` is a pseudo-count on the diagonal, scaled by each node's own counts.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import EPS, Floats, largest
from .constraints import Constraints, Linearised
from .islands import Islands
from .linear.choice import LinearSolver
from .linear.krylov import Accuracy
from .linear.system import NewtonSystem
from .point import Point
from .program import Program

#: An error that has stopped falling below this level is the rounding noise of an ill-conditioned problem.
NOISE = 1e-9
_WORST_NOISE = 1e-6
# Steps are damped above the first residual, and islands are told apart below the second.
_FAR, _NEAR = 0.1, 1e-3
_DEGENERATE = 1e3  # the barrier of a node shrinks once both its x and its lam are this far below their scales
_UNRESOLVED = 1e-22  # of the counts on both sides of a link
# Primal regularisation keeps A solvable where x is not unique. The first is relative to its diagonal. The second is
# relative to a node's links, for one with so little x that it has no curvature of its own.
_X_REGULARISATION, _LINK_REGULARISATION = 1e-14, 1e-9


@dataclass(frozen=True)
class NewtonStep:
    change: Point
    error: float
    linear_iterations: int


class Conditions:
    """The optimality conditions of a program at one point."""

    def __init__(self, program: Program, constraints: Constraints | None, point: Point, mu: float) -> None:
        self.derivatives = derivatives = program.derivatives(point.x, point.y)
        if program.vary_x:
            # A multiplier below what its row leaves over would let the step throw x far past its bound.
            point = replace(point, lam=np.maximum(point.lam, 1.0 - derivatives.share / point.x))
        self.limits = None if constraints is None else Linearised(constraints, point, mu)
        self.program, self.point = program, point if self.limits is None else replace(point, nu=self.limits.nu)
        self.mu = mu
        self.gradient = derivatives.net
        if program.vary_y:
            self.gradient = program.sum_nodes(derivatives.net) + program.sum_nodes(derivatives.net_rest)
        self.force = self.gradient if self.limits is None else self.gradient - self.limits.force(self.limits.nu)
        x_residual = self._x_residual() if program.vary_x else 0.0
        violation = 0.0 if self.limits is None else self.limits.violation()
        y_residual = largest(self.force / program.y_volume) if program.vary_y else 0.0
        self.residual = float(np.max([x_residual, y_residual, violation]))
        self.islands = Islands(program, derivatives.weights, self.force, self.limits)

    def _x_residual(self) -> float:
        """How far a row sum is from 1, unless it is below 1 and the node has given up its share."""
        program = self.program
        total = self.derivatives.share + program.self_counts
        return largest(np.minimum(1.0 - total / self.point.x, total / np.minimum(program.volume, program.least_count)))

    def _x_equations(self, safe: bool) -> tuple[Floats, Floats]:
        """What the step aims ``x * lam`` at, and the right-hand side on ``x``. A safe step is plain Newton."""
        program, x, lam = self.program, self.point.x, self.point.lam
        barrier = self.mu * program.volume
        if program.vary_y:
            # Where x and lam both vanish, a full barrier would keep each at its square root.
            barrier *= np.minimum(1.0, _DEGENERATE * np.maximum(x / program.volume, lam))
        target, b_x = np.maximum(program.self_counts, barrier), self.derivatives.share - x
        if not safe:
            # While x and lam are alike, Newton's method only halves them. A lower aim lets one of them go at once.
            slope = self.derivatives.curvature / x
            target -= np.where(program.self_counts > 0, 0.0, 3.0 * x * slope * (lam / (slope + lam)) ** 2)
            # A row that sums to more than 1 is nearly linear in its logarithm.
            over = np.maximum(b_x + program.self_counts, 0.0)
            b_x += (x + over) * np.log1p(over / x) - over
        return target, b_x + target

    def matrix(self) -> NewtonSystem:
        """The Newton matrix, with the anchors and with the regularisation that keeps it solvable."""
        program, derivatives = self.program, self.derivatives
        x_diagonal = y_excess = np.empty(0)
        if program.vary_x:
            x_diagonal = (derivatives.curvature + self.point.x * self.point.lam) * (1.0 + _X_REGULARISATION)
            if program.vary_y:
                x_diagonal += _LINK_REGULARISATION * (derivatives.share - derivatives.curvature)
        if program.vary_y:
            y_excess = np.zeros(program.n_y) if program.definite else self.islands.regularisation()
            if self.limits is None:
                y_excess[program.anchors] += program.y_volume[program.anchors]
        return NewtonSystem(program, derivatives.weights, x_diagonal, y_excess, border=self.limits)

    def _y_equations(self, system: NewtonSystem, cap: float, blocked: bool) -> Floats:
        """The right-hand side on ``y``. It adds Levenberg-Marquardt damping to the system's diagonal."""
        program, y_excess, b_y = self.program, system.y_excess, -self.gradient
        if self.limits is not None:
            return b_y + self.limits.force(self.limits.predicted_nu)
        if blocked and self.residual > _NEAR:  # the cap cut the last step to almost nothing, as after a bad start
            y_excess += np.abs(self.force) / (2.0 * cap)
        elif not program.definite and self.residual > _FAR:
            # Where all links have saturated, the step would be endless and the cap would halt every other y.
            y_excess += np.maximum(np.abs(self.force) / (2.0 * cap) - system.y_degree, 0.0)
        return b_y

    def newton_step(
        self, linear: LinearSolver, tolerance: float, cap: float, safe: bool, blocked: bool
    ) -> NewtonStep | None:
        """The step towards the central path at its ``mu``, or None if the arithmetic broke down."""
        if not np.isfinite(self.residual):
            return None
        program, x, lam = self.program, self.point.x, self.point.lam
        target = b_x = b_y = np.empty(0)
        system = self.matrix()
        if program.vary_x:
            target, b_x = self._x_equations(safe)
        if program.vary_y:
            b_y = self._y_equations(system, cap, blocked)
        accuracy = Accuracy(0.1 * tolerance, 10.0 * self.residual if program.vary_x else np.inf)
        try:
            xi, dy, iterations = linear.solve(system, b_x, b_y, accuracy)
        except np.linalg.LinAlgError:
            return None
        d_lam = target / x - lam * (1.0 + xi) if program.vary_x else xi
        d_nu = self.point.nu if self.limits is None else self.limits.next_nu(dy) - self.point.nu
        error = self.residual
        if program.vary_y:
            # The spread of the step bounds the change of any normalised log pi.
            error = float(np.max([self.islands.error(dy) if error < _NEAR else dy.max() - dy.min(), error]))
        finite = np.isfinite(error + xi.sum()) and (error > tolerance or self._resolved())
        return NewtonStep(Point(xi, dy, d_lam, d_nu), error, iterations) if finite else None

    def _resolved(self) -> bool:
        """Whether links that are above rounding hold a definite program together. If not, a step says nothing."""
        program, weights = self.program, self.derivatives.weights
        if not (program.definite and program.vary_y) or weights.min() > _UNRESOLVED * program.volume.max():
            return True
        # With x held, the counts that stay in a state enter no force.
        volume = program.volume if program.vary_x else program.volume - program.self_counts
        ends = np.minimum(volume[program.graph.tail], volume[program.graph.head])
        return program.graph.components(weights > _UNRESOLVED * ends)[0] == 1

    def is_linear(self, step: NewtonStep, tolerance: float) -> bool:
        """Whether a step can be taken unchecked. It cannot if it is long along directions that hardly matter."""
        bending = step.change.x**2 * self.derivatives.curvature / self.point.x if self.program.vary_x else step.change.x
        return max(largest(bending), largest(step.change.y) ** 2) <= tolerance

    def at_round_off(self, error: float, tolerance: float) -> bool:
        """Whether an error that has stopped falling is noise. Behind a weak link, forces of one rounding leave much."""
        return error <= NOISE or (tolerance < NOISE and error <= _WORST_NOISE and self.residual <= 8 * EPS)

    def barrier_faded(self, tolerance: float) -> bool:
        """Whether the barrier's pseudo-counts are too few to move the optimum, or to hide a flat direction."""
        program = self.program
        if not program.vary_x:
            return True
        pseudo_counts = float((self.mu * program.volume - (0.0 if self.limits else program.self_counts)).max())
        return pseudo_counts <= min(tolerance, 1e-8) * program.least_count
