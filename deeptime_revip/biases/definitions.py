"""The public biases that are formulas of each frame's coordinates.

They stand wherever a list of bias matrices does, but hold only the coordinates. With thousands of windows, the
matrices would not fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .._public import public
from ..inputs.checks import real_array, whole_number
from ..numerics.arrays import Floats, offsets
from .formulas import Formula, Linear, Sum
from .function import Function
from .harmonic import Harmonic
from .matrices import Evaluated, FrameValues, per_trajectory
from .stores.chunks import RowSource
from .stores.sources import SideBySide

#: Boltzmann's constant for each kelvin, with PyEMMA's digits.
BOLTZMANN = {"kcal/mol": 0.0019872041, "kj/mol": 0.0019872041 * 4.184}


class FormulaBias(Sequence[Evaluated]):
    """A sequence with one bias matrix for each trajectory, evaluated only as far as it is used.

    Two of them add with ``+``, frame by frame and ensemble by ensemble.
    """

    def __init__(self, arrays: Sequence[RowSource], formula: Formula, name: str) -> None:
        for index, array in enumerate(arrays):
            _check_rows(array, formula.row_size, f"{name}[{index}]")
        self.formula = formula
        self._matrices = [Evaluated(array, formula) for array in arrays]

    def __len__(self) -> int:
        return len(self._matrices)

    @overload
    def __getitem__(self, index: int) -> Evaluated: ...

    @overload
    def __getitem__(self, index: slice) -> list[Evaluated]: ...

    def __getitem__(self, index: int | slice) -> Evaluated | list[Evaluated]:
        return self._matrices[index]

    def __add__(self, other: FormulaBias) -> FormulaBias:
        if not isinstance(other, FormulaBias):
            return NotImplemented
        _check_summands(self, other)
        pairs = zip(self, other, strict=True)
        arrays = [SideBySide((first.coordinates, second.coordinates)) for first, second in pairs]
        return FormulaBias(arrays, Sum((self.formula, other.formula)), "The sum")

    def __radd__(self, other: int) -> FormulaBias:
        """``sum()`` starts from 0."""
        if isinstance(other, int) and other == 0:
            return self
        return NotImplemented

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} trajectories in {self.formula.n_ensembles} ensembles>"


@public
class HarmonicBias(FormulaBias):
    """The biases ``k / 2 * (x - centre)**2 / kT`` of umbrella sampling. It stands wherever bias matrices do.

    Parameters
    ----------
    coordinates : list of array_like
        For each trajectory, (frames,) or (frames, dimensions). They may be on disk or on Dask.
    centres : (windows,) or (windows, dimensions) array_like
        The centre of each window, in the unit of the coordinates.
    force_constants : float or array_like
        One number; one for each window; (windows, dimensions); one (dimensions, dimensions) matrix or one
        (dimensions,) vector for all windows; or (windows, dimensions, dimensions). Where there are as many windows as
        dimensions, a vector has a number for each window, and a square array must be given in the last form.
    kT : float or (windows,) array_like, default=1.0
        In the unit of energy of the force constants. For windows at several temperatures, give each its own, and add
        a :class:`TemperatureBias` with ``+``.
    period : float or sequence, optional
        Of all coordinates, or of each, with None for one that is not periodic.

    Examples
    --------
    >>> import numpy as np
    >>> from deeptime_revip import HarmonicBias
    >>> np.asarray(HarmonicBias([[170.0, 180.0]], [-170.0, 160.0], 0.01, period=360)[0])
    array([[2. , 0.5],
           [0.5, 2. ]])
    """

    def __init__(
        self,
        coordinates: FrameValues,
        centres: ArrayLike,
        force_constants: ArrayLike,
        kT: ArrayLike = 1.0,
        period: float | Sequence[float | None] | None = None,
    ) -> None:
        centres = np.atleast_1d(_finite(centres, "centres"))
        thermal_energy = _positive(kT, "kT")
        if centres.ndim > 2:
            raise ValueError(f"centres must be (windows,) or (windows, dimensions), not {centres.shape}.")
        centres = centres.reshape(len(centres), -1)
        n_windows, n_dimensions = centres.shape
        if thermal_energy.shape not in ((), (n_windows,)):
            raise ValueError(
                f"kT must be one number, or one for each of {n_windows} windows, not of the shape "
                f"{thermal_energy.shape}."
            )
        constants = _stiffness(_finite(force_constants, "force_constants"), n_windows, n_dimensions)
        stiffness = constants / thermal_energy.reshape(-1, 1, 1)
        arrays = _rows_per_trajectory(coordinates, "coordinates", n_dimensions)
        super().__init__(arrays, Harmonic(centres, stiffness, _periods(period, n_dimensions)), "coordinates")


@public
class TemperatureBias(FormulaBias):
    """The biases ``E * (1 / kT - 1 / kT_reference)`` of several temperatures. It stands wherever bias matrices do.

    Parameters
    ----------
    energies : list of array_like
        For each trajectory, the potential energy of every frame. They may be on disk or on Dask.
    temperatures : (ensembles,) array_like
        Of each ensemble, in kelvin.
    reference : float
        The temperature at which the bias is zero, in kelvin.
    energy_unit : str, default="kJ/mol"
        Or ``"kcal/mol"``.

    Examples
    --------
    >>> import numpy as np
    >>> from deeptime_revip import TemperatureBias
    >>> np.asarray(TemperatureBias([[-10.0]], [300, 600], reference=300)[0]).round(3)
    array([[0.   , 2.005]])
    """

    def __init__(
        self, energies: FrameValues, temperatures: ArrayLike, reference: float, energy_unit: str = "kJ/mol"
    ) -> None:
        if str(energy_unit).lower() not in BOLTZMANN:
            raise ValueError(f"energy_unit must be 'kJ/mol' or 'kcal/mol', not {energy_unit!r}.")
        kelvin = np.atleast_1d(_positive(temperatures, "temperatures"))
        reference_kelvin = _positive(reference, "reference")
        if kelvin.ndim != 1 or reference_kelvin.ndim:
            raise ValueError("temperatures must hold one number for each ensemble, and reference must be one number.")
        boltzmann = BOLTZMANN[energy_unit.lower()]
        slopes = 1.0 / (boltzmann * kelvin) - 1.0 / (boltzmann * reference_kelvin)
        formula = Linear(slopes, float(reference_kelvin), energy_unit.lower().replace("kj", "kJ"))
        super().__init__(_rows_per_trajectory(energies, "energies", 1), formula, "energies")


@public
class FunctionBias(FormulaBias):
    """Biases from your own function, such as flat bottoms, walls or tables. It stands wherever bias matrices do.

    Parameters
    ----------
    coordinates : list of array_like
        For each trajectory, an array with the frames along its first axis. They may be on disk or on Dask.
    function : callable
        From the coordinates of some frames to their biases, as (frames, ensembles) in kT. ``+inf`` is a hard wall.
        It is called many times, from several threads, with frames in any order and from any trajectories. So a
        frame's biases must depend on its own coordinates alone.
    n_ensembles : int
        The number of columns that the function returns.

    Examples
    --------
    >>> import numpy as np
    >>> from deeptime_revip import FunctionBias
    >>> def flat_bottom(x):
    ...     beyond = np.abs(x[:, None] - [0.0, 2.0]) - 1.0
    ...     return 4.0 * np.maximum(beyond, 0.0) ** 2
    >>> np.asarray(FunctionBias([[0.5, 1.5]], flat_bottom, n_ensembles=2)[0])
    array([[0., 1.],
           [1., 0.]])
    """

    def __init__(self, coordinates: FrameValues, function: Callable[[Any], ArrayLike], n_ensembles: int) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}.")
        n_ensembles = whole_number(n_ensembles, "n_ensembles", 1)
        arrays = per_trajectory(coordinates, "coordinates", ndim=2)
        _check_alike(arrays)
        bounds = offsets(np.array([array.shape[0] for array in arrays]))
        numbered = [SideBySide([array], int(first)) for array, first in zip(arrays, bounds[:-1], strict=True)]
        dtype = np.result_type(*{array.dtype for array in arrays})
        formula = Function(function, n_ensembles, tuple(arrays[0].shape[1:]), dtype, bounds)
        super().__init__(numbered, formula, "coordinates")


def _check_alike(arrays: list[RowSource]) -> None:
    if not arrays:
        raise ValueError("coordinates must hold an array for each trajectory, but is empty.")
    for index, array in enumerate(arrays):
        if array.dtype.kind not in "biuf" or not array.shape or array.shape[1:] != arrays[0].shape[1:]:
            raise ValueError(
                f"coordinates[{index}] is {array.dtype} of the shape {tuple(array.shape)}. Each trajectory must hold "
                "real numbers, with the frames along the first axis, and the same shape for a frame as the others."
            )


def _check_summands(first: FormulaBias, second: FormulaBias) -> None:
    same_ensembles = first.formula.n_ensembles == second.formula.n_ensembles
    if len(first) != len(second) or not same_ensembles:
        raise ValueError(
            f"Biases that are added need the same trajectories and ensembles, but these are {first} and {second}. "
            "Give each a column for every ensemble, and repeat centres or temperatures where ensembles share them."
        )
    for index, (one, other) in enumerate(zip(first, second, strict=True)):
        if len(one) != len(other):
            raise ValueError(
                f"Biases that are added need the same frames, but trajectory {index} has {len(one)} in the first and "
                f"{len(other)} in the second."
            )


def _check_rows(array: RowSource, row_size: int, name: str) -> None:
    shape = tuple(array.shape)
    fits = shape[1:] == (row_size,) or (len(shape) == 1 and row_size == 1)
    if array.dtype.kind in "iuf" and fits:
        return
    message = f"{name} must hold {row_size} real number(s) for each frame, but is {array.dtype} of the shape {shape}."
    if shape[1:] == (row_size + 1,):
        message += " If its first column is the time, leave that out."
    raise ValueError(message)


def _finite(values: ArrayLike, name: str) -> Floats:
    """A copy, since the formula keeps it."""
    array = np.array(real_array(values, name))
    if not (array.size and np.isfinite(array).all()):
        raise ValueError(f"{name} must be finite, not {values!r}.")
    return array


def _positive(values: ArrayLike, name: str) -> Floats:
    array = real_array(values, name)
    if not (array.size and np.isfinite(array).all() and (array > 0).all()):
        raise ValueError(f"{name} must be positive and finite, not {values!r}.")
    return array


def _rows_per_trajectory(values: FrameValues, name: str, row_size: int) -> list[RowSource]:
    """With one number for each frame, an array of several columns is (trajectories, frames)."""
    shape: tuple[int, ...] = getattr(values, "shape", ())
    is_stack_of_vectors = row_size == 1 and len(shape) == 2 and shape[1] > 1
    return per_trajectory(values, name, ndim=1 if is_stack_of_vectors else 2)


def _stiffness(constants: Floats, n_windows: int, n_dimensions: int) -> Floats:
    """Any form of the force constants as (windows, dimensions, dimensions)."""
    shape = constants.shape
    one_matrix = (n_dimensions, n_dimensions)
    all_matrices = (n_windows, *one_matrix)
    if shape == one_matrix and n_windows == n_dimensions > 1:
        raise ValueError(
            f"force_constants of the shape {shape} could be one matrix, or a row for each window. Give a matrix for "
            f"each window, in the shape {all_matrices}."
        )
    if shape in ((), (n_windows,), (n_windows, 1)):
        constants = constants.reshape(-1, 1, 1) * np.eye(n_dimensions)
    elif shape in ((n_dimensions,), (n_windows, n_dimensions)):
        constants = constants[..., None] * np.eye(n_dimensions)
    elif shape not in (one_matrix, all_matrices):
        raise ValueError(
            f"force_constants of the shape {shape} do not fit {n_windows} windows in {n_dimensions} dimension(s)."
        )
    if (np.diagonal(constants, axis1=-2, axis2=-1) < 0).any():
        raise ValueError("force_constants must not be negative.")
    return np.broadcast_to(constants, all_matrices)


def _periods(period: float | Sequence[float | None] | None, n_dimensions: int) -> Floats:
    """One for each dimension, with 0 where there is none."""
    entries = np.asarray(period).ravel()
    given = np.array([0.0 if entry is None else entry for entry in entries], dtype=np.float64)
    if given.size not in (1, n_dimensions) or not (given >= 0).all():
        raise ValueError(
            f"period must be positive or None, once or for each of {n_dimensions} dimension(s), not {period!r}."
        )
    return np.full(n_dimensions, np.where(np.isfinite(given), given, 0.0))
