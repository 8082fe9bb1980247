"""Preconditioners under constraints, which keep a Newton system sparse but for a *border* of low rank.

The sparse part goes inside any other preconditioner, and Woodbury's formula adds the border.
"""

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Floats, Operator
from .preconditioners import Inverse, Preconditioner
from .system import Border, NewtonSystem

#: Stiff rows leave only this relative accuracy to be had.
DIGITS = 1e-6
# Woodbury's formula loses its digits on a y that nothing but the border holds. This much of the border's diagonal,
# up to one observation, joins the sparse part.
_RIDGE = 1e-6


def bordered_inverse(
    system: NewtonSystem, border: Border, preconditioner: Preconditioner, multiply: Operator
) -> Inverse:
    """``multiply`` is as in :meth:`Preconditioner.prepare`."""
    program = system.program
    diagonal, link_weights = border.sparse_part()
    vectors, compliances = border.columns()
    is_row = compliances > 0
    border_diagonal = (1.0 / compliances[is_row]) @ vectors[is_row] ** 2
    # The gauge fixes the additive constant only through the border. One observation of it anchors the sparse part.
    diagonal += program.unit * vectors[0] ** 2
    diagonal += _RIDGE * np.minimum(border_diagonal, program.unit)

    sparse_system = replace(system, y_excess=system.y_excess + diagonal, link_weights=link_weights)
    inverse = preconditioner.prepare(sparse_system, lambda dy: multiply(dy) + diagonal * dy)
    return _with_columns(inverse, vectors, compliances)


def _with_columns(inverse: Inverse, vectors: Floats, compliances: Floats) -> Inverse:
    """Woodbury's formula, for ``S`` plus ``vectors.T @ diag(1 / compliances) @ vectors``."""
    n_nodes = inverse.nodes.size
    images = np.array([inverse.solve(np.concatenate((np.zeros(n_nodes), vector))) for vector in vectors])
    middle = np.linalg.inv(np.diag(compliances) - vectors @ images[:, n_nodes:].T)

    def solve(r: Floats) -> Floats:
        z = inverse.solve(r)
        z += (middle @ (vectors @ z[n_nodes:])) @ images
        return z

    return Inverse(inverse.nodes, solve)
