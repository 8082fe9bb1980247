"""Users' subclasses of the estimators: what they have changed, and how to run them without leaving a trace."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

from .._messages import quiet

AnyEstimator = TypeVar("AnyEstimator")


def is_ours(estimator: object) -> bool:
    """Whether its class is, or derives from, one of this package rather than only one of deeptime."""
    return hasattr(estimator, "_revip_prepare")


def overrides(estimator: object, *names: str) -> bool:
    """Whether a user's subclass, or the instance, has its own version of any of these methods."""
    for name in names:
        defining_class = next(owner for owner in type(estimator).__mro__ if name in vars(owner))
        package = defining_class.__module__.partition(".")[0]
        if package not in ("deeptime", "deeptime_revip") or name in vars(estimator):
            return True
    return False


def unfitted_copy(estimator: AnyEstimator) -> AnyEstimator:
    """A copy whose fits leave the estimator, and the lists that it holds, as they are. It shows no progress bar."""
    clone = copy.copy(estimator)
    attributes = vars(clone)
    attributes.update({name: list(value) for name, value in attributes.items() if type(value) is list})
    attributes["_model"] = None
    if is_ours(clone) and hasattr(clone, "progress"):
        clone.progress = None
    return clone


def overridden_fit(estimator: Any, data: object, *methods: str) -> Callable[[], object] | None:
    """If a subclass has its own version of these methods: a call that gives the model of its ``fit``."""
    if not overrides(estimator, *methods):
        return None

    def fit() -> object:
        with quiet():
            return unfitted_copy(estimator).fit_fetch(data)

    return fit
