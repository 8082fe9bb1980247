r"""MINRES on the whole Newton system, or on its Schur complement ``S = E' (L + L inv(A) L) E + D``."""

import numpy as np

from ...numerics.arrays import Floats
from .blocks import BlockInverse
from .krylov import Accuracy, minres
from .preconditioners import Preconditioner
from .system import LinearStep, NewtonSystem, Solve

_KEPT_VECTORS = 60


class Complement:
    """``S`` as an operator, with the ways to the right-hand side of ``S dy = b`` and back to ``xi``."""

    def __init__(self, system: NewtonSystem, blocks: BlockInverse) -> None:
        self.system = system
        self._inverse = blocks.factor(system.x_diagonal, system.weights)

    def __call__(self, dy: Floats) -> Floats:
        system = self.system
        spread = dy[system.program.owner]
        return system.to_owners(spread + self._inverse(system.laplacian(spread))) + system.y_excess * dy

    def reduced(self, b_x: Floats, b_y: Floats) -> Floats:
        return self.system.to_owners(self._inverse(b_x)) - b_y

    def back_substitute(self, b_x: Floats, dy: Floats) -> Floats:
        return self._inverse(b_x - self.system.to_nodes(dy))


class Schur:
    """The complement is never assembled, unless the preconditioner does so."""

    def __init__(self, name: str, blocks: BlockInverse, preconditioner: Preconditioner, limit: int) -> None:
        self.name, self.blocks, self.preconditioner, self.limit = name, blocks, preconditioner, limit

    def prepare(self, system: NewtonSystem) -> Solve:
        complement, volume = Complement(system, self.blocks), system.program.y_volume
        inverse = self.preconditioner.prepare(system, complement).on_y
        # Orthogonality is worth as much time as the products with the complement take.
        memory = min(_KEPT_VECTORS, (4 * system.weights.size + 40_000) // volume.size)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b, accuracy = complement.reduced(b_x, b_y), accuracy.stricter(self.preconditioner.safety)
            dy, iterations = minres(complement, inverse, b, accuracy, self.limit, memory=memory, volume=volume)
            return LinearStep(complement.back_substitute(b_x, dy), dy, iterations)

        return solve


class Whole:
    """It needs no factor of ``A``."""

    name = "minres"

    def __init__(self, preconditioner: Preconditioner, limit: int) -> None:
        self.preconditioner, self.limit = preconditioner, limit

    def prepare(self, system: NewtonSystem) -> Solve:
        inverses, program, nodes = self.preconditioner.prepare(system, None), system.program, system.x_diagonal.size
        volume = np.concatenate((program.volume, program.y_volume))

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b, accuracy = np.concatenate((b_x, b_y)), accuracy.stricter(0.1 * self.preconditioner.safety)
            step, iterations = minres(system.multiply, inverses.on_both(system), b, accuracy, self.limit, volume=volume)
            return LinearStep(step[:nodes], step[nodes:], iterations)

        return solve
