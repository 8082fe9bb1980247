"""How many independent transitions between two sets the counts hold.

Not every count that leaves a set is one. Sliding windows see each crossing again and again, and a walk that lingers on
a border crosses it many times. So we count the walks that lead from the *core* of one set to that of the other, by the
reactive flux of the counts themselves. A core holds the states that are about as far from the other set as their whole
set is.
"""

from itertools import combinations

import numpy as np
from deeptime.markov import TransitionCountModel
from scipy import sparse

from ..inputs.checks import clean_counts
from ..kinetics.absorption import solve_absorbed
from ..kinetics.chain import indicator_of, read_chain
from ..numerics.arrays import TINY, Floats, Ints
from ..numerics.sparsity import Sparse, row_indices, to_sparse, with_values

# A state is in the core if its passage time is at least this share of its set's.
_CORE = 0.9


def count_events(counts: TransitionCountModel | None, sets: list[Ints], times: Floats, mfpt: Floats) -> Floats | None:
    """(from, to), or None. ``times`` holds each state's passage time to each set, and ``mfpt`` their means."""
    windows = _separate_windows(counts)
    if windows is None:
        return None
    totals = windows @ np.ones(windows.shape[0])
    # A state that was never left stays put.
    stays = sparse.diags((totals == 0).astype(np.float64))
    chain = read_chain(sparse.csr_array(with_values(windows, windows.data / totals[row_indices(windows)]) + stays))
    events = np.zeros(mfpt.shape)
    for first, second in combinations(range(len(sets)), 2):
        assert chain is not None  # two sets have two states
        source = sets[first][times[second, sets[first]] >= _CORE * mfpt[first, second]]
        target = sets[second][times[first, sets[second]] >= _CORE * mfpt[second, first]]
        # TRAM's models keep states that an ensemble never saw, from which no walk leads anywhere.
        is_end = indicator_of(np.append(source, target), totals.size)
        goals = np.array([indicator_of(core, totals.size) for core in (target, source)], dtype=np.float64)
        forward, backward = solve_absorbed(chain, is_end | ~chain.can_reach(is_end), goals)
        events[first, second] = (windows @ forward)[source].sum()
        events[second, first] = (windows @ backward)[target].sum()
    return events


def _separate_windows(counts: TransitionCountModel | None) -> Sparse | None:
    """The counts of windows that do not overlap. None unless it is known how they were counted."""
    if counts is None or counts.counting_mode is None:
        return None
    matrix = to_sparse(clean_counts(counts.count_matrix))
    if counts.counting_mode in ("sliding", "sliding-effective"):
        sliding = matrix.data * (1 if counts.counting_mode == "sliding" else counts.lagtime)
        return with_values(matrix, sliding / _windows_per_step(counts, float(sliding.sum())))
    if counts.counting_mode != "effective":
        return matrix
    if counts.state_histogram is None:
        return None
    # Each row of effective counts has a factor of its own, which its frames reveal.
    factors = counts.state_histogram / counts.lagtime / np.maximum(matrix @ np.ones(matrix.shape[0]), TINY)
    return with_values(matrix, matrix.data * factors[row_indices(matrix)])


def _windows_per_step(counts: TransitionCountModel, n_windows: float) -> float:
    """How many sliding windows see one step from a frame to the next: the lag, but fewer near the ends of a run."""
    lag = int(counts.lagtime)
    if counts.state_histogram is None:
        return lag
    # A run has a lag's frames more than windows, and one more than steps.
    n_frames = max(float(np.sum(counts.state_histogram)), n_windows)
    n_steps = n_frames - (n_frames - n_windows) / lag
    return max(lag * n_windows / max(n_steps, TINY), 1.0)
