"""The public biases that are formulas of each frame's coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._public import public
from ..inputs.checks import real_array
from ..numerics.arrays import Floats
from .formulas import Formula, Harmonic, Linear
from .matrices import Evaluated, per_trajectory
from .stores.chunks import RowSource

#: Boltzmann's constant for each kelvin, with PyEMMA's digits.
BOLTZMANN = {"kcal/mol": 0.0019872041, "kj/mol": 0.0019872041 * 4.184}


class FormulaBias(Sequence[Evaluated]):
    """A sequence with one bias matrix for each trajectory, evaluated only as far as it is used."""

    def __init__(self, arrays: Sequence[RowSource], formula: Formula, name: str) -> None:
        for k, array in enumerate(arrays):
            shape = tuple(array.shape)
            if array.dtype.kind not in "iuf" or (shape[1:] or (1,)) != (formula.row_size,) or not shape:
                extra = len(shape) == 2 and shape[1] == formula.row_size + 1
                raise ValueError(
                    f"{name}[{k}] must hold {formula.row_size} real number(s) for each frame, but is {array.dtype} of "
                    f"the shape {shape}." + " If its first column is the time, leave that out." * extra
                )
        self.formula, self._matrices = formula, [Evaluated(array, formula) for array in arrays]

    def __len__(self) -> int:
        return len(self._matrices)

    def __getitem__(self, index: Any) -> Any:
        return self._matrices[index]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} trajectories in {self.formula.n_ensembles} ensembles>"


def _finite(values: Any, name: str, positive: bool = False) -> Floats:
    array = np.array(real_array(values, name))
    if not array.size or not np.isfinite(array).all() or (positive and not (array > 0).all()):
        raise ValueError(f"{name} must be {'positive and ' * positive}finite, not {values!r}.")
    return array


@public
class HarmonicBias(FormulaBias):
    """The biases ``k / 2 * (x - centre)**2 / kT`` of umbrella sampling. It stands wherever bias matrices do.

    Parameters
    ----------
    coordinates : list of array_like
        For each trajectory, (frames,) or (frames, dimensions). They may be on disk or on Dask.
    centres : (windows,) or (windows, dimensions) array_like
    force_constants : float or array_like
        One number; one for each window; (windows, dimensions); one (dimensions, dimensions) matrix or one
        (dimensions,) vector for all windows; or (windows, dimensions, dimensions). Where there are as many windows as
        dimensions, a vector has a number for each window, and a square array must be given in the last form.
    kT : float, default=1.0
        In the unit of energy of the force constants.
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

    def __init__(self, coordinates: Any, centres: Any, force_constants: Any, kT: Any = 1.0, period: Any = None) -> None:
        centres, kT = _finite(centres, "centres"), _finite(kT, "kT", positive=True)
        if centres.ndim not in (1, 2) or kT.ndim:
            raise ValueError(
                f"centres must be (windows,) or (windows, dimensions), not {centres.shape}, and kT a number."
            )
        centres = centres.reshape(len(centres), -1)
        stiffness = _stiffness(_finite(force_constants, "force_constants"), *centres.shape) / kT
        arrays = per_trajectory(coordinates, "coordinates", 1 if _stacked(coordinates, centres.shape[1]) else 2)
        super().__init__(arrays, Harmonic(centres, stiffness, read_periods(period, centres.shape[1])), "coordinates")


def _stacked(values: Any, row_size: int) -> bool:
    """Whether one array is (trajectories, frames) of a single coordinate."""
    shape: tuple[int, ...] = getattr(values, "shape", ())
    return row_size == 1 and len(shape) == 2 and shape[1] > 1


def _stiffness(constants: Floats, windows: int, dimensions: int) -> Floats:
    shape, square = constants.shape, (dimensions, dimensions)
    if shape == square == (windows, dimensions) and dimensions > 1:
        raise ValueError(
            f"force_constants of the shape {shape} could be one matrix, or a row for each window. Give a matrix for "
            f"each window, in the shape {(windows, *square)}."
        )
    if shape in ((), (windows,), (windows, 1)):
        constants = constants.reshape(-1, 1, 1) * np.eye(dimensions)
    elif shape in ((dimensions,), (windows, dimensions)):
        constants = constants[..., None] * np.eye(dimensions)
    elif shape not in (square, (windows, *square)):
        raise ValueError(
            f"force_constants of the shape {shape} do not fit {windows} windows in {dimensions} dimension(s)."
        )
    if (np.einsum("...ii->...i", constants) < 0).any():
        raise ValueError("force_constants must not be negative.")
    return np.broadcast_to(constants, (windows, *square))


def read_periods(period: Any, dimensions: int, name: str = "period") -> Floats:
    """One for each dimension, with 0 where there is none."""
    given = np.array([0.0 if value is None else value for value in np.ravel(period)], dtype=np.float64)
    if given.size not in (1, dimensions) or not (given >= 0).all():
        raise ValueError(
            f"{name} must be positive or None, once or for each of {dimensions} dimension(s), not {period!r}."
        )
    return np.where(np.isfinite(given), given, 0.0) * np.ones(dimensions)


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
    array([[-0.   ,  2.005]])
    """

    def __init__(self, energies: Any, temperatures: Any, reference: Any, energy_unit: str = "kJ/mol") -> None:
        if str(energy_unit).lower() not in BOLTZMANN:
            raise ValueError(f"energy_unit must be 'kJ/mol' or 'kcal/mol', not {energy_unit!r}.")
        temperatures, reference = _finite(temperatures, "temperatures", True), _finite(reference, "reference", True)
        if temperatures.ndim != 1 or reference.ndim:
            raise ValueError("temperatures must hold one number for each ensemble, and reference must be one number.")
        beta = 1.0 / (BOLTZMANN[energy_unit.lower()] * np.append(temperatures, reference))
        arrays = per_trajectory(energies, "energies", 1 if _stacked(energies, 1) else 2)
        super().__init__(arrays, Linear(beta[:-1] - beta[-1]), "energies")
