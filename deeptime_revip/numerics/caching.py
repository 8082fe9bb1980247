"""A cached property without a lock."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:
        """Before Python 3.12, that of ``functools`` holds one lock for all instances. A fork can copy it locked."""

        def __init__(self, compute: Callable[[object], object]) -> None:
            self.compute = compute
            self.__doc__ = compute.__doc__

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = self.compute(instance)
            # An entry in the instance hides this descriptor from now on.
            vars(instance)[self.compute.__name__] = value
            return value


__all__ = ["cached_property"]
