r"""The Newton system, in the relative step ``xi = dx / x`` and ``dy``::

    [ A        L E          ] [ xi ]   [ b_x ]
    [ E' L   -(E' L E + D)  ] [ dy ] = [ b_y ]

``L`` is the terms' Laplacian and ``E`` copies each ``y`` to its nodes. ``A`` is positive definite, with the
weights of ``L`` off its diagonal. The diagonal ``D`` holds the anchors, the damping and a little regularisation.
Eliminating ``xi`` leaves the *Schur complement* ``S = E' (L + L inv(A) L) E + D``, which is positive definite too.
Every file in this folder uses these symbols.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ...linalg.krylov import Accuracy
from ...numerics.arrays import Floats, Operator
from ...numerics.caching import cached_property
from ..program import Program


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
    """The matrix, as values on the program's graph. It is never assembled as a whole."""

    program: Program
    weights: Floats  #: of ``L``, on each edge
    x_diagonal: Floats  #: the diagonal of ``A``
    y_excess: Floats  #: ``D``
    link_weights: Floats | None = None  #: of constraints between two ``y``; only preconditioners read them
    border: Border | None = None

    @cached_property
    def adjacency(self) -> Operator:
        return self.program.graph.adjacency(self.weights)

    @cached_property
    def degree(self) -> Floats:
        """The diagonal of ``L``."""
        return self.program.graph.degrees(self.weights)

    @cached_property
    def y_weights(self) -> Floats:
        """The weights of the Laplacian ``E' L E``."""
        return self.program.sum_edges(self.weights, self.link_weights)

    @cached_property
    def y_degree(self) -> Floats:
        """The diagonal of ``E' L E``."""
        if self.program.one_to_one:
            return self.degree
        return self.program.y_graph.degrees(self.y_weights)

    def y_diagonal(self) -> Floats:
        """The diagonal of ``E' L E + D``, as a new array."""
        diagonal: Floats = self.y_degree + self.y_excess
        return diagonal

    def laplacian(self, v: Floats) -> Floats:
        """``L v``."""
        product: Floats = self.degree * v - self.adjacency(v)
        return product

    def to_nodes(self, dy: Floats) -> Floats:
        """``L E dy``."""
        return self.laplacian(dy[self.program.owner])

    def to_owners(self, xi: Floats) -> Floats:
        """``E' L xi``."""
        return self.program.sum_nodes(self.laplacian(xi))

    @cached_property
    def a_plus_l(self) -> Floats:
        """``A + L``, which is diagonal."""
        diagonal: Floats = self.x_diagonal + self.degree
        return diagonal

    def multiply(self, v: Floats) -> Floats:
        """The whole matrix times ``xi`` and ``dy`` joined. ``A + L`` is diagonal, so one product with ``L`` serves."""
        xi = v[: self.x_diagonal.size]
        dy = v[self.x_diagonal.size :]
        flow = self.laplacian(xi - dy[self.program.owner])
        on_x = self.a_plus_l * xi - flow
        on_y = self.program.sum_nodes(flow) - self.y_excess * dy
        return np.concatenate((on_x, on_y))


class LinearStep(NamedTuple):
    xi: Floats
    dy: Floats
    iterations: int  #: of a Krylov method; 0 for a factorisation


#: From ``b_x``, ``b_y`` and the accuracy that is needed. An iteration may raise ``NotSolvedError``.
Solve: TypeAlias = Callable[[Floats, Floats, Accuracy], LinearStep]


class Method(Protocol):
    """A way to solve the Newton systems of one program."""

    @property
    def name(self) -> str:
        """As the report shows it."""

    def prepare(self, system: NewtonSystem) -> Solve:
        """Factorise once, for any number of right-hand sides."""
