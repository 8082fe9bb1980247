"""The largest set of states, or of cells, that the data of several ensembles connect.

Within an ensemble, cells are connected by their transitions, or by being sampled from equilibrium. The modes of
``connectivity`` differ in when two cells of one state count as connected: always, or only if their frames overlap.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.sparsity import components
from .cells import CellCounts

#: Given pairs of cells of one state, tells which pairs overlap. No cell is first, or second, in two pairs.
OverlapTest: TypeAlias = Callable[[Ints, Ints], Mask]


def check_mode(connectivity: object, modes: tuple[str | None, ...]) -> None:
    if connectivity not in modes:
        raise ValueError(f"connectivity must be one of {modes}, not {connectivity!r}.")


def connected_states(
    counts: CellCounts, mode: str, equilibrium: Floats | None = None, first_of_equals: bool = False
) -> Mask:
    """For the modes that join all cells of a state. ``equilibrium`` counts frames from equilibrium, by cell."""
    n = counts.n_states
    data = counts.outgoing.sum(axis=0) + counts.incoming.sum(axis=0)
    # A ring of links connects all states that were sampled from equilibrium.
    ring = np.zeros(0, dtype=np.intp) if equilibrium is None else np.flatnonzero(equilibrium.sum(axis=0))
    next_in_ring = np.roll(ring, 1)
    data[ring] += 1.0
    if mode == "summed_count_matrix":
        ring_counts = sparse.csr_array((np.ones(ring.size), (ring, next_in_ring)), shape=(n, n))
        _, label = components(counts.summed() + ring_counts, directed=True)
    else:
        first, second = _links_within_ensembles(counts, None)
        label = _merge(np.arange(n), np.append(first % n, ring), np.append(second % n, next_in_ring))
    return _largest(label, data, first_of_equals)


def connected_cells(
    counts: CellCounts, overlap: OverlapTest, equilibrium: Floats | None = None, first_of_equals: bool = False
) -> Mask:
    """Join two cells of a state only if they overlap. Pairs that are connected already are never tested."""
    frames = counts.frames if equilibrium is None else counts.frames + equilibrium
    label = _merge(np.arange(frames.size), *_links_within_ensembles(counts, equilibrium))
    state, ensemble = np.nonzero(frames.T)
    cells = ensemble * counts.n_states + state
    # Neighbouring ensembles are the likeliest to overlap, so they are tested first and settle most other pairs.
    for distance in range(1, int(np.bincount(state).max())):
        same_state = state[:-distance] == state[distance:]
        undecided = same_state & (label[cells[:-distance]] != label[cells[distance:]])
        if undecided.any():
            first = cells[:-distance][undecided]
            second = cells[distance:][undecided]
            overlapping = overlap(first, second)
            label = _merge(label, first[overlapping], second[overlapping])
    return _largest(label, frames.ravel(), first_of_equals).reshape(frames.shape)


def _links_within_ensembles(counts: CellCounts, equilibrium: Floats | None) -> tuple[Ints, Ints]:
    """Pairs of cells that span each ensemble's strongly connected sets, and its cells sampled in equilibrium."""
    cells = counts.active_cells
    n_sets, label = components(counts.active_matrix, directed=True)
    representative = np.empty(n_sets, dtype=np.intp)
    representative[label] = cells
    if equilibrium is None:
        return cells, representative[label]
    sampled = np.flatnonzero(equilibrium)
    ensemble = sampled // counts.n_states
    first_of_ensemble = sampled[np.searchsorted(ensemble, ensemble)]
    return np.append(cells, sampled), np.append(representative[label], first_of_ensemble)


def _merge(label: Ints, first: Ints, second: Ints) -> Ints:
    """Labels after joining the sets of each pair of items."""
    size = int(label.max()) + 1
    links = sparse.csr_array((np.ones(first.size, dtype=bool), (label[first], label[second])), shape=(size, size))
    _, merged = components(links, directed=False)
    return merged[label]


def _largest(label: Ints, data: Floats, first_of_equals: bool) -> Mask:
    """The set with the most members that have data; among equals that with most data, or PyEMMA's: the first."""
    size = int(label.max()) + 1
    n_members = np.bincount(label[data > 0], minlength=size)
    if first_of_equals:
        best = n_members.argmax()
    else:
        best = np.lexsort((-sum_by(label, data, size), -n_members))[0]
    in_best: Mask = label == best
    return in_best
