"""Fits of MBAR in which the blocks of the trajectories have weights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..biases.stores.chunks import FrameStore
from ..ensembles.data import FrameData
from ..ensembles.model import Energies
from ..inputs.trajectories import Trajectories
from ..likelihood.reweighting import normalised
from ..numerics.arrays import Floats
from ..numerics.caching import cached_property
from ..resampling.block_sums import frame_sums, resampled_sums
from ..resampling.blocks import Blocks, frame_shares
from ..resampling.linearisation import Linearisation
from ..resampling.models import ResampledFrames
from ..resampling.protocol import Fitted, Linear, Study
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from .fit import MBARResult, fit_frames
from .model import MBARModel, mbar_energies


@dataclass
class MBARStudy(Study):
    data: FrameData
    settings: Settings

    @cached_property
    def result(self) -> MBARResult:
        result = fit_frames(self.data, self.settings)
        result.verdict.announce()
        return result

    def frames(self) -> tuple[Trajectories, int, SolverOptions]:
        return self.data.trajectories, 0, self.settings.options

    def resamples(self, blocks: Blocks) -> "_Resamples":
        return _Resamples(self, blocks)


class _Resamples:
    def __init__(self, study: MBARStudy, blocks: Blocks) -> None:
        self.data, self.settings, self.blocks, self.result = study.data, study.settings, blocks, study.result
        self.portable, self.noted = self.data.biases.portable, ResampledFrames(self.data.trajectories, blocks)
        self.fitted = self._fitted(self.result.energies, self.result.verdict.report, self.noted)

    @staticmethod
    def _fitted(energies: Energies, report: SolverReport, frames: ResampledFrames) -> Fitted:
        model = MBARModel(energies, report.overlap)
        model._resample = frames
        return Fitted(model, report.undetermined_states)

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        trajectories, start = self.data.trajectories, self.result.energies.log_modified_counts[:, 0]
        start = start - np.log(np.maximum(self.result.frames.sum(axis=1), 1.0))
        data = replace(self.data, trajectories=replace(trajectories, weights=self.blocks.spread(weights)))
        result = fit_frames(
            data, replace(self.settings, options=options), start - start[self.result.problem.node_ensemble[0]]
        )
        result.verdict.announce()
        return self._fitted(result.energies, result.verdict.report, ResampledFrames(trajectories, self.blocks, weights))

    def _store(self, trajectories: Trajectories) -> FrameStore:
        return self.data.biases.open(
            replace(trajectories.labels, blocks=self.blocks.of_frames()), self.settings.threads
        )

    @cached_property
    def _linearisation(self) -> Linearisation:
        problem, solution, trajectories = self.result.problem, self.result.solution, self.data.trajectories
        pooled, term = replace(trajectories, states=np.minimum(trajectories.states, 0), n_states=1), problem.frames
        counts = sparse.csr_array(
            frame_shares(pooled, self.blocks)[problem.node_ensemble].multiply(term.counts[:, None])
        )
        slot_u = term.slot_u(problem.program.argument(solution.point.x, solution.point.y))
        return Linearisation(
            solution, frame_sums(self._store(pooled), term.layout, slot_u, counts), self.settings.options
        )

    def influences(self) -> Floats:
        return np.vstack((self._linearisation.influences(), *self.noted.influences))

    def linear(self, weights: Floats) -> Linear:
        (points, doubt), result, trajectories = self._linearisation.points(weights), self.result, self.data.trajectories
        problem, term, log_sums = result.problem, result.problem.frames, result.fit.reweighted.log_sums
        u, *moved = (problem.program.argument(point.x, point.y) for point in (result.solution.point, *points))
        changes = (np.array(moved) - u).T
        growth = resampled_sums(
            self._store(trajectories), term.layout, term.slot_u(u), log_sums, changes, weights, problem.n_states
        )

        def fitted(k: int) -> Fitted:
            with np.errstate(divide="ignore"):
                states, cells, zero = normalised(log_sums + np.log(growth[:, :, k]))
            energies = mbar_energies(states, cells, problem.log_modified_counts(moved[k], zero))
            return self._fitted(
                energies, result.verdict.report, ResampledFrames(trajectories, self.blocks, weights[:, k])
            )

        return Linear(fitted, doubt)
