"""Wrapping a host's function so that it takes effect wherever the function has been imported by name already."""

from collections.abc import Callable
from types import FunctionType

from .registry import Patches


def _forward(*args: object, _revip_target: Callable[..., object], **kwargs: object) -> object:
    """The body that a wrapped function gets. It runs among the host's globals, so it can use none of ours."""
    return _revip_target(*args, **kwargs)


def wrapping_in_place(
    function: FunctionType, wrap: Callable[[Callable[..., object]], Callable[..., object]]
) -> Patches:
    """The function object stays, and its body becomes a call of a wrapped copy."""
    original = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
    original.__kwdefaults__ = function.__kwdefaults__
    original.__annotations__ = function.__annotations__
    return {
        (function, "__wrapped__"): original,  # for help() and inspect
        (function, "__kwdefaults__"): {**(function.__kwdefaults__ or {}), "_revip_target": wrap(original)},
        (function, "__code__"): _forward.__code__,
    }
