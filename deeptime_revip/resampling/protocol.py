"""What ``bootstrap`` and ``compare`` ask of an estimator.

An estimator offers ``_revip_prepare(data)``, which reads the data and returns a :class:`PreparedFit`. For some blocks
of time, that gives a :class:`Resampler`, which fits again with weights on them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..counting.cells import CellCounts
from ..estimation.free_energies import free_energies
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Mask
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from .blocks import TimeBlocks

# The last Newton step is shorter than this, and leaves an error of about its square: far below any sampling error.
_MAXERR_OF_PARTS = 1e-3


class Timeseries(NamedTuple):
    """What can be cut into blocks."""

    trajectories: Trajectories
    lagtime: int  #: 0 for an estimator without transitions
    counts: CellCounts | None = None  #: the transitions that the fit keeps


class Fitted(NamedTuple):
    model: Any  #: of whatever kind the estimator returns
    undetermined: tuple[int, ...] = ()
    #: If the model holds stand-ins for states that its data lack: the same with other stand-ins.
    twin: Any = None


class LinearFits(NamedTuple):
    fit: Callable[[int], Fitted]  #: for the index of a resample
    nonlinearity: str  #: why the steps are too long to be linear, or an empty string


class Resampler(Protocol):
    """A fit to all the data, and fits in which the blocks have weights."""

    fitted: Fitted  #: to all the data
    options: SolverOptions  #: of that fit
    portable: bool  #: whether another process can do the refits

    def influences(self) -> Floats:
        """(quantities, blocks): how much each block moves some of what enters the estimate."""

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        """The optimum for one weight on each block. Further numbers move each measurement by so many of its errors."""

    def linear(self, weights: Floats) -> LinearFits | None:
        """One Newton step towards the optimum of each resample, if the fit has a Newton matrix and no measurements.

        The weights are (blocks, resamples).
        """

    def part(self, keep: Mask) -> Fitted:
        """The fit to only some of the frames, as if the others were unassigned."""


def for_parts(settings: Settings) -> Settings:
    """Those for the fit to a part of the frames. One that does not converge raises, and so is reported as failed."""
    options = replace(settings.options, on_failure="raise")
    return replace(settings, maxerr=max(settings.maxerr, _MAXERR_OF_PARTS), options=options)


def _unchanged(model: object) -> object:
    return model


@dataclass
class PreparedFit(ABC):
    """An estimator's settings and its checked data, apart from the estimator."""

    #: From one of our models to what the estimator returns.
    present: Callable[[Any], object] = field(default=_unchanged, kw_only=True)
    #: The model of the estimator's own ``fit``, if a subclass has changed that.
    reference: Callable[[], object] | None = field(default=None, kw_only=True)
    #: What stands for a ``statistic`` of None, if it is not the states' free energies.
    default_statistic: Callable[[Any], Floats] | None = field(default=None, kw_only=True)

    @abstractmethod
    def timeseries(self) -> Timeseries:
        """Raises if there is nothing to resample."""

    @abstractmethod
    def resampler(self, blocks: TimeBlocks) -> Resampler:
        """Fits all the data, and warns as the estimator would."""

    @property
    def n_measured(self) -> int:
        """The constraints that have an error."""
        return 0

    def check_reference(self, model: object) -> None:
        """Refuse a subclass whose ``fit`` does something that these fits would leave out."""
        if self.reference is None:
            return
        ours = free_energies(model)
        theirs = free_energies(self.reference())
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=_SAME_MODEL):
            raise TypeError(
                "This subclass's own fit gives another model than its arguments and the data imply, so its fits "
                "cannot be repeated faithfully. Prepare the data first, or change the counts in fit_from_counts."
            )


# In kT. The subclass's fit may be by deeptime's sweeps, which stop this far from the optimum.
_SAME_MODEL = 1e-3


def prepare_fit(estimator: object, data: object) -> PreparedFit:
    """Read the data as this estimator would. deeptime's own estimators need not be registered for that."""
    if not hasattr(estimator, "_revip_prepare"):
        return prepare_host_fit(estimator, data)
    prepared: PreparedFit = estimator._revip_prepare(data)
    return prepared


@singledispatch
def prepare_host_fit(estimator: object, data: object) -> PreparedFit:
    """For deeptime's own estimators. ``backend/deeptime_host.py`` adds a function for each of their classes."""
    raise TypeError(
        f"{type(estimator).__module__}.{type(estimator).__name__} is no estimator of reversible models that this "
        "package can run: those are its own, those of its PyEMMA layer, deeptime's, and their subclasses."
    )
