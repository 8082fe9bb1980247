"""A preconditioner for TRAM: the frame term's Schur complement in each state, and a coarse inverse between states.

Overlapping ensembles tie the cells of one state far more stiffly than the Laplacian shows.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ..arrays import Operator, offsets, ranges, sum_by
from ..graph import Graph
from ..program import Program
from .laplacian import LaplacianInverse, coarse_inverse
from .system import NewtonSystem

_PADDING = 4  # blocks are padded to a multiple of this size, so that few batches hold them all


class Groups:
    """The last term's nodes come in the order of ``program.groups``, one node for each ``y``."""

    safety = 1.0

    def __init__(self, program: Program) -> None:
        assert program.groups is not None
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

    def prepare(self, system: NewtonSystem, complement: Operator) -> Operator:
        weights, y_diagonal = system.weights[self.edges], system.y_degree + system.y_excess
        a = self.identity.copy()
        a[self.above] = a[self.below] = weights
        laplacian = -a
        a[self.diagonal], laplacian[self.diagonal] = system.x_diagonal[self.nodes], system.degree[self.nodes]
        blocks = laplacian + 2.0 * self.identity
        blocks[self.diagonal] = y_diagonal[self.owner]
        for part, size in self.batches:
            coupling, block = laplacian[part].reshape(-1, size, size), blocks[part].reshape(-1, size, size)
            block += coupling @ np.linalg.solve(a[part].reshape(-1, size, size), coupling)
            block[:] = np.linalg.inv(block)
        self.inverse.data = blocks[self.entries]
        jacobi = 1.0 / y_diagonal
        jacobi[self.owner] = 0.0
        between = coarse_inverse(*self.coarse, system.weights, system.y_excess)
        return lambda r: self.inverse @ r + jacobi * r + between(r)
