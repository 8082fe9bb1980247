"""Flat directions. They shift *islands*: sets of ``y`` that the curvature holds together, but not to the rest."""

import numpy as np

from ..numerics.arrays import Floats, Ints, max_by, sum_by
from ..numerics.caching import cached_property
from .constraints import Linearised
from .program import Program

_ROUNDING = 2e-15  # relative; smaller forces and curvatures cannot be resolved
# Curvatures of a link, in observations. They leave standard errors of 300, 30 and 6 kT.
_SOFT, _FIRM, _LOOSE = 1e-5, 1e-3, 0.03
_BLUR = 1e-8  # kT that an unresolved force may move a determined y


class Islands:
    """The islands at one point, from the weights of its Laplacian and the force that is left on each ``y``."""

    def __init__(self, program: Program, weights: Floats, force: Floats, limits: Linearised | None) -> None:
        self.program, self.weights, self.force, self.limits = program, weights, force, limits

    def held_together(self, threshold: float | Floats) -> tuple[int, Ints] | None:
        """The number of sets that links above a curvature hold together, and each ``y``'s. None if there is one."""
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

    def regularisation(self) -> Floats:
        """A proximal term on each ``y``, just above the rounding of its row. It keeps flat directions solvable."""
        program = self.program
        degree = program.sum_nodes(program.graph.gather(self.weights, self.weights))
        return _ROUNDING * (degree + program.sum_nodes(program.unit_volume))

    @cached_property
    def _soft(self) -> tuple[int, Ints] | None:
        return self.held_together(_SOFT)

    def _pull(self, count: int, label: Ints) -> Floats:
        """The net force on each island beyond rounding, as the most kT by which it could stretch a firm link.

        What hangs on a weaker link, and could be moved by that force, is listed by :meth:`labels`.
        """
        program = self.program
        rounding = _ROUNDING * sum_by(label, program.y_volume, count)
        weakest = self.weights[self.weights > _SOFT * program.edge_unit].min(initial=program.unit)
        return (np.abs(sum_by(label, self.force, count)) - rounding) / max(weakest, _FIRM * program.unit)

    def error(self, dy: Floats) -> float:
        """The spread of a step within islands. They may drift apart, and are optimal when no force is left on them."""
        whole = float(dy.max() - dy.min())
        if self._soft is None:
            return whole
        count, label = self._soft
        spread = (max_by(label, dy, count) + max_by(label, -dy, count)).max()
        return float(np.max([spread, np.minimum(2.0 * self._pull(count, label).max(), whole)]))

    def labels(self) -> Ints:
        """For each ``y``: 0 in the bulk of the data, and other numbers in what can move against it."""
        if self._soft is None:
            return np.zeros(self.program.n_y, dtype=np.intp)
        # The force that is left on an island also blurs what is loosely held beside it. An anchor takes its own.
        program, (count, label) = self.program, self._soft
        blur = np.abs(sum_by(label, self.force, count)) / (_BLUR * program.unit)
        blur[label[program.anchors]] = 0.0
        outside = self._against_bulk(self.held_together(float(np.clip(blur.max(), _SOFT, _LOOSE))) or self._soft) > 0
        graph = program.y_graph
        count, region = graph.components(outside[graph.tail] & outside[graph.head])
        near = np.clip(max_by(region, blur[label] * outside, count), _SOFT, _LOOSE)[region][program.owner]
        threshold = np.maximum(near[program.graph.tail], near[program.graph.head])
        return self._against_bulk(self.held_together(threshold) or self._soft)

    def _against_bulk(self, sets: tuple[int, Ints]) -> Ints:
        count, label = sets
        return (label - np.argmax(sum_by(label, self.program.y_volume, count))) % count
