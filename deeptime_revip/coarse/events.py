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
from ..kinetics.chain import read_chain
from ..kinetics.passage import ending_chances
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
        forward, backward = ending_chances(chain, source, target)
        events[first, second] = (windows @ forward)[source].sum()
        events[second, first] = (windows @ backward)[target].sum()
    return events


def _separate_windows(counts: TransitionCountModel | None) -> Sparse | None:
    """The counts of windows that do not overlap. None unless it is known how they were counted."""
    if counts is None or counts.counting_mode is None:
        return None
    matrix = to_sparse(clean_counts(counts.count_matrix))
    if counts.counting_mode == "sliding":
        return with_values(matrix, matrix.data / counts.lagtime)
    if counts.counting_mode != "effective":
        return matrix
    if counts.state_histogram is None:
        return None
    # Each row of effective counts has a factor of its own, which its frames reveal.
    factors = counts.state_histogram / counts.lagtime / np.maximum(matrix @ np.ones(matrix.shape[0]), TINY)
    return with_values(matrix, matrix.data * factors[row_indices(matrix)])
