"""deeptime's models out of an MSM fit.

Their constructors check a dense matrix in several passes, which takes longer than the fit. So they get a large
matrix in its sparse form, and the dense form takes its place afterwards.
"""

from dataclasses import dataclass

from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModelCollection
from scipy import sparse

from ..counting.count_matrices import Counts
from ..inputs.host_containers import host_sparse, is_spmatrix
from ..likelihood.transitions import Probabilities
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Matrix, components, row_indices, sets_of, submatrix, to_dense, to_sparse

#: The most states for which it is quicker to build a model on a dense matrix.
CHECKED_DENSELY = 400


@dataclass(frozen=True)
class MarkovParts:
    """For each connected set of some counts: its states, its transition matrix and its stationary distribution."""

    counts: Counts
    sets: list[Ints]
    matrices: list[Matrix]
    distributions: list[Floats]
    keep_sparse: bool
    tolerance: float  #: of the model's own check of its matrix


def matrix_for_model(probabilities: Probabilities, keep_sparse: bool) -> Matrix:
    if keep_sparse or probabilities.term.graph.size > CHECKED_DENSELY:
        return probabilities.sparse()
    return probabilities.dense()


def markov_model(parts: MarkovParts) -> MarkovStateModelCollection:
    """One MSM for each connected set."""
    matrices = [host_sparse(matrix) for matrix in parts.matrices] if parts.keep_sparse else parts.matrices
    count_models = [_submodel(parts.counts, states) for states in parts.sets]
    model = MarkovStateModelCollection(matrices, parts.distributions, True, count_models, parts.tolerance)
    if not parts.keep_sparse:
        model._transition_matrices = [to_dense(matrix) for matrix in matrices]
        model._transition_matrix = model._transition_matrices[0]
        model._n_eigenvalues = model.n_states  # a sparse model would compute only a few
    return model


def largest_submodel(counts: Counts) -> TransitionCountModel:
    """The count model on its largest strongly connected set."""
    return _submodel(counts, sets_of(*components(counts.matrix, directed=True))[0])


def _submodel(counts: Counts, states: Ints) -> TransitionCountModel:
    """Like ``model.submodel(states)``, from the cleaned counts."""
    model = counts.model
    matrix = submatrix(counts.matrix, states)
    keep_sparse = sparse.issparse(model.count_matrix)
    if not keep_sparse and states.size <= CHECKED_DENSELY:
        matrix = to_dense(matrix).copy()
    result = TransitionCountModel(
        matrix,
        counting_mode=model.counting_mode,
        lagtime=model.lagtime,
        state_histogram=None if model.state_histogram is None else model.state_histogram[states],
        state_symbols=counts.labels[states],
        count_matrix_full=model.count_matrix_full,
        state_histogram_full=model.state_histogram_full,
    )
    if keep_sparse:
        # That is what deeptime's has. Given it at once, the constructor would sort it.
        container = sparse.coo_matrix if is_spmatrix(model.count_matrix) else sparse.coo_array
        rows = to_sparse(matrix)
        places = (row_indices(rows).astype(rows.indices.dtype), rows.indices.copy())
        result._count_matrix = container((rows.data.copy(), places), shape=rows.shape)
    else:
        result._count_matrix = to_dense(matrix)
    return result
