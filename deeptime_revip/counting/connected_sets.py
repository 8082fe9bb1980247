"""The connected sets of one count matrix."""

import numpy as np
from scipy import sparse

from ..numerics.arrays import Ints, Mask
from ..numerics.sparsity import Matrix, Sparse, components, sets_of


def connected_sets(
    counts: Matrix, allowed: Mask, fixed: bool, pinned: Ints, threshold: float | str
) -> tuple[list[Ints], bool]:
    """The sets to fit, largest first, and whether any of them is strongly connected only through pinned states."""
    size = counts.shape[0]
    threshold = 1.0 / size if isinstance(threshold, str) and threshold == "1/n" else float(threshold)
    links = counts if allowed.all() else _within(counts, np.where(allowed, 0, 1 + np.arange(size)))
    n_sets, label = components(links, not fixed, threshold)
    strong_sets = n_sets
    if not fixed and np.unique(label[pinned]).size > 1:
        n_sets, label = _tie_pinned(sparse.csr_array(links), threshold, pinned)
    # A state on its own is a set only if it has counts to itself.
    label = np.where(allowed & ((np.bincount(label)[label] > 1) | (counts.diagonal() > 0)), label, -1)
    if label.max() < 0:
        kind = "weakly" if fixed else "strongly"
        raise ValueError(f"None of the {kind} connected sets holds a count: the states fall apart into single ones.")
    return sets_of(n_sets, label), n_sets < strong_sets


def _within(counts: Matrix, label: Ints) -> Sparse:
    """Only the counts between states of one label."""
    entries = sparse.coo_array(counts)
    keep = label[entries.row] == label[entries.col]
    return sparse.csr_array((entries.data[keep], (entries.row[keep], entries.col[keep])), shape=entries.shape)


def _tie_pinned(links: Sparse, threshold: float, pinned: Ints) -> tuple[int, Ints]:
    """Known populations fix each other's ratio, so they count as linked both ways if any counts join them."""
    links = links >= threshold if threshold > 0 else links > 0
    while True:
        n_weak, weak = components(links, directed=False)
        order = pinned[np.argsort(weak[pinned], kind="stable")]
        ties = _within(sparse.csr_array((np.ones(order.size - 1, bool), (order[:-1], order[1:])), links.shape), weak)
        n_sets, label = components(links + ties + ties.T, directed=True)
        if n_sets == n_weak:
            return n_sets, label
        links = _within(links, label)
