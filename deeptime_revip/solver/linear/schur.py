r"""Elimination of ``x``, which leaves the Schur complement ``S = E' (L + L inv(A) L) E + D`` on ``y``."""

from ..arrays import Floats
from .blocks import BlockInverse
from .krylov import Accuracy, minres
from .preconditioners import Preconditioner
from .system import LinearStep, NewtonSystem


class Complement:
    """``S`` as an operator, with the right-hand side ``b`` of ``S dy = b`` and the way back to ``xi``."""

    def __init__(self, system: NewtonSystem, blocks: BlockInverse) -> None:
        self.system = system
        self._inverse = blocks.factor(system.x_diagonal, system.weights)
        self.b = system.to_owners(self._inverse(system.b_x)) - system.b_y

    def __call__(self, dy: Floats) -> Floats:
        system = self.system
        spread = dy[system.program.owner]
        return system.to_owners(spread + self._inverse(system.laplacian(spread))) + system.y_excess * dy

    def back_substitute(self, dy: Floats) -> Floats:
        return self._inverse(self.system.b_x - self.system.to_nodes(dy))


class Schur:
    """MINRES on the complement, which is never assembled unless the preconditioner does so."""

    def __init__(self, name: str, blocks: BlockInverse, preconditioner: Preconditioner, limit: int) -> None:
        self.name, self.blocks, self.preconditioner, self.limit = name, blocks, preconditioner, limit

    def solve(self, system: NewtonSystem, accuracy: Accuracy) -> LinearStep:
        complement = Complement(system, self.blocks)
        inverse = self.preconditioner.prepare(system, complement)
        accuracy = accuracy.stricter(self.preconditioner.safety)
        # Orthogonality is worth as much time as the products with the complement take.
        memory = min(60, 4 * system.weights.size // system.b_y.size + 40_000 // system.b_y.size)
        dy, iterations = minres(
            complement, inverse, complement.b, accuracy, self.limit, memory=memory, volume=system.program.y_volume
        )
        return LinearStep(complement.back_substitute(dy), dy, iterations)
