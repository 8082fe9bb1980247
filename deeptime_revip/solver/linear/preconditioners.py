"""Approximate inverses of the Schur complement ``S``."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...exceptions import NotSolvedError
from ...numerics.arrays import EPS, Floats, Ints, Operator, relabel
from ...numerics.graph import Graph
from ...numerics.sparsity import Sparse
from ...numerics.threads import thread_map
from ..program import Program
from .direct import Direct
from .factor import Factoriser, cholesky, product_cost, solve_cholesky
from .laplacian import LaplacianInverse
from .patches import Hardness, Patches
from .system import NewtonSystem

#: The most unknowns for which the complement is assembled: a dense matrix of 1.8 GB.
MAX_ASSEMBLED = 15_000
_MAX_PROBES = 32
_COLUMNS = 128  # solved for in one call, which Ctrl-C has to wait for
_SOFT, _TIED = 0.3, 0.01  # see Hardness
_DEAREST_PATCHED = 1000  # products with the Newton matrix, for a factor of the patched Laplacians


class Inverses(NamedTuple):
    on_y: Operator
    patches: tuple[Ints, Sparse] | None = None  #: their nodes, and the inverse of ``A`` there

    def on_both(self, system: NewtonSystem) -> Operator:
        """For the whole system, with the diagonal of ``A`` outside the patches."""
        size = system.x_diagonal.size

        def apply(r: Floats) -> Floats:
            z = np.concatenate((r[:size] / system.x_diagonal, self.on_y(r[size:])))
            if self.patches is not None:
                z[self.patches[0]] = self.patches[1] @ r[self.patches[0]]
            return z

        return apply


class Preconditioner(Protocol):
    safety: float  #: see :class:`Accuracy`

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses: ...


class Diagonal:
    """The diagonal of the summed Laplacians, or that of ``S`` found by probing (Chan and Mathew, 1992)."""

    safety = 1e-8  # it understates the error of slow modes, so its iterations go this much further

    def __init__(self, program: Program, probing: bool) -> None:
        graph = program.y_graph
        reach = int((graph.head - graph.tail).max(initial=0))
        self.probes = min(2 * reach + 1, _MAX_PROBES, graph.size) if probing else 0

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        diagonal = system.y_degree + system.y_excess
        for first in range(self.probes):
            assert complement is not None
            probe = np.zeros(diagonal.size)
            comb = slice(first, None, self.probes)
            probe[comb] = 1.0
            # Entries that alias, or that belong to a stiff pair, are held near the Laplacians' diagonal.
            diagonal[comb] = np.clip(complement(probe)[comb], diagonal[comb], 10.0 * diagonal[comb])
        return Inverses(lambda r: r / diagonal)


class Laplacian:
    """The summed Laplacians. They are within a factor 2 of ``S`` if no transition matrix has a negative eigenvalue."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        self.inverse = LaplacianInverse(
            program.y_graph, share=4.0 * program.graph.n_edges / (program.y_graph.n_edges + 1)
        )

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        return Inverses(self.inverse.prepare(system.y_weights, system.y_excess, system.y_degree))


class Patched:
    """For sparse counts: ``A`` is inverted on the patches, and their part of ``S`` joins the Laplacians."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        graph = program.y_graph
        plain = Factoriser(graph.size, graph.tail, graph.head, definite=True)
        self.position = plain.position
        self.feasible = plain.feasible and plain.cost < _DEAREST_PATCHED * product_cost(program.graph)

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        hardness = Hardness(system, 1.0 / (system.y_degree + system.y_excess))
        hard = hardness.widened(hardness.softness > _SOFT, _TIED) | (hardness.stiffness > 1.0)
        nodes = np.flatnonzero(hardness.widened(hard, _TIED))
        patches, graph = Patches(system, nodes), system.program.y_graph
        coupling, x_inverse = patches.coupling, patches.inverse()
        added = sparse.triu(coupling.T @ (x_inverse @ coupling), format="coo")
        off = added.row != added.col
        rows, columns = np.concatenate((graph.tail, added.row[off])), np.concatenate((graph.head, added.col[off]))
        factoriser = Factoriser(graph.size, rows, columns, True, self.position, search=False)
        if not factoriser.feasible:
            raise NotSolvedError
        rounding = (
            50 * EPS * (system.y_degree + abs(coupling).T @ (abs(x_inverse) @ (abs(coupling) @ np.ones(graph.size))))
        )
        diagonal = system.y_degree + system.y_excess + added.diagonal() + rounding
        return Inverses(
            factoriser.factor(diagonal, np.concatenate((-system.y_weights, added.data[off]))), (nodes, x_inverse)
        )


class Factorised:
    """The exact inverse, through a factorisation of the whole system."""

    safety = 1.0

    def __init__(self, direct: Direct) -> None:
        self.direct = direct

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        return Inverses(self.direct.schur_inverse(system))


class Assembled:
    """The exact inverse, through ``S`` as a dense matrix. The iteration around it only removes rounding errors."""

    safety = 1.0

    def __init__(self, program: Program, n_threads: int) -> None:
        if program.n_y > MAX_ASSEMBLED:
            raise ValueError(
                f"linear_solver='schur-direct' would need a dense matrix of {program.n_y:,} x {program.n_y:,} entries "
                f"({8e-9 * program.n_y**2:.0f} GB); its limit is {MAX_ASSEMBLED:,} unknowns. Use 'auto' or 'schur'."
            )
        self.blocks = []
        for start, stop in pairwise(program.graph.diagonal_blocks(64)):
            graph, edges = program.graph.diagonal_block(start, stop)
            factoriser = Factoriser(graph.size, graph.tail, graph.head, definite=True)
            self.blocks.append((slice(start, stop), edges, graph, factoriser))
        self.n_threads = n_threads if program.graph.size > 200 * len(self.blocks) else 1

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        program, degree = system.program, system.degree

        def contribution(block: tuple[slice, slice, Graph, Factoriser]) -> tuple[Ints, Floats]:
            nodes, edges, graph, factoriser = block
            owners, column = relabel(program.owner[nodes], program.n_y)
            weights, own = system.weights[edges], np.arange(graph.size)
            places = (
                np.concatenate((graph.tail, graph.head, own)),
                column[np.concatenate((graph.head, graph.tail, own))],
            )
            coupling = sparse.csc_array((np.concatenate((-weights, -weights, degree[nodes])), places))
            solve, part = factoriser.factor(system.x_diagonal[nodes], weights), np.empty((owners.size, owners.size))
            for first in range(0, owners.size, _COLUMNS):
                part[first : first + _COLUMNS] = (coupling.T @ solve(coupling[:, first : first + _COLUMNS].toarray())).T
            return owners, part

        matrix = np.diag(system.y_degree + system.y_excess)
        matrix[program.y_graph.tail, program.y_graph.head] = -system.y_weights
        for owners, part in thread_map(contribution, self.blocks, self.n_threads):
            matrix[np.ix_(owners, owners) if owners.size < program.n_y else ...] += part
        matrix.flat[:: program.n_y + 1] *= 1.0 + 50 * EPS
        lower, info = cholesky(matrix.T)
        if info != 0:
            raise np.linalg.LinAlgError("The Schur complement is singular to working precision.")
        return Inverses(partial(solve_cholesky, lower))
