"""Seeded simulations of several ensembles that are set up rightly, on which no check of the input may complain.

They are short, correlated, stuck or far from equilibrium, as real ones are. The tests and the benchmarks share them.
"""

from typing import NamedTuple

import numpy as np

import deeptime_revip as revip
from deeptime_revip.datasets._sampling import metropolis
from tests import problems


class Simulation(NamedTuple):
    data: tuple  #: ``(dtrajs, biases, ttrajs)``
    estimators: tuple  #: those whose assumptions it meets


def _rough_potential(rng):
    """A few waves of up to several kT."""
    wavenumbers = rng.uniform(0.5, 4.0, 4)
    heights = rng.normal(size=4) * rng.choice([0.5, 2.0])
    phases = rng.uniform(0, 2 * np.pi, 4)
    return lambda x: np.cos(x[:, None] * wavenumbers + phases) @ heights


def _bins(x, width):
    return list(np.unique(np.floor(x / width), return_inverse=True)[1].reshape(x.shape))


def _umbrellas(rng, n_frames, step, copies=1, start=None):
    """Windows two standard deviations apart. The walkers start at their centres, or all at ``start``."""
    constant = rng.choice([10.0, 40.0, 100.0])
    width = constant**-0.5
    centres = 2 * width * np.arange(rng.integers(3, 30))
    window = np.repeat(np.arange(centres.size), copies)
    potential = _rough_potential(rng)

    def energy(x):
        return potential(x[:, 0]) + 0.5 * constant * (x[:, 0] - centres[window]) ** 2

    starts = centres[window] if start is None else start(centres[window], width)
    x = metropolis(energy, starts[:, None], n_frames, step * width, rng)[..., 0]
    biases = revip.HarmonicBias(list(x), centres, constant)
    if rng.random() < 0.5:
        biases = [np.asarray(matrix) for matrix in biases]
    return _bins(x, width / 2), biases, [np.full(n_frames, k) for k in window]


def long_windows(rng):
    return Simulation(_umbrellas(rng, 2000, rng.choice([0.3, 2.0])), (revip.MBAR, revip.TRAM))


def steep_walls(rng):
    """Windows that reach far up the walls of a double well, which push their frames many kT from the centres."""
    constant = rng.choice([200.0, 400.0, 1000.0])
    height = rng.uniform(10, 40)
    centres = np.arange(rng.choice([-2.0, 1.5]), rng.uniform(2.0, 2.5), 2 * constant**-0.5)

    def energy(x):
        return height * (x[:, 0] ** 2 - 1) ** 2 + 0.5 * constant * (x[:, 0] - centres) ** 2

    x = metropolis(energy, centres[:, None], 100 + rng.choice([50, 1000]), constant**-0.5, rng)[:, 100:, 0]
    return Simulation((_bins(x, 0.02), revip.HarmonicBias(list(x), centres, constant), None), (revip.MBAR, revip.TRAM))


def short_windows(rng):
    return Simulation(_umbrellas(rng, rng.choice([10, 30, 100]), rng.choice([0.1, 0.5, 2.0])), (revip.MBAR, revip.TRAM))


def relaxing_windows(rng):
    """Many short runs in each window, which all start on one side of it."""
    data = _umbrellas(rng, 20, 0.5, copies=20, start=lambda centres, width: centres + 2.5 * width)
    return Simulation(data, (revip.TRAM,))


def hidden_barrier(rng):
    """Windows along x that are each stuck at random on one side of a barrier along y, which pushes x either way."""
    centres = 0.3 * np.arange(rng.integers(5, 20))
    push = rng.uniform(0, 6)

    def energy(position):
        x, y = position.T
        return 6 * (y**2 - 1) ** 2 + push * np.tanh(3 * y) * np.sin(x) + 20 * (x - centres) ** 2

    starts = np.column_stack((centres, rng.choice([-1.0, 1.0], centres.size)))
    x, y = metropolis(energy, starts, 1000, 0.15, rng).transpose(2, 0, 1)
    dtrajs = [2 * path + side for path, side in zip(_bins(x, 0.1), y > 0, strict=True)]
    return Simulation((dtrajs, revip.HarmonicBias(list(x), centres, 40.0), None), (revip.TRAM,))


def stuck_temperatures(rng):
    """The cold runs never leave the well that they start in."""
    data = revip.datasets.double_well_temperatures(30, rng.integers(4, 17), 2000, seed=rng.integers(2**31))
    return Simulation((data.dtrajs, data.bias_matrices, data.ttrajs), (revip.TRAM,))


def replica_exchange(rng):
    data = problems.replica_exchange(rng, rng.integers(4, 17), rng.choice([100, 500]), swap_every=rng.choice([5, 20]))
    return Simulation(data, (revip.MBAR, revip.TRAM))


def alchemical(rng):
    """Wells that move and stiffen, some of them nearly alike, with a large constant in each frame's potentials."""
    n_ensembles = rng.integers(3, 25)
    coupling = np.linspace(0, 1, n_ensembles) ** rng.choice([1, 3])
    stiffness = 1 + rng.uniform(0, 10) * coupling
    centres = rng.uniform(0, 0.2 * n_ensembles) * coupling
    noise = problems.autoregressive(rng, (n_ensembles, rng.choice([50, 1000])), rng.choice([0.1, 10.0, 50.0]))
    x = centres[:, None] + noise / np.sqrt(stiffness)[:, None]
    potentials = 0.5 * stiffness * (x[:, :, None] - centres) ** 2 + rng.normal(-3e4, 50, (*x.shape, 1))
    return Simulation((list(np.zeros(x.shape, int)), list(potentials), None), (revip.MBAR,))


def torus(rng):
    angles, dtrajs, centres, constant = problems.torus(rng.integers(4, 9), 300, seed=rng.integers(2**31))
    biases = revip.HarmonicBias(angles, centres, constant, period=2 * np.pi)
    return Simulation((dtrajs, biases, None), (revip.MBAR, revip.TRAM))


KINDS = (
    long_windows,
    steep_walls,
    short_windows,
    relaxing_windows,
    hidden_barrier,
    stuck_temperatures,
    replica_exchange,
    alchemical,
    torus,
)
