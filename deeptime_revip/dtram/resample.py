"""Fits of dTRAM in which the blocks of the trajectories have weights."""

from dataclasses import dataclass, replace

import numpy as np

from ..counting.cells import CellCounts
from ..ensembles.model import TRAMParts
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats
from ..numerics.caching import cached_property
from ..numerics.sparsity import with_values
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import Blocks, factors, frame_shares, transition_shares
from ..resampling.linearisation import Linearisation
from ..resampling.models import ResampledFrames, ResampledTRAMModel
from ..resampling.protocol import Fitted, Linear, Study
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from .data import CountData
from .fit import DTRAMResult, DTRAMSettings, fit_cells
from .model import dtram_parts
from .problem import fit_at


@dataclass
class DTRAMStudy(Study):
    data: CountData
    trajectories: Trajectories
    settings: DTRAMSettings

    @cached_property
    def result(self) -> DTRAMResult:
        result = fit_cells(self.data, self.settings)
        result.verdict.announce()
        return result

    def frames(self) -> tuple[Trajectories, int, SolverOptions]:
        return self.trajectories, self.data.counting.lagtime, self.settings.solver.options

    def resamples(self, blocks: Blocks) -> "_Resamples":
        return _Resamples(self, blocks)


class _Resamples:
    portable = True

    def __init__(self, study: DTRAMStudy, blocks: Blocks) -> None:
        self.study, self.blocks, self.result = study, blocks, study.result
        self.data = replace(study.data, counts=self.result.parts.counts)
        self.shares = transition_shares(self.data.counts, study.trajectories, self.data.counting, blocks)
        self.frame_shares = frame_shares(study.trajectories, blocks)
        self.noted = ResampledFrames(study.trajectories, blocks)
        self.fitted = self._fitted(self.result.parts, self.noted, self.result.verdict.report)

    @staticmethod
    def _fitted(parts: TRAMParts, frames: ResampledFrames, report: SolverReport) -> Fitted:
        return Fitted(ResampledTRAMModel(parts.energies, parts, frames), report.undetermined_states)

    def _weighted(self, weights: Floats) -> tuple[CountData, ResampledFrames]:
        data, matrix = self.data, self.data.counts.matrix
        growth = factors(self.frame_shares, weights).reshape(data.frames.shape)
        counts = CellCounts(
            with_values(matrix, matrix.data * factors(self.shares, weights)), data.counts.frames * growth
        )
        return replace(data, counts=counts, frames=data.frames * growth), ResampledFrames(
            self.study.trajectories, self.blocks, weights
        )

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        (data, frames), settings = self._weighted(weights), self.study.settings
        settings = replace(settings, solver=replace(settings.solver, options=options), connectivity=None)
        result = fit_cells(data, settings, self.result.fit.energies)
        result.verdict.announce()
        return self._fitted(result.parts, frames, result.verdict.report)

    @cached_property
    def _linearisation(self) -> Linearisation:
        solution = self.result.fit.solution
        u = solution.conditions.program.argument(solution.point.x, solution.point.y)
        return Linearisation(
            solution,
            transition_sums(self.data.counts.active_matrix, self.shares, u),
            self.study.settings.solver.options,
        )

    def influences(self) -> Floats:
        return np.vstack((self._linearisation.influences(), *self.noted.influences))

    def linear(self, weights: Floats) -> Linear:
        points, doubt = self._linearisation.points(weights)

        def fitted(k: int) -> Fitted:
            data, frames = self._weighted(weights[:, k])
            return self._fitted(
                dtram_parts(data, fit_at(self.result.fit, data.counts, points[k])), frames, self.result.verdict.report
            )

        return Linear(fitted, doubt)
