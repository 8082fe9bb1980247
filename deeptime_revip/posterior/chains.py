"""Several Markov chains on ``u``, which tune themselves.

Bridges are drawn exactly, so the chains move only within the parts that the other edges connect. One move is two
Gibbs steps and a Hamiltonian path. All chains move at once, with ``u`` as (states, chains).
"""

import numpy as np

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Mask, argmax_by, logsumexp
from ..numerics.graph import Graph
from .diagnostics import mixing, slow_sides
from .gibbs import Bridges, ClusterShift, bridges
from .hamiltonian import Mass, leapfrog
from .problem import Potential

_FEWEST_CHAINS = 4
_MOST_CHAINS = 10
# More than the fewest chains cost little more than one, while all together have only so many edges.
_EDGES_OF_ALL_CHAINS = 12_000

# The step size starts at this times states^(-1/4), the law for a Gaussian, and is tuned in so many moves.
_FIRST_STEP = 1.5
_TUNING_MOVES = 8
_TARGET_ACCEPTANCE = 0.8
# Move m changes the logarithm of the step size by gain / (1 + m)^decay times the excess acceptance.
_TUNING_GAIN = 2.0
_TUNING_DECAY = 0.6
# Of a Hamiltonian path: a quarter period, after which a Gaussian has forgotten its start.
_DURATION = 1.6
_MOST_STEPS = 40

# So many draws measure the autocorrelation, and samples are spaced to bring it down to the target.
_PILOT_DRAWS = 10
_TARGET_AUTOCORRELATION = 0.2
_HIGHEST_MEASURABLE = 0.95

# An edge with many counts one way and few back is soft at the mode, but has a wall nearby that a long step would crash
# into. So its mass is raised to this, if its counts allow that much curvature. The Gibbs steps see to its long tail.
_LEAST_MASS = 0.5
# A state whose curvature is below this is rare, and shifts by itself in the first Gibbs step.
_RARE_STATE = 5.0
# Edges whose curvature is above this hold together the clusters of the second.
_FIRM_EDGE = 1.0


class Chains:
    """``mode`` is the ``u`` of the maximum likelihood estimate, on strongly connected counts of two states or more."""

    def __init__(self, term: TransitionTerm, mode: Floats, rng: np.random.Generator) -> None:
        graph = term.graph
        curvature = term.derivatives(mode, False, with_net=False).weights
        self.rng = rng
        self.n_chains = int(np.clip(_EDGES_OF_ALL_CHAINS // graph.n_edges, _FEWEST_CHAINS, _MOST_CHAINS))
        self.u = np.repeat(mode[:, None], self.n_chains, axis=1)
        self.step_size = min(_FIRST_STEP * graph.size**-0.25, 1.0)
        self.spacing = 1  #: the moves from one sample to the next
        self.accepted = [1.0]  #: the fraction of the chains, in each move
        self.sides = slow_sides(term, curvature)
        self.log_counts = np.log(term.counts)

        is_bridge = bridges(graph)
        on_cycle = ~is_bridge
        n_parts, part = graph.components(on_cycle)
        self.bridges = Bridges(term, is_bridge, part)
        self.mass: Mass | None = None  #: None for a tree, which needs no moves
        if not on_cycle.any():
            return

        cyclic = graph.subgraph(on_cycle)
        curvature = curvature[on_cycle]
        cyclic_term = TransitionTerm(cyclic, term.forward[on_cycle], term.backward[on_cycle], np.zeros(graph.size))
        self.potential = Potential(cyclic_term)
        clusterings = [cyclic.components(within)[1] for within in _edges_within_clusters(cyclic, curvature)]
        self.shifts = [ClusterShift(cyclic_term, cluster, self.n_chains) for cluster in clusterings]

        # The level of each part is free, so its heaviest state is its anchor.
        largest_curvature = 0.25 * term.both[on_cycle]
        edge_masses = np.maximum(curvature, np.minimum(largest_curvature, _LEAST_MASS))
        degree = cyclic.degrees(edge_masses)
        anchors = argmax_by(part, degree, n_parts)
        anchor_masses = np.zeros(graph.size)
        anchor_masses[anchors] = np.where(degree > 0, degree, 1.0)[anchors]
        self.anchor = anchors[part]
        self.mass = Mass(cyclic, edge_masses, anchor_masses)
        # A random velocity is a draw from the Gaussian around the mode.
        self.u = self.u + self.mass.draw_velocity(self.n_chains, rng)

    def _move(self) -> float:
        """Returns the mean probability of acceptance."""
        assert self.mass is not None
        u = self.u
        for shift in self.shifts:
            u = shift(u, self.rng)

        n_steps = min(int(np.ceil(_DURATION / self.step_size)), _MOST_STEPS)
        move = leapfrog(self.potential, self.mass, u - u[self.anchor], self.step_size, n_steps, self.rng)
        self.u = move.u
        self.accepted.append(float(move.accepted.mean()))
        return float(move.probability.mean())

    def warm_up(self, most_moves: int) -> list[Floats]:
        """Tune the step size, and then the moves between samples. Both then stay fixed, so the chains are exact.

        Returns the pilot draws if they show that the chains forget their past at once, since they are then samples.
        """
        if self.mass is None:
            return []
        for move in range(_TUNING_MOVES):
            excess = self._move() - _TARGET_ACCEPTANCE
            factor = np.exp(excess * _TUNING_GAIN / (1 + move) ** _TUNING_DECAY)
            self.step_size = min(self.step_size * factor, 1.0)

        standard_error = 1.0 / np.sqrt(_PILOT_DRAWS * self.n_chains)
        self.accepted = []
        while self.spacing < most_moves:
            pilot = [self.advance() for _ in range(_PILOT_DRAWS)]
            traces = np.array([self.slow_populations(u) for u in pilot])
            autocorrelation = min(mixing(traces).autocorrelation, _HIGHEST_MEASURABLE)
            if autocorrelation < _TARGET_AUTOCORRELATION + standard_error:
                return pilot
            needed = self.spacing * np.log(_TARGET_AUTOCORRELATION) / np.log(autocorrelation)
            self.spacing = min(int(np.ceil(needed)), most_moves)
            # A higher one is measured again, as the chains may still be spreading.
            if autocorrelation < 2 * _TARGET_AUTOCORRELATION:
                break
        return []

    def advance(self) -> Floats:
        """The next ``u``, as (chains, states)."""
        if self.mass is not None:
            for _ in range(self.spacing):
                self._move()
        return self.bridges.join(self.u, self.rng).T

    def slow_populations(self, u: Floats) -> Floats:
        """For each chain and slow process, the log ratio of the populations of its two sides."""
        logs = self.log_counts - u
        return np.array([logsumexp(logs[:, side]) - logsumexp(logs[:, ~side]) for side in self.sides]).T


def _edges_within_clusters(graph: Graph, curvature: Floats) -> tuple[Mask, Mask]:
    """For each of the two Gibbs steps."""
    is_rare = graph.degrees(curvature) < _RARE_STATE
    touches_rare = is_rare[graph.tail] | is_rare[graph.head]
    return ~touches_rare, curvature > _FIRM_EDGE
