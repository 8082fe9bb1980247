"""Fits of an MSM in which the blocks of the trajectories have weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

from ..constraints.definitions import Constraint, n_measured, remeasured
from ..counting.cells import CellCounts
from ..counting.count_matrices import Counts, as_model, counts_densely
from ..counting.transitions import Counting, count
from ..inputs.trajectories import Trajectories
from ..inputs.unused_labels import check_count_matrix
from ..kinetics.attachment import attach_kinetics
from ..kinetics.chain import indicator_of
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Ints, Mask
from ..numerics.caching import cached_property
from ..numerics.sparsity import submatrix, with_values
from ..resampling.balance import StoredCounts
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import TimeBlocks, transition_fractions
from ..resampling.linearisation import Linearisation
from ..resampling.protocol import Fitted, LinearFits, PreparedFit, Timeseries, for_parts
from ..solver.options import SolverOptions
from .fit import MarkovResult, MarkovSettings, fit_counts
from .model import MarkovParts, markov_model, matrix_for_model
from .problem import ReversibleFit, model_at

# A fit that only stands in for another's influences need not be exact.
_ROUGH_MAXERR = 1e-4
# For a state that a part of the frames lacks, two pairs of a chance to enter it and a chance to stay. The first of each
# is below the rounding of a row's sum.
_STAND_INS = (1e-20, 1e-4), (1e-19, 1e-3)

SubclassFit: TypeAlias = Callable[[TransitionCountModel, tuple[Constraint, ...]], MarkovStateModel]


@dataclass
class PreparedMSM(PreparedFit):
    source: Counts | tuple[Trajectories, Counting]
    settings: MarkovSettings
    #: A subclass's own fit of counts, if it has one.
    subclass_fit: SubclassFit | None = None

    def uncounted(self) -> tuple[Trajectories, Counting]:
        if isinstance(self.source, Counts):
            raise ValueError("This needs discrete trajectories, not counts, and an estimator with a lagtime.")
        return self.source

    def timeseries(self) -> Timeseries:
        trajectories, counting = self.uncounted()
        labels = self.fitted.model.count_model.state_symbols
        is_kept = indicator_of(labels, trajectories.n_states)
        return Timeseries(trajectories, counting.lagtime, self.cells.restricted(is_kept))

    @cached_property
    def result(self) -> MarkovResult | None:
        """None if the fit is a subclass's."""
        if self.subclass_fit is not None:
            return None
        result = fit_counts(self.counts_of(self.cells), self.settings, keep_fits=True)
        result.outcome.emit_warnings()
        return result

    @cached_property
    def fitted(self) -> Fitted:
        if self.subclass_fit is not None:
            return Fitted(self.subclass_fit(self.counts_of(self.cells).model, self.settings.constraints))
        assert self.result is not None
        return _fitted(self.result)

    @cached_property
    def cells(self) -> CellCounts:
        trajectories, counting = self.uncounted()
        if counts_densely(trajectories, self.settings.sparse):
            check_count_matrix(trajectories)
        cells, _ = count(trajectories, counting)
        return cells

    def counts_of(self, cells: CellCounts) -> Counts:
        """With the count model that the estimator would make."""
        trajectories, counting = self.uncounted()
        return as_model(cells, counting, counts_densely(trajectories, self.settings.sparse))

    @property
    def n_measured(self) -> int:
        return n_measured(self.settings.constraints)

    def resampler(self, blocks: TimeBlocks) -> "MSMResampler":
        return MSMResampler(self, blocks)


