"""Single passes over a transition matrix. ``chains.c`` has the formulas.

``jumps`` is (2, edges): the probabilities from tail to head, and from head to tail.
"""

import numpy as np

from .edges import Edges
from .library import Array, call, doubles


def is_balanced(edges: Edges, jumps: Array, stationary: Array, relative: float, absolute: float) -> bool:
    """Whether all populations are positive, and each edge's two fluxes agree."""
    values = doubles(jumps, 2, edges.n_edges), doubles(stationary, edges.size)
    return bool(call("is_balanced", edges.struct, *values, float(relative), float(absolute)))


def count_jumps(matrix: Array, tolerance: float) -> int | None:
    """The positive entries off the diagonal, or None unless the matrix is stochastic within the tolerance."""
    size = len(matrix)
    found = call("count_jumps", doubles(matrix, size, size), size, float(tolerance))
    return found - 1 if found else None


def list_edges(matrix: Array, most: int) -> tuple[Array, Array]:
    """The tails and heads of the pairs of states with a positive entry in either direction."""
    size = len(matrix)
    room = min(max(most, 0), size * (size - 1) // 2)
    tail = np.empty(room + 1, np.int64)
    head = np.empty(room + 1, np.int64)
    n_edges = call("list_edges", doubles(matrix, size, size), size, room, tail, head)
    return tail[:n_edges], head[:n_edges]


def read_edges(edges: Edges, matrix: Array) -> tuple[Array, int]:
    """The (2, edges) entries of a matrix, and how many are positive. That is 0 if some edge has none that is."""
    entries = np.empty((2, edges.n_edges))
    return entries, call("read_edges", edges.struct, doubles(matrix, edges.size, edges.size), entries)


def symmetrise(edges: Edges, jumps: Array) -> tuple[Array, Array, Array]:
    """The links ``sqrt(P_ij P_ji)``, and each state's sum of jumps and of links."""
    links = np.empty(edges.n_edges)
    sums = np.zeros((2, edges.size))
    call("symmetrise", edges.struct, doubles(jumps, 2, edges.n_edges), links, sums)
    return links, sums[0], sums[1]


def reactive_fluxes(
    edges: Edges, jumps: Array, is_reversible: bool, stationary: Array, backward: Array, forward: Array
) -> tuple[Array, Array]:
    """From the two committors: the (gross and net, along and against, edges) fluxes, and each state's net outflow."""
    on_states = [doubles(values, edges.size) for values in (stationary, backward, forward)]
    fluxes = np.empty((2, 2, edges.n_edges))
    outflows = np.zeros(edges.size)
    call("reactive_fluxes", edges.struct, doubles(jumps, 2, edges.n_edges), is_reversible, *on_states, fluxes, outflows)
    return fluxes, outflows
