"""A preconditioner for TRAM: the frame term's Schur complement in each state, with coarse inverses around it.

Overlapping ensembles tie the cells of one state far more stiffly than the Laplacian shows. One coarse inverse shifts
whole states, another whole ensembles.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ...numerics.arrays import Floats, Operator, offsets, ranges, sum_by
from ...numerics.graph import Graph
from ...numerics.sparsity import indicator
from ..program import Program
from .factor import cholesky, solve_cholesky
from .laplacian import LaplacianInverse, coarse_inverse
from .patches import RIDGE, Hardness, Patches
from .preconditioners import Inverses
from .system import NewtonSystem

_PADDING = 4  # blocks are padded to a multiple of this size, so that few batches hold them all
_ROUNDING = 1e-13  # of a diagonal, which keeps the blocks of flat directions definite
_MAX_FAMILIES, _MAX_HARD = 500, 700


class Groups:
    """The last term's nodes come in the order of ``program.groups``, one node for each ``y``."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        assert program.groups is not None and program.families is not None
        self.nodes = slice(program.bounds[-2], None)
        self.owner = program.owner[self.nodes]
        n_groups, group = int(program.groups.max()) + 1, program.groups[self.owner]
        sizes = np.bincount(group, minlength=n_groups)
        padded = np.where(sizes > _PADDING, -(-sizes // _PADDING) * _PADDING, sizes)
        order = np.argsort(padded, kind="stable")
        bounds = offsets(padded[order] ** 2)
        edges = np.flatnonzero(np.diff(padded[order], prepend=0, append=-1))
        self.batches = [(slice(bounds[a], bounds[b]), padded[order[a]]) for a, b in pairwise(edges)]

        # All blocks lie in one vector. These are the places of each node's row, diagonal and edges.
        start = np.empty(n_groups, dtype=np.intp)
        start[order] = bounds[:-1]
        first = offsets(sizes)[group]
        place = np.arange(group.size) - first
        row = start[group] + place * padded[group]
        graph = program.terms[-1].graph
        inside = np.flatnonzero(group[graph.tail] == group[graph.head])
        tail, head = graph.tail[inside], graph.head[inside]
        self.edges = inside + (program.graph.n_edges - graph.n_edges)
        self.diagonal, self.above, self.below = row + place, row[tail] + place[head], row[head] + place[tail]
        self.identity = np.zeros(bounds[-1])
        self.identity[np.repeat(start, padded) + ranges(0 * padded, padded) * np.repeat(padded + 1, padded)] = 1.0
        self.entries = ranges(row, sizes[group])
        columns = self.owner[ranges(first, sizes[group])].astype(np.int32)
        starts = offsets(sum_by(self.owner, sizes[group].astype(float), program.n_y).astype(np.intp)).astype(np.int32)
        self.inverse = sparse.csr_array((np.zeros(columns.size), columns, starts), shape=(program.n_y, program.n_y))

        ends = program.groups[program.owner]
        coarse, edge = Graph.from_pairs(n_groups, ends[program.graph.tail], ends[program.graph.head])
        self.coarse = program.groups, edge, LaplacianInverse(coarse, share=20.0)
        self.by_group, self.by_family = indicator(program.groups), indicator(program.families)
        self.family_pairs = program.families[np.repeat(np.arange(program.n_y), np.diff(starts))]
        self.family_pairs *= self.by_family.shape[0]
        self.family_pairs += program.families[columns]

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        y_diagonal = system.y_degree + system.y_excess
        blocks = self._blocks(system, y_diagonal)
        across = self._between_families(system, blocks[self.entries])
        for part, size in self.batches:
            blocks[part] = np.linalg.inv(blocks[part].reshape(-1, size, size)).ravel()
        self.inverse.data = blocks[self.entries]
        jacobi = 1.0 / y_diagonal
        jacobi[self.owner] = 0.0
        between, groups = coarse_inverse(*self.coarse, system.weights, system.y_excess), system.program.groups

        def plain(r: Floats) -> Floats:
            return self.inverse @ r + jacobi * r + between(self.by_group @ r)[groups]

        patched = self._with_patches(system, plain, jacobi, between) if self.coarse[2].factorised else plain
        return Inverses(patched if across is None else lambda r: patched(r) + across(r))

    def _blocks(self, system: NewtonSystem, y_diagonal: Floats) -> Floats:
        a = self.identity.copy()
        a[self.above] = a[self.below] = system.weights[self.edges]
        laplacian = -a
        a[self.diagonal] = system.x_diagonal[self.nodes] * (1.0 + RIDGE)
        laplacian[self.diagonal] = system.degree[self.nodes]
        blocks = laplacian + 2.0 * self.identity
        blocks[self.diagonal] = y_diagonal[self.owner]
        for part, size in self.batches:
            coupling, block = laplacian[part].reshape(-1, size, size), blocks[part].reshape(-1, size, size)
            block += coupling @ np.linalg.solve(a[part].reshape(-1, size, size), coupling)
        blocks[self.diagonal] *= 1.0 + _ROUNDING
        return blocks

    def _between_families(self, system: NewtonSystem, entries: Floats) -> Operator | None:
        """The inverse on shifts of whole ensembles, which the first term does not feel."""
        size, program = self.by_family.shape[0], system.program
        if size > _MAX_FAMILIES:
            return None
        first = slice(program.bounds[1])
        diagonal = system.y_degree + system.y_excess
        diagonal[self.owner] = 0.0
        diagonal[program.owner[first]] -= system.degree[first]
        matrix = sum_by(self.family_pairs, entries, size**2).reshape(size, size)
        matrix.flat[:: size + 1] += self.by_family @ (diagonal + _ROUNDING * system.y_degree)
        lower, info = cholesky(np.asfortranarray(matrix))
        return None if info else lambda r: solve_cholesky(lower, self.by_family @ r)[program.families]

    def _with_patches(self, system: NewtonSystem, plain: Operator, jacobi: Floats, between: Operator) -> Operator:
        """Adds the stiffness of the hardest nodes by Woodbury's formula."""
        hardness = Hardness(system, self.inverse.diagonal() + jacobi)
        score = hardness.stiffness / np.maximum(1.0 - hardness.softness, 1e-3)
        # Their dense matrices stay about as large as the sparse ones of the system.
        edges = system.weights.size
        most = min(int(np.sqrt(edges)), 10 * edges // self.by_group.shape[0], _MAX_HARD)
        hard = score > np.sort(score)[: -most or None].max(initial=2.0)
        if not hard.any():
            return plain
        patches = Patches(system, np.flatnonzero(hardness.widened(hard, 0.1)))
        coupling, transposed = patches.coupling, patches.coupling.T.tocsr()
        coarse = self.by_group @ transposed
        matrix = ((coupling @ self.inverse + coupling * jacobi) @ transposed).toarray()
        matrix += coarse.T @ between(coarse.toarray())
        matrix += patches.block()
        matrix.flat[:: len(matrix) + 1] *= 1.0 + 1e-10
        lower, info = cholesky(matrix.T)

        def patched(r: Floats) -> Floats:
            z = plain(r)
            return z - plain(transposed @ solve_cholesky(lower, coupling @ z))

        return plain if info else patched
