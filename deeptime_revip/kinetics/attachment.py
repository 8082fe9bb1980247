"""Our methods on a single one of deeptime's models, which keeps its class and needs no registration.

They are attributes of the instance, and so hide those of the class. A copy gets them again. A pickle leaves them out,
so that it loads where the plugin is absent.

Methods that were bound to the model itself would keep it alive until the garbage collector came by. So they are bound
to a :class:`_Handle`, which refers to it weakly.
"""

import copyreg
import functools
import operator
import weakref
from collections.abc import Callable
from functools import partial
from types import MethodType

from deeptime.markov.msm import MarkovStateModel, MarkovStateModelCollection
from numpy.typing import ArrayLike

from .methods import METHODS, set_stationary


def attach_kinetics(model: MarkovStateModel) -> MarkovStateModel:
    """Returns the same model. A subclass of the user's is left as it is."""
    if type(model) not in (MarkovStateModel, MarkovStateModelCollection) or "__reduce_ex__" in vars(model):
        return model
    handle = _Handle(model)
    vars(model).update({name: MethodType(method, handle) for name, method in _OVERRIDES.items()})
    return model


class _Handle:
    """A method can outlive its model, as in ``fit().mfpt(0, 1)``. So this holds the model's attributes."""

    def __init__(self, model: MarkovStateModel) -> None:
        self._class = type(model)
        self._attributes = vars(model)
        self._model = weakref.ref(model, self._let_go)

    def _let_go(self, _: object) -> None:
        """The model is gone. Without our methods, its attributes no longer refer back to this handle."""
        for name in _OVERRIDES:
            self._attributes.pop(name, None)

    def model(self) -> MarkovStateModel:
        """The model, or one like it if it is gone."""
        model = self._model()
        if model is None:
            model = object.__new__(self._class)
            vars(model).update(self._attributes)
        return attach_kinetics(model)

    def __reduce__(self) -> tuple[object, ...]:
        """In the pickle of a method, the model stands for its handle."""
        return operator.getitem, ([self.model()], 0)


def _on_handle(function: Callable[..., object], like: Callable[..., object]) -> Callable[..., object]:
    """The function as a method that is named and documented ``like`` another, which runs where it returns None."""

    @functools.wraps(like)
    def method(self: _Handle | MarkovStateModel, *args: object, **kwargs: object) -> object:
        model = self.model() if isinstance(self, _Handle) else self
        result = function(model, *args, **kwargs)
        if result is None:
            return getattr(type(model), like.__name__)(model, *args, **kwargs)
        return result

    return method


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


_OURS = {**{method.__name__: method for method in METHODS}, "submodel": _submodel, "__reduce_ex__": _reduce}
_OVERRIDES = {name: _on_handle(ours, like=getattr(MarkovStateModel, name)) for name, ours in _OURS.items()}
