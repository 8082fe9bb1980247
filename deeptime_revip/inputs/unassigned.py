"""Frames that belong to no state: filling them in, or saying what splitting at them loses."""

from dataclasses import replace

import numpy as np

from .._messages import warn
from ..exceptions import UnassignedFramesWarning
from ..numerics.arrays import Ints
from .trajectories import Trajectories

RULES = (None, "split", "last")
# With several ensembles there is no rule to choose, so these shares of the transitions, and of the changes of state
# that they hold, pass without a warning.
_NEGLIGIBLE_TRANSITIONS, _NEGLIGIBLE_CHANGES = 0.005, 0.01


def _last_assigned(trajectories: Trajectories) -> Ints:
    """For each frame, the last one of its trajectory that has a state, or -1."""
    states, bounds = trajectories.states, trajectories.bounds
    last = np.maximum.accumulate(np.where(states >= 0, np.arange(states.size), -1))
    return np.where(last >= np.repeat(bounds[:-1], np.diff(bounds)), last, -1)


def fill_with_last(trajectories: Trajectories) -> Trajectories:
    """Give each unassigned frame the last assigned state. Frames before the first stay unassigned."""
    if trajectories.states.min() >= 0:
        return trajectories
    last = _last_assigned(trajectories)
    return replace(trajectories, states=np.where(last >= 0, trajectories.states[last], np.int32(-1)))


def lost_shares(trajectories: Trajectories, lagtime: int) -> tuple[float, float]:
    """The shares of the transitions, and of the changes of state, that gaps inside trajectories take."""
    states = trajectories.states
    if states.min() >= 0:
        return 0.0, 0.0
    frames = np.flatnonzero(states >= 0)
    same = np.diff(np.searchsorted(trajectories.bounds, frames, "right")) == 0
    gaps = same & (np.diff(frames) > 1)
    if not gaps.any():
        return 0.0, 0.0

    def windows(breaks: Ints) -> int:
        spans = frames[np.append(breaks, True)] - frames[np.append(True, breaks)] + 1
        return int(np.maximum(spans - lagtime, 0).sum())

    changes, whole = same & (np.diff(states[frames]) != 0), windows(~same)
    return (whole - windows(~same | gaps)) / max(whole, 1), (changes & gaps).sum() / max(changes.sum(), 1)


def _warn(shares: tuple[float, float], remedy: str) -> None:
    warn(
        UnassignedFramesWarning(
            f"Unassigned frames split the trajectories, which loses {100 * shares[0]:.3g}% of the transitions and "
            f"{100 * shares[1]:.3g}% of the changes of state. If they lie on barriers, the kinetics come out too slow. "
            + remedy
        )
    )


def apply_rule(trajectories: Trajectories, rule: str | None, lagtime: int) -> Trajectories:
    """The trajectories of an MSM under its ``unassigned=``."""
    if rule not in RULES:
        raise ValueError(f"unassigned must be one of {RULES}, not {rule!r}.")
    if rule is None and (shares := lost_shares(trajectories, lagtime))[0] > 0:
        _warn(
            shares,
            "Pass unassigned='last' to deeptime_revip.MaximumLikelihoodMSM to give each the last assigned state, or "
            "unassigned='split' to accept the loss.",
        )
    return fill_with_last(trajectories) if rule == "last" else trajectories


def warn_of_gaps(trajectories: Trajectories, lagtime: int) -> None:
    """For dTRAM and TRAM."""
    shares = lost_shares(trajectories, lagtime)
    if shares[0] > _NEGLIGIBLE_TRANSITIONS or shares[1] > _NEGLIGIBLE_CHANGES:
        _warn(shares, "That biases the free energies too. Assign these frames, to states of their own if need be.")
