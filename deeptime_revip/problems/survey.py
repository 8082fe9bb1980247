"""The first pass over the biases: it finds values that cannot be used, and estimates the ensembles' free energies."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ..solver.arrays import Floats, Ints
from .chunks import Chunk, FrameStore

_SAMPLE = 150  # frames of each ensemble


class BadBias(NamedTuple):
    frame: int  #: among all trajectories joined
    ensemble: int
    value: float


class Survey(NamedTuple):
    bad: BadBias | None  #: the first NaN, -inf, or +inf in a frame's own ensemble
    log_sums: Floats  #: over sampled frames of ensemble k, of ``exp((bias_k - bias_l) / 2)``
    sizes: Floats  #: the number of those frames

    def merge(self, other: "Survey") -> "Survey":
        return Survey(self.bad or other.bad, np.logaddexp(self.log_sums, other.log_sums), self.sizes + other.sizes)

    def free_energies(self) -> Floats:
        """Rough values, from the geometric-mean bridge between the pairs of ensembles that overlap best."""
        with np.errstate(invalid="ignore"):
            means = self.log_sums - np.log(np.where(self.sizes > 0, self.sizes, 1.0))[:, None]
            distance = -(means + means.T)
        tree = csgraph.minimum_spanning_tree(np.where(np.isfinite(distance), np.maximum(distance, 0.0) + 1.0, 0.0))
        energies = np.zeros(self.sizes.size)
        for root in np.unique(csgraph.connected_components(tree, directed=False)[1], return_index=True)[1]:
            order, parent = csgraph.breadth_first_order(tree, root, directed=False)
            for k in order[1:]:
                energies[k] = energies[parent[k]] + means[k, parent[k]] - means[parent[k], k]
        return energies


def survey(store: FrameStore, frames_per_ensemble: Floats) -> Survey:
    return store.reduce(_survey, Survey.merge, np.maximum(frames_per_ensemble // _SAMPLE, 1).astype(np.intp))


def _survey(chunk: Chunk, strides: Ints) -> Survey:
    biases, labels, n_ensembles = chunk.read(), chunk.labels, strides.size
    log_sums, sizes = np.full((n_ensembles, n_ensembles), -np.inf), np.zeros(n_ensembles)
    frames = labels.used()
    own = labels.ensembles[frames]
    if not biases.min() > -np.inf or biases.max() == np.inf:
        wrong = ~(biases[frames] > -np.inf)
        wrong[np.arange(frames.size), own] |= biases[frames, own] == np.inf
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), n_ensembles)
            bad = BadBias(chunk.first + int(frames[row]), column, float(biases[frames[row], column]))
            return Survey(bad, log_sums, sizes)

    order = np.argsort(own.astype(np.uint16) if n_ensembles <= 2**16 else own, kind="stable")
    own = own[order]
    rank = np.arange(own.size) - np.searchsorted(own, np.arange(n_ensembles))[own]
    taken = rank % strides[own] == 0
    frames, own = frames[order[taken]], own[taken]
    sample = biases[frames].astype(np.float64)
    weights = np.ones(own.size) if labels.weights is None else labels.weights[frames]
    if own.size:
        present, starts, sizes_present = np.unique(own, return_index=True, return_counts=True)
        halves = 0.5 * (sample[np.arange(own.size), own, None] - sample) + np.log(weights)[:, None]
        peaks = np.maximum.reduceat(halves, starts)
        halves -= np.repeat(np.maximum(peaks, -1e300), sizes_present, axis=0)
        log_sums[present] = np.log(np.add.reduceat(np.exp(np.maximum(halves, -200.0)), starts)) + peaks
        sizes[present] = np.add.reduceat(weights, starts)
    return Survey(None, log_sums, sizes)
