"""One count matrix for each ensemble, joined into counts between cells."""

from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from scipy import sparse

from ..problems.cells import CellCounts
from ..solver.arrays import offsets
from .checks import clean_counts


def stack_counts(matrices: Any, n_states: int) -> CellCounts:
    """From arrays, sparse matrices or count models. A count model may cover only some of the states.

    A cell's frames are those of the count model's histogram, or else the larger of its counts in and out.
    """
    blocks, histograms = [], np.zeros((len(matrices), n_states))
    for k, item in enumerate(matrices):
        name = f"The count matrix of ensemble {k}"
        is_model = isinstance(item, TransitionCountModel)
        block = clean_counts(item.count_matrix if is_model else item, name)
        block = block if sparse.issparse(block) else sparse.csr_array(block)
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
