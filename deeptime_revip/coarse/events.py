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
from ..numerics.sparsity import Sparse, row_indices, to_sparse, with_unit_rows, with_values

# A state is in the core if its passage time is at least this share of its set's.
_CORE = 0.9


def count_events(counts: TransitionCountModel | None, sets: list[Ints], times: Floats, mfpt: Floats) -> Floats | None:
    """(from, to), or None. ``times`` holds each state's passage time to each set, and ``mfpt`` their means."""
    windows = _separate_windows(counts)
    if windows is None:
        return None
    size = windows.shape[0]
    # A state that was never left stays put.
    stays = sparse.diags((windows @ np.ones(size) == 0).astype(np.float64))
    chain = read_chain(sparse.csr_array(with_unit_rows(windows) + stays))

    def core(own: int, other: int) -> Ints:
        is_far = times[other, sets[own]] >= _CORE * mfpt[own, other]
        states: Ints = sets[own][is_far]
        return states

    events = np.zeros(mfpt.shape)
    for first, second in combinations(range(len(sets)), 2):
        assert chain is not None  # two sets have two states
        source = core(first, second)
        target = core(second, first)
        goals = np.array([indicator_of(target, size), indicator_of(source, size)])
        is_end = goals[0] | goals[1]
        # TRAM's models keep states that an ensemble never saw, from which no walk leads anywhere.
        absorbs = is_end | ~chain.can_reach(is_end)
        forward, backward = solve_absorbed(chain, absorbs, goals.astype(np.float64))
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