class MSMResampler:
    portable = True

    def __init__(self, prepared: PreparedMSM, blocks: TimeBlocks) -> None:
        self.prepared = prepared
        self.blocks = blocks
        self.options = prepared.settings.solver.options
        self.result = prepared.result
        self.fitted = prepared.fitted
        fractions = transition_fractions(prepared.cells, *prepared.uncounted(), blocks)
        self.stored = StoredCounts(prepared.cells.matrix, fractions, blocks)

    def _counts_with(self, values: Floats) -> Counts:
        cells = self.prepared.cells
        return self.prepared.counts_of(CellCounts(with_values(cells.matrix, values), cells.frames))

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        # With all populations given, no state can take more than its share.
        weigh = self.stored.weighted if self.prepared.settings.is_fixed else self.stored.balanced
        weights, deviations = np.split(weights, [self.blocks.size])
        counts = self._counts_with(weigh(weights))
        settings = self.prepared.settings
        constraints = remeasured(settings.constraints, deviations)
        if self.prepared.subclass_fit is not None:
            return self._fit_of_subclass(self.prepared.subclass_fit, counts, constraints)
        settings = replace(settings, solver=replace(settings.solver, options=options), constraints=constraints)
        result = fit_counts(counts, settings, earlier=self.result)
        result.outcome.emit_warnings()
        return _fitted(result)

    def part(self, keep: Mask) -> Fitted:
        prepared = self.prepared
        trajectories, counting = prepared.uncounted()
        labels = self.fitted.model.count_model.state_symbols
        cells, _ = count(trajectories.unassigned(~keep), counting)
        counts = prepared.counts_of(cells.restricted(indicator_of(labels, cells.n_states)))
        if prepared.subclass_fit is not None:
            return self._fit_of_subclass(prepared.subclass_fit, counts, prepared.settings.constraints)
        settings = replace(prepared.settings, solver=for_parts(prepared.settings.solver), largest_only=True)
        result = fit_counts(counts, settings)
        result.outcome.emit_warnings()
        lacking = np.setdiff1d(labels, result.parts.sets[0])
        if not lacking.size:
            return _fitted(result)
        fitted, twin = (_fitted(replace(result, parts=_padded(result.parts, labels, *each))) for each in _STAND_INS)
        return Fitted(fitted.model, (*fitted.undetermined, *lacking.tolist()), twin.model)

    def _fit_of_subclass(self, fit: SubclassFit, counts: Counts, constraints: tuple[Constraint, ...]) -> Fitted:
        model = fit(counts.model, constraints)
        if not np.array_equal(model.count_model.state_symbols, self.fitted.model.count_model.state_symbols):
            raise ValueError("This model has other states than that of all the data.")
        return Fitted(model)

    def _linearisation(self, states: Ints, fit: ReversibleFit) -> Linearisation | None:
        """Of one connected set; None for a single state."""
        if fit.solution is None:
            return None
        # Cutting out a matrix of the entries' numbers tells which stored counts lie in the set.
        matrix = self.prepared.cells.matrix
        numbers = sparse.csr_array(submatrix(with_values(matrix, np.arange(1.0, matrix.nnz + 1)), states))
        entries = numbers.data.astype(np.intp) - 1
        counts = with_values(numbers, matrix.data[entries])
        sums = transition_sums(counts, self.stored.fractions[entries], fit.solution.u)
        return Linearisation(fit.solution, sums, self.options)

    def influences(self) -> Floats:
        """Those of the largest set. Where the fit has no Newton matrix, those of a plain fit stand in."""
        result = self.result if self.result is not None and self.result.fits else self._plain_fit()
        linearisation = None if result is None else self._linearisation(result.parts.sets[0], result.fits[0])
        if linearisation is None:
            return np.zeros((0, self.blocks.size))
        return linearisation.influences()

    def _plain_fit(self) -> MarkovResult | None:
        _, counting = self.prepared.uncounted()
        solver = replace(self.prepared.settings.solver, maxerr=_ROUGH_MAXERR)
        settings = MarkovSettings(solver, largest_only=True, sparse=True)
        try:
            return fit_counts(as_model(self.prepared.cells, counting, dense=False), settings, keep_fits=True)
        except ValueError:  # no set of these counts is connected
            return None

    def linear(self, weights: Floats) -> LinearFits | None:
        result = self.result
        if result is None or not result.fits or self.prepared.n_measured:
            return None
        parts = result.parts
        # For each set of several states: the point of each resample, and why its steps are too long.
        steps = {}
        for index, (states, fit) in enumerate(zip(parts.sets, result.fits, strict=True)):
            linearisation = self._linearisation(states, fit)
            if linearisation is not None:
                steps[index] = linearisation.points(weights)

        def fitted(k: int) -> Fitted:
            counts = self._counts_with(self.stored.weighted(weights[:, k]))
            matrices = list(parts.matrices)
            distributions = list(parts.distributions)
            for index, (points, _) in steps.items():
                term = TransitionTerm.from_matrix(submatrix(counts.matrix, parts.sets[index]))
                probabilities, distributions[index] = model_at(term, result.fits[index], points[k])
                matrices[index] = matrix_for_model(probabilities, parts.keep_sparse)
            moved = replace(parts, counts=counts, matrices=matrices, distributions=distributions)
            return _fitted(replace(result, parts=moved))

        _, nonlinearity_of_largest = steps.get(0, ([], ""))
        return LinearFits(fitted, nonlinearity_of_largest)


def _padded(parts: MarkovParts, states: Ints, entering: float, staying: float) -> MarkovParts:
    """On more states, so that a statistic finds each at its index. The new ones are as good as empty, and soon left."""
    own = np.searchsorted(states, parts.sets[0])
    lacking = np.setdiff1d(np.arange(states.size), own)
    distribution = np.zeros(states.size)
    distribution[own] = parts.distributions[0]
    hubs = np.full(lacking.size, distribution.argmax())
    distribution[lacking] = entering / (1.0 - staying) * distribution.max()

    matrix = sparse.coo_array(parts.matrices[0])
    values = np.append(matrix.data, np.repeat([entering, staying, 1.0 - staying], lacking.size))
    rows = np.concatenate((own[matrix.row], hubs, lacking, lacking))
    columns = np.concatenate((own[matrix.col], lacking, lacking, hubs))
    padded = sparse.csr_array((values, (rows, columns)), shape=(states.size, states.size))
    return replace(parts, sets=[states], matrices=[padded], distributions=[distribution])


def _fitted(result: MarkovResult) -> Fitted:
    return Fitted(attach_kinetics(markov_model(result.parts)), result.outcome.report.undetermined_states)
