"""Core sets: a frame outside the cores counts for the last core that its trajectory visited."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._messages import listing, warn
from ..exceptions import UnassignedFramesWarning
from ..inputs.aliases import PerTrajectory
from ..inputs.trajectories import Trajectories, read_trajectories
from ..inputs.unassigned import fill_with_last
from ..numerics.arrays import Ints
from ._arguments import require

#: The states that are cores, singly or in groups.
CoreSet: TypeAlias = Iterable[ArrayLike] | None


class Milestones(NamedTuple):
    """Trajectories as they are counted, which the models of several lags share."""

    trajectories: Trajectories  #: with each frame outside the cores in the last core, or unassigned before the first
    core_set: Ints | None
    original: PerTrajectory


def read_milestones(dtrajs: PerTrajectory | Milestones, core_set: CoreSet, method: str) -> Milestones:
    """Without a core set, unassigned frames make one of all other states."""
    if isinstance(dtrajs, Milestones):
        return dtrajs
    trajectories = read_trajectories(dtrajs, one_ensemble=True)
    if core_set is None and trajectories.states.min() >= 0:
        return Milestones(trajectories, None, dtrajs)
    require("milestoning_method", method, "last_core")

    visited = np.flatnonzero(np.bincount(trajectories.states + 1)[1:])
    cores = visited
    if core_set is not None:
        cores = read_trajectories([np.ravel(core) for core in core_set], one_ensemble=True).states
    if not np.isin(visited, cores).any():
        raise ValueError("No trajectory visits a state of core_set.")
    in_cores = trajectories.only(np.isin(np.arange(trajectories.n_states), cores))
    filled = replace(fill_with_last(in_cores), n_states=int(in_cores.states.max()) + 1)
    _warn_of_coreless(filled)
    return Milestones(filled, cores, dtrajs)


def _warn_of_coreless(filled: Trajectories) -> None:
    """A trajectory that has met a core is assigned from there to its end."""
    non_empty = np.flatnonzero(filled.lengths)
    coreless = non_empty[filled.states[filled.bounds[non_empty + 1] - 1] < 0]
    if coreless.size:
        message = (
            f"The trajectories {listing(coreless)} never visited a core, and are left out with their "
            f"{filled.lengths[coreless].sum():,} frames. If they hold a state of their own, add it to core_set."
        )
        warn(UnassignedFramesWarning(message))
