r"""The first pass over the biases: it finds values that cannot be used, and estimates the ensembles' free energies.

The estimate is only a start, and comes from a small sample of each ensemble's frames. Two ensembles are bridged
through their geometric mean. With ``m[k, l]`` the logarithm of the mean of ``exp((bias_k - bias_l) / 2)`` over the
frames of ``k``::

    f_l - f_k = m[l, k] - m[k, l]       the difference of their free energies
    -(m[k, l] + m[l, k])                twice their Bhattacharyya distance, which is 0 if they are equal
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..biases.formulas import Columns
from ..biases.stores.chunks import Chunk, FrameStore
from ..numerics.arrays import Floats, Ints, logsumexp, offsets, places_in_runs, stable_order
from ..numerics.graph import Graph
from ..numerics.sparsity import spanning_parents, sum_to_root
from ..solver.linear.factor import Factoriser

# Each ensemble's sample has between so many frames, and all together have about so many biases.
_LEAST_SAMPLE = 20
_MOST_SAMPLE = 80
_SAMPLE_ENTRIES = 2_000_000
# All frames are thinned alike first, to about so many times the sample of the smallest ensemble. That is cheap.
_OVERSAMPLING = 4
# This fraction of a sample is winsorised, so that a few frames from the wrong place do not decide its mean.
_WINSORISED = 0.1
# Two ensembles overlap enough to correct each other's estimate below this doubled distance.
_OVERLAPPING = 6.0
# A weak pull towards the first estimate, which keeps the least squares solvable.
_RIDGE = 1e-6


class BadBias(NamedTuple):
    frame: int  #: among all trajectories joined
    ensemble: int | None  #: None for a coordinate
    value: float


class _Sample(NamedTuple):
    """What some chunks yield."""

    bad: BadBias | None  #: the first NaN, -inf, or +inf in a frame's own ensemble
    ensembles: list[Ints]  #: of the sampled frames
    rows: list[Floats]

    def merge(self, other: "_Sample") -> "_Sample":
        return _Sample(self.bad or other.bad, self.ensembles + other.ensembles, self.rows + other.rows)


def survey(store: FrameStore, frames_per_ensemble: Floats) -> tuple[BadBias | None, Floats]:
    """The first unusable value, or else rough free energies."""
    size = frames_per_ensemble.size
    wanted = int(np.clip(_SAMPLE_ENTRIES // size**2, _LEAST_SAMPLE, _MOST_SAMPLE))
    strides = np.maximum(frames_per_ensemble // wanted, 1).astype(np.intp)
    thinning = max(int(strides[frames_per_ensemble > 0].min()) // _OVERSAMPLING, 1)
    sample = store.reduce(_sample_chunk, _Sample.merge, np.maximum(strides // thinning, 1), thinning, True)
    if sample.bad is not None:
        return sample.bad, np.zeros(size)

    ensembles = np.concatenate(sample.ensembles)
    rows = np.concatenate(sample.rows)[stable_order(ensembles, size)]
    bounds = offsets(np.bincount(ensembles, minlength=size))
    log_means = np.full((size, size), -np.inf)
    for k, own_rows in enumerate(np.split(rows, bounds[1:-1])):
        if len(own_rows):
            biases = store.formula.evaluate_rows(own_rows)
            log_means[k] = _winsorised_log_mean(0.5 * (biases[k] - biases))
    return None, _bridged(log_means)


def survey_unlabelled(store: FrameStore) -> tuple[BadBias | None, Floats]:
    """For frames whose ensembles are not known. Each ensemble's least bias in a sample stands for its energy."""
    size = store.formula.n_ensembles
    thinning = max(store.labels.states.size // (_LEAST_SAMPLE * size), 1)
    sample = store.reduce(_sample_chunk, _Sample.merge, np.ones(size, dtype=np.intp), thinning, False)
    if sample.bad is not None or not sum(map(len, sample.rows)):
        return sample.bad, np.zeros(size)
    biases = store.formula.evaluate_rows(np.concatenate(sample.rows))
    return None, np.nan_to_num(biases.min(axis=1), posinf=0.0)


def _sample_chunk(chunk: Chunk, strides: Ints, thinning: int, labelled: bool) -> _Sample:
    """Every ``thinning``-th frame is a candidate, and each ensemble takes its candidates at its own stride."""
    rows = chunk.read()
    labels = chunk.labels
    bad = _first_bad_value(chunk, rows, labelled)
    if bad is not None:
        return _Sample(bad, [], [])
    candidates = thinning * np.flatnonzero(labels.states[::thinning] >= 0)
    candidates = candidates[stable_order(labels.ensembles[candidates], strides.size)]
    ensembles = labels.ensembles[candidates]
    place_in_ensemble = places_in_runs(np.bincount(ensembles))
    taken = place_in_ensemble % strides[ensembles] == 0
    return _Sample(None, [ensembles[taken]], [rows[candidates[taken]]])


def _first_bad_value(chunk: Chunk, rows: Floats, labelled: bool) -> BadBias | None:
    if rows.min() > -np.inf and rows.max() < np.inf:
        return None
    frames = np.flatnonzero(chunk.labels.states >= 0)
    rows = rows[frames]
    are_biases = isinstance(chunk.formula, Columns)
    if are_biases:
        wrong = ~(rows > -np.inf)  # NaN too
        if labelled:
            own = (np.arange(frames.size), chunk.labels.ensembles[frames])
            wrong[own] |= rows[own] == np.inf
    else:
        wrong = ~np.isfinite(rows)
    if not wrong.any():
        return None
    row, column = divmod(int(wrong.argmax()), rows.shape[1])
    return BadBias(chunk.first + int(frames[row]), column if are_biases else None, float(rows[row, column]))


def _winsorised_log_mean(logs: Floats) -> Floats:
    """``log(mean(exp(logs)))`` of each row, with the largest few lowered to the next."""
    n_frames = logs.shape[1]
    rank = int((1.0 - _WINSORISED) * (n_frames - 1))
    ceiling = np.partition(logs, rank, axis=1)[:, rank, None]
    lowered = np.where(ceiling > -np.inf, np.minimum(logs, ceiling), logs)
    log_means: Floats = logsumexp(lowered) - np.log(n_frames)
    return log_means


def _bridged(log_means: Floats) -> Floats:
    """Free energies along the tree of the best overlaps, corrected by least squares over all pairs that overlap."""
    size = len(log_means)
    first, second = np.nonzero(np.triu(np.isfinite(log_means + log_means.T), 1))
    distances = np.maximum(-log_means[first, second] - log_means[second, first], 0.0)
    rises = log_means[second, first] - log_means[first, second]
    energies = along_tree(size, first, second, 1.0 + distances, rises)

    near = distances < _OVERLAPPING
    graph = Graph(size, first[near], second[near])
    weights = np.exp(-distances[near])
    misfits = weights * (graph.differences(energies) - rises[near])
    inverse = Factoriser.of_graph(graph).factor(graph.degrees(weights) + _RIDGE, -weights)
    energies += inverse(graph.outflows(misfits))
    return energies


def along_tree(size: int, first: Ints, second: Ints, lengths: Floats, rises: Floats) -> Floats:
    """Levels that rise from ``first`` to ``second`` as given, along the links of the shortest spanning forest."""
    # An extra root has a link to every node that is longer than all others, so each tree hangs on it once.
    root = size
    root_link = 2.0 * lengths.max(initial=1.0)
    ends = (np.append(first, np.arange(size)), np.append(second, np.full(size, root)))
    links = sparse.csr_array((np.append(lengths, np.full(size, root_link)), ends), shape=(size + 1, size + 1))
    parent = spanning_parents(links, root)

    steps = np.zeros(size + 1)
    outwards = parent[second] == first
    inwards = parent[first] == second
    steps[second[outwards]] = rises[outwards]
    steps[first[inwards]] = -rises[inwards]
    return sum_to_root(steps, parent)[:size]
