"""The inverse of the block-diagonal matrix ``A``: one block for each ensemble, or for each state's frames."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...linalg.factor import Factoriser
from ...numerics.arrays import Floats, Operator
from ...numerics.graph import Graph
from ...numerics.threads import thread_map
from ..program import Program

# Blocks are factorised in batches of about this many edges, since each call has a fixed cost.
_BATCH_EDGES = 10_000
# In seconds: less work than this does not repay a pool of threads.
_WORTH_THREADS = 2e-3


class Batch(NamedTuple):
    """Consecutive diagonal blocks of ``A``, which are factorised as one matrix."""

    nodes: slice
    edges: slice
    graph: Graph
    factoriser: Factoriser

    @classmethod
    def between(cls, graph: Graph, start: int, stop: int) -> "Batch":
        block, edges = graph.diagonal_block(start, stop)
        return cls(slice(start, stop), edges, block, Factoriser.of_graph(block))

    def factor(self, diagonal: Floats, weights: Floats) -> Operator:
        """From the diagonal and the weights of all of ``A``."""
        return self.factoriser.factor(diagonal[self.nodes], weights[self.edges])


class BlockInverse:
    """Plans the factorisation once. Its cost is in the seconds of :class:`Factoriser`."""

    def __init__(self, program: Program, n_threads: int) -> None:
        graph = program.graph
        nodes_per_batch = graph.size * _BATCH_EDGES // (graph.n_edges + 1)
        # The terms' blocks have different shapes, so no batch holds both kinds.
        cuts = np.union1d(graph.diagonal_blocks(nodes_per_batch), program.bounds)
        self.batches = [Batch.between(graph, start, stop) for start, stop in pairwise(cuts)]

        factorisers = [batch.factoriser for batch in self.batches]
        self.cost = sum(factoriser.cost for factoriser in factorisers)
        self.feasible = all(factoriser.feasible for factoriser in factorisers)
        # SuperLU lets go of the interpreter lock. SciPy's banded Cholesky does not, so threads gain nothing there.
        parallel_costs = [factoriser.cost for factoriser in factorisers if factoriser.scheme == "sparse"]
        self.n_threads = min(n_threads, len(parallel_costs)) if sum(parallel_costs) > _WORTH_THREADS else 1

    def factor(self, diagonal: Floats, weights: Floats) -> Operator:
        """The inverse of ``A``."""
        inverses = list(thread_map(lambda batch: batch.factor(diagonal, weights), self.batches, self.n_threads))
        if len(inverses) == 1:
            return inverses[0]

        def solve(b: Floats) -> Floats:
            pairs = zip(self.batches, inverses, strict=True)
            return np.concatenate([inverse(b[batch.nodes]) for batch, inverse in pairs])

        return solve
