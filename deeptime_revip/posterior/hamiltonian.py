"""Hamiltonian Monte Carlo on ``u``, whose potential energy is the transition term ``G``.

The Hessian of ``G`` is a graph Laplacian. With that as the mass matrix, slow and fast processes swing at the same
rate, so that one short path moves them all. Arrays are (chains, states), but momenta are (entries, chains).
"""

from typing import NamedTuple

import numpy as np

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Mask, Operator, sum_by
from ..numerics.graph import Graph
from ..numerics.sparsity import Sparse, indicator
from ..solver.linear.factor import Factoriser, product_cost
from ..solver.linear.laplacian import aggregate_nodes

# What a factorised mass matrix may cost, in products with the Laplacian: in each step, and once.
_SOLVE_PRODUCTS = 12
_FACTOR_PRODUCTS = 3000
# Aggregation has stalled if it leaves more than this fraction of the nodes.
_STALLED = 0.9
# Relative to the degree. It keeps the factor accurate where the weights span many decades.
_RIDGE = 1e-12
# Each chain's step size varies within these factors, so that no oscillation is in step with the path.
_JITTER = (0.7, 1.1)


class _Level(NamedTuple):
    """A part of the momentum."""

    restrict: Sparse | None  #: from forces on the states to forces on its nodes; None if those are the states
    solve: Operator  #: its inverse mass
    graph: Graph | None  #: None if the mass is diagonal
    edge_roots: Floats  #: the square roots of the mass on the edges
    diagonal_roots: Floats  #: and of the rest of its diagonal


class Mass:
    """The Laplacian itself, if it can be factorised cheaply.

    Otherwise its inverse is a sum: the inverse diagonal on the states, and on ever larger aggregates of them, down to
    a Laplacian that can be factorised. Each term of that sum has a momentum of its own.
    """

    def __init__(self, graph: Graph, weights: Floats, excess: Floats) -> None:
        self.levels: list[_Level] = []
        product = product_cost(graph)
        node_of_state = np.arange(graph.size)
        while True:
            restrict = indicator(node_of_state) if self.levels else None
            degree = graph.degrees(weights)
            factoriser = Factoriser(graph.size, graph.tail, graph.head, definite=True)
            if factoriser.solve_cost < _SOLVE_PRODUCTS * product and factoriser.cost < _FACTOR_PRODUCTS * product:
                break
            n_aggregates, aggregate = aggregate_nodes(graph, weights, degree)
            stalled = n_aggregates > _STALLED * graph.size
            if stalled and factoriser.feasible:
                break
            self.levels.append(_diagonal_level(restrict, degree + excess))
            if stalled:
                return
            graph, edge = Graph.from_pairs(n_aggregates, aggregate[graph.tail], aggregate[graph.head])
            weights = sum_by(edge, weights, graph.n_edges)[: graph.n_edges]
            excess = sum_by(aggregate, excess, n_aggregates)
            node_of_state = aggregate[node_of_state]

        excess = excess + _RIDGE * degree
        solve = factoriser.factor(degree + excess, -weights)
        self.levels.append(_Level(restrict, solve, graph, np.sqrt(weights), np.sqrt(excess)))

    def draw(self, n_chains: int, rng: np.random.Generator) -> list[Floats]:
        """Momenta for each level, whose covariance is its mass: a Laplacian is the covariance of random flows."""
        momenta = []
        for level in self.levels:
            momentum = level.diagonal_roots * rng.standard_normal((n_chains, level.diagonal_roots.size))
            if level.graph is not None:
                flows = level.edge_roots * rng.standard_normal((n_chains, level.graph.n_edges))
                for chain in range(n_chains):
                    momentum[chain] += level.graph.outflows(flows[chain])
            momenta.append(momentum.T)
        return momenta

    def push(self, momenta: list[Floats], impulse: Floats) -> None:
        """Add an impulse on the states to the momenta, in place."""
        for level, momentum in zip(self.levels, momenta, strict=True):
            momentum += impulse.T if level.restrict is None else level.restrict @ impulse.T

    def velocity(self, momenta: list[Floats]) -> Floats:
        velocity = self.levels[0].solve(momenta[0])
        for level, momentum in zip(self.levels, momenta, strict=True):
            if level.restrict is not None:
                velocity = velocity + level.restrict.T @ level.solve(momentum)
        return velocity.T

    def kinetic_energy(self, momenta: list[Floats]) -> Floats:
        """Of each chain."""
        twice = np.zeros(momenta[0].shape[1])
        for level, momentum in zip(self.levels, momenta, strict=True):
            twice += np.einsum("ic,ic->c", level.solve(momentum), momentum)
        return 0.5 * twice


def _diagonal_level(restrict: Sparse | None, diagonal: Floats) -> _Level:
    inverse = (1.0 / diagonal)[:, None]
    return _Level(restrict, lambda momentum: inverse * momentum, None, np.empty(0), np.sqrt(diagonal))


class Move(NamedTuple):
    u: Floats
    probability: Floats  #: of acceptance, for each chain
    accepted: Mask


def leapfrog(
    term: TransitionTerm, mass: Mass, u: Floats, step_size: float, n_steps: int, rng: np.random.Generator
) -> Move:
    """One move of all chains, whose copies of the counts are side by side in ``term``."""
    n_chains = len(u)
    momenta = mass.draw(n_chains, rng)
    steps = step_size * rng.uniform(*_JITTER, (n_chains, 1))
    gradient, potential_before = term.gradient_and_values(u.ravel(), n_chains)
    kinetic_before = mass.kinetic_energy(momenta)

    moved = u
    for step in range(n_steps):
        kick = 0.5 if step == 0 else 1.0
        mass.push(momenta, -kick * steps * gradient.reshape(u.shape))
        moved = moved + steps * mass.velocity(momenta)
        n_values = n_chains if step == n_steps - 1 else 0  # only the end of the path needs the potential
        gradient, potential_after = term.gradient_and_values(moved.ravel(), n_values)
    mass.push(momenta, -0.5 * steps * gradient.reshape(u.shape))

    # The Metropolis test. A path that overflowed is rejected.
    energy_lost = potential_before - potential_after + kinetic_before - mass.kinetic_energy(momenta)
    probability = np.exp(np.minimum(np.nan_to_num(energy_lost, nan=-np.inf), 0.0))
    accepted = rng.random(n_chains) < probability
    return Move(np.where(accepted[:, None], moved, u), probability, accepted)
