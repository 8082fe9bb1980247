"""Approximate inverses of the Schur complement ``S``."""

from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy import sparse

from ..arrays import EPS, Floats, Ints, Operator, relabel
from ..graph import Graph
from ..program import Program
from ..threads import thread_map
from .direct import Direct
from .factor import Factoriser, cholesky, solve_cholesky
from .laplacian import LaplacianInverse
from .minres import DIAGONAL_SAFETY
from .system import NewtonSystem

#: The most unknowns for which the complement is assembled: a dense matrix of 1.8 GB.
MAX_ASSEMBLED = 15_000
_MAX_PROBES = 32
_COLUMNS = 128  # solved for in one call, which Ctrl-C has to wait for
_STIFFEST = 1e7  # observations; with heavier edges, rounding would drown the weak links


class Preconditioner(Protocol):
    safety: float  #: see :class:`Accuracy`

    def prepare(self, system: NewtonSystem, complement: Operator) -> Operator: ...


class Diagonal:
    """The diagonal of the summed Laplacians, or that of ``S`` found by probing (Chan and Mathew, 1992)."""

    safety = DIAGONAL_SAFETY

    def __init__(self, program: Program, probing: bool) -> None:
        graph = program.y_graph
        reach = int((graph.head - graph.tail).max(initial=0))
        self.probes = min(2 * reach + 1, _MAX_PROBES, graph.size) if probing else 0

    def prepare(self, system: NewtonSystem, complement: Operator) -> Operator:
        diagonal = system.y_degree + system.y_excess
        for first in range(self.probes):
            probe = np.zeros(diagonal.size)
            comb = slice(first, None, self.probes)
            probe[comb] = 1.0
            # Entries that alias, or that belong to a stiff pair, are held near the Laplacians' diagonal.
            diagonal[comb] = np.clip(complement(probe)[comb], diagonal[comb], 10.0 * diagonal[comb])
        return lambda r: r / diagonal


class Laplacian:
    """The summed Laplacians. They are within a factor 2 of ``S`` if no transition matrix has a negative eigenvalue."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        self.inverse = LaplacianInverse(
            program.y_graph, share=4.0 * program.graph.n_edges / (program.y_graph.n_edges + 1)
        )

    def prepare(self, system: NewtonSystem, complement: Operator) -> Operator:
        if system.decisive:  # the Laplacians alone never exceed S, and so never understate the error
            return self.inverse.prepare(system.y_weights, system.y_excess, system.y_degree)
        # A pair of cells that count only towards each other is far stiffer than its edge. Its own block of A tells.
        program, weights = system.program, system.weights
        first, second = system.x_diagonal[program.graph.tail], system.x_diagonal[program.graph.head]
        stiffening = weights * (first + second + 2.0 * weights) / (first * second - weights**2)
        added = np.clip(weights * stiffening, 0.0, _STIFFEST * program.unit)
        y_weights = program.sum_edges(weights + added, system.link_weights)
        return self.inverse.prepare(y_weights, system.y_excess, program.y_graph.gather(y_weights, y_weights))


class Factorised:
    """The exact inverse, through a factorisation of the whole system."""

    safety = 1.0

    def __init__(self, direct: Direct) -> None:
        self.direct = direct

    def prepare(self, system: NewtonSystem, complement: Operator) -> Operator:
        return self.direct.schur_inverse(system)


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
        for start, stop in pairwise(program.graph.blocks(64)):
            graph, edges = program.graph.block(start, stop)
            factoriser = Factoriser(graph.size, graph.tail, graph.head, definite=True)
            self.blocks.append((slice(start, stop), edges, graph, factoriser))
        self.n_threads = n_threads if program.graph.size > 200 * len(self.blocks) else 1

    def prepare(self, system: NewtonSystem, complement: Operator) -> Operator:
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
        return partial(solve_cholesky, lower)
