"""Solving ``(I - P) x = b`` for ``b >= 0`` on the states that do not absorb, with every entry of ``x`` accurate.

Times ``pi``, the matrix is a Laplacian, for which a Cholesky factor is quick. Its rounding acts as if a walk were lost
with a chance of 1e-16 at each jump. So the error of ``x`` is 1e-16 times the number of jumps that make it up, which
one more solve tells:

* With few jumps, the first answer stands.
* With more, it is refined against residuals that are summed from differences along the edges.
* With nearly 1e16, the factor is useless, and ``elimination.py`` takes over.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse

from ..exceptions import NotSolvedError
from ..linalg.factor import Factoriser
from ..linalg.krylov import Accuracy, conjugate_gradients
from ..linalg.laplacian import LaplacianInverse
from ..numerics.arrays import EPS, Floats, Mask, Operator
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from ..numerics.threads import suitable_threads
from .elimination import solve_by_elimination
from .network import UNDERFLOW, Network

# The relative error that is wanted of each entry, well below the 1e-8 that the manual promises.
_TOLERANCE = 1e-10
# Refinement gains at least a digit in each round while the first error is below this.
_REFINABLE = 1e-3
_MOST_REFINEMENTS = 12
# In seconds. If a factorisation would take longer, as on a large graph of many dimensions, an iteration tries first.
_COSTLY_FACTOR = 5.0
_ITERATION_ACCURACY = 1e-7
_MOST_ITERATIONS = 1000


class Transient:
    """The part of a network on some of its states. Each must have a path to one of the others, which absorb."""

    def __init__(self, network: Network, is_transient: Mask) -> None:
        graph = network.graph
        self.states = np.flatnonzero(is_transient)
        place = np.cumsum(is_transient) - 1
        inside = is_transient[graph.tail] & is_transient[graph.head]
        self.graph = Graph(self.states.size, place[graph.tail[inside]], place[graph.head[inside]])
        self.forward = network.forward[inside]
        self.backward = network.backward[inside]
        self.exits = probability_into(network, ~is_transient)[self.states]
        self.leaving = network.leaving[self.states]
        self.stationary = network.stationary[self.states]

    def solve(self, sources: Floats) -> Floats:
        """``sources`` and the result are (transient states, columns)."""
        if not self.states.size:
            return sources
        # What overflows or divides by zero fails the tests of accuracy, or is reported by the caller.
        with np.errstate(all="ignore"), suitable_threads(self.states.size):
            if (self.stationary * self.leaving).min() > UNDERFLOW:
                factoriser = Factoriser.of_graph(self.graph)
                methods = [] if is_cheap(factoriser) else [self._by_iteration]
                if factoriser.feasible:
                    methods.append(partial(self._by_factor, factoriser))
                for method in methods:
                    with suppress(NotSolvedError, np.linalg.LinAlgError):
                        return method(sources)
            jumps = self.graph.upper_triangle(self.forward) + self.graph.lower_triangle(self.backward)
            return solve_by_elimination(sparse.csr_array(jumps), self.exits, sources)

    @cached_property
    def _fluxes(self) -> Floats:
        fluxes: Floats = self.stationary[self.graph.tail] * self.forward
        return fluxes

    def _by_factor(self, factoriser: Factoriser, sources: Floats) -> Floats:
        factor = factoriser.factor(self.stationary * self.leaving, -self._fluxes)

        def inverse(b: Floats) -> Floats:
            return factor(self.stationary * b)

        columns = []
        for b in sources.T:
            x = inverse(b)
            # The test of detailed balance allows the factor's weights an error too, which the residual would show.
            error = inverse(EPS * self.leaving * x + np.abs(self._residual(b, x)))
            if not _is_within(error, x, _REFINABLE):
                raise NotSolvedError
            columns.append(x if _is_within(error, x, _TOLERANCE) else self._refined(inverse, b, x))
        return np.column_stack(columns)

    def _by_iteration(self, sources: Floats) -> Floats:
        excess = self.stationary * self.exits
        solve = iterated_inverse(self.graph, self._fluxes, excess, _ITERATION_ACCURACY)

        def inverse(b: Floats) -> Floats:
            return solve(self.stationary * b)

        columns = []
        for b in sources.T:
            x = self._refined(inverse, b, inverse(b))
            # An iteration can stop before it has reached the smallest entries, or seen the slowest process.
            is_balanced = _is_within(self._residual(b, x), self.leaving * x, _TOLERANCE)
            supplied = self.stationary @ b
            if not (is_balanced and abs(excess @ x - supplied) <= _TOLERANCE * supplied):
                raise NotSolvedError
            columns.append(x)
        return np.column_stack(columns)

    def _residual(self, b: Floats, x: Floats) -> Floats:
        rise = self.graph.differences(x)
        residual: Floats = b - self.exits * x + self.graph.gather(self.forward * rise, self.backward * rise, -1.0)
        return residual

    def _refined(self, inverse: Operator, b: Floats, x: Floats) -> Floats:
        for _ in range(_MOST_REFINEMENTS):
            correction = inverse(self._residual(b, x))
            x = x + correction
            if _is_within(correction, x, _TOLERANCE):
                return x
        raise NotSolvedError


def is_cheap(factoriser: Factoriser) -> bool:
    return factoriser.feasible and factoriser.cost < _COSTLY_FACTOR


def iterated_inverse(graph: Graph, weights: Floats, excess: Floats, digits: float) -> Operator:
    """Of a Laplacian plus a diagonal, by the fit's own multilevel iteration. It may raise ``NotSolvedError``."""
    degree = graph.degrees(weights)
    diagonal = degree + excess
    adjacency = graph.adjacency(weights)
    preconditioner = LaplacianInverse(graph).prepare(weights, excess, degree)
    accuracy = Accuracy(floor=0.0, scale=0.0, digits=digits)

    def laplacian(v: Floats) -> Floats:
        product: Floats = diagonal * v - adjacency(v)
        return product

    def solve(b: Floats) -> Floats:
        x, _ = conjugate_gradients(laplacian, preconditioner, b, accuracy, _MOST_ITERATIONS)
        return x

    return solve


def probability_into(network: Network, is_member: Mask) -> Floats:
    """Each state's probability to jump to another state that is in a set."""
    graph = network.graph
    return graph.gather(network.forward * is_member[graph.head], network.backward * is_member[graph.tail])


def _is_within(error: Floats, x: Floats, tolerance: float) -> bool:
    """False wherever ``x`` is negative or not finite."""
    return bool((np.abs(error) <= tolerance * x).all() and np.isfinite(x).all())
