"""What ``bootstrap``, ``compare`` and the plots ask of an estimator.

An estimator offers ``_revip_study(data)``, which reads the data and returns a :class:`Study`. deeptime's own are
lent one by the backend.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..comparison.runs import Run
from ..inputs.trajectories import Trajectories
from ..msm.model import state_energies
from ..numerics.arrays import Floats, logsumexp
from ..solver.loop import Solution
from ..solver.options import SolverOptions
from ..solver.point import Point
from ..solver.response import Response
from .block_sums import BlockSums
from .blocks import Blocks

_PROBES = 6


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


class Contest(Protocol):
    """One problem for our code and for deeptime's."""

    @property
    def title(self) -> str: ...

    def ours(self) -> Run: ...

    def theirs(self, budget: float) -> Run:
        """The caller sees to it that deeptime's own code runs."""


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

    @abstractmethod
    def contest(self, budget: float) -> Contest: ...

    def check_reference(self, model: object) -> None:
        if self.reference is not None:
            found, own = free_energies(model), free_energies(self.reference())
            if found.shape != own.shape or not np.allclose(found, own, rtol=0, atol=1e-3):
                raise TypeError(
                    "This subclass's own fit gives another model than its arguments and the data imply, so its fits "
                    "cannot be repeated faithfully. Prepare the data first, or change the counts in fit_from_counts."
                )


class Linearisation:
    """One optimum, and what each block adds to its conditions."""

    def __init__(self, solution: Solution, sums: BlockSums, options: SolverOptions) -> None:
        self.solution, self.sums, self.options = solution, sums, options

    def influences(self) -> Floats:
        on_totals, on_nets = Response(self.solution, self.options, _PROBES).probes(_PROBES)
        return (self.sums.totals.T @ on_totals.T + self.sums.nets.T @ on_nets.T).T

    def points(self, weights: Floats) -> tuple[list[Point], str]:
        """The optimum of each resample, and any doubt. If blocks are fewer than resamples, each takes one solve."""
        _, first, same = np.unique(weights[:, 0], return_index=True, return_inverse=True)
        few = first.size < weights.shape[1] and np.array_equal(weights[first][same], weights)
        changes, mix = (np.eye(first.size)[same], weights[first] - 1.0) if few else (weights - 1.0, None)
        response = Response(self.solution, self.options, changes.shape[1])
        xi, dy = response.steps(self.sums.totals @ changes, self.sums.nets @ changes)
        xi, dy = (xi, dy) if mix is None else (xi @ mix, dy @ mix)
        points = [response.moved(*step) for step in zip(xi.T, dy.T, strict=True)]
        return points, response.doubt(xi, points)


def _model_of(result: Any) -> Any:
    """An estimator stands for its model, and a posterior for its prior."""
    model = result.fetch_model() if hasattr(result, "fetch_model") else result
    if model is None:
        raise ValueError(f"The {type(result).__name__} has not been fitted.")
    return getattr(model, "prior", model)


def free_energies(result: Any) -> Floats:
    """Each state's free energy in kT, over all labels, from a model or a fitted estimator. Values pass through."""
    model = _model_of(result)
    for name in ("markov_state_energies", "f_full_state"):
        if hasattr(model, name):
            return getattr(model, name)
    return state_energies(model) if hasattr(model, "count_model") else np.asarray(model, dtype=np.float64)


def overlap_of(result: Any) -> tuple[Floats, str]:
    """For each pair of ensembles a number from 0 to 1, and its name. It comes from the frames, if the fit had any."""
    model = _model_of(result)
    if getattr(model, "overlap", None) is not None:
        return model.overlap, "overlap of the frames (0 to 1)"
    model = getattr(model, "deeptime_model", None) or model
    if not hasattr(model, "biased_conf_energies"):
        raise TypeError(f"The overlap needs a result of several ensembles, not {type(result).__name__}.")
    logs = -model.biased_conf_energies
    distributions = np.exp(logs - np.nan_to_num(logsumexp(logs), neginf=0.0)[:, None])
    return np.array(
        [np.minimum(row, distributions).sum(axis=1) for row in distributions]
    ), "shared probability (0 to 1)"
