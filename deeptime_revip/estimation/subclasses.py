"""Users' subclasses of the estimators: what they have changed, and how to run them without a trace."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from deeptime.base import Estimator

from .._messages import quiet

AnyEstimator = TypeVar("AnyEstimator", bound=Estimator)


def overrides(estimator: Estimator, *names: str) -> bool:
    """Whether a user's subclass, or the instance, has its own version of any of these methods."""
    owners = (next(owner for owner in type(estimator).__mro__ if name in vars(owner)) for name in names)
    foreign = any(owner.__module__.partition(".")[0] not in ("deeptime", "deeptime_revip") for owner in owners)
    return foreign or not vars(estimator).keys().isdisjoint(names)


def spare(estimator: AnyEstimator) -> AnyEstimator:
    """A copy whose fits leave the estimator, and the lists that it holds, as they are."""
    clone = copy.copy(estimator)
    vars(clone).update({name: list(value) for name, value in vars(clone).items() if type(value) is list}, _model=None)
    if hasattr(clone, "_revip_study") and hasattr(clone, "progress"):
        clone.progress = None
    return clone


def own_fit(estimator: Estimator, data: Any, *methods: str) -> Callable[[], object] | None:
    """If a subclass has its own version of these methods: a call that gives the model of its ``fit``."""

    def fit() -> object:
        with quiet():
            return spare(estimator).fit_fetch(data)

    return fit if overrides(estimator, *methods) else None
