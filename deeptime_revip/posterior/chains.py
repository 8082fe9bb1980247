"""Several Markov chains on ``u``, which tune themselves."""

import numpy as np
from scipy.special import ndtri

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, argmax_by, logsumexp
from ..numerics.graph import Graph
from ..solver.linear.laplacian import LaplacianInverse
from .gibbs import Bridges, ClusterShift, bridges
from .hamiltonian import Mass, leapfrog

_CHAIN_EDGES = 12_000  # more chains than four cost little more than one while all together have so many edges
_TUNING, _PILOT = 12, 10  # moves
_ACCEPTANCE = 0.8
_DURATION = 1.6  # of a move: a quarter period, after which a Gaussian has forgotten its start
_MOST_STEPS = 40
_WALL = 0.5  # the least mass of an edge with counts to spare; see Chains
_RARE, _FIRM = 5.0, 1.0  # curvatures: of a state that gets a Gibbs step, and of a link within a cluster
_INDEPENDENT = 0.2  # autocorrelation
_SLOW_PROCESSES = 3


class Chains:
    """``mode`` is the ``u`` of the maximum likelihood estimate, on strongly connected counts of two states or more.

    An edge with many counts one way and few back is soft at the mode, but has a wall nearby that a long step would
    crash into. So its mass is raised, and the Gibbs steps see to its long tail.
    """

    def __init__(self, term: TransitionTerm, mode: Floats, rng: np.random.Generator) -> None:
        graph, self.rng = term.graph, rng
        is_bridge, curvature = bridges(graph), term.derivatives(mode, False, with_net=False).weights
        count, part = graph.components(~is_bridge)
        self.bridges, self.sides = Bridges(term, is_bridge, part), _slow_sides(term, curvature)
        self.log_counts, self.n_chains = np.log(term.counts), int(np.clip(_CHAIN_EDGES // graph.n_edges, 4, 10))

        cyclic, curvature = Graph(graph.size, graph.tail[~is_bridge], graph.head[~is_bridge]), curvature[~is_bridge]
        self.term = _side_by_side(cyclic, term.forward[~is_bridge], term.backward[~is_bridge], self.n_chains)
        masses = np.maximum(curvature, np.minimum(0.25 * term.both[~is_bridge], _WALL))
        degree, excess = cyclic.gather(masses, masses), np.zeros(graph.size)
        anchors = argmax_by(part, degree, count)
        excess[anchors], self.anchor = np.where(degree > 0, degree, 1.0)[anchors], anchors[part]
        self.u, self.step_size, self.spacing = np.tile(mode, (self.n_chains, 1)), 0.9 * graph.size**-0.25, 1
        self.accepted, self.shifts, self.mass = [1.0], [], Mass(cyclic, masses, excess) if cyclic.n_edges else None
        if self.mass is not None:
            rare = cyclic.gather(curvature, curvature) < _RARE
            for within in (~(rare[cyclic.tail] | rare[cyclic.head]), curvature > _FIRM):
                n_clusters, cluster = cyclic.components(within)
                self.shifts.append(
                    ClusterShift(self.term, (cluster + n_clusters * np.arange(self.n_chains)[:, None]).ravel())
                )
            self.u = self.u + self.mass.velocity(self.mass.draw(self.n_chains, rng))[0]

    def _move(self) -> float:
        """Returns the mean probability of acceptance."""
        assert self.mass is not None
        u = self.u.ravel()
        for shift in self.shifts:
            u = shift(u, self.rng)
        moved = u.reshape(self.u.shape)
        n_steps = min(int(np.ceil(_DURATION / self.step_size)), _MOST_STEPS)
        self.u, probability, accepted = leapfrog(
            self.term, self.mass, moved - moved[:, self.anchor], self.step_size, n_steps, self.rng
        )
        self.accepted.append(float(accepted.mean()))
        return float(probability.mean())

    def warm_up(self, most_moves: int) -> None:
        """Tune the step size, and then the moves between samples. Both then stay fixed, so the chains are exact."""
        if self.mass is None:
            return
        for move in range(_TUNING):
            self.step_size = min(self.step_size * np.exp((self._move() - _ACCEPTANCE) * 2.0 / (1 + move) ** 0.6), 1.0)
        while self.spacing < most_moves:
            memory = min(mixing(np.array([self.slow_populations(self.advance()) for _ in range(_PILOT)]))[0], 0.95)
            if memory > _INDEPENDENT:
                self.spacing = min(int(np.ceil(self.spacing * np.log(_INDEPENDENT) / np.log(memory))), most_moves)
            if memory < 2 * _INDEPENDENT:  # a longer memory is measured again, as the chains may still be spreading
                break
        self.accepted = []

    def advance(self) -> Floats:
        """The next ``u`` of each chain."""
        for _ in range(0 if self.mass is None else self.spacing):
            self._move()
        return self.bridges.join(self.u.T, self.rng).T

    def slow_populations(self, u: Floats) -> Floats:
        """For each chain and slow process, the log ratio of the populations of its two sides."""
        logs = self.log_counts - u
        return np.array([logsumexp(logs[:, side]) - logsumexp(logs[:, ~side]) for side in self.sides]).T


def _side_by_side(graph: Graph, forward: Floats, backward: Floats, copies: int) -> TransitionTerm:
    shift = graph.size * np.arange(copies)[:, None]
    joined = Graph(graph.size * copies, (graph.tail + shift).ravel(), (graph.head + shift).ravel())
    return TransitionTerm(joined, np.tile(forward, copies), np.tile(backward, copies), np.zeros(joined.size))


def _slow_sides(term: TransitionTerm, weights: Floats) -> list[np.ndarray]:
    """The sign of each of the slowest eigenvectors, roughly, by subspace iteration."""
    graph, share = term.graph, term.counts / term.counts.sum()
    weights = np.maximum(weights, 1e-10 * weights.max())
    degree, roots = graph.gather(weights, weights), np.sqrt(share)[:, None]
    inverse = LaplacianInverse(graph).prepare(
        weights, degree * (np.arange(graph.size) == share.argmax()) + 1e-13 * degree, degree
    )
    vectors = np.random.default_rng(0).standard_normal((graph.size, min(_SLOW_PROCESSES, graph.size - 1)))
    for _ in range(8):
        vectors = np.array([inverse(share * (vector - share @ vector)) for vector in vectors.T]).T
        vectors = np.linalg.qr(roots * (vectors - share @ vectors))[0] / roots
    return [side for side in vectors.T > 0 if 0 < side.sum() < side.size] or [np.arange(graph.size) == 0]


def mixing(traces: Floats) -> tuple[float, float]:
    """From (draws, chains, quantities): the worst autocorrelation from draw to draw, and the worst R-hat.

    Both are those of the normal scores of the ranks (Vehtari and others, 2021).
    """
    draws, chains, _ = traces.shape
    ranks = traces.reshape(draws * chains, -1).argsort(axis=0).argsort(axis=0)
    scores = ndtri((ranks + 0.5) / (draws * chains)).reshape(traces.shape)
    autocorrelation = (scores[1:] * scores[:-1]).mean(axis=(0, 1)) / scores.var(axis=(0, 1))
    within = scores.var(axis=0, ddof=1).mean(axis=0)
    r_hat = np.sqrt((draws - 1) / draws + scores.mean(axis=0).var(axis=0, ddof=1) / within)
    return float(autocorrelation.max()), float(r_hat.max())
