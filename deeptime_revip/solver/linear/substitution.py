r"""TRAM's Newton systems by GMRES, with the frame term's ``xi`` substituted away.

Nothing is factorised but small matrices. Write ``flow = L (xi - E dy)``. The rows of the system then read ::

    (A + L) xi - flow = b_x                  at each node, where A + L is diagonal
    E' flow - D dy = b_y                     at each y

A ``y`` owns at most one node of each term. So its row tells what flow the frame term must supply, and the first row
turns that into the frame term's ``xi``. What is left is the transition term's rows, and for each ``y`` the mismatch
between the flow that the frame term must supply and the one that it does. Unlike the Schur complement, this needs no
inverse of the frame term's ``A``, which is nearly singular wherever ensembles overlap well.

The preconditioner finds ``dy`` first, as a sum of three inverses: within each group, on shifts of whole groups, and on
shifts of whole families (see ``grouping.py``). The transition term's ``xi`` follows from a diagonal.
"""

import numpy as np

from ...linalg.factor import cholesky, solve_cholesky
from ...linalg.gmres import gmres
from ...linalg.krylov import Accuracy
from ...numerics.arrays import Floats, Operator, sum_by
from ..program import Program
from .grouping import MAX_FAMILIES, ROUNDING, Grouping
from .patches import Hardness
from .system import LinearStep, NewtonSystem, Solve

# The inverses within and between groups both act on a group's shift, so their sum would overshoot.
_GROUP_SHIFT_WEIGHT = 0.6
# None of the three holds a mode that shifts a basin differently in each ensemble, so its error is understated.
_SAFETY = 0.1


class _TermRows:
    """One term's part of a Newton system."""

    def __init__(self, system: NewtonSystem, index: int) -> None:
        program = system.program
        graph = program.terms[index].graph
        first_edge = sum(term.graph.n_edges for term in program.terms[:index])
        self.nodes = slice(program.bounds[index], program.bounds[index + 1])
        self.owner = program.owner[self.nodes]
        self.weights = system.weights[first_edge : first_edge + graph.n_edges]
        self.degree = system.degree[self.nodes]
        self.x_diagonal = system.x_diagonal[self.nodes]
        self.a_plus_l = system.a_plus_l[self.nodes]
        self._adjacency = graph.adjacency(self.weights)

    def laplacian(self, v: Floats) -> Floats:
        product: Floats = self.degree * v - self._adjacency(v)
        return product


