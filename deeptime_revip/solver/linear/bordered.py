"""The Schur complement with constraints, which keep it sparse but for a border of low rank."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Floats, Operator
from .blocks import BlockInverse
from .krylov import Accuracy, NegativeCurvatureError, conjugate_gradients
from .preconditioners import Preconditioner
from .schur import Complement
from .system import LinearStep, NewtonSystem

_WEAK_ANCHOR = 1e-6


class Bordered:
    """Conjugate gradients, with the sparse part inside the preconditioner and the border added by Woodbury's formula.

    Where the constraints make the matrix indefinite, their concave part is replaced by its tangent.
    """

    def __init__(self, name: str, blocks: BlockInverse, preconditioner: Preconditioner, limit: int) -> None:
        self.name, self.blocks, self.preconditioner, self.limit = name, blocks, preconditioner, limit

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        border, program = system.border, system.program
        assert border is not None
        complement = Complement(system, self.blocks)
        diagonal, link_weights = border.sparse_part()
        diagonal[program.anchors] += _WEAK_ANCHOR * program.y_volume[program.anchors]
        sparse_system = replace(system, y_excess=system.y_excess + diagonal, link_weights=link_weights)
        inverse = self.preconditioner.prepare(sparse_system, lambda v: complement(v) + diagonal * v)
        inverse = _with_columns(inverse, *border.columns())
        accuracy = accuracy.stricter(1e-3 * self.preconditioner.safety)

        def matrix(dy: Floats, convex: bool) -> Floats:
            return complement(dy) + border.multiply(dy, convex)

        iterate = partial(
            conjugate_gradients, preconditioner=inverse, b=complement.b, accuracy=accuracy, limit=self.limit
        )
        try:
            dy, iterations = iterate(partial(matrix, convex=False))
        except NegativeCurvatureError:
            dy, iterations = iterate(partial(matrix, convex=True))
        return LinearStep(complement.back_substitute(dy), dy, iterations)


def _with_columns(inverse: Operator, vectors: Floats, compliances: Floats) -> Operator:
    """From the inverse of ``K``, that of ``K + vectors.T @ diag(1 / compliances) @ vectors``."""
    images = np.array([inverse(vector) for vector in vectors])
    capacitance = vectors @ images.T
    capacitance[np.diag_indices_from(capacitance)] = capacitance.diagonal() * (1.0 + 1e-14) + compliances
    middle = np.linalg.inv(capacitance)

    def apply(r: Floats) -> Floats:
        z = inverse(r)
        z -= (middle @ (vectors @ z)) @ images
        return z

    return apply
