"""The double well ``x**4 / 4 - 5 x**2 - x`` under umbrellas, or at several temperatures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._messages import describe
from .._public import public_in
from ..numerics.arrays import Floats, Ints, logsumexp, logsumexp_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from ._sampling import bin_index, draw, metropolis, quadrature

# The states cover this range, and the exact integrals reach a margin beyond it, with about so many points in all.
_RANGE = (-4.2, 4.3)
_MARGIN = 3.0
_QUADRATURE_POINTS = 8000
_FEWEST_PER_STATE = 8
_TRIAL_STEP = 0.1
# Where the walkers of an ensemble start: the sign of x for each, or 0 for any.
_ANYWHERE = (0,)
_EACH_WELL = (-1, 1)


@public_in("deeptime_revip.datasets")
@dataclass(frozen=True, repr=False)
class EnsembleData:
    """Data of several ensembles, at lag 1.

    Attributes
    ----------
    positions, dtrajs, ttrajs : list of ndarray
        For each trajectory, every frame's coordinate, state and ensemble.
    bias_energies : (ensembles, states) ndarray
        The exact mean bias of each state, for dTRAM.
    free_energies : (states,) ndarray
        The exact unbiased free energies, with ``exp(-free_energies)`` summing to 1.
    ensemble_free_energies : (ensembles,) ndarray
        The exact free energy of each ensemble, with the same zero.
    bin_centers : (states,) ndarray
        The coordinate of each state.
    parameters : (ensembles,) ndarray
        The umbrellas' centres, or the temperatures relative to the lowest.
    """

    positions: list[Floats]
    dtrajs: list[Ints]
    ttrajs: list[Ints]
    bias_energies: Floats
    free_energies: Floats
    ensemble_free_energies: Floats
    bin_centers: Floats
    parameters: Floats
    _bias: Callable[[Floats, Floats], Floats]

    def __repr__(self) -> str:
        n_frames = sum(dtraj.size for dtraj in self.dtrajs)
        return describe(
            f"EnsembleData of {self.parameters.size} ensembles and {self.bin_centers.size:,} states",
            f"{len(self.dtrajs)} trajectories with {n_frames:,} frames in all, and the exact free energies",
        )

    @cached_property
    def bias_matrices(self) -> list[Floats]:
        """For each trajectory, the bias of every frame in every ensemble, for TRAM."""
        return [self._bias(x[:, None], self.parameters) for x in self.positions]

    @cached_property
    def count_matrices(self) -> list[Sparse]:
        """The sparse transition counts of each ensemble."""
        shape = (self.bin_centers.size,) * 2
        matrices = [sparse.csr_array(shape) for _ in self.parameters]
        for states, ensembles in zip(self.dtrajs, self.ttrajs, strict=True):
            transitions = (states[:-1], states[1:])
            matrices[ensembles[0]] += sparse.csr_array((np.ones(states.size - 1), transitions), shape)
        return matrices


def _energy(x: Floats) -> Floats:
    square = x * x
    energy: Floats = square * (0.25 * square - 5.0) - x
    return energy


def _umbrella_bias(x: Floats, centres: Floats) -> Floats:
    bias: Floats = 15.0 * (x - centres) ** 2
    return bias


def _temperature_bias(x: Floats, temperatures: Floats) -> Floats:
    bias: Floats = (1.0 / temperatures - 1.0) * _energy(x)
    return bias


def _simulate(
    bias: Callable[[Floats, Floats], Floats],
    parameters: Floats,
    sides: tuple[int, ...],
    n_states: int,
    n_frames: int,
    seed: int,
) -> EnsembleData:
    """Start one walker for each ensemble and side, in local equilibrium on that side of the barrier."""
    rng = np.random.default_rng(seed)
    edges = np.linspace(*_RANGE, n_states + 1)
    points, bins = quadrature(edges, max(_FEWEST_PER_STATE, _QUADRATURE_POINTS // n_states), _MARGIN)
    biased_energies = _energy(points) + bias(points, parameters[:, None])

    ensembles = np.repeat(np.arange(parameters.size, dtype=np.int32), len(sides))
    starts = [
        draw(np.where(side * points >= 0, energies, np.inf), 1, rng) for energies in biased_energies for side in sides
    ]
    own_parameters = parameters[ensembles]

    def energy_of_walkers(x: Floats) -> Floats:
        return _energy(x[:, 0]) + bias(x[:, 0], own_parameters)

    paths = metropolis(energy_of_walkers, points[np.array(starts)], n_frames // len(sides), _TRIAL_STEP, rng)[..., 0]

    # The logarithms of the states' partition functions.
    unbiased = logsumexp_by(bins, -_energy(points), n_states)
    biased = np.array([logsumexp_by(bins, -energies, n_states) for energies in biased_energies])
    total = logsumexp(unbiased)
    return EnsembleData(
        positions=list(paths),
        dtrajs=list(bin_index(paths, edges)),
        ttrajs=[np.full(paths.shape[1], k, dtype=np.int32) for k in ensembles],
        bias_energies=unbiased - biased,
        free_energies=total - unbiased,
        ensemble_free_energies=total - logsumexp(biased),
        bin_centers=0.5 * (edges[1:] + edges[:-1]),
        parameters=parameters,
        _bias=bias,
    )


@public_in("deeptime_revip.datasets")
def double_well_umbrella(
    n_states: int = 100, n_windows: int = 20, n_frames: int = 50_000, seed: int = 0
) -> EnsembleData:
    """Umbrella sampling of a double well, with the biases ``15 (x - centre)**2`` in kT.

    Parameters
    ----------
    n_states : int, default=100
        Equal bins of x from -4.2 to 4.3.
    n_windows : int, default=20
        Their centres are evenly spaced from -4.2 to 4.2.
    n_frames : int, default=50000
        Of the one trajectory in each window.
    seed : int, default=0
        One seed always gives the same data.

    Returns
    -------
    EnsembleData

    Examples
    --------
    >>> from deeptime_revip.datasets import double_well_umbrella
    >>> double_well_umbrella(n_frames=100).bias_energies.shape
    (20, 100)
    """
    return _simulate(_umbrella_bias, np.linspace(-4.2, 4.2, n_windows), _ANYWHERE, n_states, n_frames, seed)


@public_in("deeptime_revip.datasets")
def double_well_temperatures(
    n_states: int = 100, n_temperatures: int = 16, n_frames: int = 50_000, seed: int = 0
) -> EnsembleData:
    """A double well at several temperatures, without exchanges. Ensemble 0 is unbiased.

    Parameters
    ----------
    n_states : int, default=100
        Equal bins of x from -4.2 to 4.3.
    n_temperatures : int, default=16
        They rise geometrically from 1 to 15 times the reference.
    n_frames : int, default=50000
        At each temperature, in two trajectories that start one in each well.
    seed : int, default=0
        One seed always gives the same data.

    Returns
    -------
    EnsembleData
    """
    return _simulate(_temperature_bias, np.geomspace(1.0, 15.0, n_temperatures), _EACH_WELL, n_states, n_frames, seed)
