"""Sums of flows at the nodes of a graph, in which a link far weaker than the flows around it is still felt.

Adding and subtracting a large number rounds a flow so that sums of flows are exact. What that leaves is split again,
until it is too small to matter (Rump, Ogita and Oishi, 2008).
"""

from collections.abc import Iterable

import numpy as np

from .arrays import EPS, Floats
from .graph import Graph

# Flows below this are near the subnormal range, where no further splitting is exact.
_SMALLEST_SPLIT = 1e-290


def rounder(total: float) -> float:
    """The large number. It rounds to a grid on which every sum up to ``total`` is a float."""
    return float(1.5 * 2.0 ** np.ceil(np.log2(4.0 * total)))


def split_outflows(graph: Graph, flows: Floats, n_parts: int, felt: float = 0.0) -> Floats:
    """(parts, nodes), which add up to the outflows. All parts but the last are exact, and so are their sums over nodes.

    Rounding errors below ``felt`` do not matter.
    """
    parts = np.zeros((n_parts, graph.size))
    for part in parts[:-1]:
        total = float(np.abs(flows).sum())
        if not (total > _SMALLEST_SPLIT and EPS * total > felt):
            break
        large = rounder(total)
        coarse = (flows + large) - large
        flows = flows - coarse
        part[:] = graph.outflows(coarse)
    parts[-1] = graph.outflows(flows)
    return parts


def compensated_sum(vectors: Iterable[Floats]) -> Floats:
    """As if in twice the precision: the rounding error of each addition is found exactly, and added last (Knuth)."""
    total, *others = vectors
    errors = np.zeros(total.size)
    for vector in others:
        rounded = total + vector
        taken = rounded - total
        errors += (total - (rounded - taken)) + (vector - taken)
        total = rounded
    result: Floats = total + errors
    return result