class _Reduced:
    """The system in the transition term's ``xi`` and in ``dy``, joined into one vector."""

    def __init__(self, system: NewtonSystem) -> None:
        self.system = system
        self.transitions = _TermRows(system, 0)
        self.frames = _TermRows(system, 1)
        self.n_xi = self.transitions.owner.size

    def rows(self, v: Floats, b_frames: Floats | float = 0.0, b_y: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The matrix times ``v``, plus what these right-hand sides add to the mismatch. Also the frames' ``xi``."""
        transitions = self.transitions
        frames = self.frames
        xi = v[: self.n_xi]
        dy = v[self.n_xi :]
        flow = transitions.laplacian(xi - dy[transitions.owner])
        needed = b_y + self.system.y_excess * dy
        needed[transitions.owner] -= flow
        frame_xi = (b_frames + needed[frames.owner]) / frames.a_plus_l
        mismatch = -needed
        mismatch[frames.owner] += frames.laplacian(frame_xi - dy[frames.owner])
        return np.concatenate((transitions.a_plus_l * xi - flow, mismatch)), frame_xi

    def multiply(self, v: Floats) -> Floats:
        product, _ = self.rows(v)
        return product

    def right_hand_side(self, b_x: Floats, b_y: Floats) -> Floats:
        at_zero, _ = self.rows(np.zeros(self.n_xi + b_y.size), b_x[self.n_xi :], b_y)
        return np.concatenate((b_x[: self.n_xi], -at_zero[self.n_xi :]))

    def whole_step(self, v: Floats, b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        """``xi`` of both terms, and ``dy``."""
        _, frame_xi = self.rows(v, b_x[self.n_xi :], b_y)
        return np.concatenate((v[: self.n_xi], frame_xi)), v[self.n_xi :]


class Substituted:
    name = "gmres"

    def __init__(self, program: Program, grouping: Grouping, limit: int) -> None:
        self.grouping = grouping
        self.limit = limit
        # For each edge of the frame term, its flat place in a matrix of families x families.
        graph = program.terms[1].graph
        family = grouping.families[grouping.owner]
        self._family_pairs = family[graph.tail] * grouping.by_family.shape[0] + family[graph.head]

    def prepare(self, system: NewtonSystem) -> Solve:
        reduced = _Reduced(system)
        inverse = self._preconditioner(reduced)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b = reduced.right_hand_side(b_x, b_y)
            v, iterations = gmres(reduced.multiply, inverse, b, accuracy.stricter(_SAFETY), self.limit)
            return LinearStep(*reduced.whole_step(v, b_x, b_y), iterations)

        return solve

    def _preconditioner(self, reduced: _Reduced) -> Operator:
        grouping = self.grouping
        system = reduced.system
        transitions = reduced.transitions
        within_groups, compliance = self._within_groups(reduced)
        between_groups = grouping.coarse.inverse(system.weights, system.y_excess)
        between_families = self._between_families(reduced)
        # Eliminating dy makes the xi stiffer. That lifts the modes on which A alone is nearly singular.
        x_diagonal = transitions.x_diagonal * (1.0 + Hardness(system, compliance).stiffness)

        def apply(r: Floats) -> Floats:
            force = -r[reduced.n_xi :]
            dy = within_groups(force)
            dy += (_GROUP_SHIFT_WEIGHT * between_groups(grouping.by_group @ force))[grouping.groups]
            if between_families is not None:
                dy += between_families(grouping.by_family @ force)[grouping.families]
            xi = (r[: reduced.n_xi] - transitions.laplacian(dy[transitions.owner])) / x_diagonal
            return np.concatenate((xi, dy))

        return apply

    def _within_groups(self, reduced: _Reduced) -> tuple[Operator, Floats]:
        """The inverse of the mismatch's block in each group, and how far a unit force moves each ``y`` there."""
        grouping = self.grouping
        matrices = grouping.matrices
        graph = grouping.inner_graph
        frames = reduced.frames
        weights = reduced.system.weights[grouping.edges]

        # The block is L + A diag(held), where held is how firmly all else holds a y, relative to its frames.
        outer_diagonal = reduced.system.y_excess.copy()
        outer_diagonal[reduced.transitions.owner] += reduced.transitions.degree
        held = outer_diagonal[frames.owner] / frames.a_plus_l
        blocks = matrices.identity.copy()
        blocks[matrices.above] = weights * (held[graph.head] - 1.0)
        blocks[matrices.below] = weights * (held[graph.tail] - 1.0)
        blocks[matrices.diagonal] = (frames.degree + frames.x_diagonal * held) * (1.0 + ROUNDING)
        matrices.invert(blocks)
        inverse = grouping.on_y(blocks)

        # A y without frames is in no group's matrix, and gets its diagonal.
        jacobi = 1.0 / outer_diagonal
        jacobi[frames.owner] = 0.0
        # A force enters the mismatch through A / (A + L), so this is the diagonal of that product with the inverse.
        through_a = blocks[matrices.diagonal] * frames.x_diagonal
        through_a += graph.gather(blocks[matrices.above] * weights, blocks[matrices.below] * weights)
        compliance = jacobi.copy()
        compliance[frames.owner] = np.maximum(through_a, 0.0) / frames.a_plus_l
        return lambda r: inverse @ r + jacobi * r, compliance

    def _between_families(self, reduced: _Reduced) -> Operator | None:
        """The inverse of the frame term's Laplacian between the families. The transitions feel no shift of one."""
        by_family = self.grouping.by_family
        size = by_family.shape[0]
        if size > MAX_FAMILIES:
            return None
        one_way = sum_by(self._family_pairs, reduced.frames.weights, size**2).reshape(size, size)
        links = one_way + one_way.T
        diagonal = links.sum(axis=1) * (1.0 + ROUNDING) + by_family @ reduced.system.y_excess
        lower, info = cholesky(np.asfortranarray(np.diag(diagonal) - links))
        if info != 0:
            return None
        return lambda r: solve_cholesky(lower, r)
