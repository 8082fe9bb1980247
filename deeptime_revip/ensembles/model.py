"""deeptime's ``TRAMModel`` out of a fit, and single MSMs out of such a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel, MarkovStateModelCollection, TRAMModel
from scipy import sparse

from .._public import public
from ..counting.cells import CellCounts, diagonal_block
from ..counting.transitions import Counting
from ..inputs.checks import host_sparse, whole_number
from ..inputs.trajectories import read_trajectories
from ..likelihood.transitions import Probabilities
from ..numerics.arrays import Floats, Ints, distribution_of, logsumexp, sum_by
from ..numerics.caching import cached_property
from ..numerics.sparsity import Matrix, Sparse, components, submatrix, to_dense
from .frame_weights import FrameMethods, lend_methods, log_weights

# Up to so many entries of ensembles x states x states, a fit returns deeptime's own class on dense arrays.
_DENSE_MODEL = 1_000_000
# Up to so many, the matrices of an MSM are dense once they are asked for.
_DENSE_ON_DEMAND = 4_000_000


@dataclass(frozen=True)
class Energies:
    """The arrays of a ``TRAMModel``, as (ensembles, states) but for ``states``."""

    states: Floats
    cells: Floats
    log_multipliers: Floats
    log_modified_counts: Floats


@dataclass(frozen=True)
class TRAMParts:
    energies: Energies
    counts: CellCounts
    cells: Ints  #: those with transitions, which are the nodes of ``probabilities``
    probabilities: Probabilities
    counting: Counting
    count_models: list[TransitionCountModel] | None = None  #: in place of those that would be built
    overlap: Floats | None = None
    lazy_biases: bool = False  #: whether the biases were such that deeptime's methods should not load them whole

    def matrix(self) -> Sparse:
        """The transition matrices of all ensembles, as one block-diagonal matrix."""
        rows, columns, values = self.probabilities.entries()
        idle, cells = np.flatnonzero(~self.counts.has_transitions).astype(np.int32), self.cells.astype(np.int32)
        places = np.append(cells[rows], idle), np.append(cells[columns], idle)
        return sparse.csr_array((np.append(values, np.ones(idle.size)), places), shape=self.counts.matrix.shape)

    def histograms(self) -> Floats:
        counts = self.counts
        return np.where(counts.frames > 0, counts.frames, np.maximum(counts.outgoing, counts.incoming))


class SparseTRAMModel(FrameMethods, TRAMModel):
    """A ``TRAMModel`` that holds its counts and transition matrices as one sparse block-diagonal matrix each.

    Fits return it where dense arrays of ensembles x states x states would dominate time or memory. The count models
    and ``msm_collection`` are built on first use.
    """

    def __init__(self, parts: TRAMParts) -> None:
        self._set_energies(parts.energies)
        self._counts, self._frames, self._matrix = parts.counts.matrix, parts.histograms(), parts.matrix()
        self._counting = parts.counting.mode, parts.counting.lagtime
        if parts.count_models is not None:
            self._count_models = parts.count_models

    def _set_energies(self, energies: Energies) -> None:
        self.n_therm_states, self.n_markov_states = energies.cells.shape
        self._markov_state_energies = energies.states
        self._biased_conf_energies = energies.cells
        self._therm_state_energies = -logsumexp(-energies.cells)
        self._lagrangian_mult_log = energies.log_multipliers
        self._modified_state_counts_log = energies.log_modified_counts

    def _blocks(self, matrix: Sparse, sizes: list[int]) -> list[Matrix]:
        """Each ensemble's part of a block-diagonal matrix, up to a size that holds all its entries."""
        n = self.n_markov_states
        if self._frames.size * n > _DENSE_ON_DEMAND:
            return [host_sparse(diagonal_block(matrix, k, n, size)) for k, size in enumerate(sizes)]
        stacked = sparse.csr_array((matrix.data, matrix.indices % n, matrix.indptr), shape=(self._frames.size, n))
        return [
            block[:size, :size].copy() for block, size in zip(stacked.toarray().reshape(-1, n, n), sizes, strict=True)
        ]

    @cached_property
    def _count_models(self) -> list[TransitionCountModel]:
        frames = self._frames.astype(np.int64) if (self._frames % 1 == 0).all() else self._frames
        # As in deeptime, an ensemble's model ends at the highest state that it visited.
        sizes = (self.n_markov_states - (frames[:, ::-1] > 0).argmax(axis=1)).tolist()
        blocks = zip(self._blocks(self._counts, sizes), frames, strict=True)
        return [TransitionCountModel(block, *self._counting, row[: block.shape[0]]) for block, row in blocks]

    @cached_property
    def _transition_matrices(self) -> list[Matrix]:
        return self._blocks(self._matrix, [self.n_markov_states] * self.n_therm_states)

    @cached_property
    def _msm_collection(self) -> MarkovStateModelCollection:
        matrices, distributions = [], []
        for matrix, counts, energies in zip(
            self._transition_matrices, self._count_models, self._biased_conf_energies, strict=True
        ):
            states = np.asarray(counts.state_symbols)
            leading = isinstance(matrix, np.ndarray) and np.array_equal(states, np.arange(states.size))
            matrices.append(matrix[: states.size, : states.size].copy() if leading else submatrix(matrix, states))
            distributions.append(_distribution(energies[states]))
        return MarkovStateModelCollection(matrices, distributions, True, self._count_models, 1e-8)

    def compute_log_likelihood(self, dtrajs: Any, bias_matrices: Any) -> float:
        """The same number as :meth:`deeptime.markov.msm.TRAMModel.compute_log_likelihood` gives on dense arrays."""
        counts, visited = self._counts.tocoo(), self._frames > 0
        frames = read_trajectories(dtrajs, one_ensemble=True)
        weights = log_weights(self._modified_state_counts_log, frames, bias_matrices, None)
        discrete = counts.data @ np.log(self._matrix[counts.row, counts.col])
        return float(discrete + self._frames[visited] @ self._biased_conf_energies[visited] + logsumexp(weights))

    def as_dense(self) -> TRAMModel:
        """The same model as deeptime's own class."""
        model = TRAMModel(
            [],
            np.array([to_dense(matrix) for matrix in self._transition_matrices]),
            self._biased_conf_energies,
            self._lagrangian_mult_log,
            self._modified_state_counts_log,
            self._therm_state_energies,
            self._markov_state_energies,
        )
        # deeptime's constructor would give NaN to an ensemble whose weights underflow or are all zero.
        model._count_models, model._msm_collection = self._count_models, self._msm_collection
        return model


