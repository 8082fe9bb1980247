"""The few unknowns that lag behind the rest, and so would decide the number of Newton steps.

In sparse data these are rarely visited states, which have far to go, and cells that arrive at their bound or leave it.
After each step they are solved for by themselves, with all others held (nonlinear elimination: Lanzkron, Rose and
Wilkes, 1996). That costs a small part of a step, and halves the number of steps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Mask, largest, sum_by
from .newton import Conditions, NewtonStep
from .point import Point
from .program import Program

# With fewer edges, a whole step costs less than the fixed overhead of a solve for the stragglers.
_LEAST_EDGES = 20_000
# The stragglers may take this fraction of a step's work.
_MOST_WORK = 0.02
# In kT. Newton's method needs no help with a shorter move.
_LEAST_MOVE = 0.01
# They must move so many times as far as any other node, or they are not what holds the fit up.
_LEAST_LEAD = 2.0
# In observations. What hangs on links with less curvature joins them however little it moves...
_LOOSE = 0.01
# ...unless that would take more than this fraction of the work.
_MOST_LOOSE_WORK = 0.1
# In kT. Their step is never cut to less than this.
_SHORTEST_CUT = 1.0


class Stragglers(NamedTuple):
    nodes: Mask  #: whose ``x`` is solved for
    y: Mask  #: those that own no other nodes

    def held_back(self, program: Program, step: NewtonStep) -> NewtonStep:
        """The step, with none of them going further than the others. So the trust region answers to the others."""
        change = step.change
        centre = np.average(change.y, weights=program.y_volume)
        distance = np.abs(change.y - centre)
        furthest = max(largest(distance[~self.y]), _SHORTEST_CUT)
        kept = furthest / np.maximum(distance, furthest)
        on_nodes = kept[program.owner]
        cut = Point(on_nodes * change.x, centre + kept * (change.y - centre), on_nodes * change.lam)
        return replace(step, change=cut)


def can_have_stragglers(program: Program) -> bool:
    is_large = program.graph.n_edges >= _LEAST_EDGES
    return is_large and program.vary_x and program.vary_y and program.held is None


def find_stragglers(conditions: Conditions, step: NewtonStep) -> Stragglers | None:
    """The nodes that move furthest in this step, as many as are cheap. None if that would not help."""
    program = conditions.program
    moves = _moves(conditions, step.change)
    is_cheap = program.node_work < _MOST_WORK

    candidates = np.flatnonzero((moves > _LEAST_MOVE) & is_cheap)
    candidates = candidates[np.argsort(-moves[candidates], kind="stable")]
    nodes = np.zeros(moves.size, dtype=bool)
    nodes[candidates[np.cumsum(program.added_work(candidates)) < _MOST_WORK]] = True

    # All or none of these, since one that is held would pin the others of its island.
    is_loose = conditions.islands.outside_bulk(_LOOSE)[program.owner] & is_cheap
    if program.added_work(np.flatnonzero(is_loose)).sum() < _MOST_LOOSE_WORK:
        nodes |= is_loose

    if largest(moves[nodes]) <= _LEAST_LEAD * largest(moves[~nodes]):
        return None
    return Stragglers(nodes, program.sum_nodes(1.0 - nodes) == 0)


def _moves(conditions: Conditions, change: Point) -> Floats:
    """For each node, how far the step takes it, in kT. Its square is about what the linear model misses there."""
    program = conditions.program
    # A shift of everything, or of a whole ensemble, changes little between neighbours.
    family = np.zeros(program.n_y, dtype=np.intp) if program.families is None else program.families
    shifts = sum_by(family, change.y * program.y_volume, 1) / sum_by(family, program.y_volume, 1)
    of_y = np.abs(change.y - shifts[family])[program.owner]
    # Near its bound an x weighs little, however it changes...
    of_x = np.abs(change.x) * np.minimum(conditions.point.x / program.volume, 1.0)
    # ...but x * lam is far from linear where both change, as they do on the way to the bound or back.
    of_product = np.sqrt(np.abs(change.x * change.lam))
    moves: Floats = np.maximum(of_y, np.maximum(of_x, of_product))
    return moves
