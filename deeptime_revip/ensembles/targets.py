"""Ensembles that were not simulated, to which a model's methods reweight the frames: any number of them in one pass."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._messages import warn
from ..biases.definitions import BOLTZMANN
from ..biases.formulas import Columns, Formula, Temperatures, temperature_term
from ..biases.matrices import Biases, FrameValues, is_formula, read_biases
from ..biases.stores.chunks import Chunk, joined, load_rows
from ..exceptions import InputWarning
from ..inputs.containers import unlabelled
from ..inputs.trajectories import UNASSIGNED, Trajectories
from ..numerics.arrays import HUGE, Floats, Ints, Mask
from ..numerics.threads import thread_count
from .frame_values import joined_values

# The energies of a target and of the fit are compared on so many frames, and are the same within this fraction.
_COMPARED_FRAMES = 1000
_SAME_SPREAD = 0.1


class WeightedSums(NamedTuple):
    """Over some frames, for each ensemble. The weights are in units of the largest."""

    log_units: Floats  #: (ensembles,)
    weights: Floats  #: (ensembles,)
    squares: Floats  #: (ensembles,): of the weights
    values: Floats  #: (ensembles, components): times the weights

    def merge(self, other: "WeightedSums") -> "WeightedSums":
        log_units = np.maximum(self.log_units, other.log_units)
        own = np.exp(self.log_units - log_units)
        others = np.exp(other.log_units - log_units)
        return WeightedSums(
            log_units,
            own * self.weights + others * other.weights,
            own**2 * self.squares + others**2 * other.squares,
            own[:, None] * self.values + others[:, None] * other.values,
        )

    @property
    def means(self) -> Floats:
        return self.values / self.weights[:, None]

    @property
    def effective_frames(self) -> Floats:
        numbers: Floats = self.weights**2 / self.squares
        return numbers


def weighted_sums(logs: Floats, values: Floats) -> WeightedSums:
    """From (ensembles, frames) log weights, which are overwritten, and (frames, components) values."""
    log_units = np.maximum(logs.max(axis=1), -HUGE)
    # Frames without any weight may hold NaN.
    has_weight = None if np.isfinite(values).all() else logs > -np.inf
    with np.errstate(invalid="ignore"):  # the caller names a bias that is NaN or -inf
        logs -= log_units[:, None]
    weights = np.exp(logs, out=logs)
    if has_weight is None:
        sums = weights @ values
    else:
        sums = np.array([row[used] @ values[used] for row, used in zip(weights, has_weight, strict=True)])
    return WeightedSums(log_units, weights.sum(axis=1), np.einsum("kn,kn->k", weights, weights), sums)


class Targets:
    """From a formula, or from each frame's biases in them. A frame that is masked there has no weight."""

    def __init__(self, target: FrameValues, trajectories: Trajectories, fitted: Biases, has_weight: Mask) -> None:
        if is_formula(target):
            biases, trajectories = _read_formula(target, trajectories, fitted, has_weight)
        else:
            biases = _read_values(target, trajectories)
        self.size = biases.n_ensembles
        self._trajectories = trajectories
        labels = replace(trajectories.labels, states=np.where(has_weight, trajectories.states, UNASSIGNED))
        self._store = biases.open(labels, thread_count(None))

    def name(self, index: int) -> str:
        """For a message."""
        return "The target" if self.size == 1 else f"The target's ensemble {index}"

    def logs(self, at_zero: Floats, chosen: Ints | None = None) -> Floats:
        """(targets, frames): the log weights, from those at the zero of the biases."""
        logs = np.concatenate(self._store.reduce(_chunk_logs, joined, at_zero, chosen), axis=1)
        for index, of_target in zip(range(self.size) if chosen is None else chosen, logs, strict=True):
            frame = int(of_target.argmax())  # that of a NaN, if there is one
            if of_target[frame] == -np.inf:
                raise ValueError(f"{self.name(index)} has the bias +inf, or a mask, in every frame with any weight.")
            if not of_target[frame] < np.inf:
                place = self._trajectories.locate(frame)
                bias = -of_target[frame]
                raise ValueError(f"{self.name(index)}'s bias of {place} is {bias}. Only +inf is allowed.")
        return logs

    def sums(self, at_zero: Floats, values: Floats) -> WeightedSums:
        """Of (frames, components) values. No array of all targets and frames is made."""
        with np.errstate(invalid="ignore"):
            sums = self._store.reduce(_chunk_sums, WeightedSums.merge, at_zero, values)
        is_wrong = ~(sums.weights > 0)
        if is_wrong.any():
            self.logs(at_zero, np.flatnonzero(is_wrong)[:1])  # which raises, and names the cause
        return sums


def _read_values(target: Any, trajectories: Trajectories) -> Biases:
    shape: tuple[int, ...] = getattr(target, "shape", ())
    if len(shape) == 2 and shape[1] == trajectories.states.size != shape[0]:  # a row for each target, as in u_kn
        target = np.transpose(unlabelled(target))
    given = joined_values(target, "target", trajectories)
    if given.ndim > 2 and given.size > len(given):
        raise ValueError(f"target must hold a number or a row for each frame, not the shape {given.shape[1:]}.")
    values = np.ma.filled(given.astype(np.float64, copy=False), np.inf).reshape(len(given), -1)
    return Biases([values], Columns(values.shape[1]))


def _read_formula(
    target: FrameValues, trajectories: Trajectories, fitted: Biases, has_weight: Mask
) -> tuple[Biases, Trajectories]:
    try:
        own, trajectories = read_biases(target, trajectories.sized(1, trajectories.n_states))
    except ValueError as error:
        raise ValueError(f"The target does not have the frames of dtrajs. {error}") from None
    _refuse_other_unit(own, fitted, trajectories.split(has_weight))
    _warn_of_other_reference(own.formula, fitted.formula)
    return own, trajectories


def _own_frames(chunk: Chunk) -> slice:
    return slice(chunk.first, chunk.first + chunk.labels.states.size)


def _chunk_logs(chunk: Chunk, at_zero: Floats, chosen: Ints | None = None) -> list[Floats]:
    is_assigned = chunk.labels.states >= 0
    if is_assigned.all():
        biases = _evaluated(chunk.formula, chunk.read())
    else:
        biases = np.full((chunk.formula.n_ensembles, is_assigned.size), np.inf)
        if is_assigned.any():
            biases[:, is_assigned] = _evaluated(chunk.formula, chunk.read()[is_assigned])
    if chosen is not None:
        biases = biases[chosen]
    with np.errstate(invalid="ignore"):
        return [np.subtract(at_zero[_own_frames(chunk)], biases, out=biases)]


def _evaluated(formula: Formula, rows: Floats) -> Floats:
    biases = formula.evaluate_rows(rows)
    formula.check(rows)
    return biases


def _chunk_sums(chunk: Chunk, at_zero: Floats, values: Floats) -> WeightedSums:
    (logs,) = _chunk_logs(chunk, at_zero)
    return weighted_sums(logs, values[_own_frames(chunk)])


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
