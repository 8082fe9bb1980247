"""PyEMMA's ``msm`` and ``thermo`` calls on the interior-point solver. PyEMMA itself is never imported."""

from . import msm, thermo
from ._storage import list_models, load

__all__ = ["list_models", "load", "msm", "thermo"]
