"""MINRES on the Schur complement ``S``, and MINRES or GMRES on the whole Newton system."""

import numpy as np

from ...linalg.gmres import gmres
from ...linalg.krylov import Accuracy, conjugate_gradients, minres
from ...numerics.arrays import Floats
from .blocks import BlockInverse
from .preconditioners import Diagonal, Preconditioner
from .system import LinearStep, NewtonSystem, Solve

# The most Lanczos vectors against which later ones are kept orthogonal.
_KEPT_VECTORS = 60
# That may take as long as a product with the complement, which works on about so many entries.
_ENTRIES_PER_EDGE = 4
_ENTRIES_PER_CALL = 40_000
# On the whole system the preconditioner understates the error, so the iteration goes this much further.
_WHOLE_SAFETY = 0.1


def _must_progress(preconditioner: Preconditioner) -> bool:
    """Under a diagonal one, the largest error stands still until the iteration has crossed the whole network."""
    return not isinstance(preconditioner, Diagonal)


class Complement:
    """``S`` as an operator, with the ways to the right-hand side of ``S dy = b`` and back to ``xi``."""

    def __init__(self, system: NewtonSystem, blocks: BlockInverse) -> None:
        self.system = system
        self._inverse_of_a = blocks.factor(system.x_diagonal, system.weights)

    def __call__(self, dy: Floats) -> Floats:
        system = self.system
        on_nodes = dy[system.program.owner]
        # L + L inv(A) L is (A + L) inv(A) L, and A + L is diagonal. That saves one product with L.
        through_x = self._inverse_of_a(system.laplacian(on_nodes))
        product = system.program.sum_nodes(system.a_plus_l * through_x)
        product += system.y_excess * dy
        return product

    def reduced(self, b_x: Floats, b_y: Floats) -> Floats:
        b = self.system.to_owners(self._inverse_of_a(b_x))
        b -= b_y
        return b

    def back_substitute(self, b_x: Floats, dy: Floats) -> Floats:
        return self._inverse_of_a(b_x - self.system.to_nodes(dy))


class Schur:
    """Factorises ``A`` and iterates on ``S``, which is never assembled unless the preconditioner does so."""

    def __init__(self, name: str, blocks: BlockInverse, preconditioner: Preconditioner, limit: int) -> None:
        self.name = name
        self.blocks = blocks
        self.preconditioner = preconditioner
        self.limit = limit

    def prepare(self, system: NewtonSystem) -> Solve:
        complement = Complement(system, self.blocks)
        inverse = self.preconditioner.prepare(system, complement).on_y
        volume = system.program.y_volume
        affordable = (_ENTRIES_PER_EDGE * system.weights.size + _ENTRIES_PER_CALL) // volume.size
        memory = min(_KEPT_VECTORS, affordable)
        must_progress = _must_progress(self.preconditioner)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b = complement.reduced(b_x, b_y)
            accuracy = accuracy.stricter(self.preconditioner.safety)
            dy, iterations = minres(
                complement, inverse, b, accuracy, self.limit, memory=memory, volume=volume, must_progress=must_progress
            )
            return LinearStep(complement.back_substitute(b_x, dy), dy, iterations)

        return solve


class OnFlows:
    """Conjugate gradients on ``S``, with every product formed from flows along edges, so that no weak link is lost."""

    name = "schur"

    def __init__(self, blocks: BlockInverse, preconditioner: Preconditioner, limit: int) -> None:
        self.blocks = blocks
        self.preconditioner = preconditioner
        self.limit = limit

    def prepare(self, system: NewtonSystem) -> Solve:
        program = system.program
        inverse_of_a = self.blocks.factor(system.x_diagonal, system.weights)
        inverse = self.preconditioner.prepare(system, None).on_y
        laplacian = program.graph.laplacian(system.weights, np.zeros(program.graph.size))

        def complement(dy: Floats) -> Floats:
            forces = laplacian(dy[program.owner])
            forces += laplacian(inverse_of_a(forces))
            product: Floats = program.sum_nodes(forces) + system.y_excess * dy
            return product

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b = program.sum_nodes(laplacian(inverse_of_a(b_x))) - b_y
            dy, iterations = conjugate_gradients(complement, inverse, b, accuracy, self.limit)
            return LinearStep(inverse_of_a(b_x - laplacian(dy[program.owner])), dy, iterations)

        return solve


class Whole:
    """Iterates on the whole system, and so needs no factor of ``A``."""

    name = "minres"

    def __init__(self, preconditioner: Preconditioner, limit: int) -> None:
        self.preconditioner = preconditioner
        self.limit = limit

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.preconditioner.prepare(system, None).on_both(system)
        volume = np.concatenate((system.program.volume, system.program.y_volume))
        must_progress = _must_progress(self.preconditioner)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b = np.concatenate((b_x, b_y))
            accuracy = accuracy.stricter(_WHOLE_SAFETY * self.preconditioner.safety)
            step, iterations = minres(
                system.multiply, inverse, b, accuracy, self.limit, volume=volume, must_progress=must_progress
            )
            return LinearStep(step[: b_x.size], step[b_x.size :], iterations)

        return solve


class Eliminating:
    """Likewise, but with approximate block elimination as the preconditioner of GMRES."""

    name = "gmres"

    def __init__(self, preconditioner: Preconditioner, limit: int) -> None:
        self.preconditioner = preconditioner
        self.limit = limit

    def prepare(self, system: NewtonSystem) -> Solve:
        inverse = self.preconditioner.prepare(system, None).by_elimination(system)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            step, iterations = gmres(system.multiply, inverse, np.concatenate((b_x, b_y)), accuracy, self.limit)
            return LinearStep(step[: b_x.size], step[b_x.size :], iterations)

        return solve
