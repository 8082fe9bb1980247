"""Fits of dTRAM in which the blocks of the trajectories have weights."""

from dataclasses import dataclass, replace

import numpy as np

from ..constraints.definitions import n_measured, remeasured
from ..counting.cells import CellCounts
from ..ensembles.model import TRAMParts
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Mask
from ..numerics.caching import cached_property
from ..resampling.block_sums import transition_sums
from ..resampling.blocks import TimeBlocks, frame_fractions, transition_fractions, weighted, weighted_matrix
from ..resampling.linearisation import Linearisation
from ..resampling.models import ResampledFrames, ResampledTRAMModel
from ..resampling.protocol import Fitted, LinearFits, PreparedFit, Timeseries, for_parts
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from .data import CountData, count_binned
from .fit import DTRAMResult, DTRAMSettings, fit_cells
from .model import dtram_parts
from .problem import fit_at


@dataclass
class PreparedDTRAM(PreparedFit):
    data: CountData
    trajectories: Trajectories
    settings: DTRAMSettings

    @cached_property
    def result(self) -> DTRAMResult:
        result = fit_cells(self.data, self.settings)
        result.outcome.emit_warnings()
        return result

    def timeseries(self) -> Timeseries:
        return Timeseries(self.trajectories, self.data.counting.lagtime, self.result.parts.counts)

    @property
    def n_measured(self) -> int:
        return n_measured(self.settings.constraints)

    def resampler(self, blocks: TimeBlocks) -> "DTRAMResampler":
        return DTRAMResampler(self, blocks)


class DTRAMResampler:
    """Every resample keeps the states of the fit to all the data."""

    portable = True

    def __init__(self, prepared: PreparedDTRAM, blocks: TimeBlocks) -> None:
        self.trajectories = prepared.trajectories
        self.settings = replace(prepared.settings, connectivity=None, strays="keep")
        self.options = prepared.settings.solver.options
        self.part_settings = replace(prepared.settings, solver=for_parts(prepared.settings.solver))
        self.result = prepared.result
        self.blocks = blocks
        self.data = replace(prepared.data, counts=self.result.parts.counts)
        self.transition_fractions = transition_fractions(
            self.data.counts, self.trajectories, self.data.counting, blocks
        )
        self.frame_fractions = frame_fractions(self.trajectories, blocks)
        self.all_frames = ResampledFrames(self.trajectories, blocks)
        self.fitted = _fitted(self.result.parts, self.all_frames, self.result.outcome.report)

    def _weighted_data(self, weights: Floats) -> CountData:
        counts = self.data.counts
        matrix = weighted_matrix(counts.matrix, self.transition_fractions, weights)
        counted_frames = weighted(counts.frames, self.frame_fractions, weights)
        frames = weighted(self.data.frames, self.frame_fractions, weights)
        return replace(self.data, counts=CellCounts(matrix, counted_frames), frames=frames)

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        weights, deviations = np.split(weights, [self.blocks.size])
        constraints = remeasured(self.settings.constraints, deviations)
        settings = replace(
            self.settings, solver=replace(self.settings.solver, options=options), constraints=constraints
        )
        result = fit_cells(self._weighted_data(weights), settings, self.result.fit.energies, self.result.fit.branch)
        result.outcome.emit_warnings()
        return _fitted(result.parts, self.all_frames.weighted(weights), result.outcome.report)

    def part(self, keep: Mask) -> Fitted:
        data = count_binned(self.trajectories.unassigned(~keep), self.data.bias, self.data.counting)
        result = fit_cells(data, self.part_settings)
        result.outcome.emit_warnings()
        return _fitted(result.parts, self.all_frames.only(keep), result.outcome.report)

    @cached_property
    def _linearisation(self) -> Linearisation:
        solution = self.result.fit.solution
        sums = transition_sums(self.data.counts.active_matrix, self.transition_fractions, solution.u)
        return Linearisation(solution, sums, self.options)

    def influences(self) -> Floats:
        return np.vstack((self._linearisation.influences(), *self.all_frames.influences))

    def linear(self, weights: Floats) -> LinearFits | None:
        if n_measured(self.settings.constraints):
            return None
        points, nonlinearity = self._linearisation.points(weights)

        def fitted(k: int) -> Fitted:
            data = self._weighted_data(weights[:, k])
            parts = dtram_parts(data, fit_at(self.result.fit, data.counts, points[k]))
            frames = self.all_frames.weighted(weights[:, k])
            return _fitted(parts, frames, self.result.outcome.report)

        return LinearFits(fitted, nonlinearity)


def _fitted(parts: TRAMParts, frames: ResampledFrames, report: SolverReport) -> Fitted:
    return Fitted(ResampledTRAMModel(parts.energies, parts, frames), report.undetermined_states)
