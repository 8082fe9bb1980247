"""The structure of TRAM's Newton systems. A *group* is the cells of one state, and a *family* those of one ensemble.

The frame term couples only cells of one group, and the transition term only those of one family.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ...linalg.laplacian import Coarsening, LaplacianInverse
from ...numerics.arrays import Floats, Ints, offsets, places_in_runs, ranges
from ...numerics.graph import Graph
from ...numerics.sparsity import Sparse, indicator, with_values
from ..program import Program

#: Diagonals are raised by this fraction, which keeps the matrices of flat directions definite.
ROUNDING = 1e-13
#: The most families for which a dense matrix is factorised in every step.
MAX_FAMILIES = 500
# The groups' matrices are padded to a multiple of this size, so that few NumPy calls invert them all.
_PADDING = 4
# The Laplacian of the groups is small beside the program, so its factorisation may take this much more time.
_COARSE_EFFORT = 20.0


class GroupMatrices:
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

    def invert(self, flat: Floats) -> None:
        """Every matrix, in place."""
        for stack in self.stacks(flat):
            stack[:] = np.linalg.inv(stack)


class Grouping:
    """The last term's nodes come in the order of ``program.groups``, at most one node for each ``y``."""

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
        self.inner_graph = Graph(graph.size, graph.tail[inside], graph.head[inside])
        self.matrices = GroupMatrices(group, n_groups, self.inner_graph.tail, self.inner_graph.head)

        columns = self.owner[self.matrices.column_nodes].astype(np.int32)
        row_lengths = np.zeros(program.n_y, dtype=np.intp)
        row_lengths[self.owner] = self.matrices.sizes[group]
        arrays = (np.empty(columns.size), columns, offsets(row_lengths).astype(np.int32))
        self.pattern = sparse.csr_array(arrays, shape=(program.n_y, program.n_y))

        node_group = program.groups[program.owner]
        coarse, edge = Graph.from_pairs(n_groups, node_group[program.graph.tail], node_group[program.graph.head])
        #: The Laplacian on shifts of whole groups.
        self.coarse = Coarsening(program.groups, edge, LaplacianInverse(coarse, _COARSE_EFFORT))

    def on_y(self, flat: Floats) -> Sparse:
        """The groups' matrices as one sparse matrix on the ``y``."""
        return with_values(self.pattern, flat[self.matrices.entries])
