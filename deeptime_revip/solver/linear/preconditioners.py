"""Approximate inverses of the Schur complement ``S``, from the crudest to the exact. ``groups.py`` has TRAM's."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...exceptions import NotSolvedError
from ...linalg.factor import Factoriser, cholesky, product_cost, solve_cholesky
from ...linalg.laplacian import LaplacianInverse
from ...numerics.arrays import EPS, Floats, Ints, Operator, relabel
from ...numerics.caching import cached_property
from ...numerics.sparsity import Sparse
from ...numerics.threads import thread_map
from ..program import Program
from .blocks import Batch
from .direct import Direct
from .patches import Hardness, Patches
from .system import NewtonSystem

#: The most unknowns for which the complement is assembled: a dense matrix of 1.8 GB.
MAX_ASSEMBLED = 15_000
# It is assembled from batches of at least so many nodes, on threads if they have so many on average...
_BATCH_NODES = 64
_NODES_WORTH_THREADS = 200
# ...and so many columns are solved for in one call, which Ctrl-C has to wait for.
_COLUMNS = 128
# A diagonal is raised by this fraction of what was summed into it, so that rounding leaves the matrix definite.
_ROUNDING = 50 * EPS

# Each probe costs a product with the complement.
_MAX_PROBES = 32
# A probed entry that aliases, or belongs to a stiff pair, is held within this factor of the Laplacians' diagonal.
_PROBED_RANGE = 10.0

# Factorising the summed Laplacians may take this much more time, for each time that their edges are fewer.
_LAPLACIAN_EFFORT = 4.0

# A node is hard if its softness or its stiffness (see Hardness) exceeds these.
_SOFT = 0.3
_STIFF = 1.0
# A patch includes the neighbours with more than this squared correlation.
_TIED = 0.1
# In products with the Newton matrix: the most that a factor of the patched Laplacians may cost.
_DEAREST_PATCHED = 1000


class PatchInverse(NamedTuple):
    nodes: Ints
    inverse: Sparse  #: of ``A`` on these nodes
    coupling: Sparse  #: their rows of ``L E``


class Inverses(NamedTuple):
    """What a preconditioner gives for one Newton system."""

    on_y: Operator  #: stands in for the inverse of ``S``
    patches: PatchInverse | None = None

    def on_both(self, system: NewtonSystem) -> Operator:
        """For the whole system: block diagonal and positive definite, as MINRES needs it."""
        n_nodes = system.x_diagonal.size
        return lambda r: np.concatenate((self._on_x(system, r[:n_nodes]), self.on_y(r[n_nodes:])))

    def by_elimination(self, system: NewtonSystem) -> Operator:
        """For the same: block elimination, in which only the patches pass their forces on to the ``y``.

        It is not symmetric, and so needs GMRES, but takes a third of the iterations.
        """
        n_nodes = system.x_diagonal.size
        patches = self.patches
        passed_on = None if patches is None else (patches.inverse @ patches.coupling).T.tocsr()

        def apply(r: Floats) -> Floats:
            force = -r[n_nodes:]
            if patches is not None:
                force += passed_on @ r[patches.nodes]
            dy = self.on_y(force)
            xi = self._on_x(system, r[:n_nodes] - system.to_nodes(dy))
            return np.concatenate((xi, dy))

        return apply

    def _on_x(self, system: NewtonSystem, r: Floats) -> Floats:
        """Stands in for the inverse of ``A``, with its diagonal outside the patches."""
        xi: Floats = r / system.x_diagonal
        if self.patches is not None:
            nodes, inverse, _ = self.patches
            xi[nodes] = inverse @ r[nodes]
        return xi


class Preconditioner(Protocol):
    safety: float  #: see :class:`Accuracy`

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        """``complement`` multiplies by ``S``, if the method has factorised ``A``."""


class Diagonal:
    """The diagonal of the summed Laplacians, or that of ``S`` found by probing (Chan and Mathew, 1992)."""

    safety = 1e-8  # it understates the error of slow modes, so its iterations go this much further

    def __init__(self, program: Program, probing: bool) -> None:
        self.n_probes = 0
        if probing:
            graph = program.y_graph
            band_width = int((graph.head - graph.tail).max(initial=0))
            self.n_probes = min(2 * band_width + 1, _MAX_PROBES, graph.size)

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        diagonal = system.y_diagonal()
        for first in range(self.n_probes):
            assert complement is not None
            # The ones of a probe lie so far apart that each sees little but its own diagonal entry.
            comb = slice(first, None, self.n_probes)
            probe = np.zeros(diagonal.size)
            probe[comb] = 1.0
            diagonal[comb] = np.clip(complement(probe)[comb], diagonal[comb], _PROBED_RANGE * diagonal[comb])
        return Inverses(lambda r: r / diagonal)


class Laplacian:
    """The summed Laplacians. They are within a factor 2 of ``S`` if no transition matrix has a negative eigenvalue."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        effort = _LAPLACIAN_EFFORT * program.graph.n_edges / (program.y_graph.n_edges + 1)
        self.inverse = LaplacianInverse(program.y_graph, effort)

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        return Inverses(self.inverse.prepare(system.y_weights, system.y_excess, system.y_degree))


