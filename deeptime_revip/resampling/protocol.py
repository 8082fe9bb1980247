"""What ``bootstrap``, ``compare`` and the plots ask of an estimator.

An estimator offers ``_revip_study(data)``, which reads the data and returns a :class:`Study`. deeptime's own are
lent one by the backend.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..estimation.free_energies import free_energies
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats
from ..solver.options import SolverOptions
from .blocks import Blocks


class Fitted(NamedTuple):
    model: Any  #: of whatever kind the estimator returns
    undetermined: tuple[int, ...] = ()


class Linear(NamedTuple):
    fit: Callable[[int], Fitted]  #: for the index of a resample
    doubt: str  #: why the steps are too long to be linear, or nothing


class Resamples(Protocol):
    """A fit to all the data, and fits in which the blocks have weights."""

    fitted: Fitted
    portable: bool  #: whether another process can do the refits

    def influences(self) -> Floats:
        """(quantities, blocks): how much each block moves some of what enters the estimate."""

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted: ...

    def linear(self, weights: Floats) -> Linear:
        """For (blocks, resamples)."""


def _same(model: object) -> object:
    return model


@dataclass
class Study(ABC):
    #: From one of our models to what the estimator returns.
    present: Callable[[Any], Any] = field(default=_same, kw_only=True)
    #: The model of the estimator's own ``fit``, if a subclass has changed that.
    reference: Callable[[], object] | None = field(default=None, kw_only=True)

    @abstractmethod
    def frames(self) -> tuple[Trajectories, int, SolverOptions]:
        """The trajectories, the lag and the solver's options. Raises if there is nothing to resample."""

    @abstractmethod
    def resamples(self, blocks: Blocks) -> Resamples:
        """Fits all the data, and warns as the estimator would."""

    def check_reference(self, model: object) -> None:
        if self.reference is not None:
            found, own = free_energies(model), free_energies(self.reference())
            if found.shape != own.shape or not np.allclose(found, own, rtol=0, atol=1e-3):
                raise TypeError(
                    "This subclass's own fit gives another model than its arguments and the data imply, so its fits "
                    "cannot be repeated faithfully. Prepare the data first, or change the counts in fit_from_counts."
                )


@singledispatch
def host_study(estimator: object, data: Any) -> Study:
    """For deeptime's own estimators, which have no ``_revip_study``. The backend registers each of their classes."""
    raise TypeError(
        f"{type(estimator).__module__}.{type(estimator).__name__} is no estimator of reversible models that this "
        "package can run: those are its own, those of its PyEMMA layer, deeptime's, and their subclasses."
    )


def study_of(estimator: object, data: Any) -> Study:
    """Ours bring their own. deeptime's are lent one, whether registered or not."""
    own = getattr(estimator, "_revip_study", None)
    return host_study(estimator, data) if own is None else own(data)
