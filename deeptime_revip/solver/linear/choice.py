"""Which method solves the Newton systems of a program, and which follows if it fails.

:data:`PLANS` is the whole answer. :func:`classify` finds a program's row in it, and ``recipes.py`` sets up each entry.
"""

import logging
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from ...exceptions import NotSolvedError
from ...linalg.krylov import Accuracy
from ...numerics.arrays import Floats
from ...numerics.graph import Graph
from ..options import SolverOptions
from ..program import Program
from .iterative import OnFlows
from .recipes import (
    AssembleComplement,
    Effort,
    EliminateOnWhole,
    FactoriseA,
    FactoriseWhole,
    IterateOnA,
    IterateOnComplement,
    IterateOnFlows,
    IterateOnWhole,
    Recipe,
    SharedParts,
    SolveLaplacian,
    SubstituteFrames,
)
from .reduced import LaplacianSolver
from .system import LinearStep, Method, NewtonSystem, Solve

log = logging.getLogger("deeptime_revip")


class Kind(Enum):
    """What decides the plan: the shape of the program, or the solver that the user asked for."""

    Y_ALONE = auto()  #: a free MSM, and MBAR
    X_ALONE = auto()  #: a fixed stationary distribution
    X_ALONE_MANY_NEIGHBOURS = auto()  #: the same, where ``A`` is close to its diagonal
    SMALL_OR_THIN = auto()  #: the whole system is cheap to factorise
    WITH_FRAMES = auto()  #: all larger TRAM
    CHEAP_BLOCKS = auto()  #: ``A`` is cheap to factorise: most dTRAM
    COSTLY_BLOCKS = auto()  #: it is not
    COSTLY_BLOCKS_FREE = auto()  #: the same, without constraints
    ASKED_DIRECT = auto()
    ASKED_MINRES = auto()
    ASKED_SCHUR = auto()
    ASKED_SCHUR_DIRECT = auto()


#: For each kind of problem, the methods in the order of their turns. One that would be too large is skipped.
PLANS: dict[Kind, tuple[Recipe, ...]] = {
    Kind.Y_ALONE: (SolveLaplacian(),),
    Kind.X_ALONE: (FactoriseA(), IterateOnA(Effort.PATIENT)),
    Kind.X_ALONE_MANY_NEIGHBOURS: (IterateOnA(Effort.PLAIN), FactoriseA(), IterateOnA(Effort.PATIENT)),
    Kind.SMALL_OR_THIN: (FactoriseWhole(),),
    Kind.WITH_FRAMES: (
        SubstituteFrames(),
        IterateOnComplement(Effort.PATCHED),
        IterateOnComplement(Effort.PATIENT),
        FactoriseWhole(),
    ),
    Kind.CHEAP_BLOCKS: (
        IterateOnComplement(Effort.PLAIN),
        IterateOnComplement(Effort.PATCHED),
        IterateOnComplement(Effort.PATIENT),
        FactoriseWhole(),
    ),
    Kind.COSTLY_BLOCKS: (
        IterateOnWhole(Effort.PLAIN),
        IterateOnWhole(Effort.PATCHED),
        IterateOnComplement(Effort.PATCHED),
        IterateOnWhole(Effort.PATIENT),
        FactoriseWhole(),
    ),
    Kind.COSTLY_BLOCKS_FREE: (
        EliminateOnWhole(Effort.PLAIN),
        EliminateOnWhole(Effort.PATCHED),
        IterateOnComplement(Effort.PATCHED),
        IterateOnWhole(Effort.PATIENT),
        FactoriseWhole(),
    ),
    Kind.ASKED_DIRECT: (FactoriseWhole(),),
    Kind.ASKED_MINRES: (
        IterateOnWhole(Effort.PLAIN),
        IterateOnWhole(Effort.PATCHED),
        IterateOnWhole(Effort.PATIENT),
        FactoriseWhole(),
    ),
    Kind.ASKED_SCHUR: (
        IterateOnComplement(Effort.PLAIN),
        IterateOnComplement(Effort.PATCHED),
        IterateOnComplement(Effort.PATIENT),
        FactoriseWhole(),
    ),
    Kind.ASKED_SCHUR_DIRECT: (AssembleComplement(), FactoriseWhole()),
}

_ASKED = {
    "direct": Kind.ASKED_DIRECT,
    "minres": Kind.ASKED_MINRES,
    "schur": Kind.ASKED_SCHUR,
    "schur-direct": Kind.ASKED_SCHUR_DIRECT,
}

# In seconds: what setting up any iteration costs. A factorisation below this always wins.
_SET_UP_COST = 3e-4
# In products with the Newton matrix: the cost up to which factorising the whole system beats iterating.
_CHEAP_DIRECT = 12
# The same for A.
_CHEAP_BLOCKS = 22
# With more edges than two for each node and these, even planning the whole factorisation is not worth its time.
_THIN_EDGES = 2000

# The more edges a node has, the closer A is to its diagonal.
_MANY_EDGES = 2

