"""The largest set of cells that the data of several ensembles connect."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.sparsity import components
from .cells import CellCounts

#: Given pairs of cells of one state, tells which pairs overlap. No cell is first, or second, in two pairs.
OverlapTest = Callable[[Ints, Ints], Mask]


def check_mode(connectivity: object, modes: tuple[str | None, ...]) -> None:
    if connectivity not in modes:
        raise ValueError(f"connectivity must be one of {modes}, not {connectivity!r}.")


def _merge(label: Ints, first: Ints, second: Ints) -> Ints:
    """Labels after joining the sets of each pair of items."""
    size = int(label.max()) + 1
    links = sparse.csr_array((np.ones(first.size, dtype=bool), (label[first], label[second])), shape=(size, size))
    return components(links, directed=False)[1][label]


def _largest(label: Ints, data: Floats) -> Mask:
    """The set with the most members that have data; among equals, the one with the most data."""
    size = int(label.max()) + 1
    return label == np.lexsort((-sum_by(label, data, size), -sum_by(label, 1.0 * (data > 0), size)))[0]


def _strong_links(counts: CellCounts, equilibrium: Floats | None) -> tuple[Ints, Ints]:
    """Pairs of cells that span each ensemble's strongly connected sets, and its cells sampled in equilibrium."""
    cells, matrix = counts.compact
    count, label = components(matrix, directed=True)
    root = np.empty(count, dtype=np.intp)
    root[label] = cells
    if equilibrium is None:
        return cells, root[label]
    sampled = np.flatnonzero(equilibrium)
    ensemble = sampled // counts.n_states
    return np.append(cells, sampled), np.append(root[label], sampled[np.searchsorted(ensemble, ensemble)])


def connected_states(counts: CellCounts, mode: str, equilibrium: Floats | None = None) -> Mask:
    """For the modes that join all cells of a state. ``equilibrium`` counts frames from equilibrium, by cell."""
    n = counts.n_states
    data = counts.outgoing.sum(axis=0) + counts.incoming.sum(axis=0)
    sampled = np.zeros(0, dtype=np.intp) if equilibrium is None else np.flatnonzero(equilibrium.sum(axis=0))
    data[sampled] += 1.0
    if mode == "summed_count_matrix":
        ring = sparse.csr_array((np.ones(sampled.size), (sampled, np.roll(sampled, 1))), shape=(n, n))
        label = components(counts.summed() + ring, directed=True)[1]
    else:
        first, second = _strong_links(counts, None)
        label = _merge(np.arange(n), np.append(first % n, sampled), np.append(second % n, np.roll(sampled, 1)))
    return _largest(label, data)


def connected_cells(counts: CellCounts, overlap: OverlapTest, equilibrium: Floats | None = None) -> Mask:
    """Join two cells of a state only if they overlap. Pairs that are connected already are never tested."""
    frames = counts.frames if equilibrium is None else counts.frames + equilibrium
    label = _merge(np.arange(frames.size), *_strong_links(counts, equilibrium))
    state, ensemble = np.nonzero(frames.T)
    cells = ensemble * counts.n_states + state
    for distance in range(1, int(np.bincount(state).max())):
        first, second = cells[:-distance], cells[distance:]
        undecided = (state[:-distance] == state[distance:]) & (label[first] != label[second])
        if undecided.any():
            first, second = first[undecided], second[undecided]
            joined = overlap(first, second)
            label = _merge(label, first[joined], second[joined])
    return _largest(label, frames.ravel()).reshape(frames.shape)
