"""The study of an MSM."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel
from deeptime.markov.tools.estimation import transition_matrix
from scipy import sparse

from ..comparison.sweeps import SweepContest
from ..counting.cells import CellCounts
from ..counting.count_matrices import Counts, as_model, counts_densely
from ..counting.transitions import Counting, count
from ..inputs.checks import host_sparse
from ..inputs.trajectories import Trajectories
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, largest
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, submatrix, with_values
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import Blocks, factors, transition_shares
from ..resampling.protocol import Fitted, Linear, Linearisation, Study
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from .fit import MarkovResult, MarkovSettings, fit_counts
from .model import markov_model, matrix_for_model, slowest_processes
from .problem import model_at
from .transition_matrix import reversible_matrix

_Answer = tuple[Sparse, Floats]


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

    def contest(self, budget: float) -> SweepContest[_Answer]:
        settings, solver = self.settings, self.settings.solver
        if settings.constraints or (settings.known is not None and np.isnan(settings.known).any()):
            raise ValueError("deeptime has no solver for constraints, so there is nothing to compare with.")
        given = self.source if isinstance(self.source, Counts) else self.counts_of(self.cells)
        if self.subclass is None:
            result = fit_counts(given, replace(settings, allow_disconnected=False, largest_only=True, sparse=True))
            result.verdict.announce()
            model = markov_model(result.parts)
        else:
            model = self.subclass(given.model)
        if not settings.allow_disconnected:
            self.check_reference(model)
        counts = sparse.csr_array(model.count_model.count_matrix)
        pi = None if settings.known is None else model.stationary_distribution
        rows, columns = counts.nonzero()

        def newton(maxerr: float) -> tuple[_Answer, SolverReport]:
            fit, _ = reversible_matrix(counts, pi, replace(solver, maxerr=maxerr))
            return (fit.probabilities.sparse(), fit.stationary), fit.report

        def sweep(maxiter: int) -> _Answer:
            return transition_matrix(
                host_sparse(counts), True, pi, maxiter=maxiter, maxerr=solver.maxerr, return_statdist=True
            )

        def logs(answer: _Answer) -> Floats:
            with np.errstate(divide="ignore"):
                return np.log(np.asarray(sparse.csr_array(answer[0])[rows, columns]).ravel())

        def distance(answer: _Answer, optimum: _Answer) -> float:
            return largest(np.log(answer[1] / optimum[1]) if pi is None else logs(answer) - logs(optimum))

        return SweepContest(
            f"Reversible MSM, {counts.shape[0]:,} states, {'free' if pi is None else 'fixed'} stationary distribution",
            solver,
            newton,
            sweep,
            distance,
            lambda answer: float(counts.data[counts.data != 0] @ logs(answer)),
            lambda answer: slowest_processes(answer[0], model.lagtime, 3)[0],
        )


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
