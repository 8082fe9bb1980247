"""Longer steps down the exponential tails of the likelihood, which Newton's method takes 1 kT at a time."""

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, argmax_by, sum_by
from ..numerics.graph import Graph
from ..numerics.sparsity import spanning_parents, sum_to_root
from .islands import Islands
from .program import Program

_LOOSE = 0.1  # observations: the curvature of a link that may lie in a tail
_TOLERANCE = 0.07  # kT
_FIRST_GAIN, _MOST_GAIN = 2.0, 8.0


class Tails:
    """Each loosely held island hangs on its strongest link. Where a step stretches that by 1 kT, it goes further.

    The gain doubles while an island keeps its direction, and falls when it turns back between two tails.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._gain = np.full(program.n_y, _FIRST_GAIN)
        self._direction = np.zeros(program.n_y)

    def extension(self, islands: Islands, dy: Floats) -> Floats | float:
        """What to add to a full step."""
        program = self.program
        possible = not program.definite and _is_tail(program.y_graph.differences(dy)).any()
        loose = islands.held_together(_LOOSE) if possible else None
        if loose is None:
            return 0.0
        count, label = loose
        parent = self._hang(count, label, islands.weights)
        level = np.append(sum_by(label, dy, count) / np.bincount(label), np.inf)
        stretch = level[:count] - level[parent[:count]]
        sliding = np.flatnonzero(_is_tail(stretch))

        centres, direction = argmax_by(label, program.y_volume, count)[sliding], np.sign(stretch[sliding])
        before = direction * self._direction[centres]
        self._gain[centres] = np.minimum(self._gain[centres] * np.where(before < 0, 0.2, 1.0 + before), _MOST_GAIN)
        self._direction[centres] = direction
        extra = np.zeros(count + 1)
        extra[sliding] = self._gain[centres] * stretch[sliding]
        return sum_to_root(extra, parent)[label]  # an island takes along all that hangs on it

    def _hang(self, count: int, label: Ints, weights: Floats) -> Ints:
        """Each island's parent in the tree of the strongest links. Its root, ``count``, holds the anchored ones."""
        program, graph = self.program, self.program.y_graph
        cut = np.flatnonzero(graph.differences(label))
        links, link = Graph.from_pairs(count, label[graph.tail[cut]], label[graph.head[cut]])
        lengths = 800.0 - np.log(sum_by(link, program.sum_edges(weights)[cut], links.n_edges) + 1e-300)
        anchored = np.unique(label[program.anchors])
        ends = np.append(links.tail, anchored), np.append(links.head, np.full(anchored.size, count))
        lengths = np.append(lengths, np.ones(anchored.size))
        return spanning_parents(sparse.csr_array((lengths, ends), shape=(count + 1, count + 1)), count)


def _is_tail(stretch: Floats) -> Floats:
    return np.abs(np.abs(stretch) - 1.0) < _TOLERANCE
