"""Biases from umbrellas and temperatures, in PyEMMA's units and order of ensembles."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._messages import quiet, warn
from ..biases.definitions import BOLTZMANN, FormulaBias
from ..biases.formulas import Linear
from ..biases.harmonic import Harmonic
from ..consistency.checks import binned_warnings
from ..ensembles.frame_data import check_state_bias
from ..ensembles.support import effective_frames, enough_frames, reference_warning
from ..exceptions import InputWarning
from ..inputs.aliases import PerTrajectory
from ..inputs.checks import real_array, whole_number
from ..inputs.containers import items_of, unlabelled
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, Mask
from ..numerics.sparsity import Matrix

_ZERO_CELSIUS = 273.15
# In relative terms. Temperatures this close are the same, and a reference this near to one was probably meant for it.
_SAME_TEMPERATURE = 1e-6
_NEAR_TEMPERATURE = 1e-3
# A column is the time if it rises in this fraction of the first steps of the trajectories, and those are not too few.
_RISING = 0.9
_FIRST_FRAMES = 1000
_FEWEST_STEPS = 4


class Ensembles(NamedTuple):
    ttrajs: list[Ints]
    biases: FormulaBias
    unbiased_state: int | None
    attributes: dict[str, Floats]  #: for the result


class _Umbrella(NamedTuple):
    centre: Floats
    matrix: Floats  #: of force constants


def umbrellas(
    us_trajs: Sequence[ArrayLike],
    us_centers: ArrayLike,
    us_force_constants: ArrayLike,
    md_trajs: Sequence[ArrayLike],
    kT: float | None,
    width: Sequence[float | None] | None,
    copy: bool = False,
) -> Ensembles:
    """Equal umbrellas are one ensemble. Unbiased runs come last, unless an umbrella without force is there already.

    A result that keeps the coordinates needs a ``copy`` of them.
    """
    centres = items_of(unlabelled(us_centers), "us_centers")
    constants = _constant_of_each(us_force_constants, len(centres))
    if not len(us_trajs) == len(centres) == len(constants):
        raise ValueError(
            f"There are {len(us_trajs)} us_trajs, {len(centres)} us_centers and {len(constants)} us_force_constants."
        )
    if kT is not None and not kT > 0:
        raise ValueError(f"kT must be positive, not {kT!r}.")
    paths = _coordinates([*us_trajs, *md_trajs], copy)
    n_dimensions = paths[0].shape[1]
    _refuse_time_column(paths, centres)
    periods = _periods(width, n_dimensions)

    # An unbiased run is one with an umbrella of no force.
    pairs = [*zip(centres, constants, strict=True), *[(0.0, 0.0)] * len(md_trajs)]
    distinct: list[_Umbrella] = []
    ensemble_of_key: dict[bytes, int] = {}
    ensembles = []
    for index, (centre, constant) in enumerate(pairs):
        umbrella = _umbrella(centre, constant, n_dimensions, index)
        key = umbrella.centre.tobytes() + umbrella.matrix.tobytes()
        if key not in ensemble_of_key:
            ensemble_of_key[key] = len(distinct)
            distinct.append(umbrella)
        ensembles.append(ensemble_of_key[key])

    all_centres = np.array([umbrella.centre for umbrella in distinct])
    matrices = np.array([umbrella.matrix for umbrella in distinct]) / (kT or 1.0)
    return Ensembles(
        ttrajs=[np.broadcast_to(np.int32(k), len(path)) for path, k in zip(paths, ensembles, strict=True)],
        biases=FormulaBias(paths, Harmonic(all_centres.copy(), matrices.copy(), periods), "us_trajs"),
        unbiased_state=ensembles[-1] if md_trajs else None,
        attributes={"umbrella_centers": all_centres, "force_constants": matrices},
    )


def _constant_of_each(given: ArrayLike, n_umbrellas: int) -> list[ArrayLike]:
    """A single force constant serves all."""
    is_number = not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    constants = [given] if is_number else items_of(unlabelled(given), "us_force_constants")
    return constants * n_umbrellas if len(constants) == 1 else constants


def _coordinates(trajectories: Sequence[ArrayLike], copy: bool) -> list[Floats]:
    """Each as (frames, dimensions)."""
    paths = [_with_mask(path, "A trajectory", copy) for path in trajectories]
    paths = [path[:, None] if path.ndim == 1 else path for path in paths]
    n_dimensions = paths[0].shape[1]
    if any(path.shape[1:] != (n_dimensions,) for path in paths):
        raise ValueError("All trajectories must have the same number of dimensions.")
    return paths


def _with_mask(values: ArrayLike, name: str, copy: bool) -> Floats:
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        return values.astype(np.float64)
    array = real_array(values, name)
    return array.copy() if copy else array


def _refuse_time_column(paths: list[Floats], centres: list[ArrayLike]) -> None:
    """One number can be the centre of several coordinates, but not of one that only ever rises."""
    n_columns = paths[0].shape[1]
    if n_columns == 1 or any(np.size(centre) != 1 for centre in centres):
        return
    rises = np.concatenate([np.diff(path[:_FIRST_FRAMES], axis=0) > 0 for path in paths])
    if len(rises) >= _FEWEST_STEPS and (rises.mean(axis=0) > _RISING).any():
        raise ValueError(
            f"us_trajs have {n_columns} columns, but the centres have one coordinate, and column "
            f"{rises.mean(axis=0).argmax()} looks like the time. Pass only the coordinate, such as data[:, 1]."
        )


def _periods(width: Sequence[float | None] | None, n_dimensions: int) -> Floats:
    """0 for a dimension that is not periodic."""
    if width is None:
        return np.zeros(n_dimensions)
    periods = np.array([max(period or 0.0, 0.0) for period in np.ravel(np.asarray(width))])
    if periods.size != n_dimensions:
        raise ValueError(f"width must have one entry for each of the {n_dimensions} dimension(s).")
    return periods


def _umbrella(given_centre: ArrayLike, given_constant: ArrayLike, n_dimensions: int, index: int) -> _Umbrella:
    """In a form in which equal umbrellas have equal bytes."""
    centre = real_array(given_centre, "us_centers").ravel()
    constant = real_array(given_constant, "us_force_constants")
    shapes = ((), (n_dimensions,), (n_dimensions, n_dimensions))
    if centre.size not in (1, n_dimensions) or constant.shape not in shapes:
        message = f"The centre or the force constant of umbrella {index} does not fit {n_dimensions} dimension(s)."
        if centre.size == n_dimensions - 1:
            message += " If the first column of us_trajs is the time, leave that out."
        raise ValueError(message)
    if not (np.isfinite(centre).all() and np.isfinite(constant).all()):
        raise ValueError(f"The centre or the force constant of umbrella {index} is not finite.")
    matrix = constant if constant.ndim == 2 else np.eye(n_dimensions) * constant
    centre = np.full(n_dimensions, centre if matrix.any() else 0.0)
    return _Umbrella(centre + 0.0, matrix + 0.0)  # adding 0 turns -0 into 0


def temperatures(
    energy_trajs: PerTrajectory, temp_trajs: PerTrajectory, energy_unit: str, temp_unit: str, reference: float | None
) -> Ensembles:
    """Ensembles are in the order of their temperatures. The reference is the lowest, unless it is given."""
    energy_unit = energy_unit.lower()
    temp_unit = temp_unit.lower()
    if energy_unit not in (*BOLTZMANN, "kt"):
        raise ValueError(f"energy_unit must be 'kcal/mol', 'kJ/mol' or 'kT', not {energy_unit!r}.")
    if temp_unit not in ("k", "c", "kt"):
        raise ValueError(f"temp_unit must be 'K', 'C' or 'kT', not {temp_unit!r}.")
    energies = [_with_mask(path, "energy_trajs", copy=True).ravel() for path in items_of(energy_trajs, "energy_trajs")]
    paths = [real_array(path, "temp_trajs").ravel() for path in items_of(temp_trajs, "temp_trajs")]
    if list(map(len, energies)) != list(map(len, paths)):
        raise ValueError("energy_trajs and temp_trajs must have the same lengths.")

    # Temperatures that differ only as single precision does from double are the same.
    distinct = np.unique(np.concatenate(paths))
    levels = distinct[np.append(True, ~_are_same(distinct[1:], distinct[:-1]))]
    ttrajs = [np.searchsorted(levels, path, "right") - 1 for path in paths]
    if reference is None:
        reference = levels[0]
    nearest = int(np.abs(levels - reference).argmin())
    unbiased_state = nearest if _are_same(levels[nearest], reference) else None
    if unbiased_state is not None:
        reference = levels[unbiased_state]
    # The reference comes last in these.
    absolute = np.append(levels, reference) + (_ZERO_CELSIUS if temp_unit == "c" else 0.0)
    if not (absolute > 0).all():
        raise ValueError("Temperatures, and reference_temperature, must lie above absolute zero.")
    boltzmann = 1.0 if "kt" in (energy_unit, temp_unit) else BOLTZMANN[energy_unit]
    beta = 1.0 / (absolute * boltzmann)

    if energy_unit == "kt":  # each energy is in units of its own frame's kT
        energies = [energy / beta[ttraj] for energy, ttraj in zip(energies, ttrajs, strict=True)]
    return Ensembles(
        ttrajs=ttrajs,
        biases=FormulaBias(energies, Linear(beta[:-1] - beta[-1]), "energy_trajs"),
        unbiased_state=unbiased_state,
        attributes={"temperatures": levels},
    )


def _are_same(first: ArrayLike, second: ArrayLike) -> Mask:
    return np.isclose(first, second, rtol=_SAME_TEMPERATURE, atol=0.0)


def warn_of_near_miss(ensembles: Ensembles, reference: float) -> None:
    """For a result that has no ``msm``, if its reference was probably meant to be a simulated temperature."""
    levels = ensembles.attributes["temperatures"]
    nearest = float(levels[np.abs(levels - reference).argmin()])
    if abs(nearest - reference) < _NEAR_TEMPERATURE * abs(nearest):
        message = (
            f"reference_temperature={reference} was not simulated, so the result's msm is None. For that of the "
            f"nearest simulated temperature, pass reference_temperature={nearest}."
        )
        warn(InputWarning(message))


def warn_if_out_of_reach(ensembles: Ensembles, reference: float, result: Any) -> None:
    """If the reference was not simulated, and a few frames carry all its weight."""
    if ensembles.unbiased_state is not None:
        return
    with quiet():
        log_weights = -np.concatenate(result.pointwise_free_energies())
    (effective,) = effective_frames(log_weights)
    if effective < enough_frames(log_weights.size):
        warn(reference_warning(reference, effective))


def checked_lag(estimator: str, lags: int | Sequence[int]) -> int | None:
    """The lag for the checks of a wrapper's input: the first, or None for an estimator that counts no transitions."""
    if estimator not in ("dtram", "tram") or not np.size(lags):
        return None
    return whole_number(np.ravel(lags).tolist()[0], "lag", 1)


def check_binned(trajectories: Trajectories, frames: Matrix, bias: Floats, lagtime: int | None) -> None:
    """The input of WHAM or dTRAM. ``frames`` and ``bias`` are (ensembles, states)."""
    check_state_bias(bias, frames)
    for warning in binned_warnings(trajectories, frames, bias, lagtime):
        warn(warning)
