"""Bias energies from umbrellas and temperatures, in PyEMMA's units and order of ensembles."""

from typing import Any, NamedTuple

import numpy as np

from ..estimators.checks import real_array
from ..estimators.trajectories import read_biases, read_trajectories
from ..solver.arrays import Floats, Ints, logsumexp_by

_BOLTZMANN = {"kcal/mol": 0.0019872041, "kj/mol": 0.0019872041 * 4.184}
_ZERO_CELSIUS = 273.15


class Ensembles(NamedTuple):
    ttrajs: list[Ints]
    biases: list[Floats]
    unbiased_state: int | None
    attributes: dict[str, Floats]  #: for the result


def state_biases(biases: list[Floats], dtrajs: Any, ttrajs: Any) -> Floats:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over all of the state's frames."""
    biases, trajectories = read_biases(biases, read_trajectories(dtrajs, ttrajs))
    used, n = trajectories.states >= 0, trajectories.n_states
    states, columns = trajectories.states[used], range(trajectories.n_ensembles)
    sums = [logsumexp_by(states, -np.concatenate([matrix[:, k] for matrix in biases])[used], n) for k in columns]
    return np.log(np.maximum(np.bincount(states, minlength=n), 1)) - np.array(sums)


def _umbrella(centre: Any, constant: Any, dimensions: int, index: int) -> tuple[Floats, Floats]:
    centre, constant = real_array(centre, "us_centers").ravel(), real_array(constant, "us_force_constants")
    if centre.size not in (1, dimensions) or constant.shape not in ((), (dimensions,), (dimensions, dimensions)):
        raise ValueError(
            f"The centre or the force constant of umbrella {index} does not fit {dimensions} dimension(s)."
        )
    matrix = constant if constant.ndim == 2 else np.eye(dimensions) * constant
    return np.full(dimensions, centre if matrix.any() else 0.0) + 0.0, matrix + 0.0  # adding 0 turns -0 into 0


def umbrellas(us_trajs: Any, centres: Any, constants: Any, md_trajs: Any, kT: float | None, width: Any) -> Ensembles:
    """Equal umbrellas are one ensemble. Unbiased runs come last, unless an umbrella without force is there already."""
    if not len(us_trajs) == len(centres) == len(constants):
        raise ValueError(
            f"There are {len(us_trajs)} us_trajs, {len(centres)} us_centers and {len(constants)} us_force_constants."
        )
    if kT is not None and not kT > 0:
        raise ValueError(f"kT must be positive, not {kT!r}.")
    paths = [real_array(path, "A trajectory") for path in (*us_trajs, *md_trajs)]
    paths = [path[:, None] if path.ndim == 1 else path for path in paths]
    dimensions = paths[0].shape[1]
    if any(path.shape[1:] != (dimensions,) for path in paths):
        raise ValueError("All trajectories must have the same number of dimensions.")
    periods = np.zeros(dimensions) if width is None else np.array([max(w or 0.0, 0.0) for w in np.ravel(width)])
    if periods.size != dimensions:
        raise ValueError(f"width must have one entry for each of the {dimensions} dimension(s).")

    pairs = [*zip(centres, constants, strict=True), *[(0.0, 0.0)] * len(md_trajs)]
    given = [_umbrella(*pair, dimensions, index) for index, pair in enumerate(pairs)]
    numbers: dict[bytes, int] = {}
    ensembles = [numbers.setdefault(centre.tobytes() + matrix.tobytes(), len(numbers)) for centre, matrix in given]
    distinct = [given[ensembles.index(k)] for k in range(len(numbers))]
    all_centres, matrices = np.array([c for c, _ in distinct]), np.array([m for _, m in distinct]) / (kT or 1.0)
    biases = []
    for path in paths:
        offsets = path[:, None, :] - all_centres
        offsets -= periods * np.rint(offsets / np.where(periods > 0, periods, np.inf))
        biases.append(0.5 * np.einsum("tki,kij,tkj->tk", offsets, matrices, offsets))
    ttrajs = [np.full(len(path), k) for path, k in zip(paths, ensembles, strict=True)]
    attributes = {"umbrella_centers": all_centres, "force_constants": matrices}
    return Ensembles(ttrajs, biases, ensembles[-1] if len(md_trajs) else None, attributes)


def temperatures(
    energy_trajs: Any, temp_trajs: Any, energy_unit: str, temp_unit: str, reference: float | None
) -> Ensembles:
    """Ensembles are in the order of their temperatures. The reference is the lowest, unless it is given."""
    energy_unit, temp_unit = energy_unit.lower(), temp_unit.lower()
    if energy_unit not in (*_BOLTZMANN, "kt"):
        raise ValueError(f"energy_unit must be 'kcal/mol', 'kJ/mol' or 'kT', not {energy_unit!r}.")
    if temp_unit not in ("k", "c", "kt"):
        raise ValueError(f"temp_unit must be 'K', 'C' or 'kT', not {temp_unit!r}.")
    energies = [real_array(path, "energy_trajs").ravel() for path in energy_trajs]
    paths = [real_array(path, "temp_trajs").ravel() for path in temp_trajs]
    if list(map(len, energies)) != list(map(len, paths)):
        raise ValueError("energy_trajs and temp_trajs must have the same lengths.")
    levels = np.unique(np.concatenate(paths))
    reference = levels[0] if reference is None else reference
    absolute = np.append(levels, reference) + (_ZERO_CELSIUS if temp_unit == "c" else 0.0)
    if not (absolute > 0).all():
        raise ValueError("Temperatures, and reference_temperature, must lie above absolute zero.")
    beta = 1.0 / (absolute * (1.0 if "kt" in (energy_unit, temp_unit) else _BOLTZMANN[energy_unit]))
    ttrajs = [np.searchsorted(levels, path) for path in paths]
    if energy_unit == "kt":  # each energy is in units of its own frame's kT
        energies = [energy / beta[ttraj] for energy, ttraj in zip(energies, ttrajs, strict=True)]
    biases = [energy[:, None] * (beta[:-1] - beta[-1]) for energy in energies]
    unbiased = int(np.searchsorted(levels, reference)) if reference in levels else None
    return Ensembles(ttrajs, biases, unbiased, {"temperatures": levels})
