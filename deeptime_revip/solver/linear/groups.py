"""A preconditioner for TRAM, where a *group* is the cells of one state and a *family* those of one ensemble.

Overlapping ensembles tie the cells of a group far more stiffly than the Laplacian shows. So this is a sum of three
inverses: the exact one of the frame term's Schur complement within each group, a coarse one that shifts whole groups,
and another that shifts whole families. Woodbury's formula then adds the hardest nodes of the transition term.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ...numerics.arrays import Floats, Ints, Operator, offsets, places_in_runs, ranges, sum_by
from ...numerics.graph import Graph
from ...numerics.sparsity import indicator
from ..program import Program
from .factor import cholesky, solve_cholesky
from .laplacian import Coarsening, LaplacianInverse
from .patches import Hardness, Patches
from .preconditioners import Inverses
from .system import NewtonSystem

# The groups' matrices are padded to a multiple of this size, so that few NumPy calls invert them all.
_PADDING = 4
# Diagonals are raised by this fraction, which keeps the matrices of flat directions definite.
_ROUNDING = 1e-13
# The Laplacian of the groups is small beside the program, so its factorisation may take this much more time.
_COARSE_EFFORT = 20.0
# The most families, and the most hard nodes, for which a dense matrix is factorised in every step.
_MAX_FAMILIES = 500
_MAX_HARD = 700
# A node is hard if it makes the y around it at least this much stiffer.
_LEAST_HARDNESS = 2.0
# Neighbours may seem to cancel all of a node's diagonal. This much is taken to be left.
_LEAST_LEFT = 1e-3
# A patch includes the neighbours with at least this squared correlation.
_TIED = 0.1


class _GroupMatrices:
    """Where the entries of one small dense matrix for each group lie in a flat vector, with equal sizes together."""

    def __init__(self, group: Ints, n_groups: int, tail: Ints, head: Ints) -> None:
        """``group`` is sorted, and labels the nodes. The edges lie within groups."""
        self.sizes = np.bincount(group, minlength=n_groups)
        rounded_up = -(-self.sizes // _PADDING) * _PADDING
        padded = np.where(self.sizes > _PADDING, rounded_up, self.sizes)
        order = np.argsort(padded, kind="stable")
        bounds = offsets(padded[order] ** 2)
        changes = np.flatnonzero(np.diff(padded[order], prepend=0, append=-1))
        self._stacks = [(slice(bounds[a], bounds[b]), padded[order[a]]) for a, b in pairwise(changes)]

        start = np.empty(n_groups, dtype=np.intp)
        start[order] = bounds[:-1]
        first_node = offsets(self.sizes)[group]
        place = np.arange(group.size) - first_node
        row = start[group] + place * padded[group]
        #: The places of each node's diagonal entry, and of each edge's two entries.
        self.diagonal = row + place
        self.above = row[tail] + place[head]
        self.below = row[head] + place[tail]
        #: The places of all entries but the padding, row by row, and the node of each one's column.
        self.entries = ranges(row, self.sizes[group])
        self.column_nodes = ranges(first_node, self.sizes[group])

        self.identity = np.zeros(bounds[-1])
        self.identity[np.repeat(start, padded) + places_in_runs(padded) * np.repeat(padded + 1, padded)] = 1.0

    def stacks(self, flat: Floats) -> list[Floats]:
        """Views of a flat vector as (groups, size, size), one for each size."""
        return [flat[part].reshape(-1, size, size) for part, size in self._stacks]


class Groups:
    """The last term's nodes come in the order of ``program.groups``, at most one node for each ``y``."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        assert program.groups is not None and program.families is not None
        self.groups = program.groups
        self.families = program.families
        self.by_group = indicator(program.groups)
        self.by_family = indicator(program.families)
        n_groups = self.by_group.shape[0]

        # The last term's nodes, and those of its edges that lie within a group.
        graph = program.terms[-1].graph
        self.nodes = slice(program.bounds[-2], None)
        self.owner = program.owner[self.nodes]
        group = program.groups[self.owner]
        inside = np.flatnonzero(group[graph.tail] == group[graph.head])
        self.edges = inside + (program.graph.n_edges - graph.n_edges)
        self.matrices = _GroupMatrices(group, n_groups, graph.tail[inside], graph.head[inside])

        # The groups' inverses, as one sparse matrix on the y. Each step fills in its values.
        columns = self.owner[self.matrices.column_nodes].astype(np.int32)
        row_lengths = np.zeros(program.n_y, dtype=np.intp)
        row_lengths[self.owner] = self.matrices.sizes[group]
        arrays = (np.zeros(columns.size), columns, offsets(row_lengths).astype(np.int32))
        self.within_groups = sparse.csr_array(arrays, shape=(program.n_y, program.n_y))
        # For each of its entries, the flat place in a matrix of families x families.
        rows = np.repeat(np.arange(program.n_y), row_lengths)
        self.family_pairs = program.families[rows] * self.by_family.shape[0] + program.families[columns]

        node_group = program.groups[program.owner]
        coarse, edge = Graph.from_pairs(n_groups, node_group[program.graph.tail], node_group[program.graph.head])
        self.coarse = Coarsening(program.groups, edge, LaplacianInverse(coarse, _COARSE_EFFORT))

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        y_diagonal = system.y_diagonal()
        complements = self._group_complements(system, y_diagonal)
        between_families = self._between_families(system, complements[self.matrices.entries])
        for stack in self.matrices.stacks(complements):
            stack[:] = np.linalg.inv(stack)
        self.within_groups.data = complements[self.matrices.entries]
        # A y without a node in the last term is in no group's matrix, and gets its diagonal.
        jacobi = 1.0 / y_diagonal
        jacobi[self.owner] = 0.0
        between_groups = self.coarse.inverse(system.weights, system.y_excess)

        def plain(r: Floats) -> Floats:
            z: Floats = self.within_groups @ r + jacobi * r + between_groups(self.by_group @ r)[self.groups]
            return z

        patched: Operator = plain
        if self.coarse.laplacian.factorised:  # the patches need it for many vectors at once
            patched = self._with_patches(system, plain, jacobi, between_groups)
        if between_families is None:
            return Inverses(patched)
        return Inverses(lambda r: patched(r) + between_families(r))

    def _group_complements(self, system: NewtonSystem, y_diagonal: Floats) -> Floats:
        """The last term's ``L + L inv(A) L`` in each group, with the whole diagonal of the ``y``."""
        matrices = self.matrices
        a = matrices.identity.copy()
        a[matrices.above] = a[matrices.below] = system.weights[self.edges]
        laplacian = -a
        a[matrices.diagonal] = system.x_diagonal[self.nodes]
        laplacian[matrices.diagonal] = system.degree[self.nodes]
        complements = laplacian + 2.0 * matrices.identity  # which leaves the padding's diagonal positive
        complements[matrices.diagonal] = y_diagonal[self.owner]

        stacks = zip(matrices.stacks(complements), matrices.stacks(laplacian), matrices.stacks(a), strict=True)
        for complement, coupling, block in stacks:
            complement += coupling @ np.linalg.solve(block, coupling)
        complements[matrices.diagonal] *= 1.0 + _ROUNDING
        return complements

    def _between_families(self, system: NewtonSystem, entries: Floats) -> Operator | None:
        """The inverse on shifts of whole families. ``entries`` are those of the groups' complements."""
        program = system.program
        size = self.by_family.shape[0]
        if size > _MAX_FAMILIES:
            return None
        # The entries hold the diagonal of every y that is in a group's matrix. The first term feels no such shift.
        rest = system.y_diagonal()
        rest[self.owner] = 0.0
        first_term = slice(program.bounds[1])
        rest[program.owner[first_term]] -= system.degree[first_term]

        matrix = sum_by(self.family_pairs, entries, size**2).reshape(size, size)
        matrix.flat[:: size + 1] += self.by_family @ (rest + _ROUNDING * system.y_degree)
        lower, info = cholesky(np.asfortranarray(matrix))
        if info != 0:
            return None
        return lambda r: solve_cholesky(lower, self.by_family @ r)[self.families]

    def _hard_nodes(self, system: NewtonSystem, jacobi: Floats) -> Ints:
        hardness = Hardness(system, self.within_groups.diagonal() + jacobi)
        score = hardness.stiffness / np.maximum(1.0 - hardness.softness, _LEAST_LEFT)
        # Their dense matrices stay in proportion to the sparse system.
        n_edges = system.weights.size
        most_by_nodes = int(2.0 * np.sqrt(n_edges))  # nodes x nodes has at most four entries for each edge
        most_by_groups = 10 * n_edges // self.by_group.shape[0]  # groups x nodes has at most ten
        most = min(most_by_nodes, most_by_groups, _MAX_HARD)
        left_out = np.sort(score)[: max(score.size - most, 0)]
        hard = score > left_out.max(initial=_LEAST_HARDNESS)
        return np.flatnonzero(hardness.widened(hard, _TIED) if hard.any() else hard)

    def _with_patches(
        self, system: NewtonSystem, plain: Operator, jacobi: Floats, between_groups: Operator
    ) -> Operator:
        """Adds the stiffness of the hardest nodes by Woodbury's formula."""
        nodes = self._hard_nodes(system, jacobi)
        if not nodes.size:
            return plain
        patches = Patches(system, nodes)
        coupling = patches.coupling
        transposed = coupling.T.tocsr()
        on_groups = self.by_group @ transposed
        # The patches' part of A, plus coupling @ plain @ coupling.T in its sparse and its coarse part.
        capacitance = ((coupling @ self.within_groups + coupling * jacobi) @ transposed).toarray()
        capacitance += on_groups.T @ between_groups(on_groups.toarray())
        capacitance += patches.block()
        lower, info = cholesky(capacitance.T)
        if info != 0:
            return plain

        def patched(r: Floats) -> Floats:
            z = plain(r)
            z -= plain(transposed @ solve_cholesky(lower, coupling @ z))
            return z

        return patched
