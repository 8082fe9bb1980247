"""Hamiltonian Monte Carlo on ``u``, whose potential energy is the transition term ``G``.

The Hessian of ``G`` is a graph Laplacian. With that as the mass matrix, slow and fast processes swing at the same
rate, so that one short path moves them all. Arrays are (states, chains).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

from ..linalg.costs import product_cost
from ..linalg.elimination import Plan, plan_elimination
from ..linalg.laplacian import aggregate_nodes
from ..numerics.arrays import Floats, Mask, Operator, sum_by
from ..numerics.graph import Graph
from ..numerics.sparsity import Sparse, indicator
from .problem import Potential

# Up to so many states, the inverse of the mass matrix is quickest as a dense one.
_FEW_STATES = 500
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
    #: For a number of chains, random velocities whose covariance is the inverse mass.
    draw: Callable[[int, np.random.Generator], Floats]


class Mass:
    """The Laplacian itself, if it can be factorised cheaply.

    Otherwise its inverse is a sum: the inverse diagonal on the states, and on ever larger aggregates of them, down to
    a Laplacian that can be factorised. Each term of that sum has a momentum of its own.
    """

    def __init__(self, graph: Graph, weights: Floats, excess: Floats) -> None:
        self.levels: list[_Level] = []
        if graph.size <= _FEW_STATES:
            self.levels.append(_dense_level(graph, weights, excess))
            return
        product = product_cost(graph)
        node_of_state = np.arange(graph.size)
        while True:
            restrict = indicator(node_of_state) if self.levels else None
            degree = graph.degrees(weights)
            plan = plan_elimination(graph, _FACTOR_PRODUCTS * product)
            if plan is not None and plan.size.solve_cost < _SOLVE_PRODUCTS * product:
                break
            n_aggregates, aggregate = aggregate_nodes(graph, weights, degree)
            stalled = n_aggregates > _STALLED * graph.size
            if stalled and (plan := plan_elimination(graph)) is not None:
                break
            self.levels.append(_diagonal_level(restrict, degree + excess))
            if stalled:
                return
            graph, edge = Graph.from_pairs(n_aggregates, aggregate[graph.tail], aggregate[graph.head])
            weights = sum_by(edge, weights, graph.n_edges)[: graph.n_edges]
            excess = sum_by(aggregate, excess, n_aggregates)
            node_of_state = aggregate[node_of_state]

        self.levels.append(_factorised_level(restrict, plan, graph, weights, excess))

    def draw_velocity(self, n_chains: int, rng: np.random.Generator) -> Floats:
        velocity = self.levels[0].draw(n_chains, rng)
        for level in self.levels:
            if level.restrict is not None:
                velocity = velocity + level.restrict.T @ level.draw(n_chains, rng)
        return velocity

    def velocity_from(self, impulse: Floats) -> Floats:
        velocity = self.levels[0].solve(impulse)
        for level in self.levels:
            if level.restrict is not None:
                velocity = velocity + level.restrict.T @ level.solve(level.restrict @ impulse)
        return velocity


def _diagonal_level(restrict: Sparse | None, diagonal: Floats) -> _Level:
    inverse = (1.0 / diagonal)[:, None]
    roots = np.sqrt(inverse)
    return _Level(
        restrict,
        solve=lambda impulse: inverse * impulse,
        draw=lambda n_chains, rng: roots * rng.standard_normal((diagonal.size, n_chains)),
    )


def _dense_level(graph: Graph, weights: Floats, excess: Floats) -> _Level:
    """With the mass ``L L.T``, the root of its inverse is the inverse of ``L.T``."""
    mass = np.diag((1.0 + _RIDGE) * graph.degrees(weights) + excess)
    mass[graph.head, graph.tail] = -weights
    inverse_factor, _ = lapack.dtrtri(cholesky(mass, lower=True, check_finite=False), lower=1)
    root = inverse_factor.T
    inverse = root @ root.T
    return _Level(
        None,
        solve=lambda impulse: inverse @ impulse,
        draw=lambda n_chains, rng: root @ rng.standard_normal((graph.size, n_chains)),
    )


def _factorised_level(restrict: Sparse | None, plan: Plan, graph: Graph, weights: Floats, excess: Floats) -> _Level:
    solve = plan.laplacian_inverse(weights, excess)
    edge_roots = np.sqrt(weights)
    diagonal_roots = np.sqrt(excess)

    def draw(n_chains: int, rng: np.random.Generator) -> Floats:
        """The covariance of a momentum is the mass, and a Laplacian is the covariance of random flows."""
        momenta = diagonal_roots * rng.standard_normal((n_chains, graph.size))
        for momentum in momenta:
            momentum += graph.outflows(edge_roots * rng.standard_normal(graph.n_edges))
        return solve(momenta.T)

    return _Level(restrict, solve, draw)


class Move(NamedTuple):
    u: Floats
    probability: Floats  #: of acceptance, for each chain
    accepted: Mask


def leapfrog(
    potential: Potential, mass: Mass, u: Floats, step_size: float, n_steps: int, rng: np.random.Generator
) -> Move:
    """One move of all chains."""
    n_chains = u.shape[1]
    steps = step_size * rng.uniform(*_JITTER, n_chains)
    velocity = mass.draw_velocity(n_chains, rng)
    kinetic_gain = np.zeros(n_chains)

    moved = u
    for step in range(n_steps + 1):
        is_end = step in (0, n_steps)
        impulse = (0.5 * steps if is_end else steps) * potential.force(moved)
        after_kick = velocity + mass.velocity_from(impulse)
        # The work of an impulse is its product with the mean velocity.
        kinetic_gain += 0.5 * np.einsum("sc,sc->c", impulse, velocity + after_kick)
        velocity = after_kick
        if step < n_steps:
            moved = moved + steps * velocity

    # The Metropolis test. A path that overflowed is rejected.
    energy_gain = potential.change(u, moved) + kinetic_gain
    probability = np.where(np.isfinite(energy_gain), np.exp(-np.maximum(energy_gain, 0.0)), 0.0)
    accepted = rng.random(n_chains) < probability
    return Move(np.where(accepted, moved, u), probability, accepted)
