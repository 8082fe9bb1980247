"""Frames that belong to no state: filling them in, or saying what splitting at them loses.

Such frames often lie on barriers, between the cores of two states. Splitting there loses just the transitions that
decide the kinetics, and nothing in the model shows it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._messages import warn
from ..exceptions import UnassignedFramesWarning
from ..numerics.arrays import Mask
from .trajectories import UNASSIGNED, Trajectories

RULES = (None, "split", "last")


class Loss(NamedTuple):
    """The fractions that gaps inside trajectories take."""

    transitions: float
    changes_of_state: float


# With several ensembles there is no rule to choose, so a loss up to this passes without a warning.
_NEGLIGIBLE = Loss(transitions=0.005, changes_of_state=0.01)


def apply_rule(trajectories: Trajectories, rule: str | None, lagtime: int) -> Trajectories:
    """The trajectories of an MSM under its ``unassigned=``."""
    if rule not in RULES:
        raise ValueError(f"unassigned must be one of {RULES}, not {rule!r}.")
    if rule == "last":
        return fill_with_last(trajectories)
    if rule is None:
        loss = _loss_at_gaps(trajectories, lagtime)
        if loss.transitions > 0:
            _warn(
                loss,
                "Pass unassigned='last' to deeptime_revip.MaximumLikelihoodMSM to give each the last assigned state, "
                "or unassigned='split' to accept the loss.",
            )
    return trajectories


def warn_of_gaps(trajectories: Trajectories, lagtime: int) -> None:
    """For dTRAM and TRAM, which always split."""
    loss = _loss_at_gaps(trajectories, lagtime)
    if loss.transitions > _NEGLIGIBLE.transitions or loss.changes_of_state > _NEGLIGIBLE.changes_of_state:
        _warn(loss, "That biases the free energies too. Assign these frames, to states of their own if need be.")


def fill_with_last(trajectories: Trajectories) -> Trajectories:
    """Give each unassigned frame the last assigned state. Frames before the first stay unassigned."""
    states = trajectories.states
    if states.min() >= 0:
        return trajectories
    last_assigned = np.maximum.accumulate(np.where(states >= 0, np.arange(states.size), -1))
    in_same_trajectory = last_assigned >= np.repeat(trajectories.bounds[:-1], trajectories.lengths)
    return replace(trajectories, states=np.where(in_same_trajectory, states[last_assigned], UNASSIGNED))


def _loss_at_gaps(trajectories: Trajectories, lagtime: int) -> Loss:
    states = trajectories.states
    if states.min() >= 0:
        return Loss(0.0, 0.0)
    # The masks below describe the step from each assigned frame to the next one.
    assigned = np.flatnonzero(states >= 0)
    within_trajectory = np.diff(np.searchsorted(trajectories.bounds, assigned, "right")) == 0
    across_gap = within_trajectory & (np.diff(assigned) > 1)
    if not across_gap.any():
        return Loss(0.0, 0.0)
    changes_state = within_trajectory & (np.diff(states[assigned]) != 0)

    def n_transitions(breaks: Mask) -> int:
        firsts = assigned[np.append(True, breaks)]
        lasts = assigned[np.append(breaks, True)]
        return int(np.maximum(lasts - firsts + 1 - lagtime, 0).sum())

    unsplit = n_transitions(~within_trajectory)
    split = n_transitions(~within_trajectory | across_gap)
    return Loss(
        transitions=(unsplit - split) / max(unsplit, 1),
        changes_of_state=(changes_state & across_gap).sum() / max(changes_state.sum(), 1),
    )


def _warn(loss: Loss, remedy: str) -> None:
    message = (
        f"Unassigned frames split the trajectories, which loses {100 * loss.transitions:.3g}% of the transitions and "
        f"{100 * loss.changes_of_state:.3g}% of the changes of state. If they lie on barriers, the kinetics come out "
        f"too slow. {remedy}"
    )
    warn(UnassignedFramesWarning(message))
