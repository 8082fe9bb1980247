"""Counts that the user brings, of one ensemble or of several, and deeptime's count model out of our own counts."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from scipy import sparse

from ..inputs.aliases import MatrixLike
from ..inputs.checks import check_dense_size, clean_counts, real_array
from ..inputs.host_containers import host_sparse, is_spmatrix
from ..inputs.trajectories import Trajectories
from ..inputs.unused_labels import check_count_matrix
from ..numerics.arrays import Ints, index_type, offsets
from ..numerics.sparsity import Matrix, Sparse, to_sparse
from .cells import CellCounts
from .transitions import Counting, count

#: The counts of one ensemble: a matrix, deeptime's count model, or a fitted count estimator.
CountsLike: TypeAlias = MatrixLike | TransitionCountModel | TransitionCountEstimator

# deeptime counts trajectories into a dense matrix even with sparse=True. Above so many states we do not.
_DENSE_FROM_TRAJECTORIES = 5000


class Counts(NamedTuple):
    """deeptime's count model of one ensemble, and its matrix as :func:`clean_counts` gives it."""

    model: TransitionCountModel
    matrix: Matrix

    @property
    def labels(self) -> Ints:
        """The user's label of each state."""
        return np.asarray(self.model.state_symbols)


def read_counts(counts: CountsLike) -> Counts:
    if isinstance(counts, TransitionCountEstimator):
        if not counts.has_model:
            raise ValueError("The TransitionCountEstimator has not been fitted, so it holds no counts.")
        counts = counts.fetch_model()
    if isinstance(counts, TransitionCountModel):
        return Counts(counts, clean_counts(counts.count_matrix))
    # The model keeps the user's kind of container, as deeptime's would.
    if sparse.issparse(counts):
        clean = clean_counts(counts)
        as_given = sparse.csr_matrix(clean) if is_spmatrix(counts) else clean
    else:
        as_given = real_array(counts, "The count matrix")
        clean = clean_counts(as_given)
    return Counts(TransitionCountModel(as_given), clean)


def counts_densely(trajectories: Trajectories, wants_sparse: bool) -> bool:
    return not wants_sparse or trajectories.n_states <= _DENSE_FROM_TRAJECTORIES


def count_trajectories(trajectories: Trajectories, counting: Counting, dense: bool) -> Counts:
    """For trajectories of one ensemble."""
    if dense:
        check_count_matrix(trajectories)
        check_dense_size(trajectories.n_states)
    cells, _ = count(trajectories, counting)
    return as_model(cells, counting, dense)


def as_model(counts: CellCounts, counting: Counting, dense: bool) -> Counts:
    """For the cells of one ensemble."""
    histogram = np.ceil(counts.frames[0]).astype(np.int64)
    model = TransitionCountModel(host_sparse(counts.matrix), counting.mode, counting.lagtime, histogram)
    if dense:  # only now, since the constructor would check every entry twice
        model._count_matrix = model._count_matrix_full = counts.matrix.toarray()
    return Counts(model, counts.matrix)


def stack_counts(matrices: Sequence[MatrixLike | TransitionCountModel], n_states: int) -> CellCounts:
    """From each ensemble's array, sparse matrix or count model. A count model may cover only some of the states.

    A cell's frames are those of the count model's histogram, or else the larger of its counts in and out.
    """
    blocks = []
    frames = np.zeros((len(matrices), n_states))
    for ensemble, item in enumerate(matrices):
        name = f"The count matrix of ensemble {ensemble}"
        if isinstance(item, TransitionCountModel):
            block = _over_all_states(item, n_states, name)
            if item.state_histogram is not None:
                frames[ensemble, item.state_symbols] = item.state_histogram
        else:
            block = to_sparse(clean_counts(item, name))
        if block.shape[0] != n_states:
            raise ValueError(f"{name} has {block.shape[0]} states, but the biases cover {n_states} states.")
        blocks.append(block)
    counts = CellCounts(_block_diagonal(blocks, n_states), frames)
    np.copyto(frames, np.maximum(counts.outgoing, counts.incoming), where=frames == 0)
    return counts


def _over_all_states(model: TransitionCountModel, n_states: int, name: str) -> Sparse:
    entries = to_sparse(clean_counts(model.count_matrix, name)).tocoo()
    labels = np.asarray(model.state_symbols)
    if labels.max() >= n_states:
        raise ValueError(f"{name} has state {labels.max()}, but the biases cover only {n_states} states.")
    return sparse.csr_array((entries.data, (labels[entries.row], labels[entries.col])), shape=(n_states, n_states))


def _block_diagonal(blocks: list[Sparse], size: int) -> Sparse:
    """Joins the CSR arrays as they are. SciPy's ``block_diag`` goes through COO, and takes longer than a fit."""
    n_entries = np.array([block.data.size for block in blocks])
    index = index_type(n_entries.sum())
    first_entry = offsets(n_entries).astype(index)
    values = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([block.indices for block in blocks], dtype=index)
    columns += np.repeat(np.arange(len(blocks), dtype=index) * size, n_entries)
    starts = np.array([block.indptr[:-1] for block in blocks], dtype=index) + first_entry[:-1, None]
    n_cells = len(blocks) * size
    return sparse.csr_array((values, columns, np.append(starts, first_entry[-1])), shape=(n_cells, n_cells))