# The response to a resample needs three digits, which usually take so many iterations.
_REPEATED_ACCURACY = Accuracy(floor=1e-6, scale=1e-3)
_REPEATED_ITERATIONS = 40


def classify(parts: SharedParts) -> Kind:
    program = parts.program
    asked = parts.options.linear_solver
    if not program.vary_x:
        return Kind.Y_ALONE
    if not program.vary_y:
        iterates = asked == "minres" or (asked == "auto" and _has_many_neighbours(program.graph))
        return Kind.X_ALONE_MANY_NEIGHBOURS if iterates else Kind.X_ALONE
    if asked != "auto":
        return _ASKED[asked]
    if _whole_is_cheap(parts):
        return Kind.SMALL_OR_THIN
    is_free_choice = parts.options.preconditioner == "auto" and not parts.constrained
    if program.groups is not None and is_free_choice:
        return Kind.WITH_FRAMES
    # On TRAM's whole system the other preconditioners fail, and probing exists only for the complement.
    needs_complement = program.groups is not None or parts.options.preconditioner == "probing"
    if needs_complement or _blocks_are_cheap(parts):
        return Kind.CHEAP_BLOCKS
    return Kind.COSTLY_BLOCKS_FREE if is_free_choice else Kind.COSTLY_BLOCKS


def _has_many_neighbours(graph: Graph) -> bool:
    return graph.n_edges > _MANY_EDGES * graph.size


def _whole_is_cheap(parts: SharedParts) -> bool:
    graph = parts.program.graph
    if graph.n_edges >= _THIN_EDGES + 2 * graph.size:
        return False
    return parts.direct.factoriser.cost < _SET_UP_COST + _CHEAP_DIRECT * parts.product_cost


def _blocks_are_cheap(parts: SharedParts) -> bool:
    return parts.blocks.feasible and parts.blocks.cost < _CHEAP_BLOCKS * parts.product_cost


class LinearSolver:
    """Uses the first method of its plan until that fails on a system, and then the next."""

    def __init__(self, program: Program, options: SolverOptions, constrained: bool, is_deep: bool = False) -> None:
        self.options = options
        self.parts = SharedParts(program, options, constrained)
        self._waiting = list(PLANS[classify(self.parts)])
        self._is_deep = is_deep and not constrained
        if self._is_deep and program.vary_x and options.linear_solver == "auto":
            self._waiting.insert(0, IterateOnFlows())
        # If every method is too large, the factorisation's error tells the user so.
        self.method: Method = self._next_method() or FactoriseWhole.method(self.parts)

    @property
    def keeps_weak_links(self) -> bool:
        """Whether the program is deep, and the method can solve it. See ``depth.py``."""
        return self._is_deep and isinstance(self.method, LaplacianSolver | OnFlows)

    def prepare(self, system: NewtonSystem) -> Solve:
        """A solver for any number of right-hand sides. It raises ``LinAlgError`` if the last method fails too."""
        prepared: Solve | None = None

        def solve(b_x: Floats, b_y: Floats, accuracy: Accuracy) -> LinearStep:
            nonlocal prepared
            while True:
                try:
                    if prepared is None:
                        prepared = self.method.prepare(system)
                    return prepared(b_x, b_y, accuracy)
                except (NotSolvedError, np.linalg.LinAlgError) as error:
                    prepared = None
                    if not self.escalate():
                        raise np.linalg.LinAlgError("No method solved the Newton system.") from error

        return solve

    def escalate(self) -> bool:
        """Go on with the next method. Returns whether there was one."""
        successor = self._next_method()
        if successor is None:
            return False
        log.info("%s did not solve the Newton systems; going on with %s.", self.method.name, successor.name)
        self.method = successor
        return True

    def _next_method(self) -> Method | None:
        while self._waiting:
            method = self._waiting.pop(0).set_up(self.parts)
            if method is not None:
                return method
        return None


def repeated_solver(
    system: NewtonSystem, options: SolverOptions, n_solves: int
) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    """For right-hand sides as columns. With so many, a factorisation may pay where it did not in the fit."""
    linear = LinearSolver(system.program, options, constrained=system.border is not None)
    if _factorising_pays(linear.parts, n_solves):
        inverse = linear.parts.direct.factor(system)

        def all_at_once(b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
            steps = inverse(np.vstack((b_x, b_y)))
            return steps[: len(b_x)], steps[len(b_x) :]

        return all_at_once

    solve = linear.prepare(system)

    def one_by_one(b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        columns = zip(b_x.T.copy(), b_y.T.copy(), strict=True)
        steps = [solve(on_x, on_y, _REPEATED_ACCURACY) for on_x, on_y in columns]
        return np.array([step.xi for step in steps]).T, np.array([step.dy for step in steps]).T

    return one_by_one


def _factorising_pays(parts: SharedParts, n_solves: int) -> bool:
    if parts.constrained or not (parts.program.vary_x and parts.program.vary_y):
        return False
    factoriser = parts.direct.factoriser
    factorising = factoriser.cost + n_solves * factoriser.solve_cost
    iterating = n_solves * _REPEATED_ITERATIONS * parts.product_cost
    return factoriser.feasible and factorising < iterating
