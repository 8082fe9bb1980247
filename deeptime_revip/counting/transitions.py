"""Transitions and frames in each cell, counted within fragments of trajectory.

A *fragment* is a stretch of assigned frames in one ensemble. deeptime's rule for exchanges, ``join_lone``, gives a
frame that is alone in its ensemble to the fragment after it. At the end of a trajectory such a frame joins nothing,
and is *left over*.

A transition is tallied by its *key*, ``cell * n_states + target state``, so nothing of states x states is made.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import EPS, Floats, Ints, Mask, changes_of, index_type, offsets, places_in_runs
from ..numerics.sparsity import Sparse
from . import effective
from .cells import CellCounts

COUNT_MODES = ("sliding", "sliding-effective", "sample", "effective")
#: So many frames are handled at once, which bounds the temporary arrays.
BATCH_FRAMES = 2**20
# Fewer ensembles of one frame are a toy, which deeptime fits at once.
_MANY_LONE_FRAMES = 10
# The tallies of so many batches are kept before they are merged into one.
_MOST_TALLIES = 8


@dataclass(frozen=True)
class Counting:
    """How transitions are counted."""

    lagtime: int
    mode: str | None = "sliding"  #: None for counts that the user brought
    join_lone: bool = True

    @classmethod
    def checked(cls, lagtime: object, mode: str = "sliding", join_lone: bool = True) -> "Counting":
        if mode not in COUNT_MODES:
            raise ValueError(f"count_mode must be one of {COUNT_MODES}, not {mode!r}.")
        return cls(whole_number(lagtime, "lagtime", 1), mode, join_lone)


@dataclass(frozen=True)
class Fragments:
    starts: Ints
    lengths: Ints
    ensembles: Ints  #: of each frame, after lone ones have joined their fragments
    left_over: Ints  #: the assigned frames that belong to no fragment


def count(trajectories: Trajectories, counting: Counting) -> tuple[CellCounts, Floats]:
    """The counts, and the frames that are left over from their fragments, both by cell."""
    lag = counting.lagtime
    fragments = find_fragments(trajectories, counting.join_lone)
    if not (fragments.lengths > lag).any():
        raise _no_transitions(trajectories, int(fragments.lengths.max(initial=0)), lag)

    if counting.mode == "effective":
        matrix = _effective_counts(trajectories, fragments, lag)
    else:
        matrix = _window_counts(trajectories, fragments, counting)
    if counting.mode == "sliding-effective":
        matrix /= lag

    frames = count_frames(trajectories, fragments.ensembles)
    left_over = np.zeros(frames.shape)
    lone = fragments.left_over
    np.add.at(left_over, (fragments.ensembles[lone], trajectories.states[lone]), 1.0)
    return CellCounts(matrix, frames - left_over), left_over


def find_fragments(trajectories: Trajectories, join_lone: bool) -> Fragments:
    """Cut at the ends of the trajectories, at exchanges, and around unassigned frames."""
    states = trajectories.states
    ensembles = trajectories.ensembles
    cuts = np.unique(trajectories.bounds)
    left_over = np.zeros(0, dtype=np.intp)
    if trajectories.has_ttrajs:
        cuts = np.union1d(cuts, changes_of(ensembles))
        if join_lone and (np.diff(cuts) == 1).any():
            joining, left_over = _lone_frames(cuts, trajectories.bounds)
            ensembles = ensembles.copy()
            ensembles[joining] = ensembles[joining + 1]
            cuts = np.setdiff1d(cuts, joining + 1, assume_unique=True)
    if states.min() < 0:
        cuts = np.union1d(cuts, changes_of(states >= 0))

    starts = cuts[:-1]
    keep = (states[starts] >= 0) & ~np.isin(starts, left_over)
    return Fragments(starts[keep], np.diff(cuts)[keep], ensembles, left_over[states[left_over] >= 0])


def _lone_frames(cuts: Ints, bounds: Ints) -> tuple[Ints, Ints]:
    """The lone frames that join the next fragment, and those that would but are the last of their trajectory."""
    starts = cuts[:-1]
    is_lone = np.diff(cuts) == 1
    at_bound = np.isin(cuts, bounds)
    # In a streak of lone frames the first joins the second, the third the fourth, and so on.
    opens_streak = at_bound[:-1] | ~np.append(False, is_lone[:-1])
    index = np.arange(starts.size)
    place_in_streak = index - np.maximum.accumulate(np.where(opens_streak, index, 0))
    joins = is_lone & (place_in_streak % 2 == 0)
    is_last = at_bound[1:]
    return starts[joins & ~is_last], starts[joins & is_last]


def count_frames(trajectories: Trajectories, ensembles: Ints | None = None) -> Floats:
    """The assigned frames of each cell, as (ensembles, states). ``ensembles`` replaces the frames' own."""
    if ensembles is None:
        ensembles = trajectories.ensembles
    n_cells = trajectories.n_states * trajectories.n_ensembles
    totals = np.zeros(n_cells + 1)  # the last entry takes the unassigned frames
    for batch in frame_batches(ensembles.size):
        labels = trajectories.labels[batch]
        cells = ensembles[batch] * trajectories.n_states + labels.states
        cells[labels.states < 0] = n_cells
        totals += np.bincount(cells, labels.weights, n_cells + 1)
    return totals[:n_cells].reshape(-1, trajectories.n_states)


def count_frames_sparsely(trajectories: Trajectories) -> Sparse:
    """The same without a dense array, for frames that have no weights."""

    def cells_in(batch: slice) -> Ints:
        labels = trajectories.labels[batch]
        cells: Ints = labels.ensembles * trajectories.n_states + labels.states
        return cells[labels.states >= 0]

    cells, totals = tally_all(map(cells_in, frame_batches(trajectories.states.size)))
    shape = (trajectories.n_ensembles, trajectories.n_states)
    return sparse.csr_array((totals, np.divmod(cells, trajectories.n_states)), shape=shape)


