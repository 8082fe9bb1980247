"""The double well ``x**4 / 4 - 5 x**2 - x`` under umbrellas, or at several temperatures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._public import public_in
from ..numerics.arrays import Floats, Ints, logsumexp, logsumexp_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from ._sampling import bin_index, draw, metropolis, quadrature


@public_in("deeptime_revip.datasets")
@dataclass(frozen=True)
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
            matrices[ensembles[0]] += sparse.csr_array((np.ones(states.size - 1), (states[:-1], states[1:])), shape)
        return matrices


def _energy(x: Floats) -> Floats:
    square = x * x
    return square * (0.25 * square - 5.0) - x


def _umbrella_bias(x: Floats, centres: Floats) -> Floats:
    return 15.0 * (x - centres) ** 2


def _temperature_bias(x: Floats, temperatures: Floats) -> Floats:
    return (1.0 / temperatures - 1.0) * _energy(x)


def _simulate(
    bias: Callable[[Floats, Floats], Floats], parameters: Floats, sides: tuple[int, ...], n_states: int, n_frames: int,
    seed: int,
) -> EnsembleData:  # fmt: skip
    """Start one walker per ensemble and side, in local equilibrium on that side of the barrier (0: on either)."""
    rng = np.random.default_rng(seed)
    edges = np.linspace(-4.2, 4.3, n_states + 1)
    points, bins = quadrature(edges, max(8, 8000 // n_states), margin=3.0)
    levels = _energy(points) + bias(points, parameters[:, None])
    ensembles = np.repeat(np.arange(parameters.size, dtype=np.int32), len(sides))
    start = [draw(np.where(side * points >= 0, level, np.inf), 1, rng) for level in levels for side in sides]
    own = parameters[ensembles]
    path = metropolis(
        lambda x: _energy(x[:, 0]) + bias(x[:, 0], own), points[np.array(start)], n_frames // len(sides), 0.1, rng
    )[..., 0]
    unbiased = logsumexp_by(bins, -_energy(points), n_states)
    biased = np.array([logsumexp_by(bins, -level, n_states) for level in levels])
    zero = logsumexp(unbiased)
    ttrajs = [np.full(path.shape[1], k, dtype=np.int32) for k in ensembles]
    exact = unbiased - biased, zero - unbiased, zero - logsumexp(biased)
    centers = 0.5 * (edges[1:] + edges[:-1])
    return EnsembleData(list(path), list(bin_index(path, edges)), ttrajs, *exact, centers, parameters, bias)


@public_in("deeptime_revip.datasets")
def double_well_umbrella(
    n_states: int = 100, n_windows: int = 20, n_frames: int = 50_000, seed: int = 0
) -> EnsembleData:
    """Umbrella sampling with biases ``15 (x - centre)**2``, one trajectory of ``n_frames`` in each window.

    Examples
    --------
    >>> from deeptime_revip.datasets import double_well_umbrella
    >>> double_well_umbrella(n_frames=100).bias_energies.shape
    (20, 100)
    """
    return _simulate(_umbrella_bias, np.linspace(-4.2, 4.2, n_windows), (0,), n_states, n_frames, seed)


@public_in("deeptime_revip.datasets")
def double_well_temperatures(
    n_states: int = 100, n_temperatures: int = 16, n_frames: int = 50_000, seed: int = 0
) -> EnsembleData:
    """Temperatures from 1 to 15 times the reference. Each has two trajectories, one from each well, of half
    ``n_frames``. Ensemble 0 is unbiased."""
    return _simulate(_temperature_bias, np.geomspace(1.0, 15.0, n_temperatures), (-1, 1), n_states, n_frames, seed)
