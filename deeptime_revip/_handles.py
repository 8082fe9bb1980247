"""Our methods on a single one of deeptime's models, which keeps its class and needs no registration.

They are attributes of the instance, and so hide those of the class. Methods that were bound to the model itself would
keep it alive until the garbage collector came by. So they are bound to a :class:`Handle`, which refers to it weakly.
"""

import copyreg
import functools
import operator
import weakref
from collections.abc import Callable, Collection, Mapping
from types import MethodType
from typing import Any, TypeVar

Model = TypeVar("Model")


class Handle:
    """For the methods of these ``names``. They can outlive their model, as in ``fit().mfpt(0, 1)``."""

    def __init__(self, model: object, names: Collection[str], equip: Callable[[Any], object]) -> None:
        self._class = type(model)
        self._attributes = vars(model)
        self._names = names
        self._equip = equip
        self._model = weakref.ref(model, self._let_go)

    def _let_go(self, _: object) -> None:
        """The model is gone. Without our methods, its attributes no longer refer back to this handle."""
        for name in self._names:
            self._attributes.pop(name, None)

    def model(self) -> Any:
        """The model, or if it is gone, a new one with its attributes and with our methods."""
        model = self._model()
        if model is None:
            model = object.__new__(self._class)
            vars(model).update(self._attributes)
            self._equip(model)
        return model

    def __getattr__(self, name: str) -> object:
        """``copy`` looks a method up on what it is bound to."""
        if name not in self._names:
            raise AttributeError(name)
        return getattr(self.model(), name)

    def __reduce__(self) -> tuple[object, ...]:
        """In the pickle of a method, the model stands for its handle."""
        return operator.getitem, ([self.model()], 0)


class Overrides:
    """Some methods for models of the host's class ``kind``. Where one returns None, the host's own runs.

    A copy of a model gets them again. A pickle leaves them out, so that it loads where the plugin is absent.
    """

    def __init__(self, kind: type, functions: Mapping[str, Callable[..., object]]) -> None:
        functions = {**functions, "__reduce_ex__": self._reduce}
        self._methods = {name: _on_handle(function, getattr(kind, name)) for name, function in functions.items()}

    def attach(self, model: Model) -> Model:
        """Returns the same model."""
        if "__reduce_ex__" not in vars(model):
            handle = Handle(model, self._methods, self.attach)
            vars(model).update({name: MethodType(method, handle) for name, method in self._methods.items()})
        return model

    def _reduce(self, model: Any, protocol: int) -> tuple[object, ...]:
        state = {name: value for name, value in model.__getstate__().items() if name not in self._methods}
        return _NewModel(self), (type(model), object, None), state


class _NewModel:
    """What ``copy`` calls for an empty model. In a pickle it turns into Python's own function for that."""

    def __init__(self, overrides: Overrides) -> None:
        self._overrides = overrides

    def __call__(self, cls: type, base: type, state: None) -> object:
        return self._overrides.attach(object.__new__(cls))

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial, (copyreg._reconstructor,)  # type: ignore[attr-defined]  # what old pickles name


def _on_handle(function: Callable[..., object], original: Callable[..., object]) -> Callable[..., object]:
    @functools.wraps(original)
    def method(self: object, *args: object, **kwargs: object) -> object:
        model = self.model() if isinstance(self, Handle) else self
        result = function(model, *args, **kwargs)
        if result is None:
            return getattr(type(model), original.__name__)(model, *args, **kwargs)
        return result

    return method
