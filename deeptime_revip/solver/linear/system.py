r"""The Newton system, in the relative step ``xi = dx / x`` and ``dy``::

    [ A        L E      ] [ xi ]   [ b_x ]
    [ E' L   -(E' L E + D) ] [ dy ] = [ b_y ]

``L`` is the terms' Laplacian and ``E`` copies each ``y`` to its nodes. ``A`` is positive definite, with the
weights of ``L`` off its diagonal. The diagonal ``D`` holds the anchors, the damping and a little regularisation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ...numerics.arrays import Floats, Operator
from ...numerics.caching import cached_property
from ..program import Program
from .krylov import Accuracy


class Border(Protocol):
    """What constraints add to the Schur complement: a sparse matrix, and one of low rank."""

    def multiply(self, dy: Floats, convex: bool) -> Floats:
        """Apply it; with ``convex``, less the part that is negative."""

    def sparse_part(self) -> tuple[Floats, Floats]:
        """Its diagonal and its weights on the program's links, in the gauge of :meth:`columns`."""

    def columns(self) -> tuple[Floats, Floats]:
        """Rows ``v`` and numbers ``c`` such that ``sum(outer(v, v) / c)`` is the stiff rest. ``c = 0`` is a gauge."""


@dataclass(frozen=True)
class NewtonSystem:
    program: Program
    weights: Floats
    x_diagonal: Floats  #: the diagonal of ``A``
    y_excess: Floats  #: ``D``
    link_weights: Floats | None = None  #: of constraints between two ``y``; only preconditioners read them
    border: "Border | None" = None

    @cached_property
    def adjacency(self) -> Operator:
        return self.program.graph.adjacency(self.weights)

    @cached_property
    def degree(self) -> Floats:
        return self.program.graph.gather(self.weights, self.weights)

    @cached_property
    def y_weights(self) -> Floats:
        return self.program.sum_edges(self.weights, self.link_weights)

    @cached_property
    def y_degree(self) -> Floats:
        if self.program.one_to_one:
            return self.degree
        return self.program.y_graph.gather(self.y_weights, self.y_weights)

    def laplacian(self, v: Floats) -> Floats:
        """``L v``."""
        return self.degree * v - self.adjacency(v)

    @cached_property
    def _x_total(self) -> Floats:
        return self.x_diagonal + self.degree

    def multiply(self, v: Floats) -> Floats:
        """The whole matrix times ``xi`` and ``dy`` joined. ``A + L`` is diagonal, so one product with ``L`` serves."""
        xi, dy = v[: self.x_diagonal.size], v[self.x_diagonal.size :]
        flow = self.laplacian(xi - dy[self.program.owner])
        return np.concatenate((self._x_total * xi - flow, self.program.sum_nodes(flow) - self.y_excess * dy))

    def to_nodes(self, dy: Floats) -> Floats:
        """``L E dy``."""
        return self.laplacian(dy[self.program.owner])

    def to_owners(self, xi: Floats) -> Floats:
        """``E' L xi``."""
        return self.program.sum_nodes(self.laplacian(xi))


class LinearStep(NamedTuple):
    xi: Floats
    dy: Floats
    iterations: int


#: From ``b_x``, ``b_y`` and the accuracy that is needed. An iteration may raise ``NotSolvedError``.
Solve: TypeAlias = Callable[[Floats, Floats, Accuracy], LinearStep]


class Method(Protocol):
    """A way to solve the Newton systems of one program."""

    @property
    def name(self) -> str: ...

    def prepare(self, system: NewtonSystem) -> Solve:
        """Factorise once, for any number of right-hand sides."""
