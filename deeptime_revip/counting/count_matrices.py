"""Counts that the user brings, of one ensemble or of several, and an MSM's counts out of its trajectories."""

from typing import Any, NamedTuple

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from scipy import sparse

from ..inputs.checks import check_dense_size, clean_counts, host_sparse, real_array
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import offsets
from ..numerics.sparsity import Matrix, to_sparse
from .cells import CellCounts
from .transitions import Counting, count

# deeptime counts trajectories into a dense matrix even with sparse=True. Above this size we do not.
_DENSE_FROM_TRAJECTORIES = 5000


class Counts(NamedTuple):
    """deeptime's count model of one ensemble, and its matrix as :func:`clean_counts` gives it."""

    model: TransitionCountModel
    matrix: Matrix


def read_counts(counts: Any) -> Counts:
    """From a matrix in any form, a count model or a fitted count estimator."""
    if isinstance(counts, TransitionCountEstimator):
        if not counts.has_model:
            raise ValueError("The TransitionCountEstimator has not been fitted, so it holds no counts.")
        counts = counts.fetch_model()
    if isinstance(counts, TransitionCountModel):
        return Counts(counts, clean_counts(counts.count_matrix))
    if sparse.issparse(counts):
        clean = clean_counts(counts)
        return Counts(TransitionCountModel(sparse.csr_matrix(clean) if sparse.isspmatrix(counts) else clean), clean)
    values = real_array(counts, "The count matrix")
    clean = clean_counts(values)
    return Counts(TransitionCountModel(values), clean)


def counts_densely(trajectories: Trajectories, wants_sparse: bool) -> bool:
    return not wants_sparse or trajectories.n_states <= _DENSE_FROM_TRAJECTORIES


def count_trajectories(trajectories: Trajectories, counting: Counting, dense: bool) -> Counts:
    if dense:
        check_dense_size(trajectories.n_states)
    return as_model(count(trajectories, counting)[0], counting, dense)


def as_model(counts: CellCounts, counting: Counting, dense: bool) -> Counts:
    """For the cells of one ensemble."""
    matrix = counts.matrix.toarray() if dense else host_sparse(counts.matrix)
    histogram = np.ceil(counts.frames[0]).astype(np.int64)
    return Counts(TransitionCountModel(matrix, counting.mode, counting.lagtime, histogram), counts.matrix)


def stack_counts(matrices: Any, n_states: int) -> CellCounts:
    """From arrays, sparse matrices or count models. A count model may cover only some of the states.

    A cell's frames are those of the count model's histogram, or else the larger of its counts in and out.
    """
    blocks, histograms = [], np.zeros((len(matrices), n_states))
    for k, item in enumerate(matrices):
        name = f"The count matrix of ensemble {k}"
        is_model = isinstance(item, TransitionCountModel)
        block = to_sparse(clean_counts(item.count_matrix if is_model else item, name))
        if is_model:
            labels = np.asarray(item.state_symbols)
            if labels.max() >= n_states:
                raise ValueError(f"{name} has state {labels.max()}, but the biases cover only {n_states} states.")
            entries = block.tocoo()
            block = sparse.csr_array(
                (entries.data, (labels[entries.row], labels[entries.col])), shape=(n_states, n_states)
            )
            histograms[k, labels] = 0 if item.state_histogram is None else item.state_histogram
        elif block.shape[0] != n_states:
            raise ValueError(f"{name} has {block.shape[0]} states, but the biases cover {n_states} states.")
        blocks.append(block)
    sizes = np.array([block.data.size for block in blocks])
    index: Any = np.int32 if sizes.sum() < 2**31 else np.int64
    columns = np.concatenate([block.indices for block in blocks], dtype=index)
    columns += np.repeat(np.arange(len(blocks), dtype=index) * n_states, sizes)
    starts = np.array([block.indptr[:-1] for block in blocks], dtype=index) + offsets(sizes)[:-1, None].astype(index)
    arrays = np.concatenate([block.data for block in blocks]), columns, np.append(starts, index(sizes.sum()))
    counts = CellCounts(sparse.csr_array(arrays, shape=(histograms.size,) * 2), histograms)
    np.copyto(histograms, np.maximum(counts.outgoing, counts.incoming), where=histograms == 0)
    return counts
