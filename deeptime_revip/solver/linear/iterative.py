"""A Krylov loop on one form of the Newton system, with one preconditioner."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ...exceptions import NotSolvedError
from ...linalg.krylov import Accuracy, Budget, KrylovMethod, conjugate_gradients
from ...numerics.arrays import Floats, Operator
from .bordered import DIGITS, bordered_inverse
from .forms import Form
from .preconditioners import Preconditioner
from .system import LinearStep, NewtonSystem, Solve

# In kT. A loop that does not notice negative curvature gets the constraints' concave part only for shorter steps.
_SHORT_STEP = 1.0


class Route(NamedTuple):
    name: str  #: as the report shows it
    form: Callable[[NewtonSystem], Form]
    iterate: KrylovMethod


@dataclass(frozen=True)
class Iterative:
    route: Route
    preconditioner: Preconditioner
    limit: int
    must_progress: bool = True  #: see :class:`Budget`
    starts_from_guess: bool = False  #: from the preconditioner's answer, which may then need no iteration
    keeps_weak_links: bool = False

    @property
    def name(self) -> str:
        return self.route.name

    def prepare(self, system: NewtonSystem) -> Solve:
        form = self.route.form(system)
        border = system.border
        if border is None:
            inverse = self.preconditioner.prepare(system, form.multiply)
        else:
            inverse = bordered_inverse(system, border, self.preconditioner, form.multiply)
        precondition = form.preconditioner(inverse)
        budget = Budget(self.limit, self.must_progress)

        def solve_with(matrix: Operator, b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            b = form.right_hand_side(b_x, b_y)
            # The guess is right along stiff rows, where an error too small to see in dy is large in the multipliers.
            start = form.guess(precondition, b) if self.starts_from_guess or border is not None else None
            accuracy = accuracy.stricter(self.preconditioner.safety)
            v, iterations = self.route.iterate(matrix, precondition, b, accuracy, budget, start)
            return LinearStep(*form.step(v, b_x, b_y), iterations)

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            if border is None:
                return solve_with(form.multiply, b_x, b_y, accuracy)
            accuracy = accuracy._replace(digits=DIGITS)
            # The exact Hessian converges quadratically, so it has the first try.
            if self.route.iterate is conjugate_gradients or accuracy.scale < _SHORT_STEP:
                with suppress(NotSolvedError):
                    return solve_with(_with_border(form, convex=False), b_x, b_y, accuracy)
            return solve_with(_with_border(form, convex=True), b_x, b_y, accuracy)

        return solve


def _with_border(form: Form, convex: bool) -> Operator:
    border = form.system.border
    assert border is not None
    n_y = form.system.program.n_y

    def multiply(v: Floats) -> Floats:
        product = form.multiply(v)
        product[-n_y:] += form.sign * border.multiply(v[-n_y:], convex)
        return product

    return multiply
