"""Fits of an MSM in which the blocks of the trajectories have weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

from ..counting.cells import CellCounts
from ..counting.count_matrices import Counts, as_model, counts_densely
from ..counting.transitions import Counting, count
from ..inputs.trajectories import Trajectories
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats
from ..numerics.caching import cached_property
from ..numerics.sparsity import submatrix, with_values
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import Blocks, factors, transition_shares
from ..resampling.linearisation import Linearisation
from ..resampling.protocol import Fitted, Linear, Study
from ..solver.options import SolverOptions
from .fit import MarkovResult, MarkovSettings, fit_counts
from .model import markov_model, matrix_for_model
from .problem import model_at


@dataclass
class MarkovStudy(Study):
    source: Counts | tuple[Trajectories, Counting]
    settings: MarkovSettings
    #: A subclass's own fit of counts, if it has one.
    subclass: Callable[[TransitionCountModel], MarkovStateModel] | None = None

    def timeseries(self) -> tuple[Trajectories, Counting]:
        if isinstance(self.source, Counts):
            raise ValueError("This needs discrete trajectories, not counts, and an estimator with a lagtime.")
        return self.source

    def frames(self) -> tuple[Trajectories, int, SolverOptions]:
        trajectories, counting = self.timeseries()
        return trajectories, counting.lagtime, self.settings.solver.options

    @cached_property
    def cells(self) -> CellCounts:
        return count(*self.timeseries())[0]

    def counts_of(self, cells: CellCounts) -> Counts:
        trajectories, counting = self.timeseries()
        return as_model(cells, counting, counts_densely(trajectories, self.settings.sparse))

    def resamples(self, blocks: Blocks) -> "_Resamples":
        return _Resamples(self, blocks)


class _Resamples:
    portable = True

    def __init__(self, study: MarkovStudy, blocks: Blocks) -> None:
        self.study, self.blocks = study, blocks
        self.shares = transition_shares(study.cells, *study.timeseries(), blocks)
        counts, self.result = study.counts_of(study.cells), None
        if study.subclass is None:
            self.result = fit_counts(counts, study.settings)
            self.result.verdict.announce()
            self.fitted = self._fitted(self.result)
        else:
            self.fitted = Fitted(study.subclass(counts.model))

    @staticmethod
    def _fitted(result: MarkovResult) -> Fitted:
        return Fitted(markov_model(result.parts), result.verdict.report.undetermined_states)

    def _weighted(self, weights: Floats) -> Counts:
        cells = self.study.cells
        return self.study.counts_of(
            CellCounts(with_values(cells.matrix, cells.matrix.data * factors(self.shares, weights)), cells.frames)
        )

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        settings, counts = self.study.settings, self._weighted(weights)
        if self.study.subclass is None:
            result = fit_counts(
                counts, replace(settings, solver=replace(settings.solver, options=options)), self.result
            )
            result.verdict.announce()
            return self._fitted(result)
        model = self.study.subclass(counts.model)
        if not np.array_equal(model.count_model.state_symbols, self.fitted.model.count_model.state_symbols):
            raise ValueError("The resample's model has other states than that of all the data.")
        return Fitted(model)

    def _linearisations(self, result: MarkovResult) -> list[Linearisation | None]:
        """For each connected set; None for a single state."""
        matrix, found = self.study.cells.matrix, []
        numbered = with_values(matrix, np.arange(1.0, matrix.nnz + 1))
        for states, fit in zip(result.parts.sets, result.fits, strict=True):
            if fit.solution is not None:
                inside = sparse.csr_array(submatrix(numbered, states))
                entries, point = inside.data.astype(np.intp) - 1, fit.solution.point
                sums = transition_sums(
                    with_values(inside, matrix.data[entries]), self.shares[entries], np.log(point.x) - point.y
                )
            found.append(
                None if fit.solution is None else Linearisation(fit.solution, sums, self.study.settings.solver.options)
            )
        return found

    def influences(self) -> Floats:
        """Those of the largest set. Where the fit is not ours, those of our fit to the same counts stand in."""
        result = self.result
        if result is None or not result.fits:
            try:
                plain = MarkovSettings(replace(self.study.settings.solver, maxerr=1e-4), largest_only=True, sparse=True)
                result = fit_counts(as_model(self.study.cells, self.study.timeseries()[1], dense=False), plain)
            except ValueError:  # no set of these counts is connected
                return np.zeros((0, self.blocks.size))
        first = self._linearisations(
            replace(result, fits=result.fits[:1], parts=replace(result.parts, sets=result.parts.sets[:1]))
        )[0]
        return np.zeros((0, self.blocks.size)) if first is None else first.influences()

    def linear(self, weights: Floats) -> Linear:
        result, options = self.result, self.study.settings.solver.options
        if result is None or not result.fits:  # there is no Newton matrix of these fits
            return Linear(lambda k: self.refit(weights[:, k], options), "")
        moved = [None if each is None else each.points(weights) for each in self._linearisations(result)]

        def fitted(k: int) -> Fitted:
            counts, parts = self._weighted(weights[:, k]), result.parts
            matrices, distributions = list(parts.matrices), list(parts.distributions)
            for index, (states, fit, steps) in enumerate(zip(parts.sets, result.fits, moved, strict=True)):
                if steps is not None:
                    term = TransitionTerm.from_matrix(submatrix(counts.matrix, states))
                    probabilities, distributions[index] = model_at(term, fit, steps[0][k])
                    matrices[index] = matrix_for_model(probabilities, parts.keep_sparse)
            return self._fitted(
                replace(result, parts=replace(parts, counts=counts, matrices=matrices, distributions=distributions))
            )

        return Linear(fitted, "" if moved[0] is None else moved[0][1])
