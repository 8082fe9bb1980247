"""deeptime's ``TRAMModel`` out of a fit of TRAM or dTRAM, and single MSMs out of such a model.

deeptime's class holds dense arrays of ensembles x states x states. Where those would dominate time or memory, a fit
returns a subclass that holds sparse ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel, MarkovStateModelCollection, TRAMModel
from scipy import sparse

from .._public import public
from ..counting.cells import CellCounts, diagonal_block
from ..counting.transitions import Counting
from ..inputs.checks import whole_number
from ..inputs.host_containers import host_sparse
from ..inputs.numbering import AS_GIVEN, Numbering
from ..kinetics.attachment import attach_kinetics
from ..likelihood.transitions import Probabilities
from ..numerics.arrays import Floats, Ints, distribution_of, on_cells, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, Sparse, components, submatrix, to_dense
from .energies import Energies, ensemble_energies
from .frame_weights import TRAMMethods, override_frame_methods

# Up to so many entries of ensembles x states x states, a fit returns deeptime's own class on dense arrays.
_DENSE_MODEL = 1_000_000
# Up to so many, the matrices of an MSM are dense once they are asked for.
_DENSE_ON_DEMAND = 4_000_000
# deeptime's own tolerance for the row sums of a TRAM model's matrices.
_ROW_SUM_TOLERANCE = 1e-8


@dataclass(frozen=True)
class TRAMParts:
    """All that a model is built from."""

    energies: Energies
    counts: CellCounts
    cells: Ints  #: those with transitions, which are the nodes of ``probabilities``
    probabilities: Probabilities
    counting: Counting
    count_models: list[TransitionCountModel] | None = None  #: in place of those that would be built
    overlap: Floats | None = None
    numbering: Numbering = AS_GIVEN  #: of the states in all these

    def matrix(self) -> Sparse:
        """The transition matrices of all ensembles, as one block-diagonal matrix. Cells without counts absorb."""
        probabilities = self.probabilities
        graph = probabilities.term.graph
        n_cells = self.counts.frames.size
        of_all_cells = Graph(n_cells, self.cells[graph.tail], self.cells[graph.head])
        stay = on_cells(probabilities.stay, self.cells, (n_cells,), 1.0)
        return of_all_cells.matrix(probabilities.along, probabilities.against, stay)

    def histograms(self) -> Floats:
        """The frames of each cell, or where those are not known, the larger of its counts in and out."""
        counts = self.counts
        return np.where(counts.frames > 0, counts.frames, np.maximum(counts.outgoing, counts.incoming))


def tram_model(parts: TRAMParts) -> TRAMModel:
    """deeptime's own class, unless its dense arrays would be large."""
    model: TRAMModel = SparseTRAMModel(parts)
    if model.n_therm_states * model.n_markov_states**2 <= _DENSE_MODEL:
        model = model.as_dense()
        override_frame_methods(model)
    if parts.overlap is not None:
        model.overlap = parts.overlap
    return model


