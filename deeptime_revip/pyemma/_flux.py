"""Transition path theory with PyEMMA's names, and in its unit of time."""

from collections.abc import Iterable
from typing import Any

from deeptime.markov import ReactiveFlux as HostFlux

from .._public import public_in
from ..numerics.arrays import Floats, Ints
from ._arguments import TimeUnit
from ._storage import Saveable

_NAMES = {
    "A": "source_states",
    "B": "target_states",
    "I": "intermediate_states",
    "nstates": "n_states",
    "mu": "stationary_distribution",
    "qplus": "forward_committor",
    "committor": "forward_committor",
    "qminus": "backward_committor",
    "flux": "net_flux",
}
_RATES = {"net_flux", "gross_flux", "total_flux", "rate"}


@public_in("deeptime_revip.pyemma.msm")
class ReactiveFlux(Saveable):
    """The flux from ``A`` to ``B``. Fluxes and rates are per unit of ``dt_model``. ``deeptime_model`` is deeptime's."""

    def __init__(self, model: HostFlux, dt_model: object = "1 step") -> None:
        self.deeptime_model, self.dt_model = model, TimeUnit.parse(dt_model).text()

    def __getattr__(self, name: str) -> Any:
        name = _NAMES.get(name, name)
        if name not in _RATES and name not in _NAMES.values():
            raise AttributeError(f"A ReactiveFlux has no attribute {name!r}.")
        value = getattr(self.deeptime_model, name)
        return value / self.dt_model.dt if name in _RATES else value

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_NAMES, *_NAMES.values(), *_RATES})

    @property
    def mfpt(self) -> float:
        return self.deeptime_model.mfpt * self.dt_model.dt

    def pathways(self, fraction: float = 1.0, maxiter: int = 1000) -> tuple[list[Ints], list[float]]:
        """The strongest paths, which carry this share of the flux, and the flux of each: per step, as in PyEMMA."""
        return self.deeptime_model.pathways(fraction, maxiter)

    def major_flux(self, fraction: float = 0.9) -> Floats:
        return self.deeptime_model.major_flux(fraction) / self.dt_model.dt

    def coarse_grain(self, user_sets: Iterable[Iterable[int]]) -> tuple[list[set[int]], "ReactiveFlux"]:
        """The sets, split where they straddle ``A`` or ``B``, and the flux between them."""
        sets, model = self.deeptime_model.coarse_grain(user_sets)
        return sets, ReactiveFlux(model, self.dt_model)