class Patched:
    """For sparse counts: ``A`` is inverted on the patches, and their part of ``S`` joins the Laplacians.

    ``can_factorise`` tells whether the whole system could be factorised, should the patches grow too large.
    """

    safety = 1.0

    def __init__(self, program: Program, can_factorise: Callable[[], bool]) -> None:
        self.can_factorise = can_factorise
        self.program = program
        unpatched = Factoriser.of_graph(program.y_graph)
        self.position = unpatched.position
        self.feasible = unpatched.feasible and unpatched.cost < _DEAREST_PATCHED * product_cost(program.graph)

    @cached_property
    def _without_patches(self) -> Laplacian:
        return Laplacian(self.program)

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        try:
            return self._with_patches(system)
        except NotSolvedError:
            if self.can_factorise():
                raise
            # The patches have grown together. Many iterations may still do, and are all that fits in memory.
            return self._without_patches.prepare(system, complement)

    def _with_patches(self, system: NewtonSystem) -> Inverses:
        hardness = Hardness(system, 1.0 / system.y_diagonal())
        hard = hardness.widened(hardness.softness > _SOFT, _TIED) | (hardness.stiffness > _STIFF)
        nodes = np.flatnonzero(hardness.widened(hard, _TIED))
        patches = Patches(system, nodes)
        coupling = patches.coupling
        x_inverse = patches.inverse()
        added = sparse.triu(coupling.T @ (x_inverse @ coupling), format="coo")

        graph = system.program.y_graph
        off_diagonal = added.row != added.col
        rows = np.concatenate((graph.tail, added.row[off_diagonal]))
        columns = np.concatenate((graph.head, added.col[off_diagonal]))
        factoriser = Factoriser(graph.size, rows, columns, definite=True, position=self.position, search=False)
        if not factoriser.feasible:
            raise NotSolvedError

        added_magnitudes = abs(coupling).T @ (abs(x_inverse) @ (abs(coupling) @ np.ones(graph.size)))
        diagonal = system.y_diagonal() + added.diagonal() + _ROUNDING * (system.y_degree + added_magnitudes)
        entries = np.concatenate((-system.y_weights, added.data[off_diagonal]))
        return Inverses(factoriser.factor(diagonal, entries), PatchInverse(nodes, x_inverse, coupling))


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
        graph = program.graph
        self.batches = [Batch.between(graph, *bounds) for bounds in pairwise(graph.diagonal_blocks(_BATCH_NODES))]
        self.n_threads = n_threads if graph.size > _NODES_WORTH_THREADS * len(self.batches) else 1

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        program = system.program
        # Only one triangle is read, so the Laplacians fill only that.
        matrix = np.diag(system.y_diagonal())
        matrix[program.y_graph.tail, program.y_graph.head] = -system.y_weights
        for owners, part in thread_map(partial(_part_through_x, system), self.batches, self.n_threads):
            if owners.size == program.n_y:
                matrix += part
            else:
                matrix[np.ix_(owners, owners)] += part
        matrix.flat[:: program.n_y + 1] *= 1.0 + _ROUNDING
        lower, info = cholesky(matrix.T)
        if info != 0:
            raise np.linalg.LinAlgError("The Schur complement is singular to working precision.")
        return Inverses(partial(solve_cholesky, lower))


def _part_through_x(system: NewtonSystem, batch: Batch) -> tuple[Ints, Floats]:
    """The ``y`` that own a batch's nodes, and its dense part of ``E' L inv(A) L E`` on them."""
    graph = batch.graph
    owners, column = relabel(system.program.owner[batch.nodes], system.program.n_y)
    weights = system.weights[batch.edges]
    nodes = np.arange(graph.size)
    rows = np.concatenate((graph.tail, graph.head, nodes))
    columns = column[np.concatenate((graph.head, graph.tail, nodes))]
    entries = np.concatenate((-weights, -weights, system.degree[batch.nodes]))
    coupling = sparse.csc_array((entries, (rows, columns)))

    inverse = batch.factor(system.x_diagonal, system.weights)
    part = np.empty((owners.size, owners.size))
    for first in range(0, owners.size, _COLUMNS):
        some = slice(first, first + _COLUMNS)
        part[some] = (coupling.T @ inverse(coupling[:, some].toarray())).T
    return owners, part
