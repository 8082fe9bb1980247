"""What a model's methods take for each frame, beside its state and biases: an observable, a bin, or a target's bias."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import warn
from ..biases.definitions import BOLTZMANN
from ..biases.formulas import Formula, Temperatures, temperature_term
from ..biases.matrices import Biases, FrameValues, is_formula, read_biases
from ..biases.stores.chunks import Chunk, joined, load_rows
from ..exceptions import InputWarning
from ..inputs.aliases import PerTrajectory
from ..inputs.containers import is_groupby, items_of, loaded
from ..inputs.trajectories import UNASSIGNED, Trajectories
from ..numerics.arrays import Floats, Ints, Mask
from ..numerics.threads import thread_count

# The energies of a target and of the fit are compared on so many frames, and are the same within this fraction.
_COMPARED_FRAMES = 1000
_SAME_SPREAD = 0.1


def joined_values(values: PerTrajectory, name: str, trajectories: Trajectories) -> np.ndarray:
    """From values for each trajectory, or for all frames in one array. The result keeps their masks."""
    collection: Any = values
    is_array = hasattr(collection, "shape") and not is_groupby(collection)
    items = collection if is_array else items_of(collection, name)
    n_frames = trajectories.states.size
    if _are_frames(items, trajectories):
        result = loaded(items)
    else:
        parts = [loaded(item) for item in items]
        result = np.concatenate([np.ma.getdata(part) for part in parts])
        if any(map(np.ma.is_masked, parts)):
            result = np.ma.masked_array(result, np.concatenate([np.ma.getmaskarray(part) for part in parts]))
    if len(result) != n_frames:
        raise ValueError(f"{name} covers {len(result)} frames, but dtrajs has {n_frames}.")
    return result


def _are_frames(items: Any, trajectories: Trajectories) -> bool:
    """Whether each item belongs to a frame, and not to a trajectory."""
    # With as many items as frames they may be vectors, unless each trajectory is a single frame.
    if len(items) == trajectories.states.size > trajectories.lengths.size:
        return True
    return len(items) > 0 and np.ndim(next(iter(items))) == 0


def _one_number_each(values: PerTrajectory, name: str, trajectories: Trajectories) -> np.ndarray:
    numbers = joined_values(values, name, trajectories)
    if numbers.size != len(numbers):
        raise ValueError(f"{name} must hold one number for each frame, but has {numbers[0].size}.")
    if numbers.dtype.kind not in "biuf":
        numbers = numbers.astype(np.float64)
    return numbers.ravel()


def read_bins(bin_indices: PerTrajectory, trajectories: Trajectories) -> Ints:
    """Each frame's bin, with the mask that it came with. Unassigned frames may hold anything that is not finite."""
    given = _one_number_each(bin_indices, "bin_indices", trajectories)
    values = np.ma.filled(given, 0)
    if values.dtype.kind == "f":
        is_finite = np.isfinite(values)
        is_wrong = np.where(is_finite, values != np.floor(values), trajectories.states >= 0)
        if is_wrong.any():
            frame = int(is_wrong.argmax())
            raise ValueError(
                f"bin_indices must hold whole numbers, but {trajectories.locate(frame)} has {values[frame]:g}. If "
                "these are coordinates, bin them first: bin_indices=[np.digitize(x, edges) - 1 for x in coordinates], "
                "with n_bins=len(edges) - 1."
            )
        values = np.where(is_finite, values, -1)
    bins = values.astype(np.intp)
    return np.ma.masked_array(bins, np.ma.getmask(given)) if np.ma.is_masked(given) else bins


def target_biases(target: FrameValues, trajectories: Trajectories, biases: Biases, has_weight: Mask) -> Floats:
    """Each frame's bias in an ensemble that was not simulated. It is +inf for a frame that is masked there."""
    values: Any = target
    if is_formula(target):
        values = _of_formula(target, trajectories, biases, has_weight)
    else:
        values = np.ma.filled(_one_number_each(values, "target", trajectories).astype(np.float64), np.inf)
    result = np.where(has_weight, values, np.inf)

    is_wrong = ~(result > -np.inf)  # NaN too
    if is_wrong.any():
        frame = int(is_wrong.argmax())
        raise ValueError(f"The target's bias of {trajectories.locate(frame)} is {result[frame]}. Only +inf is allowed.")
    if result.min() == np.inf:
        raise ValueError("The target's bias is +inf or masked in every frame that has any weight.")
    return result


def _of_formula(target: FrameValues, trajectories: Trajectories, fitted: Biases, has_weight: Mask) -> Floats:
    try:
        own, trajectories = read_biases(target, trajectories.sized(1, trajectories.n_states))
    except ValueError as error:
        raise ValueError(f"The target does not have the frames of dtrajs. {error}") from None
    if own.n_ensembles != 1:
        raise ValueError(
            f"target must be a formula of one ensemble, but has {own.n_ensembles}. Make a call for each, or use "
            "therm_state for an ensemble of the fit."
        )
    _refuse_other_unit(own, fitted, trajectories.split(has_weight))
    _warn_of_other_reference(own.formula, fitted.formula)
    labels = replace(trajectories.labels, states=np.where(has_weight, trajectories.states, UNASSIGNED))
    return np.concatenate(own.open(labels, thread_count(None)).reduce(_chunk_biases, joined))


def _chunk_biases(chunk: Chunk) -> list[Floats]:
    biases = np.full(chunk.labels.states.size, np.inf)
    assigned = np.flatnonzero(chunk.labels.states >= 0)
    if assigned.size:
        rows = chunk.read()[assigned]
        biases[assigned] = chunk.formula.evaluate_rows(rows)[0]
        chunk.formula.check(rows)
    return [biases]


def _refuse_other_unit(target: Biases, fitted: Biases, has_weight: list[Mask]) -> None:
    """Unless the target's energies were converted too, which shows in their spread."""
    of_target = temperature_term(target.formula)
    of_fit = temperature_term(fitted.formula)
    if of_target is None or of_fit is None or None in (of_target.unit, of_fit.unit) or of_target.unit == of_fit.unit:
        return
    trajectory = int(np.argmax([own.sum() for own in has_weight]))
    frames = np.flatnonzero(has_weight[trajectory])[:_COMPARED_FRAMES]

    def spread_in_kelvin(biases: Biases, term: Temperatures) -> float:
        rows = load_rows(biases.arrays[trajectory][frames[0] : frames[-1] + 1]).reshape(-1, biases.formula.row_size)
        return float(rows[frames - frames[0], term.entries].std() / BOLTZMANN[str(term.unit).lower()])

    spreads = spread_in_kelvin(target, of_target), spread_in_kelvin(fitted, of_fit)
    if not np.isclose(*spreads, rtol=_SAME_SPREAD, atol=0.0) or not spreads[0]:
        raise ValueError(
            f"The target has energy_unit={of_target.unit!r}, but the fitted biases have {of_fit.unit!r}, and its "
            f"energies are not theirs in that other unit. Give the target energy_unit={of_fit.unit!r} too."
        )


def _warn_of_other_reference(target: Formula, fitted: Formula) -> None:
    """A target's bias is added to the zero of the fitted biases, so both must have the same."""
    of_target = temperature_term(target)
    of_fit = temperature_term(fitted)
    if of_target is None or of_fit is None or np.isclose(of_target.reference, of_fit.reference, rtol=1e-6):
        return
    message = (
        f"The target has the reference temperature {of_target.reference:g}, but the fitted biases have "
        f"{of_fit.reference:g}. So it is not at the temperature that it names. Give both the same reference."
    )
    warn(InputWarning(message))
