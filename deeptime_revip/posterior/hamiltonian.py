"""Hamiltonian Monte Carlo on ``u``, with a Laplacian as the mass matrix. Arrays are (chains, states)."""

from typing import NamedTuple

import numpy as np

from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Ints, Operator, sum_by
from ..numerics.graph import Graph
from ..numerics.sparsity import Sparse, indicator
from ..solver.linear.factor import Factoriser, product_cost
from ..solver.linear.laplacian import aggregate_nodes

_SOLVE_PRODUCTS, _FACTOR_PRODUCTS = 12, 3000  # what an exact mass matrix may cost in each step, and once


class _Level(NamedTuple):
    """A part of the momentum: how forces reach it, its inverse mass, and its mass's root on edges and nodes."""

    restrict: Sparse | None
    solve: Operator
    graph: Graph | None
    edge_roots: Floats
    diagonal_roots: Floats


class Mass:
    """The Laplacian itself if it can be factorised. Otherwise its inverse is a sum: Jacobi's on the states, and on
    ever larger aggregates of them, down to one that can. Each term of that sum has a momentum of its own.
    """

    def __init__(self, graph: Graph, weights: Floats, excess: Floats) -> None:
        self.levels: list[_Level] = []
        product, member = product_cost(graph), np.arange(graph.size)
        while True:
            restrict, degree = indicator(member) if self.levels else None, graph.gather(weights, weights)
            factoriser = Factoriser(graph.size, graph.tail, graph.head, definite=True)
            cheap = factoriser.solve_cost < _SOLVE_PRODUCTS * product and factoriser.cost < _FACTOR_PRODUCTS * product
            size, aggregate = (0, member) if cheap else aggregate_nodes(graph, weights, degree)
            if cheap or (size > 0.9 * graph.size and factoriser.feasible):
                # The ridge keeps the factor accurate where the weights span many decades.
                excess = excess + 1e-12 * degree
                solve = factoriser.factor(degree + excess, -weights)
                self.levels.append(_Level(restrict, solve, graph, np.sqrt(weights), np.sqrt(excess)))
                return
            diagonal = degree + excess
            self.levels.append(
                _Level(restrict, (1.0 / diagonal)[:, None].__mul__, None, weights[:0], np.sqrt(diagonal))
            )
            if size > 0.9 * graph.size:
                return
            graph, edge = Graph.from_pairs(size, aggregate[graph.tail], aggregate[graph.head])
            weights, excess = sum_by(edge, weights, graph.n_edges)[: graph.n_edges], sum_by(aggregate, excess, size)
            member = aggregate[member]

    def draw(self, n_chains: int, rng: np.random.Generator) -> list[Floats]:
        """Momenta as (entries, chains), for each level."""
        momenta = []
        for level in self.levels:
            momentum = level.diagonal_roots * rng.standard_normal((n_chains, level.diagonal_roots.size))
            if level.graph is not None:
                for row, flows in zip(
                    momentum, level.edge_roots * rng.standard_normal((n_chains, level.graph.n_edges)), strict=True
                ):
                    row += level.graph.gather(flows, flows, -1.0)
            momenta.append(momentum.T)
        return momenta

    def push(self, momenta: list[Floats], impulse: Floats) -> None:
        for level, momentum in zip(self.levels, momenta, strict=True):
            momentum += impulse.T if level.restrict is None else level.restrict @ impulse.T

    def velocity(self, momenta: list[Floats]) -> tuple[Floats, Floats]:
        """And the kinetic energy of each chain."""
        parts = [level.solve(momentum) for level, momentum in zip(self.levels, momenta, strict=True)]
        energy = sum(np.einsum("ic,ic->c", part, momentum) for part, momentum in zip(parts, momenta, strict=True))
        coarse = (
            level.restrict.T @ part
            for level, part in zip(self.levels, parts, strict=True)
            if level.restrict is not None
        )
        return sum(coarse, parts[0]).T, 0.5 * np.asarray(energy)


def leapfrog(
    term: TransitionTerm, mass: Mass, u: Floats, step_size: float, n_steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """One move of all chains, whose copies of the counts are side by side in ``term``.

    Returns the new ``u``, each chain's probability of acceptance, and whether it was accepted.
    """
    n_chains = len(u)
    momenta, steps = mass.draw(n_chains, rng), step_size * rng.uniform(0.7, 1.1, (n_chains, 1))
    gradient, potential = term.gradient_and_values(u.ravel(), n_chains)
    moved, (_, kinetic) = u, mass.velocity(momenta)
    for step in range(n_steps):
        mass.push(momenta, (-0.5 if step == 0 else -1.0) * steps * gradient.reshape(u.shape))
        moved = moved + steps * mass.velocity(momenta)[0]
        gradient, potential_after = term.gradient_and_values(moved.ravel(), n_chains if step == n_steps - 1 else 0)
    mass.push(momenta, -0.5 * steps * gradient.reshape(u.shape))
    gain = potential - potential_after + kinetic - mass.velocity(momenta)[1]
    probability = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0.0))
    accepted = rng.random(n_chains) < probability
    return np.where(accepted[:, None], moved, u), probability, accepted
