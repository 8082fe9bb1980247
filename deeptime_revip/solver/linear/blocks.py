"""The inverse of the block-diagonal matrix ``A``: one block for each ensemble, or for each state's frames."""

from itertools import pairwise

import numpy as np

from ...numerics.arrays import Floats, Operator
from ...numerics.threads import thread_map
from ..program import Program
from .factor import Factoriser

# Blocks are factorised in groups of about this many edges, since each call has a fixed cost.
_GROUP_EDGES = 10_000
_WORTH_A_THREAD = 2e-3


class BlockInverse:
    def __init__(self, program: Program, n_threads: int) -> None:
        graph = program.graph
        least = graph.size * _GROUP_EDGES // (graph.n_edges + 1)
        self.groups = []
        for start, stop in pairwise(np.union1d(graph.diagonal_blocks(least), program.bounds)):
            block, edges = graph.diagonal_block(start, stop)
            self.groups.append((slice(start, stop), edges, Factoriser(block.size, block.tail, block.head, True)))
        self.cost = sum(factoriser.cost for _, _, factoriser in self.groups)
        self.solve_cost = sum(factoriser.solve_cost for _, _, factoriser in self.groups)
        self.feasible = all(factoriser.feasible for _, _, factoriser in self.groups)
        # SuperLU lets go of the interpreter lock. SciPy's banded Cholesky does not, so threads gain nothing there.
        unlocked = [factoriser.cost for _, _, factoriser in self.groups if factoriser.scheme == "sparse"]
        self.n_threads = min(n_threads, len(unlocked)) if sum(unlocked) > _WORTH_A_THREAD else 1

    def factor(self, diagonal: Floats, weights: Floats) -> Operator:
        def factor_group(group: tuple[slice, slice, Factoriser]) -> Operator:
            nodes, edges, factoriser = group
            return factoriser.factor(diagonal[nodes], weights[edges])

        solvers = list(thread_map(factor_group, self.groups, self.n_threads))
        if len(solvers) == 1:
            return solvers[0]
        return lambda b: np.concatenate([solve(b[group[0]]) for group, solve in zip(self.groups, solvers, strict=True)])
