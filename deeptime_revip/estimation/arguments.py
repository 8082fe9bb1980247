"""An estimator's arguments as the solver's settings, and its progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from deeptime.util.callbacks import IterationErrorProgressCallback

from ..constraints.definitions import Constraint
from ..inputs.checks import not_negative, whole_number
from ..solver.loop import Settings
from ..solver.options import SolverOptions

#: A progress bar class such as ``tqdm``.
Progress: TypeAlias = Callable[..., object] | None


@dataclass(frozen=True)
class Extras:
    """The arguments that our estimators have and deeptime's lack."""

    solver: SolverOptions
    constraints: tuple[Constraint, ...] = ()
    progress: Progress = None
    unassigned: str | None = None
    connectivity: str | None = None
    seed: Any = None


def make_settings(maxiter: Any, maxerr: Any, options: SolverOptions, least_iterations: int = 1) -> Settings:
    return Settings(whole_number(maxiter, "maxiter", least_iterations), not_negative(maxerr, "maxerr"), options)


@contextmanager
def showing_progress(settings: Settings, progress: Progress, title: str) -> Iterator[Settings]:
    """Settings whose callback moves a bar."""
    if progress is None:
        yield settings
        return
    with IterationErrorProgressCallback(progress, title, None) as bar:
        yield replace(settings, callback=lambda iteration, _: bar(1, error=iteration.error))
