"""Weighted counts whose flow is conserved again, as a trajectory's is.

A trajectory leaves each state as often as it enters. Where its weight changes, that no longer holds, and a reversible
fit takes the surplus for a sign that the state is deep. Along a path that was taken only once, such errors multiply
from state to state, until a rare state holds most of the population.

So the surplus is passed on along the transitions that were seen: each row of counts is scaled until its state is left
as often as it is entered. That keeps the ratios within each row, which are all that ample counts tell a fit.
"""

import numpy as np

from ..kernels.elimination import Factor
from ..likelihood.transitions import TransitionTerm
from ..linalg.elimination import Plan, plan_elimination
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, row_indices, with_values
from .blocks import TimeBlocks, weighted

# In all, so many runs are taken to end and start anew in any state, since a closed loop would have no scale otherwise.
_RESTARTS = 1e-6
# In seconds, a factor may cost this, and the second number for each edge: a few refits. Only a large graph with very
# many paths has no such factor, and its counts stay as they are.
_COST_OF_FACTOR = 0.1
_COST_PER_EDGE = 2e-6


class StoredCounts:
    """A matrix of counts, with the fraction of each stored one in each block."""

    def __init__(self, counts: Sparse, fractions: Sparse, blocks: TimeBlocks) -> None:
        self.counts = counts
        self.fractions = fractions
        self.blocks = blocks
        self.rows = row_indices(counts)
        # The term of the entries' numbers tells where each stored count goes. The number 0 is for none.
        numbers = TransitionTerm.from_matrix(with_values(counts, np.arange(1.0, counts.nnz + 1)))
        self.graph = numbers.graph
        self._entries: list[Ints] = [
            part.astype(np.intp) for part in (numbers.forward, numbers.backward, numbers.self_counts)
        ]

    @cached_property
    def _plan(self) -> Plan | None:
        """Only balancing needs it."""
        return plan_elimination(self.graph, _COST_OF_FACTOR + _COST_PER_EDGE * self.graph.n_edges)

    def __reduce__(self) -> tuple[object, ...]:
        """A plan holds addresses, so another process makes its own."""
        return StoredCounts, (self.counts, self.fractions, self.blocks)

    def term(self, values: Floats) -> TransitionTerm:
        """Of other values for the stored counts."""
        padded = np.append(0.0, values)
        return TransitionTerm(self.graph, *(padded[entries] for entries in self._entries))

    def weighted(self, weights: Floats) -> Floats:
        """The stored counts under a weight on each block."""
        return weighted(self.counts.data, self.fractions, weights)

    def balanced(self, weights: Floats) -> Floats:
        """The same, with the flow conserved except where trajectories start and end."""
        values = self.weighted(weights)
        if self._plan is None:
            return values

        # 1. With one weight for each whole trajectory, only the starts and the ends are out of balance.
        even = self.term(self.weighted(self.blocks.evened(weights)))
        surplus = self.graph.outflows(even.forward - even.backward)
        volume = np.where(even.volume > 0, even.volume, 1.0)
        restarts = _RESTARTS * volume / volume.sum()
        starts = np.maximum(surplus, 0.0) + restarts
        ends = np.maximum(-surplus, 0.0) + restarts

        # 2. The factors on the rows under which what starts in a state, or enters it, also leaves it or ends there.
        term = self.term(values)
        factors = Factor(self._plan.panels, term.forward, term.backward, exits=ends).solve(starts, transposed=True)
        scaled: Floats = values * factors[self.rows]
        scaled *= values.sum() / scaled.sum()
        return scaled
