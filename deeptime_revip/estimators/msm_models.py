"""deeptime's models out of an MSM fit.

Their constructors check a dense matrix in several passes, which takes longer than the fit. So they get a large
matrix in its sparse form, and the dense form takes its place afterwards.
"""

from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModelCollection
from scipy import sparse

from ..solver.arrays import Floats, Ints
from .matrices import host_sparse, submatrix, to_dense

#: The most states for which it is quicker to build a model on a dense matrix.
CHECKED_DENSELY = 400


def collection(
    matrices: list[Any], distributions: list[Floats], count_models: list[Any], tolerance: float, keep_sparse: bool
) -> MarkovStateModelCollection:
    """One MSM for each connected set. The matrices are CSR arrays, or may be ndarrays without ``keep_sparse``."""
    if keep_sparse:
        matrices = [host_sparse(matrix) for matrix in matrices]
    model = MarkovStateModelCollection(matrices, distributions, True, count_models, tolerance)
    if not keep_sparse:
        model._transition_matrices = [to_dense(matrix) for matrix in matrices]
        model._transition_matrix, model._n_eigenvalues = model._transition_matrices[0], model.n_states
    return model


def submodel(model: Any, counts: Any, states: Ints) -> TransitionCountModel:
    """Like ``model.submodel(states)``, from the cleaned counts."""
    matrix, keep_sparse = submatrix(counts, states), sparse.issparse(model.count_matrix)
    if keep_sparse:
        matrix = (sparse.csr_matrix(matrix) if sparse.isspmatrix(model.count_matrix) else matrix).tocoo(copy=True)
    elif states.size <= CHECKED_DENSELY:
        matrix = matrix.toarray() if sparse.issparse(matrix) else matrix.copy()
    result = TransitionCountModel(
        matrix,
        model.counting_mode,
        model.lagtime,
        None if model.state_histogram is None else model.state_histogram[states],
        np.asarray(model.state_symbols)[states],
        model.count_matrix_full,
        model.state_histogram_full,
    )
    if not keep_sparse:
        result._count_matrix = to_dense(matrix)
    return result
