"""Flat directions. They shift *islands*: sets of ``y`` that the curvature holds together, but not to the rest."""

from functools import cached_property

import numpy as np

from .arrays import Floats, Ints, argmax_by, largest, max_by, sum_by
from .constraints import Linearised
from .program import Program

#: A proximal term on ``y``, relative to its counts. It keeps flat directions solvable and does not move the optimum.
#: Forces below it cannot be resolved.
Y_REGULARISATION = 2e-15
# Curvatures of a link, in observations. They leave standard errors of 300, 30 and 6 kT.
_SOFT, _FIRM, _LOOSE = 1e-5, 1e-3, 0.03
_TRACE = 1e-13  # observations: a force that is not worth following down a tail, at any tolerance
_BLUR = 1e-8  # kT that an unresolved force may move a determined y
_TAIL_TOLERANCE, _LONGEST_TAIL = 0.03, 4.0  # kT


class Islands:
    """The islands at one point, from the weights of its Laplacian and the force that is left on each ``y``."""

    def __init__(self, program: Program, weights: Floats, force: Floats, limits: Linearised | None) -> None:
        self.program, self.weights, self.force, self.limits = program, weights, force, limits

    def _held_together(self, threshold: float) -> tuple[int, Ints] | None:
        """The number of islands and each ``y``'s, or None if there is only one."""
        program = self.program
        if program.definite or not program.vary_y:
            return None
        held = self.weights > threshold * program.edge_unit
        if program.anchors.size == 1 and program.links is None and held.all():
            return None
        count, label = program.y_graph.components(program.sum_edges(held.astype(float)) > 0)
        if count > 1 and self.limits is not None:
            count, label = self.limits.join(count, label)
        return (count, label) if count > 1 else None

    @cached_property
    def _soft(self) -> tuple[int, Ints] | None:
        return self._held_together(_SOFT)

    @property
    def exist(self) -> bool:
        return self._soft is not None

    def _pull(self, count: int, label: Ints) -> Floats:
        """The net force on each island beyond rounding, as the most kT by which it could stretch a firm link.

        What hangs on a weaker link, and could be moved by that force, is listed by :meth:`labels`.
        """
        program = self.program
        rounding = Y_REGULARISATION * sum_by(label, program.y_volume, count) + _TRACE * program.unit
        weakest = self.weights[self.weights > _SOFT * program.edge_unit].min(initial=program.unit)
        return (np.abs(sum_by(label, self.force, count)) - rounding) / max(weakest, _FIRM * program.unit)

    def resting(self, tolerance: float) -> tuple[Ints, Floats]:
        """For each island without an anchor that has come to rest: its best sampled ``y``, and its net force."""
        if self._soft is None:
            return np.empty(0, dtype=np.intp), np.empty(0)
        count, label = self._soft
        resting = self._pull(count, label) < 0.1 * tolerance
        resting[label[self.program.anchors]] = False
        return argmax_by(label, self.program.y_volume, count)[resting], sum_by(label, self.force, count)[resting]

    def error(self, dy: Floats) -> float:
        """The spread of a step within islands. They may drift apart, and are optimal when no force is left on them."""
        whole = float(dy.max() - dy.min())
        if self._soft is None:
            return whole
        count, label = self._soft
        spread = (max_by(label, dy, count) + max_by(label, -dy, count)).max()
        return float(np.max([spread, np.minimum(2.0 * self._pull(count, label).max(), whole)]))

    def tail(self, dy: Floats) -> Floats:
        """The part of a step that slides loosely held islands down an exponential tail of the likelihood.

        Newton's method takes such a tail in steps of exactly 1 kT, however long it is.
        """
        anchors = self.program.anchors
        rise = dy - dy[anchors[np.argmax(self.program.y_volume[anchors])]]
        loose = self._held_together(_LOOSE) if (np.abs(np.abs(rise) - 1.0) < _TAIL_TOLERANCE).any() else None
        if loose is None:
            return np.zeros(dy.size)
        count, label = loose
        rise = sum_by(label, rise, count) / np.bincount(label)
        whole = np.clip(rise.round(), -_LONGEST_TAIL, _LONGEST_TAIL)
        return np.where(np.abs(rise - whole) < _TAIL_TOLERANCE, whole, 0.0)[label]

    def labels(self) -> Ints:
        """For each ``y``: 0 in the bulk of the data, and other numbers in what can move against it."""
        if self._soft is None:
            return np.zeros(self.program.n_y, dtype=np.intp)
        # The force that rounding leaves on an island also blurs whatever is only loosely held.
        blur = largest(sum_by(self._soft[1], self.force, 1)) / (_BLUR * self.program.unit)
        count, label = self._held_together(float(np.clip(blur, _SOFT, _LOOSE))) or self._soft
        return (label - np.argmax(sum_by(label, self.program.y_volume, count))) % count