def _distribution(energies: Floats) -> Floats:
    """Uniform where every energy is infinite: that ensemble's matrix is the identity."""
    return distribution_of(-energies if energies.min() < np.inf else np.zeros(energies.size))


def tram_model(parts: TRAMParts) -> TRAMModel:
    """deeptime's own class, unless its dense arrays would be large."""
    model: TRAMModel = SparseTRAMModel(parts)
    if parts.counts.frames.size * parts.counts.n_states <= _DENSE_MODEL:
        model = model.as_dense()
        if parts.lazy_biases:
            lend_methods(model)
    if parts.overlap is not None:
        model.overlap = parts.overlap
    return model


@public
def ensemble_msm(model: TRAMModel, k: int) -> MarkovStateModel:
    """The MSM of one ensemble, on the largest set of states that its transitions connect.

    ``model.msm_collection`` also holds the states that the ensemble never visited, each absorbing, which spoils
    timescales and passage times.

    Parameters
    ----------
    model : deeptime.markov.msm.TRAMModel
        From :class:`DTRAM`, :class:`TRAM` or deeptime.
    k : int
        The ensemble.

    Returns
    -------
    deeptime.markov.msm.MarkovStateModel
        Its ``count_model.state_symbols`` are the labels of its states. It is dense up to 2,000 states.
    """
    if whole_number(k, "The ensemble k", 0) >= model.n_therm_states:
        raise ValueError(f"There is no ensemble {k}: the model has {model.n_therm_states}.")
    count_model = model._count_models[int(k)]
    counts = sparse.csr_array(count_model.count_matrix)
    if not counts.sum() > 0:
        raise ValueError(f"Ensemble {k} has no transitions, so it has no MSM.")
    count, label = components(counts > 0, directed=False)
    order = np.lexsort((-sum_by(label, counts.sum(axis=1), count), -np.bincount(label)))
    states = np.flatnonzero(label == order[0])
    symbols = np.asarray(count_model.state_symbols)[states]
    matrix = sparse.csr_array(submatrix(model._transition_matrices[int(k)], symbols))
    return MarkovStateModel(
        matrix.toarray() if states.size**2 <= _DENSE_ON_DEMAND else host_sparse(matrix),
        _distribution(model.biased_conf_energies[int(k), symbols]),
        reversible=True,
        count_model=count_model.submodel(states),
    )
