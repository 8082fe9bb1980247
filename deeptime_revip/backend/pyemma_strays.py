"""Stray frames under the real PyEMMA's TRAM.

Its estimator hands our fit only counts and frames, and afterwards builds its models from its own connected sets. So
those sets must lose the states that the fit drops. A direct call of the compiled module has no estimator, and drops
nothing.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..counting.connectivity import connected_states
from ..numerics.arrays import Mask
from ..tram.selection import Selection
from .pyemma_checks import before_frames

_running: ContextVar[Any] = ContextVar("running", default=None)


def estimate(original: Callable[..., object], self: Any, X: Any) -> object:
    """In place of the ``_estimate`` of PyEMMA's TRAM."""
    before_frames(self, X)
    token = _running.set(self)
    try:
        return original(self, X)
    finally:
        _running.reset(token)


def with_narrowing(selection: Selection, threads: int) -> Selection:
    """One from which states can be dropped, if an estimator is running."""
    estimator = _running.get()
    if estimator is None:
        return selection
    if selection.equilibrium is not None:  # the compiled module is told only their number in each ensemble
        selection = replace(selection, equilibrium=estimator.equilibrium_state_counts.astype(np.float64))
    return replace(selection, narrowed=partial(_among, selection, estimator.connectivity is not None, threads))


def _among(selection: Selection, must_be_connected: bool, threads: int, keep: Mask) -> Selection:
    equilibrium = selection.equilibrium
    if must_be_connected:
        of_equilibrium = None if equilibrium is None else equilibrium * keep
        counts = selection.counts.restricted(keep)
        keep = keep & connected_states(counts, "summed_count_matrix", of_equilibrium, first_of_equals=True)
    trajectories = selection.trajectories.only(keep)
    return replace(
        selection,
        trajectories=trajectories,
        store=selection.biases.open(trajectories.labels, threads),
        counts=selection.counts.restricted(keep),
        equilibrium=None if equilibrium is None else equilibrium * keep,
    )


def forget(states: Sequence[int]) -> None:
    """Take dropped states out of the running estimator, as its own connectivity would have."""
    if not states:
        return
    estimator = _running.get()
    keep = ~np.isin(np.arange(estimator.nstates_full), states)
    estimator.active_set = np.setdiff1d(estimator.active_set, states)
    estimator.csets = [own[~np.isin(own, states)] for own in map(np.asarray, estimator.csets)]
    estimator.state_counts = estimator.state_counts * keep
    estimator.equilibrium_state_counts = estimator.equilibrium_state_counts * keep
    estimator.count_matrices = estimator.count_matrices * np.outer(keep, keep)
    for name in ("dtrajs", "equilibrium_dtrajs"):
        dtrajs = [np.where(keep[dtraj], dtraj, -1).astype(dtraj.dtype) for dtraj in getattr(estimator, name)]
        setattr(estimator, name, dtrajs)
