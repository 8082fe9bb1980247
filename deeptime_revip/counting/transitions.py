"""Transitions and frames in each cell, counted within fragments of trajectory.

A fragment is a stretch of assigned frames in one ensemble. deeptime's rule for exchanges, ``join_lone``, gives a
frame that is alone in its ensemble to the fragment after it. At the end of a trajectory such a frame joins nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints, Mask, ranges
from ..numerics.sparsity import Sparse
from . import effective
from .cells import CellCounts

COUNT_MODES = ("sliding", "sliding-effective", "sample", "effective")
_BATCH = 2**20  # frames


@dataclass(frozen=True)
class Counting:
    lagtime: int
    mode: str | None = "sliding"
    join_lone: bool = True

    @classmethod
    def checked(cls, lagtime: Any, mode: str = "sliding", join_lone: bool = True) -> "Counting":
        if mode not in COUNT_MODES:
            raise ValueError(f"count_mode must be one of {COUNT_MODES}, not {mode!r}.")
        return cls(whole_number(lagtime, "lagtime", 1), mode, join_lone)


@dataclass(frozen=True)
class Fragments:
    starts: Ints
    lengths: Ints
    ensembles: Ints  #: of each frame, after lone ones have joined their fragments
    left_over: Ints  #: the assigned frames that belong to no fragment


def find_fragments(trajectories: Trajectories, join_lone: bool) -> Fragments:
    states, ensembles, bounds = trajectories.states, trajectories.ensembles, trajectories.bounds
    edges, left_over = np.unique(bounds), bounds[:0]
    if trajectories.has_ttrajs:
        edges = np.union1d(edges, np.flatnonzero(ensembles[1:] != ensembles[:-1]) + 1)
        lone = np.diff(edges) == 1
        if join_lone and lone.any():
            # In a streak of lone frames the first joins the second, the third the fourth, and so on.
            run, at_bound = np.arange(lone.size), np.isin(edges, bounds)
            opens = at_bound[:-1] | ~np.append(False, lone[:-1])
            joins = lone & ((run - np.maximum.accumulate(np.where(opens, run, 0))) % 2 == 0)
            left_over, moved = edges[:-1][joins & at_bound[1:]], edges[:-1][joins & ~at_bound[1:]]
            ensembles = ensembles.copy()
            ensembles[moved] = ensembles[moved + 1]
            edges = np.setdiff1d(edges, moved + 1, assume_unique=True)
    if states.min() < 0:
        assigned = states >= 0
        edges = np.union1d(edges, np.flatnonzero(assigned[1:] != assigned[:-1]) + 1)
    keep = (states[edges[:-1]] >= 0) & ~np.isin(edges[:-1], left_over)
    return Fragments(edges[:-1][keep], np.diff(edges)[keep], ensembles, left_over[states[left_over] >= 0])


def count_frames(trajectories: Trajectories, ensembles: Ints | None = None) -> Floats:
    """The assigned frames of each cell, as (ensembles, states)."""
    ensembles = trajectories.ensembles if ensembles is None else ensembles
    n, size, weights = trajectories.n_states, trajectories.n_states * trajectories.n_ensembles, trajectories.weights

    def in_batch(first: int) -> Floats:
        batch = slice(first, first + _BATCH)
        states = trajectories.states[batch]
        cells = ensembles[batch] * n + states
        cells[states < 0] = size
        return np.bincount(cells, None if weights is None else weights[batch], size + 1)

    return sum(map(in_batch, range(0, ensembles.size, _BATCH)), np.zeros(size + 1))[:size].reshape(-1, n)


def count(trajectories: Trajectories, counting: Counting) -> tuple[CellCounts, Floats]:
    """The counts, and the frames that are left over from their fragments, both by cell."""
    lag, fragments = counting.lagtime, find_fragments(trajectories, counting.join_lone)
    if not (fragments.lengths > lag).any():
        raise _no_transitions(trajectories, int(fragments.lengths.max(initial=0)), lag)
    if counting.mode == "effective":
        cells = fragments.ensembles * trajectories.n_states + trajectories.states
        size = trajectories.n_states * trajectories.n_ensembles
        matrix = effective.averaged(*effective.inefficiencies(cells, fragments.starts, fragments.lengths, lag, size))
    else:
        matrix = _window_counts(trajectories, fragments, counting)
    if counting.mode == "sliding-effective":
        matrix /= lag
    frames, lone = count_frames(trajectories, fragments.ensembles), fragments.left_over
    left_over = np.zeros(frames.shape)
    np.add.at(left_over, (fragments.ensembles[lone], trajectories.states[lone]), 1.0)
    frames -= left_over
    return CellCounts(matrix, frames), left_over


def _no_transitions(trajectories: Trajectories, longest: int, lag: int) -> ValueError:
    if np.diff(trajectories.bounds).max() <= lag:
        cause = "the trajectories are too short"
    elif trajectories.has_ttrajs and trajectories.states.min() >= 0:
        cause = "exchanges between ensembles are faster than the lag"
    else:
        cause = "unassigned frames or exchanges split the trajectories too often"
    remedy = "Use a shorter lag." if longest > 1 else "A transition needs two such frames in a row."
    return ValueError(
        f"No transition is left at lagtime={lag}: {cause}. The longest stretch of assigned frames in one ensemble has "
        f"{longest} frame(s). {remedy}"
    )


def windows(trajectories: Trajectories, fragments: Fragments, counting: Counting) -> Iterator[tuple[slice, Mask, Ints]]:
    """In batches of frames: which of them start a counted transition, and its key ``cell * n_states + target``."""
    states, n, lag = trajectories.states, trajectories.n_states, counting.lagtime
    long = fragments.lengths > lag
    starts, pairs = fragments.starts[long], fragments.lengths[long] - lag
    # Whether a transition starts at each frame: runs of False and True in turn.
    runs = np.diff(np.column_stack((starts, starts + pairs)).ravel(), prepend=0, append=states.size - lag)
    begins = np.repeat(np.arange(runs.size) % 2 == 1, runs)
    if counting.mode == "sample" and lag > 1:
        steps = -(-pairs // lag)
        begins[:] = False
        begins[np.repeat(starts, steps) + lag * ranges(np.zeros_like(steps), steps)] = True
    key_type = np.int32 if n * n * trajectories.n_ensembles < 2**31 else np.int64
    for first in range(0, begins.size, _BATCH):
        here = slice(first, min(first + _BATCH, begins.size))
        keys = (fragments.ensembles[here].astype(key_type) * n + states[here]) * n + states[lag:][here]
        yield here, begins[here], keys[begins[here]]


def _window_counts(trajectories: Trajectories, fragments: Fragments, counting: Counting) -> Sparse:
    n, size = trajectories.n_states, trajectories.n_states * trajectories.n_ensembles
    keys, values = tally_all(keys for _, _, keys in windows(trajectories, fragments, counting))
    rows, columns = np.divmod(keys, n)
    indptr = np.zeros(size + 1, dtype=np.int32 if keys.size < 2**31 else np.int64)
    np.cumsum(np.bincount(rows, minlength=size), out=indptr[1:])
    return sparse.csr_array((values, (rows - rows % n + columns).astype(indptr.dtype), indptr), shape=(size, size))


def tally_all(batches: Iterator[Ints]) -> tuple[Ints, Floats]:
    """The distinct keys of all batches in order, and how often each occurs."""
    found = []
    for keys in batches:
        found.append(_tally(keys, None))
        if len(found) > 8:
            found = [_tally(*map(np.concatenate, zip(*found, strict=True)))]
    return found[0] if len(found) == 1 else _tally(*map(np.concatenate, zip(*found, strict=True)))


def _tally(keys: Ints, weights: Floats | None) -> tuple[Ints, Floats]:
    least = int(keys.min()) if keys.size else 0
    if keys.size and int(keys.max()) - least <= 2 * keys.size:
        totals = np.bincount(keys - least, weights)
        distinct = np.flatnonzero(totals)
        return distinct + least, totals[distinct].astype(np.float64)
    if weights is None:
        distinct, totals = np.unique(keys, return_counts=True)
        return distinct, totals.astype(np.float64)
    distinct, position = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(position, weights, distinct.size)
