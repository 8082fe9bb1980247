"""Flat directions. They shift *islands*: sets of ``y`` that the curvature holds together, but not to the rest."""

import numpy as np

from ..numerics.arrays import Floats, Ints, Mask, argmax_by, max_by, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from .constraints import Linearised
from .linear.laplacian import LaplacianInverse, coarse_inverse
from .program import Program

_ROUNDING = 2e-15  # relative; smaller forces and curvatures cannot be resolved
# Curvatures of a link, in observations. They leave standard errors of 300, 30 and 6 kT.
_SOFT, _FIRM, _LOOSE = 1e-5, 1e-3, 0.03
_DETACHED = 1e-9  # below this curvature, rounding can move a whole group of islands
_TRACE = 1e-13  # observations: a force that is not worth following down a tail, at any tolerance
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

    @cached_property
    def regularisation(self) -> Floats:
        """A proximal term on each ``y``, just above the rounding of its row. It keeps flat directions solvable."""
        program = self.program
        degree = program.sum_nodes(program.graph.gather(self.weights, self.weights))
        return _ROUNDING * (degree + program.sum_nodes(program.unit_volume))

    def _drowned(self) -> Mask:
        """The ``y`` that the regularisation holds more firmly than their links do. Short steps say nothing there."""
        program, graph, excess = self.program, self.program.y_graph, self.regularisation.copy()
        if program.definite or not program.vary_y or self.weights.min(initial=np.inf) > graph.size * excess.sum():
            return np.zeros(program.n_y, dtype=bool)
        if (held := self.held_together(graph.size * excess.sum() / program.edge_unit)) is None:
            return np.zeros(program.n_y, dtype=bool)
        count, label = held
        excess[program.anchors] += program.y_volume[program.anchors]
        links, edge = Graph.from_pairs(count, label[graph.tail], label[graph.head])
        inverse = coarse_inverse(label, edge, LaplacianInverse(links), program.sum_edges(self.weights), excess)
        return inverse(sum_by(label, self.regularisation, count))[label] > 0.5

    @cached_property
    def _soft(self) -> tuple[int, Ints] | None:
        return self.held_together(_SOFT)

    @property
    def exist(self) -> bool:
        return self._soft is not None

    def _pull(self, count: int, label: Ints) -> Floats:
        """The net force on each island beyond rounding, as the most kT by which it could stretch a firm link.

        What hangs on a weaker link, and could be moved by that force, is listed by :meth:`labels`.
        """
        program = self.program
        rounding = _ROUNDING * sum_by(label, program.y_volume, count) + _TRACE * program.unit
        weakest = self.weights[self.weights > _SOFT * program.edge_unit].min(initial=program.unit)
        return (np.abs(sum_by(label, self.force, count)) - rounding) / max(weakest, _FIRM * program.unit)

    def _at_rest(self, count: int, label: Ints, tolerance: float) -> tuple[Ints, Floats]:
        resting = self._pull(count, label) < 0.1 * tolerance
        resting[label[self.program.anchors]] = False
        return argmax_by(label, self.program.y_volume, count)[resting], sum_by(label, self.force, count)[resting]

    def resting(self, tolerance: float) -> tuple[Ints, Floats]:
        """For each island without an anchor that has come to rest: its best sampled ``y``, and its net force.

        Islands that still pull at each other can be at rest as a group. That is listed with no force.
        """
        if self._soft is None:
            return np.empty(0, dtype=np.intp), np.empty(0)
        centres, force = self._at_rest(*self._soft, tolerance)
        groups = self.held_together(_DETACHED) if centres.size + self.program.anchors.size < self._soft[0] else None
        more = centres[:0] if groups is None else np.setdiff1d(self._at_rest(*groups, tolerance)[0], centres)
        return np.append(centres, more), np.append(force, np.zeros(more.size))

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
        labels = np.zeros(self.program.n_y, dtype=np.intp) if self._soft is None else self._flat_labels()
        return np.where((labels == 0) & self._drowned(), labels.max() + 1, labels)

    def _flat_labels(self) -> Ints:
        assert self._soft is not None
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
