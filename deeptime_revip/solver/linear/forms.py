"""The Newton system as a matrix for a Krylov loop: whole, or as its Schur complement ``S``."""

from typing import Protocol

import numpy as np

from ...linalg.elimination import Plan
from ...numerics.arrays import Floats, Operator
from .preconditioners import Inverse
from .system import NewtonSystem, required_plan


class Form(Protocol):
    """Its unknowns are one vector, which ends in ``dy``. The constraints are not part of it."""

    system: NewtonSystem
    sign: float  #: with which ``S`` enters its last rows

    def multiply(self, v: Floats) -> Floats: ...

    def right_hand_side(self, b_x: Floats, b_y: Floats) -> Floats: ...

    def step(self, v: Floats, b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        """``xi`` and ``dy``, from its solution."""

    def preconditioner(self, inverse: Inverse) -> Operator: ...

    def guess(self, preconditioner: Operator, b: Floats) -> Floats:
        """A first solution."""
        return preconditioner(b)


class Whole(Form):
    """For GMRES. The preconditioner is block elimination, with the diagonal for ``A`` outside the patches."""

    sign = -1.0

    def __init__(self, system: NewtonSystem) -> None:
        self.system = system
        self.n_nodes = system.x_diagonal.size

    def multiply(self, v: Floats) -> Floats:
        """``A + L`` is diagonal, so one product with ``L`` serves."""
        system = self.system
        xi = v[: self.n_nodes]
        dy = v[self.n_nodes :]
        flow = system.laplacian(xi - dy[system.program.owner])
        on_x = system.a_plus_l * xi - flow
        on_y = system.program.sum_nodes(flow) - system.y_excess * dy
        return np.concatenate((on_x, on_y))

    def right_hand_side(self, b_x: Floats, b_y: Floats) -> Floats:
        return np.concatenate((b_x, b_y))

    def step(self, v: Floats, b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        return v[: self.n_nodes], v[self.n_nodes :]

    def preconditioner(self, inverse: Inverse) -> Operator:
        system = self.system
        nodes = inverse.nodes
        if nodes.size == self.n_nodes:
            return inverse.solve

        def apply(r: Floats) -> Floats:
            solved = inverse.solve(np.concatenate((r[nodes], r[self.n_nodes :])))
            in_patches = solved[: nodes.size]
            dy = solved[nodes.size :]
            # Each other node balances the flow that this leaves on it.
            du = -dy[system.program.owner]
            du[nodes] += in_patches
            xi = (r[: self.n_nodes] + system.laplacian(du)) / system.x_diagonal
            xi[nodes] = in_patches
            return np.concatenate((xi, dy))

        return apply


class Symmetric(Whole):
    """For MINRES, whose preconditioner must be positive definite. So it treats ``xi`` and ``dy`` each by itself."""

    def preconditioner(self, inverse: Inverse) -> Operator:
        system = self.system
        nodes = inverse.nodes
        graph, edges = system.program.graph.among(np.isin(np.arange(self.n_nodes), nodes))
        in_patches: Operator = np.copy
        if nodes.size:
            in_patches = required_plan(graph).inverse(system.x_diagonal[nodes], system.weights[edges])

        def apply(r: Floats) -> Floats:
            xi = r[: self.n_nodes] / system.x_diagonal
            xi[nodes] = in_patches(r[nodes])
            return np.concatenate((xi, inverse.on_y(r[self.n_nodes :])))

        return apply

    def guess(self, preconditioner: Operator, b: Floats) -> Floats:
        guess = -preconditioner(b)
        guess[: self.n_nodes] = 0.0
        return guess


class Complement(Form):
    """``S dy = b``. Every product is formed from flows along edges, so that no weak link is lost.

    ``blocks`` is the plan for ``A``, which has a block for each ensemble, and one for each state's frames.
    """

    sign = 1.0

    def __init__(self, blocks: Plan, system: NewtonSystem) -> None:
        self.system = system
        self._inverse_of_a = blocks.inverse(system.x_diagonal, system.weights)

    def multiply(self, v: Floats) -> Floats:
        system = self.system
        forces = system.laplacian(v[system.program.owner])
        forces += system.laplacian(self._inverse_of_a(forces))
        product: Floats = system.program.sum_nodes(forces) + system.y_excess * v
        return product

    def right_hand_side(self, b_x: Floats, b_y: Floats) -> Floats:
        system = self.system
        b: Floats = system.program.sum_nodes(system.laplacian(self._inverse_of_a(b_x))) - b_y
        return b

    def step(self, v: Floats, b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        system = self.system
        return self._inverse_of_a(b_x - system.laplacian(v[system.program.owner])), v

    def preconditioner(self, inverse: Inverse) -> Operator:
        return inverse.on_y
