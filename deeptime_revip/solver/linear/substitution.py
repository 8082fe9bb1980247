r"""TRAM's Newton systems, with the frame term's ``xi`` substituted away.

Write ``flow = L (xi - E dy)``. The rows of the system then read ::

    (A + L) xi - flow = b_x                  at each node, where A + L is diagonal
    E' flow - D dy = b_y                     at each y

A ``y`` owns at most one node of each term. So its row tells what flow the frame term must supply, and the first row
turns that into the frame term's ``xi``. What is left is the transition term's rows, and for each ``y`` the *mismatch*
between the flow that the frame term must supply and the one that it does. Unlike the Schur complement, this needs no
inverse of the frame term's ``A``, which is nearly singular wherever ensembles overlap well.

A *group* is the cells of one state, and a *family* those of one ensemble. The frame term couples only cells of one
group, and the transition term only those of one family. So the preconditioner is a sum of three inverses: within each
group, on shifts of whole groups, and on shifts of whole families.
"""

import numpy as np

from ...linalg.elimination import Plan, plan_for_cliques
from ...linalg.laplacian import Coarsening
from ...numerics.arrays import EPS, Floats, Mask, Operator
from ..program import Program
from .forms import Form
from .patches import stiffness
from .preconditioners import Inverse
from .system import NewtonSystem

# How far a force moves each y within its group is estimated by so many probes.
_PROBES = 4


class _TermRows:
    """One term's part of a Newton system."""

    def __init__(self, system: NewtonSystem, index: int) -> None:
        program = system.program
        graph = program.terms[index].graph
        first_edge = sum(term.graph.n_edges for term in program.terms[:index])
        nodes = slice(program.bounds[index], program.bounds[index + 1])
        self.owner = program.owner[nodes]
        self.weights = system.weights[first_edge : first_edge + graph.n_edges]
        self.degree = system.degree[nodes]
        self.x_diagonal = system.x_diagonal[nodes]
        self.a_plus_l = system.a_plus_l[nodes]
        self.laplacian = graph.laplacian(self.weights)


class Substituted(Form):
    """The system in the transition term's ``xi`` and in ``dy``."""

    sign = -1.0

    def __init__(self, system: NewtonSystem) -> None:
        self.system = system
        self.transitions = _TermRows(system, 0)
        self.frames = _TermRows(system, 1)
        self.n_xi = self.transitions.owner.size

    def _rows(self, v: Floats, b_frames: Floats | float = 0.0, b_y: Floats | float = 0.0) -> tuple[Floats, Floats]:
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
        product, _ = self._rows(v)
        return product

    def right_hand_side(self, b_x: Floats, b_y: Floats) -> Floats:
        at_zero, _ = self._rows(np.zeros(self.n_xi + b_y.size), b_x[self.n_xi :], b_y)
        return np.concatenate((b_x[: self.n_xi], -at_zero[self.n_xi :]))

    def step(self, v: Floats, b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        _, frame_xi = self._rows(v, b_x[self.n_xi :], b_y)
        return np.concatenate((v[: self.n_xi], frame_xi)), v[self.n_xi :]

    def preconditioner(self, inverse: Inverse) -> Operator:
        return inverse.solve


class Grouped:
    """The preconditioner. It finds ``dy`` first, and the transition term's ``xi`` then from a diagonal."""

    safety = 0.1  # none of the three holds a mode that shifts a basin differently in each ensemble

    def __init__(self, program: Program) -> None:
        assert program.groups is not None and program.families is not None
        self._groups = Coarsening.of(program.graph, program.groups, program.owner)
        self._families = Coarsening.of(program.graph, program.families, program.owner)
        # The frame term's nodes come in the order of their groups.
        graph = program.terms[1].graph
        group = program.groups[program.owner[program.bounds[1] :]]
        self._is_inner = group[graph.tail] == group[graph.head]
        self._plan = plan_for_cliques(graph.subgraph(self._is_inner), np.bincount(group))

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        within_groups = _WithinGroups(system, self._plan, self._is_inner)
        between_groups = self._groups.correction(system.weights, system.y_excess)
        between_families = self._families.correction(system.weights, system.y_excess)
        transitions = _TermRows(system, 0)
        n_xi = transitions.owner.size
        # Eliminating dy makes the xi stiffer. That lifts the modes on which A alone is nearly singular.
        x_diagonal = transitions.x_diagonal * (1.0 + stiffness(system, within_groups.compliance()))

        def solve(r: Floats) -> Floats:
            force = -r[n_xi:]
            dy = within_groups(force) + between_groups(force) + between_families(force)
            xi = (r[:n_xi] - transitions.laplacian(dy[transitions.owner])) / x_diagonal
            return np.concatenate((xi, dy))

        return Inverse(np.arange(n_xi), solve)


class _WithinGroups:
    """The inverse of each group's block.

    Let ``h`` be how firmly all else holds a ``y``, relative to its frames. The mismatch's block is ``L + A h``, which
    is ``(L + (A + L) h / (1 - h)) (1 - h)``. So it is solved as a Laplacian plus a diagonal of either sign.
    """

    def __init__(self, system: NewtonSystem, plan: Plan, is_inner: Mask) -> None:
        transitions = _TermRows(system, 0)
        self._frames = frames = _TermRows(system, 1)
        self._outer_diagonal = system.y_excess.copy()
        self._outer_diagonal[transitions.owner] += transitions.degree
        outer = self._outer_diagonal[frames.owner]
        self._one_less_h = 1.0 - outer / frames.a_plus_l
        self._one_less_h[self._one_less_h == 0.0] = EPS
        # Only the nodes of equilibrium have edges out of their group.
        to_other_groups = system.program.terms[1].graph.degrees(np.where(is_inner, 0.0, frames.weights))
        excess = outer / self._one_less_h + to_other_groups
        self._inverse = plan.laplacian_inverse(frames.weights[is_inner], excess, definite=False)

    def __call__(self, force: Floats) -> Floats:
        dy: Floats = force / self._outer_diagonal  # which stays for a y without frames
        dy[self._frames.owner] = self._inverse(force[self._frames.owner]) / self._one_less_h
        return dy

    def compliance(self) -> Floats:
        """About how far a unit force moves each ``y``. Cells of one group that share a probe add to each other's."""
        frames = self._frames
        compliance = np.empty(self._outer_diagonal.size)
        for first in range(_PROBES):
            comb = slice(first, None, _PROBES)
            force = np.zeros(compliance.size)
            force[comb] = 1.0
            # It enters the mismatch through A / (A + L).
            force[frames.owner] -= frames.laplacian(force[frames.owner] / frames.a_plus_l)
            compliance[comb] = np.maximum(self(force)[comb], 0.0)
        return compliance
