"""Where the classes that stored pickles name have gone. A pickle names a class by its module."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "estimators.constraints": "data.constraints",
    "estimators.models": "models.tram",
    "estimators.reporting": "data.notices",
    "estimators.trajectories": "data.biases",
    "problems.cells": "data.cells",
    "pyemma._thermo": "pyemma.thermo",
}
_RENAMED = {"_Layer": "Layer"}


class _Forward(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        target = importlib.import_module(f"{__package__}.{_MOVED[self.__name__.partition('.')[2]]}")
        return getattr(target, _RENAMED.get(name, name))


def install() -> None:
    for old in _MOVED:
        sys.modules.setdefault(f"{__package__}.{old}", _Forward(f"{__package__}.{old}"))
