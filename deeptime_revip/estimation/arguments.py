"""An estimator's arguments: the solver's settings out of them, its progress bar, and those that it must refuse."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from numbers import Number

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.util.callbacks import IterationErrorProgressCallback

from ..constraints.definitions import Constraint
from ..inputs.aliases import Progress
from ..inputs.checks import not_negative, whole_number
from ..solver.loop import Settings
from ..solver.options import SolverOptions

# These belong in the tuple that fit takes as its data.
_PARTS_OF_DATA = ("dtrajs", "ttrajs", "bias", "bias_matrices", "bias_energies")


@dataclass(frozen=True)
class Extras:
    """The arguments that our estimators have and deeptime's lack.

    Under registration the same functions serve deeptime's own classes, which get the defaults.
    """

    solver: SolverOptions
    constraints: tuple[Constraint, ...] = ()
    progress: Progress = None
    unassigned: str | None = None
    connectivity: str | None = None
    seed: int | np.random.Generator | None = None
    n_states: int | None = None
    strays: str = "drop"


def make_settings(maxiter: object, maxerr: object, options: SolverOptions, least_iterations: int = 1) -> Settings:
    return Settings(whole_number(maxiter, "maxiter", least_iterations), not_negative(maxerr, "maxerr"), options)


@contextmanager
def showing_progress(settings: Settings, progress: Progress, title: str) -> Iterator[Settings]:
    """Settings whose callback moves a bar."""
    if progress is None:
        yield settings
        return
    with IterationErrorProgressCallback(progress, title, None) as bar:
        yield replace(settings, callback=lambda iteration, _: bar(1, error=iteration.error))


def refuse_unused(estimator: object, keywords: Iterable[str], positional: Iterable[object] = ()) -> None:
    """Raise for arguments that ``fit`` has no use for, and say where they belong.

    deeptime's estimators drop them in silence. Only scikit-learn's target ``y`` passes, which its pipelines hand to
    every step, and which is never a single number.
    """
    owner = type(estimator).__name__
    for value in positional:
        if isinstance(value, Number | str):
            raise TypeError(f"{owner}.fit has no use for the argument {value!r}. Settings go by name to {owner}(...).")
    for name in keywords:
        if name == "y":
            continue
        parameters = list(inspect.signature(type(estimator)).parameters)
        if name in parameters:
            remedy = f"It is a setting of the estimator: use {owner}({name}=...), or set_params."
        elif name in _PARTS_OF_DATA:
            remedy = "It belongs in the data, which are the first argument."
        elif name in (option.name for option in fields(SolverOptions)):
            remedy = f"It belongs in SolverOptions({name}=...), which goes to solver= or to register()."
        else:
            remedy = f"Nor is it a setting of the estimator. Those go to {owner}(...), and are {', '.join(parameters)}."
        raise TypeError(f"{owner}.fit takes no argument {name!r}. {remedy}")


def refuse_target(estimator: object, y: object) -> None:
    """Raise for a second argument of ``fit``, which is most likely a part of the data."""
    if y is not None:
        raise TypeError(
            f"{type(estimator).__name__}.fit takes all its data as one tuple, as in fit((dtrajs, biases)), and has no "
            "use for a second argument."
        )


def refuse_recounting(estimator: object, counts: TransitionCountModel, lagtime: object, count_mode: object) -> None:
    """Raise if the keywords of ``fit`` ask for another lag or mode than the given counts have."""
    for name, asked, actual in (("lagtime", lagtime, counts.lagtime), ("count_mode", count_mode, counts.counting_mode)):
        if asked is not None and asked != actual:
            raise TypeError(
                f"{type(estimator).__name__}.fit got {name}={asked!r}, but the data are counts already, with "
                f"{name} {actual!r}. It belongs where they are counted, in TransitionCountEstimator, or for a plain "
                "matrix in TransitionCountModel(counts, counting_mode, lagtime)."
            )
