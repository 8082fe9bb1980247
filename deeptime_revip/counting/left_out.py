"""A word on the counts that a connected set leaves out, where they are many."""

import numpy as np

from .._messages import listing
from ..exceptions import DroppedStatesWarning
from ..inputs.checks import clean_counts
from ..inputs.numbering import Numbering
from ..numerics.arrays import Ints, Mask
from ..numerics.sparsity import Matrix, components
from .cells import CellCounts
from .count_matrices import Counts

# A model may leave out this fraction of the counts without a warning.
_FEW_COUNTS = 0.1


def left_out_warnings(counts: Matrix, is_kept: Mask, labels: Ints | None = None) -> list[Warning]:
    """One if the kept states lack many of the counts. Without ``labels``, the states are numbered from 0."""
    if is_kept.all():
        return []
    sides = np.column_stack((is_kept, ~is_kept)).astype(np.float64)
    by_start = np.asarray(counts @ sides)
    (within, outwards), (inwards, outside) = sides.T @ by_start
    share = 1.0 - within / (within + outwards + inwards + outside)
    if not share > _FEW_COUNTS:
        return []

    if outwards and inwards:
        cause = "the transitions between them and the model's states go one way only, or do not count as a connection"
    elif outwards:
        cause = f"the runs go there ({outwards:,.6g} transitions) and never come back"
    elif inwards:
        cause = f"the runs come from there ({inwards:,.6g} transitions) and never go back"
    else:
        cause = "no transition joins them to the model's states"
    has_counts = by_start.sum(axis=1) + np.ravel(counts.sum(axis=0)) > 0
    states = np.flatnonzero(has_counts & ~is_kept)
    message = (
        f"The model leaves out {share:.0%} of the transition counts, with the states "
        f"{listing(states if labels is None else labels[states])}: {cause}. Its populations and kinetics describe "
        f"only the other {np.count_nonzero(is_kept):,} state(s). Sample transitions in both directions, or use "
        "coarser states."
    )
    return [DroppedStatesWarning(message)]


def cell_warnings(counts: CellCounts, is_kept: Mask, numbering: Numbering) -> list[Warning]:
    """The same for the counts of all ensembles together."""
    return left_out_warnings(counts.summed(), is_kept, numbering.labels_of(np.arange(counts.n_states)))


def selection_warnings(counts: Counts, selected: Ints) -> list[Warning]:
    """The same for the labels that an MSM has ``selected``.

    Counts that are cut down to their largest connected set already are judged against the full ones. Any other
    subset is the user's own choice.
    """
    labels = counts.labels
    full = counts.model.count_matrix_full
    is_subset = labels.size < full.shape[0] and labels.max() < full.shape[0]
    if is_subset and counts.matrix.sum() < (1.0 - _FEW_COUNTS) * full.sum():
        full = clean_counts(full)
        if _is_largest_set(full, labels):
            return left_out_warnings(full, np.isin(np.arange(full.shape[0]), selected))
    return [] if selected.size == labels.size else left_out_warnings(counts.matrix, np.isin(labels, selected), labels)


def _is_largest_set(counts: Matrix, states: Ints) -> bool:
    _, label = components(counts, directed=True)
    return bool(np.ptp(label[states]) == 0 and states.size == np.bincount(label).max())
