"""Public classes and functions carry the name under which users import them.

A pickle finds a class by its ``__module__``. With the public module there, the file that defines the class can move
without harm to anything that users have stored.
"""

from collections.abc import Callable
from typing import TypeVar

Definition = TypeVar("Definition", bound=Callable[..., object])


def public_in(module: str) -> Callable[[Definition], Definition]:
    """A decorator for what users import from ``module``. It must be the outermost one."""

    def rename(definition: Definition) -> Definition:
        definition.__module__ = module
        return definition

    return rename


def public(definition: Definition) -> Definition:
    """The decorator for what users import from ``deeptime_revip`` itself."""
    return public_in("deeptime_revip")(definition)
