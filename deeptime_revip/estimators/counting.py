"""Transitions and frames in each cell, counted within fragments of trajectory.

A fragment is a stretch of assigned frames in one ensemble. deeptime's rule for exchanges, ``join_lone``, gives a
frame that is alone in its ensemble to the fragment after it. At the end of a trajectory such a frame joins nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator
from scipy import sparse

from ..problems.cells import CellCounts
from ..solver.arrays import Floats, Ints, ranges
from .checks import whole_number
from .trajectories import Trajectories

COUNT_MODES = ("sliding", "sliding-effective", "sample", "effective")
_BATCH = 2**20  # frames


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
    if trajectories.cuts is not None:
        edges = np.union1d(edges, trajectories.cuts)
    keep = (states[edges[:-1]] >= 0) & ~np.isin(edges[:-1], left_over)
    return Fragments(edges[:-1][keep], np.diff(edges)[keep], ensembles, left_over[states[left_over] >= 0])


def count_frames(trajectories: Trajectories, ensembles: Ints | None = None) -> Floats:
    """The assigned frames of each cell, as (ensembles, states)."""
    ensembles = trajectories.ensembles if ensembles is None else ensembles
    n, size, weights = trajectories.n_states, trajectories.n_states * trajectories.n_ensembles, trajectories.weights
    frames = np.zeros(size + 1)
    for first in range(0, ensembles.size, 4 * _BATCH):
        batch = slice(first, first + 4 * _BATCH)
        states = trajectories.states[batch]
        cells = np.where(states >= 0, ensembles[batch] * n + states, size)
        frames += np.bincount(cells, None if weights is None else weights[batch], size + 1)
    return frames[:size].reshape(-1, n)


def count(
    trajectories: Trajectories, lagtime: Any, count_mode: str, join_lone: bool = True
) -> tuple[CellCounts, Floats]:
    """The counts, and the frames that are left over from their fragments, both by cell."""
    lag = whole_number(lagtime, "lagtime", 1)
    if count_mode not in COUNT_MODES:
        raise ValueError(f"count_mode must be one of {COUNT_MODES}, not {count_mode!r}.")
    fragments = find_fragments(trajectories, join_lone)
    if not (fragments.lengths > lag).any():
        cause = (
            "exchanges between ensembles are faster than the lag"
            if trajectories.has_ttrajs
            else "the trajectories are too short"
        )
        raise ValueError(
            f"No transition is left at lagtime={lag}: {cause}. The longest stretch of assigned frames in one ensemble "
            f"has {fragments.lengths.max(initial=0)} frame(s). Use a shorter lag."
        )
    if count_mode == "effective":
        matrix = _effective(trajectories, fragments, lag)
    else:
        matrix = _windows(trajectories, fragments, lag, stride=lag if count_mode == "sample" else 1)
    if count_mode == "sliding-effective":
        matrix /= lag
    frames, lone = count_frames(trajectories, fragments.ensembles), fragments.left_over
    left_over = np.zeros(frames.shape)
    weights = 1.0 if trajectories.weights is None else trajectories.weights[lone]
    np.add.at(left_over, (fragments.ensembles[lone], trajectories.states[lone]), weights)
    frames -= left_over
    return CellCounts(matrix, frames), left_over


def _windows(trajectories: Trajectories, fragments: Fragments, lag: int, stride: int) -> Any:
    states, weights, n = trajectories.states, trajectories.weights, trajectories.n_states
    size = n * trajectories.n_ensembles
    long = fragments.lengths > lag
    starts, pairs = fragments.starts[long], fragments.lengths[long] - lag
    # Whether a transition starts at each frame: runs of False and True in turn.
    runs = np.diff(np.column_stack((starts, starts + pairs)).ravel(), prepend=0, append=states.size - lag)
    begins = np.repeat(np.arange(runs.size) % 2 == 1, runs)
    if stride > 1:
        steps = -(-pairs // stride)
        begins[:] = False
        begins[np.repeat(starts, steps) + stride * ranges(np.zeros_like(steps), steps)] = True
    key_type: Any = np.int32 if size * n < 2**31 else np.int64
    found = []
    for first in range(0, begins.size, _BATCH):
        here = slice(first, min(first + _BATCH, begins.size))
        keys = (fragments.ensembles[here].astype(key_type) * n + states[here]) * n + states[lag:][here]
        found.append(_tally(keys[begins[here]], None if weights is None else weights[here][begins[here]], size * n))
        if len(found) > 8 or (here.stop == begins.size and len(found) > 1):
            all_keys, totals = map(np.concatenate, zip(*found, strict=True))
            found = [_tally(all_keys, totals, size * n)]
    keys, values = found[0]
    rows, columns = np.divmod(keys, n)
    indptr = np.zeros(size + 1, dtype=np.int32 if keys.size < 2**31 else np.int64)
    np.cumsum(np.bincount(rows, minlength=size), out=indptr[1:])
    return sparse.csr_array((values, (rows - rows % n + columns).astype(indptr.dtype), indptr), shape=(size, size))


def _tally(keys: Ints, weights: Floats | None, size: int) -> tuple[Ints, Floats]:
    """The distinct keys in order, and the weight of each, without those of weight zero."""
    if size <= 2 * keys.size:
        distinct, totals = np.arange(size), np.bincount(keys, weights, size)
    elif weights is None:
        distinct, totals = np.unique(keys, return_counts=True)
    else:
        distinct, position = np.unique(keys, return_inverse=True)
        totals = np.bincount(position, weights, distinct.size)
    return distinct[totals > 0], totals[totals > 0].astype(np.float64)


def _effective(trajectories: Trajectories, fragments: Fragments, lag: int) -> Any:
    """deeptime's estimate of the statistically independent counts, for each ensemble."""
    n, weights = trajectories.n_states, trajectories.weights
    repeats = np.ones_like(fragments.starts) if weights is None else weights[fragments.starts].astype(np.intp)
    blocks = []
    for ensemble in range(trajectories.n_ensembles):
        chosen = np.repeat(np.arange(repeats.size), repeats * (fragments.ensembles[fragments.starts] == ensemble))
        pieces = [trajectories.states[fragments.starts[k] :][: fragments.lengths[k]] for k in chosen]
        block = sparse.csr_array((n, n))
        if (fragments.lengths[chosen] > lag).any():
            block = sparse.csr_array(TransitionCountEstimator.count("effective", pieces, lag, sparse=True, n_jobs=1))
            block.resize((n, n))
        blocks.append(block)
    matrix = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
    matrix.eliminate_zeros()
    return matrix