class SparseTRAMModel(TRAMMethods, TRAMModel):  # type: ignore[misc]  # deeptime has no type hints
    """A ``TRAMModel`` that holds its counts and transition matrices as one sparse block-diagonal matrix each.

    It fills the private attributes that deeptime's methods read. The count models and ``msm_collection`` are built on
    first use. Until then, its counts, frames and matrices keep the fit's numbering.
    """

    _numbering = AS_GIVEN  # for stored models that lack it

    def __init__(self, parts: TRAMParts) -> None:
        self._set_energies(parts.energies, parts.numbering)
        self._counts = parts.counts.matrix
        self._frames = parts.histograms()
        self._matrix = parts.matrix()
        self._counting = (parts.counting.mode, parts.counting.lagtime)
        if parts.count_models is not None:
            self._count_models = parts.count_models

    def _set_energies(self, energies: Energies, numbering: Numbering) -> None:
        self._numbering = numbering
        self._markov_state_energies = numbering.by_label(energies.states)
        self._biased_conf_energies = numbering.by_label(energies.cells)
        self._therm_state_energies = ensemble_energies(energies.cells)
        self._lagrangian_mult_log = numbering.by_label(energies.log_multipliers)
        self._modified_state_counts_log = numbering.by_label(energies.log_modified_counts)
        self.n_therm_states, self.n_markov_states = self._biased_conf_energies.shape

    def __repr__(self) -> str:
        return f"<TRAMModel of {self.n_therm_states:,} ensembles and {self.n_markov_states:,} states, stored sparsely>"

    def _by_ensemble(self, matrix: Sparse, sizes: list[int]) -> list[Matrix]:
        """Each ensemble's part of a block-diagonal matrix, up to a size that holds all its entries."""
        matrix = self._numbering.matrix_by_label(matrix)
        n = self.n_markov_states
        n_cells = self.n_therm_states * n
        if n_cells * n > _DENSE_ON_DEMAND:
            return [host_sparse(diagonal_block(matrix, k, n, size)) for k, size in enumerate(sizes)]
        stacked = sparse.csr_array((matrix.data, matrix.indices % n, matrix.indptr), shape=(n_cells, n))
        matrices = stacked.toarray().reshape(-1, n, n)
        return [full[:size, :size].copy() for full, size in zip(matrices, sizes, strict=True)]

    @cached_property
    def _count_models(self) -> list[TransitionCountModel]:
        frames = self._frames
        if (frames % 1 == 0).all():
            frames = frames.astype(np.int64)
        frames = self._numbering.by_label(frames)
        # As in deeptime, an ensemble's model ends at the highest state that it visited.
        sizes = (self.n_markov_states - (frames[:, ::-1] > 0).argmax(axis=1)).tolist()
        mode, lagtime = self._counting
        return [
            TransitionCountModel(counts, mode, lagtime, histogram[:size])
            for counts, histogram, size in zip(self._by_ensemble(self._counts, sizes), frames, sizes, strict=True)
        ]

    @cached_property
    def _transition_matrices(self) -> list[Matrix]:
        return self._by_ensemble(self._matrix, [self.n_markov_states] * self.n_therm_states)

    @cached_property
    def _msm_collection(self) -> MarkovStateModelCollection:
        matrices = []
        distributions = []
        for k, count_model in enumerate(self._count_models):
            matrix = self._transition_matrices[k]
            states = np.asarray(count_model.state_symbols)
            if isinstance(matrix, np.ndarray) and np.array_equal(states, np.arange(states.size)):
                matrices.append(matrix[: states.size, : states.size].copy())  # much quicker than by indices
            else:
                matrices.append(submatrix(matrix, states))
            distributions.append(_distribution(self._biased_conf_energies[k, states]))
        collection = MarkovStateModelCollection(matrices, distributions, True, self._count_models, _ROW_SUM_TOLERANCE)
        return attach_kinetics(collection)

    def as_dense(self) -> TRAMModel:
        """The same model as deeptime's own class."""
        # Given the count models, deeptime's constructor would give NaN to an ensemble whose weights underflow.
        model = TRAMModel(
            [],
            np.array([to_dense(matrix) for matrix in self._transition_matrices]),
            self._biased_conf_energies,
            self._lagrangian_mult_log,
            self._modified_state_counts_log,
            self._therm_state_energies,
            self._markov_state_energies,
        )
        model._count_models = self._count_models
        model._msm_collection = self._msm_collection
        return model


def _distribution(energies: Floats) -> Floats:
    """Uniform where every energy is infinite: that ensemble's matrix is the identity."""
    return distribution_of(-energies if energies.min() < np.inf else np.zeros(energies.size))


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

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> model = revip.DTRAM().fit_fetch(([[0, 0, 1, 1, 0], [1, 2, 2, 1, 1]], [[0, 0, 0], [0, 0, 0]]))
    >>> revip.ensemble_msm(model, 1).count_model.state_symbols.tolist()
    [1, 2]
    """
    ensemble = whole_number(k, "The ensemble k", 0)
    if ensemble >= model.n_therm_states:
        raise ValueError(f"There is no ensemble {k}: the model has {model.n_therm_states}.")
    count_model = model._count_models[ensemble]
    counts = sparse.csr_array(count_model.count_matrix)
    if not counts.sum() > 0:
        raise ValueError(f"Ensemble {k} has no transitions, so it has no MSM.")

    # The set with the most states, and among equals the one with the most counts.
    n_sets, label = components(counts > 0, directed=False)
    largest_set = np.lexsort((-sum_by(label, counts.sum(axis=1), n_sets), -np.bincount(label)))[0]
    states = np.flatnonzero(label == largest_set)
    symbols = np.asarray(count_model.state_symbols)[states]
    matrix = sparse.csr_array(submatrix(model._transition_matrices[ensemble], symbols))
    markov_model = MarkovStateModel(
        matrix.toarray() if states.size**2 <= _DENSE_ON_DEMAND else host_sparse(matrix),
        _distribution(model.biased_conf_energies[ensemble, symbols]),
        reversible=True,
        count_model=count_model.submodel(states),
    )
    return attach_kinetics(markov_model)
