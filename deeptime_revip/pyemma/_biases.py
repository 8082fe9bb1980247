"""Biases from umbrellas and temperatures, in PyEMMA's units and order of ensembles."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..biases.definitions import BOLTZMANN, FormulaBias
from ..biases.formulas import Linear
from ..biases.harmonic import Harmonic
from ..inputs.checks import real_array
from ..inputs.containers import items_of, unlabelled
from ..numerics.arrays import Floats, Ints

_ZERO_CELSIUS = 273.15


class Ensembles(NamedTuple):
    ttrajs: list[Ints]
    biases: FormulaBias
    unbiased_state: int | None
    attributes: dict[str, Floats]  #: for the result


def _umbrella(centre: Any, constant: Any, dimensions: int, index: int) -> tuple[Floats, Floats]:
    centre, constant = real_array(centre, "us_centers").ravel(), real_array(constant, "us_force_constants")
    if centre.size not in (1, dimensions) or constant.shape not in ((), (dimensions,), (dimensions, dimensions)):
        hint = " If the first column of us_trajs is the time, leave that out." * (centre.size == dimensions - 1)
        raise ValueError(
            f"The centre or the force constant of umbrella {index} does not fit {dimensions} dimension(s).{hint}"
        )
    if not (np.isfinite(centre).all() and np.isfinite(constant).all()):
        raise ValueError(f"The centre or the force constant of umbrella {index} is not finite.")
    matrix = constant if constant.ndim == 2 else np.eye(dimensions) * constant
    return np.full(dimensions, centre if matrix.any() else 0.0) + 0.0, matrix + 0.0  # adding 0 turns -0 into 0


def _refuse_time_column(paths: list[Floats], centres: list[Any]) -> None:
    """One number can be the centre of several coordinates, but not of one that only ever rises."""
    if paths[0].shape[1] > 1 and all(np.size(centre) == 1 for centre in centres):
        rising = np.concatenate([np.diff(path[:1000], axis=0) > 0 for path in paths])
        if len(rising) > 3 and (rising.mean(axis=0) > 0.9).any():
            raise ValueError(
                f"us_trajs have {paths[0].shape[1]} columns, but the centres have one coordinate, and column "
                f"{rising.mean(axis=0).argmax()} looks like the time. Pass only the coordinate, such as data[:, 1]."
            )


def umbrellas(
    us_trajs: list[Any], centres: Any, constants: Any, md_trajs: list[Any], kT: float | None, width: Any
) -> Ensembles:
    """Equal umbrellas are one ensemble. Unbiased runs come last, unless an umbrella without force is there already."""
    centres, single = (
        items_of(unlabelled(centres), "us_centers"),
        not isinstance(constants, Iterable) or getattr(constants, "ndim", 1) == 0,
    )
    constants = [constants] if single else items_of(unlabelled(constants), "us_force_constants")
    constants = constants * len(centres) if len(constants) == 1 else constants
    if not len(us_trajs) == len(centres) == len(constants):
        raise ValueError(
            f"There are {len(us_trajs)} us_trajs, {len(centres)} us_centers and {len(constants)} us_force_constants."
        )
    if kT is not None and not kT > 0:
        raise ValueError(f"kT must be positive, not {kT!r}.")
    paths = [_with_masks(path, "A trajectory") for path in (*us_trajs, *md_trajs)]
    paths = [path[:, None] if path.ndim == 1 else path for path in paths]
    dimensions = paths[0].shape[1]
    if any(path.shape[1:] != (dimensions,) for path in paths):
        raise ValueError("All trajectories must have the same number of dimensions.")
    _refuse_time_column(paths, centres)
    periods = np.zeros(dimensions) if width is None else np.array([max(w or 0.0, 0.0) for w in np.ravel(width)])
    if periods.size != dimensions:
        raise ValueError(f"width must have one entry for each of the {dimensions} dimension(s).")

    pairs = [*zip(centres, constants, strict=True), *[(0.0, 0.0)] * len(md_trajs)]
    given = [_umbrella(*pair, dimensions, index) for index, pair in enumerate(pairs)]
    numbers: dict[bytes, int] = {}
    ensembles = [numbers.setdefault(centre.tobytes() + matrix.tobytes(), len(numbers)) for centre, matrix in given]
    distinct = [given[index] for index in np.unique(ensembles, return_index=True)[1]]
    all_centres, matrices = np.array([c for c, _ in distinct]), np.array([m for _, m in distinct]) / (kT or 1.0)
    biases = FormulaBias(paths, Harmonic(all_centres.copy(), matrices.copy(), periods), "us_trajs")
    ttrajs = [np.broadcast_to(np.int32(k), len(path)) for path, k in zip(paths, ensembles, strict=True)]
    attributes = {"umbrella_centers": all_centres, "force_constants": matrices}
    return Ensembles(ttrajs, biases, ensembles[-1] if md_trajs else None, attributes)


def _with_masks(values: Any, name: str) -> Floats:
    """A copy, since the result keeps it."""
    return values.astype(np.float64) if np.ma.is_masked(values) else real_array(values, name).copy()


def temperatures(
    energy_trajs: Any, temp_trajs: Any, energy_unit: str, temp_unit: str, reference: float | None
) -> Ensembles:
    """Ensembles are in the order of their temperatures. The reference is the lowest, unless it is given."""
    energy_unit, temp_unit = energy_unit.lower(), temp_unit.lower()
    if energy_unit not in (*BOLTZMANN, "kt"):
        raise ValueError(f"energy_unit must be 'kcal/mol', 'kJ/mol' or 'kT', not {energy_unit!r}.")
    if temp_unit not in ("k", "c", "kt"):
        raise ValueError(f"temp_unit must be 'K', 'C' or 'kT', not {temp_unit!r}.")
    energies = [_with_masks(path, "energy_trajs").ravel() for path in items_of(energy_trajs, "energy_trajs")]
    paths = [real_array(path, "temp_trajs").ravel() for path in items_of(temp_trajs, "temp_trajs")]
    if list(map(len, energies)) != list(map(len, paths)):
        raise ValueError("energy_trajs and temp_trajs must have the same lengths.")
    levels = np.unique(np.concatenate(paths))
    reference = levels[0] if reference is None else reference
    absolute = np.append(levels, reference) + (_ZERO_CELSIUS if temp_unit == "c" else 0.0)
    if not (absolute > 0).all():
        raise ValueError("Temperatures, and reference_temperature, must lie above absolute zero.")
    beta = 1.0 / (absolute * (1.0 if "kt" in (energy_unit, temp_unit) else BOLTZMANN[energy_unit]))
    ttrajs = [np.searchsorted(levels, path) for path in paths]
    if energy_unit == "kt":  # each energy is in units of its own frame's kT
        energies = [energy / beta[ttraj] for energy, ttraj in zip(energies, ttrajs, strict=True)]
    biases = FormulaBias(energies, Linear(beta[:-1] - beta[-1]), "energy_trajs")
    unbiased = int(np.searchsorted(levels, reference)) if reference in levels else None
    return Ensembles(ttrajs, biases, unbiased, {"temperatures": levels})
