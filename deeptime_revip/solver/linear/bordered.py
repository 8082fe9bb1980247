"""Newton systems with constraints, which keep them sparse but for a border of low rank.

The sparse part goes inside the preconditioner, and Woodbury's formula adds the border. Where the constraints make
the Schur complement indefinite, their concave part is replaced by its tangent.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...exceptions import NegativeCurvatureError, NotSolvedError
from ...numerics.arrays import Floats, Operator
from .blocks import BlockInverse
from .iterative import Complement
from .krylov import Accuracy, conjugate_gradients, minres
from .preconditioners import Inverses, Preconditioner
from .system import LinearStep, NewtonSystem, Solve

_WEAK_ANCHOR = 1e-4
_RIDGE = 1e-6
_DIGITS = 1e-6  # stiff rows and the weak anchor take the rest


class Bordered:
    """Conjugate gradients on the Schur complement or, without ``blocks``, MINRES on the whole system."""

    def __init__(self, name: str, blocks: BlockInverse | None, preconditioner: Preconditioner, limit: int) -> None:
        self.name, self.blocks, self.preconditioner, self.limit = name, blocks, preconditioner, limit

    def prepare(self, system: NewtonSystem) -> Solve:
        complement = None if self.blocks is None else Complement(system, self.blocks)
        inverses = self._inverses(system, complement)
        iterate = (
            partial(self._on_whole, system, inverses)
            if complement is None
            else partial(self._on_complement, complement, inverses.on_y)
        )

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            accuracy = replace(accuracy.stricter(self.preconditioner.safety), digits=_DIGITS)
            # MINRES does not notice negative curvature as it goes, so it takes the concave part only near the end.
            if complement is not None or accuracy.scale < 1.0:
                with suppress(NotSolvedError):
                    return iterate(b_x, b_y, accuracy, convex=False)
            return iterate(b_x, b_y, accuracy, convex=True)

        return solve

    def _inverses(self, system: NewtonSystem, complement: Complement | None) -> Inverses:
        border, program = system.border, system.program
        assert border is not None
        diagonal, link_weights = border.sparse_part()
        diagonal[program.anchors] += _WEAK_ANCHOR * program.y_volume[program.anchors]
        # Woodbury's formula loses its digits on a y that nothing but the border holds.
        vectors, compliances = border.columns()
        stiff = compliances > 0
        diagonal += program.unit * vectors[0] ** 2  # and on a rare state that has become most of the gauge
        diagonal += _RIDGE * np.minimum((1.0 / compliances[stiff]) @ vectors[stiff] ** 2, program.unit)
        sparse_system = replace(system, y_excess=system.y_excess + diagonal, link_weights=link_weights)
        inverses = self.preconditioner.prepare(
            sparse_system, lambda v: diagonal * v + (complement(v) if complement else 0)
        )
        return inverses._replace(on_y=_with_columns(inverses.on_y, vectors, compliances))

    # Both iterations start from the preconditioner's answer. It is right along the stiff rows, where an error too
    # small to see in dy would be large in the multipliers.

    def _on_complement(
        self, complement: Complement, inverse: Operator, b_x: Floats, b_y: Floats, accuracy: Accuracy, convex: bool
    ) -> LinearStep:
        border, b = complement.system.border, complement.reduced(b_x, b_y)
        assert border is not None
        dy, iterations = conjugate_gradients(
            lambda dy: complement(dy) + border.multiply(dy, convex), inverse, b, accuracy, self.limit, inverse(b)
        )
        return LinearStep(complement.back_substitute(b_x, dy), dy, iterations)

    def _on_whole(
        self, system: NewtonSystem, inverses: Inverses, b_x: Floats, b_y: Floats, accuracy: Accuracy, convex: bool
    ) -> LinearStep:
        border, nodes = system.border, b_x.size
        assert border is not None

        def matrix(v: Floats) -> Floats:
            product = system.multiply(v)
            product[nodes:] -= border.multiply(v[nodes:], convex)
            return product

        start, b = np.concatenate((np.zeros(nodes), -inverses.on_y(b_y))), np.concatenate((b_x, b_y))
        step, iterations = minres(matrix, inverses.on_both(system), b, accuracy, 2 * self.limit, start)
        dy = step[nodes:]
        if not convex and dy @ (system.to_owners(dy[system.program.owner]) + border.multiply(dy, False)) < 0:
            raise NegativeCurvatureError
        return LinearStep(step[:nodes], dy, iterations)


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
