"""The entries of a plan. Each sets up one method for a program, or declines if that method would be too large."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from ...linalg.factor import product_cost
from ...linalg.krylov import conjugate_gradients, minres
from ...numerics.caching import cached_property
from ...numerics.threads import thread_count
from ..options import SolverOptions
from ..program import Program
from .blocks import BlockInverse
from .bordered import Bordered
from .direct import Direct
from .grouping import Grouping
from .groups import Groups
from .iterative import Eliminating, OnFlows, Schur, Whole
from .preconditioners import Assembled, Diagonal, Factorised, Laplacian, Patched, Preconditioner
from .reduced import FactorisedA, IteratedA, LaplacianSolver
from .substitution import Substituted
from .system import Method

# Krylov iterations: before the patches join in, and before a patched method gives way to the next.
_PLAIN_LIMIT = 60
_PATCHED_LIMIT = 360
# The same for GMRES on the whole system, whose iterations do more.
_PLAIN_GMRES_LIMIT = 10
_PATCHED_GMRES_LIMIT = 120
# The most that any method takes. Without rounding, one for each unknown would do.
_BASE_PATIENCE = 300
_PATIENCE_PER_UNKNOWN = 10
_MOST_PATIENCE = 50_000


class Effort(Enum):
    """How hard an iteration tries."""

    PLAIN = auto()  #: a few iterations, with the cheapest good preconditioner
    PATCHED = auto()  #: more, with the hard nodes treated exactly
    PATIENT = auto()  #: the same, for as long as a factorisation would take


class SharedParts:
    """What several methods of a plan need. Each part is made on first use, and then serves them all."""

    def __init__(self, program: Program, options: SolverOptions, constrained: bool) -> None:
        self.program = program
        self.options = options
        self.constrained = constrained
        self.product_cost = product_cost(program.graph)
        self.patience = _BASE_PATIENCE + min(_PATIENCE_PER_UNKNOWN * program.n_y, _MOST_PATIENCE)

    @cached_property
    def direct(self) -> Direct:
        return Direct(self.program)

    @cached_property
    def blocks(self) -> BlockInverse:
        return BlockInverse(self.program, thread_count(self.options.n_threads))

    @cached_property
    def patched(self) -> Patched:
        return Patched(self.program, lambda: self.direct.factoriser.feasible)

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.program)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.grouping)


class Recipe(Protocol):
    def set_up(self, parts: SharedParts) -> Method | None:
        """The method, or None to skip it."""


@dataclass(frozen=True)
class SolveLaplacian:
    """With ``x`` held, the system is one Laplacian."""

    def set_up(self, parts: SharedParts) -> Method:
        return LaplacianSolver(parts.program)


@dataclass(frozen=True)
class FactoriseA:
    """With ``y`` held, the system is ``A``."""

    def set_up(self, parts: SharedParts) -> Method | None:
        if parts.options.linear_solver == "auto" and not parts.blocks.feasible:
            return None
        return FactorisedA(parts.blocks)


@dataclass(frozen=True)
class IterateOnA:
    """Likewise, but without a factorisation."""

    effort: Effort

    def set_up(self, parts: SharedParts) -> Method:
        if parts.options.linear_solver == "minres":
            return IteratedA("minres", minres, parts.patience)
        limit = _PLAIN_LIMIT if self.effort is Effort.PLAIN else parts.patience
        return IteratedA("cg", conjugate_gradients, limit)


@dataclass(frozen=True)
class FactoriseWhole:
    """One factorisation of the whole system. With constraints, that is the preconditioner of a few iterations."""

    def set_up(self, parts: SharedParts) -> Method | None:
        return self.method(parts) if parts.direct.factoriser.feasible else None

    @staticmethod
    def method(parts: SharedParts) -> Method:
        if parts.constrained:
            return Bordered("direct", parts.blocks, Factorised(parts.direct), parts.patience)
        return parts.direct


@dataclass(frozen=True)
class AssembleComplement:
    """The Schur complement as a dense matrix."""

    def set_up(self, parts: SharedParts) -> Method:
        exact = Assembled(parts.program, thread_count(parts.options.n_threads))
        return _on_complement(parts, "schur-direct", exact, parts.patience)


@dataclass(frozen=True)
class IterateOnComplement:
    """Factorise ``A``, and iterate on the Schur complement."""

    effort: Effort

    def set_up(self, parts: SharedParts) -> Method | None:
        options = parts.options
        if options.linear_solver == "auto" and not parts.blocks.feasible:
            return None
        preconditioner: Preconditioner
        if parts.program.groups is not None and (options.preconditioner == "auto" or self.effort is not Effort.PLAIN):
            preconditioner = parts.groups  # which has its patches always
        else:
            preconditioner = _preconditioner(parts, self.effort)
        limit = _iteration_limit(parts, self.effort, preconditioner)
        if limit is None:
            return None
        return _on_complement(parts, "schur", preconditioner, limit)


@dataclass(frozen=True)
class IterateOnFlows:
    """The same for a deep program, which comes before any other plan."""

    def set_up(self, parts: SharedParts) -> Method | None:
        return OnFlows(parts.blocks, Laplacian(parts.program), parts.patience) if parts.blocks.feasible else None


@dataclass(frozen=True)
class IterateOnWhole:
    """MINRES on the whole system, which needs no factor of ``A``."""

    effort: Effort

    def set_up(self, parts: SharedParts) -> Method | None:
        preconditioner = _preconditioner(parts, self.effort)
        limit = _iteration_limit(parts, self.effort, preconditioner)
        if limit is None:
            return None
        if parts.constrained:
            return Bordered("minres", None, preconditioner, limit)
        return Whole(preconditioner, limit)


@dataclass(frozen=True)
class EliminateOnWhole:
    """GMRES on the whole system, with block elimination as its preconditioner."""

    effort: Effort

    def set_up(self, parts: SharedParts) -> Method:
        limit = _PLAIN_GMRES_LIMIT if self.effort is Effort.PLAIN else _PATCHED_GMRES_LIMIT
        return Eliminating(_preconditioner(parts, self.effort), limit)


@dataclass(frozen=True)
class SubstituteFrames:
    """GMRES for TRAM, without the frame term's ``xi``."""

    def set_up(self, parts: SharedParts) -> Method:
        return Substituted(parts.program, parts.grouping, _PATCHED_LIMIT)


def _on_complement(parts: SharedParts, name: str, preconditioner: Preconditioner, limit: int) -> Method:
    if parts.constrained:
        return Bordered(name, parts.blocks, preconditioner, limit)
    return Schur(name, parts.blocks, preconditioner, limit)


def _preconditioner(parts: SharedParts, effort: Effort) -> Preconditioner:
    if effort is not Effort.PLAIN and parts.patched.feasible:
        return parts.patched
    asked = parts.options.preconditioner
    if asked in ("diagonal", "probing"):
        return Diagonal(parts.program, probing=asked == "probing")
    return Laplacian(parts.program)


def _iteration_limit(parts: SharedParts, effort: Effort, preconditioner: Preconditioner) -> int | None:
    """None if a patient method could afford no more iterations than the one before it had."""
    if isinstance(preconditioner, Diagonal):  # it is asked for to be studied, and needs its time
        return parts.patience
    if effort is Effort.PLAIN:
        return _PLAIN_LIMIT
    if effort is Effort.PATCHED:
        return _PATCHED_LIMIT
    factoriser = parts.direct.factoriser
    if not factoriser.feasible:
        return parts.patience
    affordable = int(min(factoriser.cost / parts.product_cost, parts.patience))
    return affordable if affordable > _PATCHED_LIMIT else None
