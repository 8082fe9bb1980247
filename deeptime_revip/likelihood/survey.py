"""The first pass over the biases: it finds values that cannot be used, and estimates the ensembles' free energies."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..biases.formulas import Columns
from ..biases.stores.chunks import Chunk, FrameStore
from ..numerics.arrays import Floats, Ints, logsumexp, offsets, stable_order
from ..numerics.graph import Graph
from ..numerics.sparsity import spanning_parents, sum_to_root
from ..solver.linear.factor import Factoriser

_SAMPLE, _LEAST_SAMPLE, _SAMPLE_ENTRIES = 80, 20, 2_000_000  # frames of each ensemble, and biases in all
_OVERLAPPING = 6.0  # twice the Bhattacharyya distance
_TRIMMED = 0.1  # of a sample, so that a few frames from the wrong place do not decide its mean


class BadBias(NamedTuple):
    frame: int  #: among all trajectories joined
    ensemble: int | None  #: None for a coordinate
    value: float


class Survey(NamedTuple):
    bad: BadBias | None  #: the first NaN, -inf, or +inf in a frame's own ensemble
    ensembles: list[Ints]  #: of a sample of the frames
    rows: list[Floats]

    def merge(self, other: "Survey") -> "Survey":
        return Survey(self.bad or other.bad, self.ensembles + other.ensembles, self.rows + other.rows)


def survey(store: FrameStore, frames_per_ensemble: Floats) -> tuple[BadBias | None, Floats]:
    """The first unusable value, or else rough free energies."""
    size = frames_per_ensemble.size
    wanted = int(np.clip(_SAMPLE_ENTRIES // size**2, _LEAST_SAMPLE, _SAMPLE))
    strides = np.maximum(frames_per_ensemble // wanted, 1).astype(np.intp)
    thinning = max(int(strides[frames_per_ensemble > 0].min()) // 4, 1)
    bad, ensembles, rows = store.reduce(_survey, Survey.merge, np.maximum(strides // thinning, 1), thinning, True)
    if bad is not None:
        return bad, np.zeros(size)
    own = np.concatenate(ensembles)
    samples = np.split(np.concatenate(rows)[stable_order(own, size)], offsets(np.bincount(own, minlength=size))[1:-1])
    means = np.full((size, size), -np.inf)
    for k, sample in enumerate(samples):
        if len(sample):
            biases = store.formula.evaluate(sample[None])[0]
            means[k] = _winsorised_log_mean(0.5 * (biases[k] - biases))
    return None, _bridged(means)


def survey_unlabelled(store: FrameStore) -> tuple[BadBias | None, Floats]:
    """For frames whose ensembles are not known. Each ensemble's least bias in a sample stands for its energy."""
    size = store.formula.n_ensembles
    thinning = max(store.labels.states.size // (_LEAST_SAMPLE * size), 1)
    bad, _, rows = store.reduce(_survey, Survey.merge, np.ones(size, dtype=np.intp), thinning, False)
    if bad is not None or not sum(map(len, rows)):
        return bad, np.zeros(size)
    return None, np.nan_to_num(store.formula.evaluate(np.concatenate(rows)[None])[0].min(axis=1), posinf=0.0)


def _winsorised_log_mean(logs: Floats) -> Floats:
    """``log(mean(exp(logs)))`` of each row, with the largest few lowered to the next."""
    rank = int((1.0 - _TRIMMED) * (logs.shape[1] - 1))
    ceiling = np.partition(logs, rank, axis=1)[:, rank, None]
    return logsumexp(np.where(ceiling > -np.inf, np.minimum(logs, ceiling), logs)) - np.log(logs.shape[1])


def _bridged(means: Floats) -> Floats:
    """Geometric-mean bridges along the tree of the best overlaps, corrected by least squares over all that overlap."""
    first, second = np.nonzero(np.triu(np.isfinite(means + means.T), 1))
    distance = np.maximum(-means[first, second] - means[second, first], 0.0)
    rises, near = means[second, first] - means[first, second], distance < _OVERLAPPING
    levels, graph = (
        along_tree(len(means), first, second, 1.0 + distance, rises),
        Graph(len(means), first[near], second[near]),
    )
    weights = np.exp(-distance[near])
    flows, diagonal = weights * (graph.differences(levels) - rises[near]), graph.gather(weights, weights) + 1e-6
    return levels + Factoriser(graph.size, graph.tail, graph.head, True).factor(diagonal, -weights)(
        graph.gather(flows, flows, -1.0)
    )


def along_tree(size: int, first: Ints, second: Ints, lengths: Floats, rises: Floats) -> Floats:
    """Levels that rise from ``first`` to ``second`` as given, along the links of the shortest spanning forest."""
    nodes, far = np.arange(size), 2.0 * lengths.max(initial=1.0)
    ends = np.append(first, nodes), np.append(second, np.full(size, size))
    shape = size + 1, size + 1
    parent = spanning_parents(sparse.csr_array((np.append(lengths, np.full(size, far)), ends), shape=shape), size)
    steps = np.zeros(size + 1)
    down, up = parent[second] == first, parent[first] == second
    steps[second[down]], steps[first[up]] = rises[down], -rises[up]
    return sum_to_root(steps, parent)[:size]


def _survey(chunk: Chunk, strides: Ints, thinning: int, labelled: bool) -> Survey:
    rows, labels = chunk.read(), chunk.labels
    if not rows.min() > -np.inf or rows.max() == np.inf:
        frames, stored = np.flatnonzero(labels.states >= 0), isinstance(chunk.formula, Columns)
        wrong = ~(rows[frames] > -np.inf) if stored else ~np.isfinite(rows[frames])
        if stored and labelled:
            wrong[np.arange(frames.size), labels.ensembles[frames]] |= rows[frames, labels.ensembles[frames]] == np.inf
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), rows.shape[1])
            bad = BadBias(chunk.first + int(frames[row]), column if stored else None, float(rows[frames[row], column]))
            return Survey(bad, [], [])
    frames = thinning * np.flatnonzero(labels.states[::thinning] >= 0)
    frames = frames[stable_order(labels.ensembles[frames], strides.size)]
    own = labels.ensembles[frames]
    taken = (np.arange(own.size) - np.searchsorted(own, np.arange(strides.size))[own]) % strides[own] == 0
    return Survey(None, [own[taken]], [rows[frames[taken]]])
