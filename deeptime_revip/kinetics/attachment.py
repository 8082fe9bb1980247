"""Our methods on a single one of deeptime's models, which keeps its class and needs no registration.

They are attributes of the instance, and so hide those of the class. A copy gets them again. A pickle leaves them out,
so that it loads where the plugin is absent.
"""

import copyreg
import functools
import gc
from collections.abc import Callable
from functools import partial
from types import MethodType

from deeptime.markov.msm import MarkovStateModel, MarkovStateModelCollection
from numpy.typing import ArrayLike

from .methods import METHODS, set_stationary

# A model and its methods refer to each other, so only the garbage collector frees it, and that counts objects rather
# than bytes. It is run whenever models with so many bytes of dense matrices have been made.
_BYTES_PER_COLLECTION = 5e8
_bytes_since_collection = 0


def attach_kinetics(model: MarkovStateModel) -> MarkovStateModel:
    """Returns the same model. A subclass of the user's is left as it is."""
    if type(model) not in (MarkovStateModel, MarkovStateModelCollection):
        return model
    vars(model).update({name: MethodType(method, model) for name, method in _OVERRIDES.items()})
    _collect_if_due(getattr(vars(model).get("_transition_matrix"), "nbytes", 0))
    return model


def _collect_if_due(new_bytes: int) -> None:
    global _bytes_since_collection
    _bytes_since_collection += new_bytes
    if _bytes_since_collection > _BYTES_PER_COLLECTION:
        _bytes_since_collection = 0
        gc.collect()


def _or_deeptimes(ours: Callable[..., object]) -> Callable[..., object]:
    @functools.wraps(getattr(MarkovStateModel, ours.__name__))
    def method(self: MarkovStateModel, *args: object, **kwargs: object) -> object:
        result = ours(self, *args, **kwargs)
        if result is None:
            return getattr(type(self), ours.__name__)(self, *args, **kwargs)
        return result

    return method


@functools.wraps(MarkovStateModel.submodel)
def _submodel(self: MarkovStateModel, states: ArrayLike) -> MarkovStateModel:
    model = type(self).submodel(self, states)
    set_stationary(model)
    return attach_kinetics(model)


class _NewModel:
    """What ``copy`` calls for an empty model. In a pickle it turns into Python's own function for that."""

    def __call__(self, cls: type, base: type, state: None) -> MarkovStateModel:
        return attach_kinetics(object.__new__(cls))

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (copyreg._reconstructor,)  # type: ignore[attr-defined]  # what old pickles name


def _reduce(self: MarkovStateModel, protocol: int) -> tuple[object, ...]:
    state = {name: value for name, value in self.__getstate__().items() if name not in _OVERRIDES}
    return _NewModel(), (type(self), object, None), state


_OVERRIDES: dict[str, Callable[..., object]] = {
    **{method.__name__: _or_deeptimes(method) for method in METHODS},
    "submodel": _submodel,
    "__reduce_ex__": _reduce,
}