def frame_batches(n_frames: int) -> Iterator[slice]:
    for first in range(0, n_frames, BATCH_FRAMES):
        yield slice(first, min(first + BATCH_FRAMES, n_frames))


def gain_of_overlap(eigenvalue: float, lag: int) -> float:
    """How much more sliding windows tell of a process than separate ones: 1 if it is slow, and ``lag`` at most.

    The mean of a series with the correlation ``e`` has ``(1 + e) / (1 - e)`` times the variance of an independent one.
    """
    if eigenvalue == 0.0:
        return lag
    rate = max(-np.log(eigenvalue), EPS)
    return float(lag * np.tanh(0.5 * rate / lag) / np.tanh(0.5 * rate))


def refuse_lone_frames(trajectories: Trajectories) -> None:
    """Raise if most frames are the only one of their ensemble. A fit would take minutes, and determine nothing."""
    is_assigned = trajectories.states >= 0
    n_frames = np.count_nonzero(is_assigned)
    if n_frames >= 2 * trajectories.n_ensembles:
        return
    n_lone = np.count_nonzero(np.bincount(trajectories.ensembles[is_assigned]) == 1)
    if 2 * n_lone > n_frames and n_lone >= _MANY_LONE_FRAMES:
        raise ValueError(
            f"{n_lone:,} ensembles have only one frame each, as in metadynamics. TRAM and dTRAM need transitions "
            "within an ensemble, and these have none. Use MBAR, which needs no transitions and takes the same frames."
        )


def _no_transitions(trajectories: Trajectories, longest: int, lag: int) -> ValueError:
    if trajectories.lengths.max() <= lag:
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


def _effective_counts(trajectories: Trajectories, fragments: Fragments, lag: int) -> Sparse:
    cells = fragments.ensembles * trajectories.n_states + trajectories.states
    n_cells = trajectories.n_states * trajectories.n_ensembles
    sliding, factors = effective.inefficiencies(cells, fragments.starts, fragments.lengths, lag, n_cells)
    return effective.averaged(sliding, factors)


def _window_counts(trajectories: Trajectories, fragments: Fragments, counting: Counting) -> Sparse:
    n_states = trajectories.n_states
    n_cells = n_states * trajectories.n_ensembles
    keys, values = tally_all(batch.keys for batch in transition_batches(trajectories, fragments, counting))
    rows, target_states = np.divmod(keys, n_states)
    columns = rows - rows % n_states + target_states
    index = index_type(keys.size)
    starts = offsets(np.bincount(rows, minlength=n_cells))
    return sparse.csr_array((values, columns.astype(index), starts.astype(index)), shape=(n_cells, n_cells))


class TransitionBatch(NamedTuple):
    frames: slice
    begins: Mask  #: which of these frames begin a counted transition
    keys: Ints  #: of those transitions


def transition_batches(
    trajectories: Trajectories, fragments: Fragments, counting: Counting
) -> Iterator[TransitionBatch]:
    """The counted transitions, in order of time."""
    n_states = trajectories.n_states
    sources = trajectories.states
    targets = trajectories.states[counting.lagtime :]
    begins = _beginnings(fragments, counting, targets.size)
    key_type = index_type(n_states * n_states * trajectories.n_ensembles)
    for batch in frame_batches(begins.size):
        cells = fragments.ensembles[batch].astype(key_type) * n_states + sources[batch]
        keys = cells * n_states + targets[batch]
        yield TransitionBatch(batch, begins[batch], keys[begins[batch]])


def _beginnings(fragments: Fragments, counting: Counting, size: int) -> Mask:
    """For each of the first frames, whether a counted transition begins there."""
    lag = counting.lagtime
    long_enough = fragments.lengths > lag
    starts = fragments.starts[long_enough]
    n_windows = fragments.lengths[long_enough] - lag
    if counting.mode == "sample" and lag > 1:
        n_samples = -(-n_windows // lag)
        begins = np.zeros(size, dtype=bool)
        begins[np.repeat(starts, n_samples) + lag * places_in_runs(n_samples)] = True
        return begins
    # Runs of False and of True take turns, so no index of each frame is needed.
    switches = np.column_stack((starts, starts + n_windows)).ravel()
    run_lengths = np.diff(switches, prepend=0, append=size)
    return np.repeat(np.arange(run_lengths.size) % 2 == 1, run_lengths)


def tally_all(batches: Iterable[Ints]) -> tuple[Ints, Floats]:
    """The distinct keys of all batches in order, and how often each occurs."""
    tallies = []
    for keys in batches:
        tallies.append(_tally(keys, None))
        if len(tallies) > _MOST_TALLIES:
            tallies = [_merged(tallies)]
    return tallies[0] if len(tallies) == 1 else _merged(tallies)


def _merged(tallies: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    keys, totals = zip(*tallies, strict=True)
    return _tally(np.concatenate(keys), np.concatenate(totals))


def _tally(keys: Ints, weights: Floats | None) -> tuple[Ints, Floats]:
    """By a table if the keys fill much of their range, and otherwise by sorting."""
    least = int(keys.min()) if keys.size else 0
    if keys.size and int(keys.max()) - least <= 2 * keys.size:
        table = np.bincount(keys - least, weights)
        present = np.flatnonzero(table)
        return present + least, table[present].astype(np.float64)
    if weights is None:
        distinct, totals = np.unique(keys, return_counts=True)
        return distinct, totals.astype(np.float64)
    distinct, position = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(position, weights, distinct.size)
