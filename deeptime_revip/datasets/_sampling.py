"""Metropolis sampling of many walkers at once, and exact averages over bins."""

from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Floats, Ints

# Random numbers are drawn for so many steps at once. The data of a seed depend on it.
_STEPS_PER_DRAW = 1000


def metropolis(
    energy: Callable[[Floats], Floats], start: Floats, n_steps: int, width: float, rng: np.random.Generator
) -> Floats:
    """Positions as (walkers, steps, dimensions), from normal trial steps. ``start`` is (walkers, dimensions)."""
    path = np.empty((n_steps, *start.shape))
    position = start.copy()
    level = energy(start)
    for first in range(0, n_steps, _STEPS_PER_DRAW):
        frames = path[first : first + _STEPS_PER_DRAW]
        moves = rng.normal(scale=width, size=frames.shape)
        # A step is accepted if the energy rises by less than an exponential variable.
        allowances = rng.exponential(size=frames.shape[:2])
        for frame, move, allowance in zip(frames, moves, allowances, strict=True):
            trial = position + move
            trial_level = energy(trial)
            accept = trial_level - level < allowance
            np.copyto(position, trial, where=accept[:, None])
            np.copyto(level, trial_level, where=accept)
            frame[:] = position
    return np.ascontiguousarray(path.swapaxes(0, 1))


def bin_index(x: Floats, edges: Floats) -> Ints:
    """The bin of each value. The outer bins reach to infinity."""
    width = edges[1] - edges[0]
    bins: Ints = np.clip(np.floor((x - edges[0]) / width), 0, edges.size - 2).astype(np.int32)
    return bins


def quadrature(edges: Floats, per_bin: int, margin: float) -> tuple[Floats, Ints]:
    """Evenly spaced midpoints that cover the bins and a margin on both sides, and the bin of each."""
    spacing = (edges[1] - edges[0]) / per_bin
    extra = int(np.ceil(margin / spacing))
    points = edges[0] + spacing * (np.arange(-extra, (edges.size - 1) * per_bin + extra) + 0.5)
    return points, bin_index(points, edges)


def draw(energies: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Indices drawn with Boltzmann weights."""
    weights = np.exp(energies.min() - energies)
    return rng.choice(weights.size, size=size, p=weights / weights.sum())
