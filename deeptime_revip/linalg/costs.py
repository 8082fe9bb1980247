"""Rough seconds on one current core, of which only the ratios matter.

They decide which method runs, and so never move the optimum.
"""

from typing import NamedTuple

from ..numerics.graph import Graph


class Cost(NamedTuple):
    """Seconds for one call, and for each of the things that it works on."""

    call: float = 0.0
    per_unknown: float = 0.0
    per_entry: float = 0.0
    per_flop: float = 0.0

    def of(self, unknowns: float = 0.0, entries: float = 0.0, flops: float = 0.0) -> float:
        return self.call + self.per_unknown * unknowns + self.per_entry * entries + self.per_flop * flops


_PRODUCT = Cost(call=2.5e-5, per_unknown=6e-9, per_entry=1.6e-9)


def product_cost(graph: Graph) -> float:
    """The cost of one Krylov iteration on a graph, without the preconditioner."""
    return _PRODUCT.of(unknowns=graph.size, entries=graph.n_edges)
