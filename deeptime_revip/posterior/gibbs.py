"""The moves of ``u`` that are exact draws, and so are never rejected. The symbols are those of ``problem.py``."""

import numpy as np
from scipy import sparse

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.graph import Graph
from ..numerics.sparsity import spanning_parents, sum_over_subtrees, sum_to_root
from .problem import Fluxes, log_gamma

# The whole numbers that a float holds exactly, with a bit to spare.
_EXACT_IN_FLOATS = 2**52


class ClusterShift:
    """A Gibbs step: draw the fluxes between some clusters of states, and then the level of each cluster.

    Given the fluxes, a cluster's common factor on ``exp(u)`` is a gamma variable whose shape is the counts that leave
    it. The step jumps across the long tail of a cluster that is rarely left, where a Hamiltonian move would crawl.
    """

    def __init__(self, term: TransitionTerm, cluster: Ints, n_chains: int) -> None:
        graph = term.graph
        crossing = np.flatnonzero(graph.differences(cluster))
        tail = graph.tail[crossing]
        head = graph.head[crossing]
        cluster_of_end = cluster[np.append(tail, head)]
        counts_from_end = np.append(term.forward[crossing], term.backward[crossing])
        leaving = sum_by(cluster_of_end, counts_from_end, int(cluster.max()) + 1)
        # Only the clusters that are ever left can shift. They are numbered anew, and the others get -1.
        number = np.where(leaving > 0, np.cumsum(leaving > 0) - 1, -1)
        self.cluster_of_state = number[cluster]
        self.leaving = np.repeat(leaving[leaving > 0], n_chains)

        def in_each_chain(rows: Ints) -> Ints:
            """The flat positions of some rows, in an array with a column for each chain."""
            positions: Ints = n_chains * rows[:, None] + np.arange(n_chains)
            return positions.ravel()

        counts = np.repeat(term.both[crossing], n_chains)
        group_of_end = in_each_chain(number[cluster_of_end])
        self.fluxes = Fluxes(in_each_chain(tail), in_each_chain(head), counts, group_of_end, self.leaving.size)

    def __call__(self, u: Floats, rng: np.random.Generator) -> Floats:
        """``u`` is (states, chains)."""
        if not self.leaving.size:
            return u
        n_chains = u.shape[1]
        _, log_totals = self.fluxes.draw(u.ravel(), rng)
        shift = log_gamma(self.leaving, rng) - log_totals
        shift_of_cluster = np.append(shift, np.zeros(n_chains)).reshape(-1, n_chains)
        shifted: Floats = u + shift_of_cluster[self.cluster_of_state]
        return shifted


def bridges(graph: Graph) -> Mask:
    """The edges of a connected graph that lie on no cycle.

    Each edge outside a spanning tree carries a random amount from one of its ends to the other. A tree edge is a
    bridge if nothing leaves the subtree below it. The sums are exact, and two rounds rule out a chance cancellation.
    """
    parent = spanning_parents(graph.matrix(*np.ones((2, graph.n_edges))), 0)
    child = np.full(graph.n_edges, -1)  # of each tree edge
    child = np.where(parent[graph.tail] == graph.head, graph.tail, child)
    child = np.where(parent[graph.head] == graph.tail, graph.head, child)
    in_tree = child >= 0

    is_bridge = in_tree.copy()
    largest_amount = _EXACT_IN_FLOATS // (graph.n_edges + 1)
    for amounts in np.random.default_rng(0).integers(1, largest_amount, (2, graph.n_edges)):
        flows = np.where(in_tree, 0.0, amounts)
        is_bridge &= sum_over_subtrees(graph.outflows(flows), parent)[child] == 0
    return is_bridge


class Bridges:
    """Across a bridge, the difference of ``u`` is the logit of a beta variable, whatever the rest does.

    The other edges connect the states into parts, and the bridges join those into a tree.
    """

    def __init__(self, term: TransitionTerm, is_bridge: Mask, part: Ints) -> None:
        self.part = part
        self.tail = term.graph.tail[is_bridge]
        self.head = term.graph.head[is_bridge]
        self.counts = np.array([term.forward[is_bridge], term.backward[is_bridge]])

        n_parts = int(part.max()) + 1
        tail_part = part[self.tail]
        head_part = part[self.head]
        tree = sparse.csr_array((np.ones(self.tail.size), (tail_part, head_part)), shape=(n_parts, n_parts))
        self.parent = spanning_parents(tree, 0)
        points_outwards = self.parent[head_part] == tail_part
        self.child = np.where(points_outwards, head_part, tail_part)
        self.sign = np.where(points_outwards, 1.0, -1.0)

    def join(self, u: Floats, rng: np.random.Generator) -> Floats:
        """Shift the parts of ``u``, which is (states, chains), against each other by a fresh draw."""
        if not self.tail.size:
            return u
        n_chains = u.shape[1]
        forward, backward = log_gamma(np.repeat(self.counts[:, :, None], n_chains, axis=2), rng)
        drawn_rise = backward - forward
        present_rise = u[self.head] - u[self.tail]
        shift_against_parent = np.zeros((self.parent.size, n_chains))
        shift_against_parent[self.child] = self.sign[:, None] * (drawn_rise - present_rise)
        return u + sum_to_root(shift_against_parent, self.parent)[self.part]
