r"""The optimality conditions at a point, their Newton step, and the error that this step estimates.

With ``Q`` split into the self-counts and the ``share`` from the edges, the conditions are ::

    1 - share / x - lam = 0       x * lam = max(self_counts, mu * volume)       sum over each y of (Q - counts) = 0

So the barrier ``mu`` is a pseudo-count on the diagonal, scaled by each node's own counts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Floats, Ints, argmax_by, largest, max_by, sum_by
from .constraints import Constraints, Linearised
from .linear.choice import LinearSolver
from .linear.krylov import Accuracy
from .linear.system import NewtonSystem
from .point import Point
from .program import Program

# A link whose curvature is below this many observations leaves a standard error of 300 kT: it fixes nothing.
_SOFT = 1e-5
_FAR = 0.1  # the residual above which steps are damped
_NEAR = 1e-3  # the residual below which islands are told apart
_LOOSE = 0.03
_TAIL_TOLERANCE = 0.03
_BLUR = 1e-7  # kT
# Proximal terms, relative to the diagonal. They keep flat directions solvable and do not move the optimum.
_Y_REGULARISATION = 2e-15
_X_REGULARISATION = 1e-11
_X_ALONE_REGULARISATION = 1e-14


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
        self.gradient = program.sum_nodes(derivatives.net) + program.sum_nodes(derivatives.net_rest)
        self.force = self.gradient if self.limits is None else self.gradient - self.limits.force(self.limits.nu)
        x_residual = self._x_residual() if program.vary_x else 0.0
        violation = 0.0 if self.limits is None else self.limits.violation()
        y_residual = largest(self.force / program.y_volume) if program.vary_y else 0.0
        self.residual = float(np.max([x_residual, y_residual, violation]))

    def _x_residual(self) -> float:
        """How far a row sum is from 1, unless it is below 1 and the node has given up its share."""
        program = self.program
        total = self.derivatives.share + program.self_counts
        return largest(np.minimum(1.0 - total / self.point.x, total / np.minimum(program.volume, program.unit)))

    def newton_step(self, linear: LinearSolver, tolerance: float, cap: float) -> NewtonStep | None:
        """The step towards the central path at its ``mu``, or None if the arithmetic broke down."""
        if not np.isfinite(self.residual):
            return None
        program, derivatives, x, lam = self.program, self.derivatives, self.point.x, self.point.lam
        target = x_diagonal = b_x = y_excess = b_y = np.empty(0)
        if program.vary_x:
            target = np.maximum(program.self_counts, self.mu * program.volume)
            regularisation = _X_REGULARISATION if program.vary_y else _X_ALONE_REGULARISATION
            x_diagonal = (derivatives.curvature + x * lam) * (1.0 + regularisation)
            b_x = derivatives.share + target - x
        if program.vary_y:
            y_excess = (0.0 if program.definite else _Y_REGULARISATION) * program.y_volume
            b_y = -self.gradient
            if self.limits is None:
                anchors = self._anchors(tolerance)
                y_excess[anchors] += program.y_volume[anchors]
            else:
                b_y += self.limits.force(self.limits.predicted_nu)
        system = NewtonSystem(program, derivatives.weights, x_diagonal, y_excess, b_x, b_y, border=self.limits)
        if program.vary_y and not program.definite and self.limits is None and self.residual > _FAR:
            # Where all links have saturated, the step would be endless and the cap would halt every other y.
            y_excess += np.maximum(np.abs(self.force) / (2.0 * cap) - system.y_degree, 0.0)
        accuracy = Accuracy(0.1 * tolerance, 10.0 * self.residual if program.vary_x else np.inf)
        try:
            xi, dy, iterations = linear.solve(system, accuracy)
        except np.linalg.LinAlgError:
            return None
        d_lam = target / x - lam * (1.0 + xi) if program.vary_x else xi
        d_nu = self.point.nu if self.limits is None else self.limits.next_nu(dy) - self.point.nu
        error = float(np.max([self._y_error(dy) if program.vary_y else 0.0, self.residual]))
        finite = np.isfinite(error + xi.sum())
        return NewtonStep(Point(xi, dy, d_lam, d_nu), error, iterations) if finite else None

    def is_linear(self, step: NewtonStep, tolerance: float) -> bool:
        """Whether a step can be taken unchecked. It cannot if it is long along directions that hardly matter."""
        bending = step.change.x**2 * self.derivatives.curvature / self.point.x if self.program.vary_x else step.change.x
        return max(largest(bending), largest(step.change.y) ** 2) <= tolerance

    def barrier_faded(self, tolerance: float) -> bool:
        """Whether the barrier's pseudo-counts are too few to move the optimum, or to hide a flat direction."""
        program = self.program
        if not program.vary_x:
            return True
        pseudo_counts = float((self.mu * program.volume - (0.0 if self.limits else program.self_counts)).max())
        return pseudo_counts <= min(tolerance, 1e-8) * program.unit

    def constraint_reach(self, dy: Floats) -> float:
        """How far a step moves the constraints' sets out of the range in which they are nearly linear."""
        if self.limits is None:
            return 0.0
        levels = self.limits.constraints.levels(self.point.y + dy)
        return largest(self.limits.constraints.values(levels) - self.limits.h - self.limits.change(dy))

    @cached_property
    def _islands(self) -> tuple[int, Ints] | None:
        """The sets of ``y`` that the curvature holds together, or None if that is all of them."""
        return self._held_together(_SOFT)

    def _held_together(self, threshold: float) -> tuple[int, Ints] | None:
        program = self.program
        if program.definite or not program.vary_y:
            return None
        firm = self.derivatives.weights > threshold * program.edge_unit
        if program.anchors.size == 1 and program.links is None and firm.all():
            return None
        count, label = program.y_graph.components(program.sum_edges(firm.astype(float)) > 0)
        if count > 1 and self.limits is not None:
            count, label = self.limits.join(count, label)
        return (count, label) if count > 1 else None

    def _island_forces(self, count: int, label: Ints) -> Floats:
        """The net force on each island beyond rounding, as the most kT by which it could stretch a firm link."""
        program, weights = self.program, self.derivatives.weights
        rounding = _Y_REGULARISATION * sum_by(label, program.y_volume, count)
        weakest = weights[weights > _SOFT * program.edge_unit].min(initial=program.unit)
        return (np.abs(sum_by(label, self.force, count)) - rounding) / weakest

    def _anchors(self, tolerance: float) -> Ints:
        """The ``y`` to hold still: one in each component, and one in each other island that has come to rest."""
        anchors = self.program.anchors
        if self.residual > _NEAR or self._islands is None:
            return anchors
        resting = self._island_forces(*self._islands) < 0.01 * tolerance
        resting[self._islands[1][anchors]] = False
        return np.append(anchors, argmax_by(self._islands[1], self.program.y_volume, resting.size)[resting])

    def _y_error(self, dy: Floats) -> float:
        """The spread of the step, which bounds the change of any normalised ``log pi``.

        Islands may drift against each other. They are at their optimum when no force is left on them.
        """
        whole = float(dy.max() - dy.min())
        if self.residual > _NEAR or self._islands is None:
            return whole
        count, label = self._islands
        spread = (max_by(label, dy, count) + max_by(label, -dy, count)).max()
        return float(np.max([spread, np.minimum(2.0 * self._island_forces(count, label).max(), whole)]))

    def tail(self, dy: Floats) -> Floats:
        """The part of a step that slides loosely held islands down an exponential tail of the likelihood.

        Newton's method takes such a tail in steps of exactly 1 kT, however long it is.
        """
        rise = dy - dy[self.program.anchors[np.argmax(self.program.y_volume[self.program.anchors])]]
        islands = self._held_together(_LOOSE) if (np.abs(np.abs(rise) - 1.0) < _TAIL_TOLERANCE).any() else None
        if islands is None:
            return np.zeros(dy.size)
        count, label = islands
        rise = sum_by(label, rise, count) / np.bincount(label)
        return np.where(np.abs(rise - rise.round()) < _TAIL_TOLERANCE, rise.round(), 0.0)[label]

    def islands(self) -> Ints:
        """A label for each ``y``: 0 for the bulk of the data, and others for what can move against it."""
        if self._islands is None:
            return np.zeros(self.program.n_y, dtype=np.intp)
        # The force that rounding leaves on an island also blurs whatever is only loosely held.
        blur = largest(sum_by(self._islands[1], self.force, 1)) / (_BLUR * self.program.unit)
        count, label = self._held_together(float(np.clip(blur, _SOFT, _LOOSE))) or self._islands
        bulk = argmax_by(np.zeros(count, dtype=np.intp), sum_by(label, self.program.y_volume, count), 1)[0]
        return (label - bulk) % count
