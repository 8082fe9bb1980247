"""Approximate inverses of the Schur complement ``S``. ``patches.py`` has a better one, ``substitution.py`` TRAM's."""

from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from ...linalg.dense import cholesky_inverse
from ...linalg.laplacian import LaplacianInverse
from ...numerics.arrays import EPS, Floats, Ints, Operator, relabel
from ...numerics.sparsity import indicator
from ..program import Program
from .system import NewtonSystem, required_plan

#: The most unknowns for which the complement is assembled: a dense matrix of 1.8 GB.
MAX_ASSEMBLED = 15_000
# So many of its columns are found at a time.
_COLUMNS = 128
# Its diagonal is raised by this fraction, so that rounding leaves it definite.
_ROUNDING = 50 * EPS

# Each probe costs a product with the complement.
_MAX_PROBES = 32
# A probed entry is held within this factor of the Laplacians' diagonal. One that aliases, or belongs to a stiff pair,
# would hide the error of its state from the iteration.
_PROBED_RANGE = 10.0


class Inverse(NamedTuple):
    """Roughly that of the Newton system in the ``xi`` of some nodes and in ``dy``, joined into one vector."""

    nodes: Ints
    solve: Operator

    @classmethod
    def of_complement(cls, on_y: Operator) -> "Inverse":
        """Without any node, the system is ``-S``."""
        return cls(np.empty(0, dtype=np.intp), lambda r: -on_y(r))

    def on_y(self, r: Floats) -> Floats:
        """Stands in for the inverse of ``S``."""
        return -self.solve(np.concatenate((np.zeros(self.nodes.size), r)))[self.nodes.size :]


class Preconditioner(Protocol):
    safety: float  #: see :class:`Accuracy`

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        """``multiply`` is that of the form. Only probing uses it, which goes only with ``S``."""


class Diagonal:
    """The diagonal of the summed Laplacians, or that of ``S`` found by probing (Chan and Mathew, 1992)."""

    safety = 1e-8  # it understates the error of slow modes, so its iterations go this much further

    def __init__(self, program: Program, probing: bool) -> None:
        self.n_probes = 0
        if probing:
            graph = program.y_graph
            band_width = int((graph.head - graph.tail).max(initial=0))
            self.n_probes = min(2 * band_width + 1, _MAX_PROBES, graph.size)

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        diagonal = system.y_diagonal()
        for first in range(self.n_probes):
            # The ones of a probe lie so far apart that each sees little but its own diagonal entry.
            comb = slice(first, None, self.n_probes)
            probe = np.zeros(diagonal.size)
            probe[comb] = 1.0
            diagonal[comb] = np.clip(multiply(probe)[comb], diagonal[comb], _PROBED_RANGE * diagonal[comb])
        return Inverse.of_complement(lambda r: r / diagonal)


class Laplacian:
    """The summed Laplacians. They are within a factor 2 of ``S`` if no transition matrix has a negative eigenvalue."""

    safety = 1.0

    def __init__(self, program: Program, effort: float = 1.0) -> None:
        # An iteration costs a product on the nodes, whose edges may be many more than those of the y.
        effort *= program.graph.n_edges / (program.y_graph.n_edges + 1)
        self.inverse = LaplacianInverse(program.y_graph, effort)

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        return Inverse.of_complement(self.inverse.prepare(system.y_weights, system.y_excess))


class Assembled:
    """The exact inverse, through ``S`` as a dense matrix. The iteration around it only removes rounding errors."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        if program.n_y > MAX_ASSEMBLED:
            raise ValueError(
                f"linear_solver='schur-direct' would need a dense matrix of {program.n_y:,} x {program.n_y:,} entries "
                f"({8e-9 * program.n_y**2:.0f} GB); its limit is {MAX_ASSEMBLED:,} unknowns. Use 'auto' or 'schur'."
            )
        self.blocks = [_Block(program, *bounds) for bounds in pairwise(program.graph.diagonal_blocks(_COLUMNS))]

    def prepare(self, system: NewtonSystem, multiply: Operator) -> Inverse:
        program = system.program
        # Only one triangle is read, so the Laplacians fill only that.
        matrix = np.diag(system.y_diagonal())
        matrix[program.y_graph.tail, program.y_graph.head] = -system.y_weights
        for block in self.blocks:
            block.add_to(matrix, system)
        matrix.flat[:: program.n_y + 1] *= 1.0 + _ROUNDING
        return Inverse.of_complement(cholesky_inverse(matrix.T))


class _Block:
    """Some consecutive nodes that are linked to no others."""

    def __init__(self, program: Program, start: int, stop: int) -> None:
        self.nodes = slice(start, stop)
        self.graph, self.edges = program.graph.diagonal_block(start, stop)
        self.plan = required_plan(self.graph)
        self.owners, column = relabel(program.owner[self.nodes], program.n_y)
        self.by_owner = indicator(column)

    def add_to(self, matrix: Floats, system: NewtonSystem) -> None:
        """Their part of ``E' L inv(A) L E``."""
        weights = system.weights[self.edges]
        inverse = self.plan.inverse(system.x_diagonal[self.nodes], weights)
        coupling = self.by_owner @ self.graph.matrix(-weights, -weights, system.degree[self.nodes])
        for first in range(0, self.owners.size, _COLUMNS):
            some = slice(first, first + _COLUMNS)
            matrix[np.ix_(self.owners[some], self.owners)] += (coupling @ inverse(coupling[some].toarray().T)).T
