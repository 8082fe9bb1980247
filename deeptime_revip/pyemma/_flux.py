"""Transition path theory with PyEMMA's names, and in its unit of time."""

from __future__ import annotations

from collections.abc import Iterable

from deeptime.markov import ReactiveFlux as HostFlux

from .._messages import FEW_LABELS, describe, listing
from .._public import public_in
from ..numerics.arrays import Floats, Ints
from ._arguments import Analysis, TimeUnit


def _delegated(name: str, doc: str, per_time: bool = False) -> property:
    """An attribute of deeptime's flux. Its rates are per step of the model, and ours per unit of time."""

    def get(self: ReactiveFlux) -> object:
        value = getattr(self.deeptime_model, name)
        return value / self.dt_model.dt if per_time else value

    return property(get, doc=doc)


@public_in("deeptime_revip.pyemma.msm")
class ReactiveFlux(Analysis):
    """The flux from ``A`` to ``B``, as :func:`tpt` returns it.

    Parameters
    ----------
    model : deeptime.markov.ReactiveFlux
        It is kept as ``deeptime_model``.
    dt_model : str, default="1 step"
        The time of one step of the model. Fluxes and rates are per its unit.
    """

    A = source_states = _delegated("source_states", "The states in which the paths start.")
    B = target_states = _delegated("target_states", "The states in which they end.")
    I = intermediate_states = _delegated("intermediate_states", "All other states.")  # noqa: E741  # PyEMMA's name
    nstates = n_states = _delegated("n_states", "The number of states.")
    mu = stationary_distribution = _delegated("stationary_distribution", "The population of each state.")
    qplus = committor = forward_committor = _delegated("forward_committor", "Each state's chance to reach B before A.")
    qminus = backward_committor = _delegated("backward_committor", "Each state's chance to have come from A, not B.")
    gross_flux = _delegated("gross_flux", "The reactive flux from state to state, per time.", per_time=True)
    flux = net_flux = _delegated("net_flux", "The same less the flux back, where positive.", per_time=True)
    total_flux = _delegated("total_flux", "The transitions from A to B per time.", per_time=True)
    rate = _delegated("rate", "The total flux over the population that was last in A.", per_time=True)

    _PARAMETERS = ("A", "B", "flux", "mu", "qminus", "qplus", "gross_flux", "dt_model")

    def __init__(self, model: HostFlux, dt_model: str = "1 step") -> None:
        self.deeptime_model = model
        self.dt_model = TimeUnit.parse(dt_model).text()

    @classmethod
    def from_deeptime_model(cls, m: HostFlux, dt_model: str) -> ReactiveFlux:
        """The same as the constructor.

        Parameters
        ----------
        m : deeptime.markov.ReactiveFlux
        dt_model : str

        Returns
        -------
        ReactiveFlux
        """
        return cls(m, dt_model)

    def __repr__(self) -> str:
        unit = self.dt_model.unit
        return describe(
            f"ReactiveFlux on {self.nstates:,} states",
            f"from {listing(list(self.A), FEW_LABELS)} to {listing(list(self.B), FEW_LABELS)}",
            f"rate {self.rate:.4g} per {unit}, total flux {self.total_flux:.4g} per {unit}",
        )

    @property
    def mfpt(self) -> float:
        """The inverse of the rate."""
        return float(self.deeptime_model.mfpt) * self.dt_model.dt

    def pathways(self, fraction: float = 1.0, maxiter: int = 1000) -> tuple[list[Ints], list[float]]:
        """The strongest paths from ``A`` to ``B``.

        Parameters
        ----------
        fraction : float, default=1.0
            How much of the total flux they are to carry.
        maxiter : int, default=1000
            The most paths.

        Returns
        -------
        paths : list of ndarray
            The states along each.
        capacities : list of float
            The flux of each: per step of the model, as in PyEMMA.
        """
        paths, capacities = self.deeptime_model.pathways(fraction, maxiter)
        return paths, capacities

    def major_flux(self, fraction: float = 0.9) -> Floats:
        """The net flux of the strongest paths.

        Parameters
        ----------
        fraction : float, default=0.9
            How much of the total flux they are to carry.

        Returns
        -------
        (states, states) ndarray
            Per unit of time.
        """
        per_step: Floats = self.deeptime_model.major_flux(fraction)
        return per_step / self.dt_model.dt

    def coarse_grain(self, user_sets: Iterable[Iterable[int]]) -> tuple[list[set[int]], ReactiveFlux]:
        """The flux between sets of states.

        Parameters
        ----------
        user_sets : list of sequences of int
            Such as ``metastable_sets``.

        Returns
        -------
        sets : list of set
            Split where they straddle ``A`` or ``B``.
        flux : ReactiveFlux
            With one state for each of them.
        """
        sets, model = self.deeptime_model.coarse_grain(user_sets)
        return sets, ReactiveFlux(model, self.dt_model)
