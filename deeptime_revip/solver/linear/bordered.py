"""Newton systems with constraints, which keep them sparse but for a *border* of low rank.

The sparse part goes inside the preconditioner, and Woodbury's formula adds the border. Where the constraints make
the Schur complement indefinite, their concave part is replaced by its tangent.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...exceptions import NotSolvedError
from ...linalg.krylov import Accuracy, conjugate_gradients, minres
from ...numerics.arrays import Floats, Operator
from .blocks import BlockInverse
from .iterative import Complement
from .preconditioners import Inverses, Preconditioner
from .system import Border, LinearStep, NewtonSystem, Solve

# The gauge fixes the additive constant, but only through the border. The sparse part gets this fraction of the usual
# anchor, so that it can be inverted on its own.
_WEAK_ANCHOR = 1e-4
# Woodbury's formula loses its digits on a y that nothing but the border holds. This much of the border's diagonal,
# up to one observation, joins the sparse part...
_RIDGE = 1e-6
# ...as do so many observations for a rare state that has become most of the gauge.
_GAUGE_RIDGE = 1.0
# Redundant rows make the small matrix of that formula singular, so its diagonal is raised by this fraction.
_CAPACITANCE_RIDGE = 1e-14
# Stiff rows and the weak anchor leave only this relative accuracy to be had.
_DIGITS = 1e-6
# MINRES does not notice negative curvature as it goes, so it gets the concave part only once steps are this short.
_SHORT_STEP = 1.0


class Bordered:
    """Conjugate gradients on the Schur complement or, without ``blocks``, MINRES on the whole system.

    Both start from the preconditioner's answer. It is right along the stiff rows, where an error too small to see in
    ``dy`` would be large in the multipliers.
    """

    def __init__(self, name: str, blocks: BlockInverse | None, preconditioner: Preconditioner, limit: int) -> None:
        self.name = name
        self.blocks = blocks
        self.preconditioner = preconditioner
        self.limit = limit

    def prepare(self, system: NewtonSystem) -> Solve:
        border = system.border
        assert border is not None
        complement = None if self.blocks is None else Complement(system, self.blocks)
        inverses = self._inverses(system, border, complement)
        if complement is None:
            iterate = partial(self._on_whole, system, border, inverses)
        else:
            iterate = partial(self._on_complement, complement, border, inverses.on_y)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            accuracy = replace(accuracy.stricter(self.preconditioner.safety), digits=_DIGITS)
            # The exact Hessian converges quadratically, so it has the first try.
            if complement is not None or accuracy.scale < _SHORT_STEP:
                with suppress(NotSolvedError):
                    return iterate(b_x, b_y, accuracy, convex=False)
            return iterate(b_x, b_y, accuracy, convex=True)

        return solve

    def _inverses(self, system: NewtonSystem, border: Border, complement: Complement | None) -> Inverses:
        program = system.program
        diagonal, link_weights = border.sparse_part()
        vectors, compliances = border.columns()
        is_row = compliances > 0
        border_diagonal = (1.0 / compliances[is_row]) @ vectors[is_row] ** 2
        diagonal[program.anchors] += _WEAK_ANCHOR * program.y_volume[program.anchors]
        diagonal += _GAUGE_RIDGE * program.unit * vectors[0] ** 2
        diagonal += _RIDGE * np.minimum(border_diagonal, program.unit)

        def sparse_complement(v: Floats) -> Floats:
            """Only probing asks for it, and that goes only with the complement."""
            assert complement is not None
            product: Floats = diagonal * v + complement(v)
            return product

        sparse_system = replace(system, y_excess=system.y_excess + diagonal, link_weights=link_weights)
        inverses = self.preconditioner.prepare(sparse_system, sparse_complement)
        return inverses._replace(on_y=_with_columns(inverses.on_y, vectors, compliances))

    def _on_complement(
        self,
        complement: Complement,
        border: Border,
        inverse: Operator,
        b_x: Floats,
        b_y: Floats,
        accuracy: Accuracy,
        convex: bool,
    ) -> LinearStep:
        def matrix(dy: Floats) -> Floats:
            product = complement(dy)
            product += border.multiply(dy, convex)
            return product

        b = complement.reduced(b_x, b_y)
        dy, iterations = conjugate_gradients(matrix, inverse, b, accuracy, self.limit, start=inverse(b))
        return LinearStep(complement.back_substitute(b_x, dy), dy, iterations)

    def _on_whole(
        self,
        system: NewtonSystem,
        border: Border,
        inverses: Inverses,
        b_x: Floats,
        b_y: Floats,
        accuracy: Accuracy,
        convex: bool,
    ) -> LinearStep:
        n_nodes = b_x.size

        def matrix(v: Floats) -> Floats:
            product = system.multiply(v)
            product[n_nodes:] -= border.multiply(v[n_nodes:], convex)
            return product

        b = np.concatenate((b_x, b_y))
        start = np.concatenate((np.zeros(n_nodes), -inverses.on_y(b_y)))
        # On an indefinite matrix, only every other iteration makes progress.
        step, iterations = minres(matrix, inverses.on_both(system), b, accuracy, 2 * self.limit, start)
        return LinearStep(step[:n_nodes], step[n_nodes:], iterations)


def _with_columns(inverse: Operator, vectors: Floats, compliances: Floats) -> Operator:
    """Woodbury's formula: from the inverse of ``K``, that of ``K + vectors.T @ diag(1 / compliances) @ vectors``."""
    images = np.array([inverse(vector) for vector in vectors])
    capacitance = vectors @ images.T
    np.fill_diagonal(capacitance, capacitance.diagonal() * (1.0 + _CAPACITANCE_RIDGE) + compliances)
    middle = np.linalg.inv(capacitance)

    def apply(r: Floats) -> Floats:
        z = inverse(r)
        z -= (middle @ (vectors @ z)) @ images
        return z

    return apply
