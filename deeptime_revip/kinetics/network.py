"""A chain that obeys detailed balance, ``pi_i P_ij = pi_j P_ji``.

The fluxes ``pi_i P_ij`` are then the weights of a graph Laplacian, ``diag(pi) (I - P)``.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.chains import is_balanced
from ..kernels.forests import span_forest
from ..linalg.elimination import Pattern
from ..numerics.arrays import Floats, largest, logsumexp
from ..numerics.graph import Graph

# How closely each edge's two fluxes must agree, relative to their size. Along a spanning tree the errors add up.
_GIVEN_BALANCE = 1e-11
_TREE_BALANCE = 1e-9
#: Populations and fluxes below this have lost their digits to underflow.
UNDERFLOW = 1e-280


@dataclass
class Network:
    pattern: Pattern
    jumps: Floats  #: (2, edges): the probability from tail to head, and from head to tail
    stationary: Floats
    found_logs: Floats | None = None  #: of the populations, where those may have underflowed

    @property
    def log_stationary(self) -> Floats:
        return np.log(self.stationary) if self.found_logs is None else self.found_logs

    @property
    def graph(self) -> Graph:
        return self.pattern.graph


def reversible_network(pattern: Pattern, jumps: Floats, stationary: object) -> Network | None:
    """None unless the jumps obey detailed balance.

    deeptime's own test is absolute, and so passes any matrix on its rare states. This one is relative on each edge.
    A given distribution saves the search for one, and must not contradict the matrix.
    """
    graph = pattern.graph
    given = as_distribution(stationary, graph.size)
    # A sample of a posterior can have a probability that has underflowed in one direction.
    if given is not None and is_balanced(graph.edges, jumps, given, _GIVEN_BALANCE, UNDERFLOW):
        return Network(pattern, jumps, given)

    log_stationary = _log_stationary(graph, jumps)
    if log_stationary is None:
        return None
    network = Network(pattern, jumps, np.exp(log_stationary), log_stationary)
    if stationary is not None and (given is None or not np.allclose(given, network.stationary)):
        return None
    return network


def as_distribution(values: object, size: int) -> Floats | None:
    if not isinstance(values, np.ndarray) or values.shape != (size,) or values.dtype != np.float64:
        return None
    total = float(values.sum())
    return values / total if 0 < total < np.inf else None


def _log_stationary(graph: Graph, jumps: Floats) -> Floats | None:
    """From the ratios ``P_ij / P_ji`` along a spanning tree, if that exists and all other edges agree."""
    if not jumps.all():
        return None
    log_forward, log_backward = np.log(jumps)
    rise = log_forward - log_backward  # of log pi, from tail to head
    n_trees, _, logs = span_forest(graph.edges, rise=rise)
    if n_trees > 1 or largest(graph.differences(logs) - rise) > _TREE_BALANCE:
        return None
    return logs - float(logsumexp(logs))
