"""The moves of ``u`` that are exact draws: shifts of whole clusters given the fluxes, and bridges."""

import numpy as np
from scipy import sparse

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.graph import Graph
from ..numerics.sparsity import spanning_parents, sum_over_subtrees, sum_to_root
from .problem import log_gamma, log_shares, log_totals


class ClusterShift:
    """A Gibbs step: draw the fluxes between some clusters of states, and then the level of each cluster.

    It jumps across the long tail of a cluster that is rarely left, where a Hamiltonian move would crawl.
    """

    def __init__(self, term: TransitionTerm, cluster: Ints) -> None:
        graph, size = term.graph, int(cluster.max()) + 1
        cut = np.flatnonzero(graph.differences(cluster))
        self.tail, self.head, self.both = graph.tail[cut], graph.head[cut], term.both[cut]
        ends = np.concatenate((cluster[self.tail], cluster[self.head]))
        leaving = sum_by(ends, np.append(term.forward[cut], term.backward[cut]), size)
        place = np.where(leaving > 0, np.cumsum(leaving > 0) - 1, -1)
        self.ends, self.place, self.leaving = place[ends], place[cluster], leaving[leaving > 0]

    def __call__(self, u: Floats, rng: np.random.Generator) -> Floats:
        if not self.leaving.size:
            return u
        shares = log_shares(self.both, u[self.head] - u[self.tail], rng)
        shift = log_gamma(self.leaving, rng) - log_totals(self.ends, shares, self.leaving.size)
        return u + np.append(shift, 0.0)[self.place]


def bridges(graph: Graph) -> Mask:
    """The edges of a connected graph that lie on no cycle.

    Each edge outside a spanning tree carries a random amount from one of its ends to the other. A tree edge is a
    bridge if nothing leaves the subtree below it. The sums are exact, and two rounds rule out a chance cancellation.
    """
    parent = spanning_parents(graph.upper_triangle(np.ones(graph.n_edges)), 0)
    below = np.where(
        parent[graph.head] == graph.tail, graph.head, np.where(parent[graph.tail] == graph.head, graph.tail, -1)
    )
    result = below >= 0
    for amounts in np.random.default_rng(0).integers(1, 2**52 // (graph.n_edges + 1), (2, graph.n_edges)) * (below < 0):
        flows = amounts.astype(np.float64)
        result &= sum_over_subtrees(graph.gather(flows, flows, -1.0), parent)[below] == 0
    return result


class Bridges:
    """Across a bridge, the difference of ``u`` is the logit of a beta variable, whatever the rest does."""

    def __init__(self, term: TransitionTerm, is_bridge: Mask, part: Ints) -> None:
        """``part`` labels what the other edges connect."""
        graph, self.part, size = term.graph, part, int(part.max()) + 1
        self.tail, self.head = graph.tail[is_bridge], graph.head[is_bridge]
        self.counts = np.array([term.forward[is_bridge], term.backward[is_bridge]])
        ends = part[self.tail], part[self.head]
        self.parent = spanning_parents(sparse.csr_array((np.ones(self.tail.size), ends), shape=(size, size)), 0)
        outwards = self.parent[ends[1]] == ends[0]
        self.child, self.sign = np.where(outwards, ends[1], ends[0]), np.where(outwards, 1.0, -1.0)

    def join(self, u: Floats, rng: np.random.Generator) -> Floats:
        """Shift the parts of ``u``, which is (states, chains), against each other by a fresh draw."""
        if not self.tail.size:
            return u
        forward, backward = log_gamma(np.repeat(self.counts[:, :, None], u.shape[1], axis=2), rng)
        steps = np.zeros((self.parent.size, u.shape[1]))
        steps[self.child] = self.sign[:, None] * (backward - forward - (u[self.head] - u[self.tail]))
        return u + sum_to_root(steps, self.parent)[self.part]
