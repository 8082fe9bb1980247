"""*Deep* programs: those with a basin that hangs on links lighter than the rounding of its own counts.

A walk from such a basin takes 1e13 jumps or more to reach the anchor. Any force or stiffness that rounding adds at the
basin's nodes then outweighs the links. So a Newton step needs a solver that keeps those links, and is refined against
residuals that are summed exactly.
"""

from collections.abc import Sequence

import numpy as np

from ..exceptions import NotSolvedError
from ..linalg.krylov import Accuracy
from ..linalg.laplacian import LaplacianInverse
from ..numerics.arrays import Floats, largest
from ..numerics.exact_sums import compensated_sum, split_outflows
from .islands import ROUNDING
from .linear.system import LinearStep, NewtonSystem, Solve
from .program import REST_PARTS, Program

# A program is deep if rounding can change a Newton step by this fraction.
_DEEP = 0.05
# This fraction of its degree holds what only a constraint links to the rest. It is far below any count that is felt.
_TRACE = ROUNDING**3
#: Each refinement gains many digits, unless the weights are beyond its reach.
MOST_REFINEMENTS = 6


def depth(program: Program, weights: Floats) -> float:
    """The rounding of a basin's counts over the stiffness of its way to the anchor, or 0 if the program is not deep."""
    if not (program.vary_y and program.y_graph.n_edges):
        return 0.0
    # No way is longer than one through all nodes, or weaker than the weakest link. Most programs end here.
    needed_link = 2.0 * ROUNDING * program.volume.sum() * program.n_y / _DEEP
    if weights.min() > needed_link:
        return 0.0
    # A link that has saturated holds a flat direction, which is the islands' concern.
    weights = np.maximum(weights, program.edge_unit)
    if not weights.min() < needed_link:
        return 0.0

    graph = program.y_graph
    weights = program.sum_edges(weights)
    degree = graph.degrees(weights)
    inverse = LaplacianInverse(graph).prepare(weights, program.anchor_excess + _TRACE * degree)
    jumps = inverse(degree)  # from each y to its anchor
    found = ROUNDING * largest(jumps)
    return found if found > _DEEP else 0.0


def refined_step(
    system: NewtonSystem, solve: Solve, b_x: Floats, gradient_parts: Sequence[Floats], accuracy: Accuracy
) -> LinearStep:
    """The Newton step for a gradient that is the sum of exact parts. It may raise ``NotSolvedError``."""
    program = system.program
    graph = program.graph
    xi, dy, iterations = solve(b_x, -compensated_sum(gradient_parts), accuracy)
    for _ in range(MOST_REFINEMENTS):
        stretch = graph.differences(dy[program.owner])
        if program.vary_x:
            stretch -= graph.differences(xi)
        forces = split_outflows(graph, system.weights * stretch, REST_PARTS)  # L (xi - E dy)
        left_on_x = b_x
        if program.vary_x:
            left_on_x = b_x - system.a_plus_l * xi + compensated_sum(forces)
        forces_on_y = [program.sum_nodes(part) for part in forces]
        left_on_y = system.y_excess * dy - compensated_sum([*gradient_parts, *forces_on_y])

        correction = solve(left_on_x, left_on_y, accuracy)
        xi = xi + correction.xi
        dy = dy + correction.dy
        iterations += correction.iterations
        if largest(correction.dy) <= accuracy.tolerance(largest(dy)):
            return LinearStep(xi, dy, iterations)
    raise NotSolvedError
