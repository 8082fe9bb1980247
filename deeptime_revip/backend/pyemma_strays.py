"""Stray frames under the real PyEMMA's TRAM and dTRAM.

Each estimator hands our fit only counts and frames, and afterwards builds its models from its own connected sets. So
those sets must lose the states that the fit drops. A direct call of the compiled module has no estimator, and drops
nothing.
"""

import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..counting.connectivity import connected_states
from ..dtram.data import CountData, read_count_data
from ..dtram.fit import DTRAMResult, DTRAMSettings, fit_cells
from ..numerics.arrays import Ints, Mask
from ..solver.loop import Settings
from ..tram.selection import Selection
from .pyemma_checks import after_tram, before_frames, before_states, warn_of_left_out
from .registry import Patches, Wrapped

_running: ContextVar[Any] = ContextVar("running", default=None)


def patches() -> Patches:
    """For those of its modules that have been imported."""
    found: Patches = {}
    for name, estimate in (("TRAM", _estimate_tram), ("DTRAM", _estimate_dtram)):
        estimator = getattr(sys.modules.get(f"pyemma.thermo.estimators.{name}_estimator"), name, None)
        if estimator is not None:
            found[estimator, "_estimate"] = Wrapped(estimate)
    return found


def _estimate_tram(original: Callable[..., object], self: Any, X: Any) -> object:
    before_frames(self, X)
    result = _while_running(original, self, X)
    after_tram(self, X)
    return result


def _estimate_dtram(original: Callable[..., object], self: Any, X: Any) -> object:
    before_states(self, X)
    return _while_running(original, self, X)


def _while_running(original: Callable[..., object], self: Any, X: Any) -> object:
    token = _running.set(self)
    try:
        return original(self, X)
    finally:
        _running.reset(token)


def fit_dtram(data: CountData, solver: Settings) -> tuple[DTRAMResult, Ints]:
    """Returns the fit, and those of its states that PyEMMA is to get."""
    estimator = _running.get()
    if estimator is None:
        return fit_cells(data, DTRAMSettings(solver, connectivity=None, strays="keep")), np.arange(data.counts.n_states)

    # The warnings must name the user's states, and not their places in the active set.
    is_active = np.isin(np.arange(estimator.nstates_full), estimator.active_set)
    if not is_active.all():
        bias = np.where(is_active, estimator.bias_energies_full, 0.0)
        data = read_count_data(estimator.count_matrices_full, bias, data.counting)
        warn_of_left_out(data.counts.summed(), estimator.active_set)
        data = replace(data, counts=data.counts.restricted(is_active))
    result = fit_cells(data, DTRAMSettings(solver, estimator.connectivity, first_of_equals=True))

    kept = np.flatnonzero(~np.isin(estimator.active_set, result.outcome.report.stray_states))
    if kept.size < estimator.active_set.size:
        estimator.active_set = estimator.active_set[kept]
        estimator.count_matrices = estimator.count_matrices.take(kept, axis=1).take(kept, axis=2)
        estimator.bias_energies = estimator.bias_energies.take(kept, axis=1)
        estimator.state_counts = estimator.state_counts.take(kept, axis=1)
    return result, estimator.active_set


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
