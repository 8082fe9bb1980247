"""PyEMMA's ``msm`` and ``thermo`` calls on the interior-point solver. PyEMMA itself is never imported."""

from . import msm, thermo

__all__ = ["msm", "thermo"]
