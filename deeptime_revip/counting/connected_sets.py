"""The connected sets of one count matrix, each of which gets a model of its own.

A free stationary distribution is determined only on a strongly connected set, in which counts lead from every state
to every other. If the distribution is given, a count in either direction is enough, and the sets are weakly connected.
"""

import numpy as np
from scipy import sparse

from ..numerics.arrays import Ints, Mask
from ..numerics.sparsity import Matrix, Sparse, components, sets_of


def connected_sets(
    counts: Matrix, allowed: Mask, fixed: bool, pinned: Ints, threshold: float | str
) -> tuple[list[Ints], bool]:
    """The sets to fit, largest first, and whether any of them is strongly connected only through pinned states.

    ``fixed`` says that the whole distribution is given, and ``pinned`` holds the states whose own population is.
    ``threshold`` is the fewest counts that connect, or ``"1/n"``.
    """
    size = counts.shape[0]
    least_count = 1.0 / size if threshold == "1/n" else float(threshold)
    links = counts
    if not allowed.all():  # each state that is not allowed gets a label of its own, which cuts its links
        links = _within(counts, np.where(allowed, 0, 1 + np.arange(size)))
    n_counted_sets, label = components(links, directed=not fixed, threshold=least_count)
    n_sets = n_counted_sets
    if not fixed and pinned.size and np.unique(label[pinned]).size > 1:
        n_sets, label = _tie_pinned(sparse.csr_array(links), least_count, pinned)

    # A state on its own is a set only if it has counts to itself.
    has_company = np.bincount(label)[label] > 1
    label = np.where(allowed & (has_company | (counts.diagonal() > 0)), label, -1)
    if label.max() < 0:
        kind = "weakly" if fixed else "strongly"
        raise ValueError(f"None of the {kind} connected sets holds a count: the states fall apart into single ones.")
    return sets_of(n_sets, label), n_sets < n_counted_sets


def _within(counts: Matrix, label: Ints) -> Sparse:
    """Only the counts between states of one label."""
    entries = sparse.coo_array(counts)
    keep = label[entries.row] == label[entries.col]
    return sparse.csr_array((entries.data[keep], (entries.row[keep], entries.col[keep])), shape=entries.shape)


def _tie_pinned(counts: Sparse, least_count: float, pinned: Ints) -> tuple[int, Ints]:
    """Known populations fix each other's ratio, so they count as linked both ways if any counts join them.

    A path of counts between two of them may lead through states that end up in another set. So the links between
    sets are cut, and the search repeats until none is left.
    """
    links = counts >= least_count if least_count > 0 else counts > 0
    while True:
        n_weak, weak = components(links, directed=False)
        chain = pinned[np.argsort(weak[pinned], kind="stable")]
        neighbours = sparse.csr_array((np.ones(chain.size - 1, bool), (chain[:-1], chain[1:])), links.shape)
        ties = _within(neighbours, weak)
        n_sets, label = components(links + ties + ties.T, directed=True)
        if n_sets == n_weak:
            return n_sets, label
        links = _within(links, label)
