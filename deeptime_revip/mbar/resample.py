"""Fits of MBAR in which the blocks of the trajectories have weights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._messages import warn
from ..biases.stores.chunks import FrameStore
from ..counting.transitions import count_frames
from ..ensembles.energies import Energies
from ..ensembles.frame_data import FrameData
from ..exceptions import BootstrapWarning
from ..inputs.trajectories import Trajectories
from ..inputs.unused_labels import renumbered
from ..likelihood.reweighting import normalised
from ..numerics.arrays import Floats, Mask
from ..numerics.caching import cached_property
from ..resampling.block_sums import frame_sums, grown, resampled_growth
from ..resampling.blocks import TimeBlocks, frame_fractions
from ..resampling.linearisation import Linearisation
from ..resampling.models import ResampledFrames
from ..resampling.protocol import Fitted, LinearFits, PreparedFit, Timeseries, for_parts
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SolverReport
from .arrangement import Arrangement, arrangement_of
from .fit import MBARResult, fit_frames
from .model import MBARModel
from .problem import mbar_energies

# So many random functions of the state stand for all populations.
_STATE_PROBES = 4


@dataclass
class PreparedMBAR(PreparedFit):
    data: FrameData
    settings: Settings

    @cached_property
    def result(self) -> MBARResult:
        result = fit_frames(self.data, self.settings)
        result.outcome.emit_warnings()
        return result

    @cached_property
    def arrangement(self) -> Arrangement | None:
        if self.result.order is None:
            return None
        arrangement = arrangement_of(self.result.order, self.result)
        if arrangement is None and self.result.order.is_mixed:
            message = (
                "The columns of u_kn seem to come neither ensemble by ensemble, nor replica by replica, unless some "
                "runs jump between conformations. Their order is all the same to the free energies, but the error bars "
                "may come out far too wide. Pass (None, biases, ttrajs), with a (frames, ensembles) matrix for each "
                "run, and the ensemble of each of its frames."
            )
            warn(BootstrapWarning(message))
        return arrangement

    def model(self) -> MBARModel:
        return MBARModel(self.result.energies, self.result.outcome.report.overlap)

    def timeseries(self) -> Timeseries:
        return Timeseries(self.data.trajectories if self.arrangement is None else self.arrangement.stand_in, lagtime=0)

    def resampler(self, blocks: TimeBlocks) -> "MBARResampler":
        return MBARResampler(self, blocks)


class MBARResampler:
    def __init__(self, prepared: PreparedMBAR, blocks: TimeBlocks) -> None:
        self.data = replace(prepared.data, trajectories=renumbered(prepared.data.trajectories))
        self.settings = prepared.settings
        self.options = prepared.settings.options
        self.result = prepared.result
        self.arrangement = prepared.arrangement
        self.blocks = blocks if self.arrangement is None else self.arrangement.of_columns(blocks)
        # Arranged columns have wrong labels, and every resample keeps the ensembles' shares.
        self.shares = None if self.arrangement is None else self.result.frames / self.result.frames.sum()
        self.portable = self.data.biases.portable
        self.all_frames = ResampledFrames(self.data.trajectories, self.blocks, self.data.biases)
        self.fitted = _fitted(self.result.energies, self.result.outcome.report, self.all_frames)

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        trajectories = replace(self.data.trajectories, weights=self.blocks.spread(weights))
        return self._fit(trajectories, replace(self.settings, options=options), self.all_frames.weighted(weights))

    def part(self, keep: Mask) -> Fitted:
        if self.arrangement is not None:
            keep = keep[self.arrangement.places]
        return self._fit(self.data.trajectories.unassigned(~keep), for_parts(self.settings), self.all_frames.only(keep))

    def _fit(self, trajectories: Trajectories, settings: Settings, frames: ResampledFrames) -> Fitted:
        # The start is the free energies of the fit to all the data, measured from the first sampled ensemble.
        n_frames = np.maximum(self.result.frames, 1.0)
        start = self.result.energies.log_modified_counts[:, 0] - np.log(n_frames)
        start -= start[self.result.problem.node_ensemble[0]]

        result = fit_frames(replace(self.data, trajectories=trajectories), settings, start, self.shares)
        result.outcome.emit_warnings()
        return _fitted(result.energies, result.outcome.report, frames)

    @cached_property
    def _store_with_blocks(self) -> FrameStore:
        labels = replace(self.data.trajectories.labels, blocks=self.blocks.of_frames())
        return self.data.biases.open(labels, self.settings.threads)

    @cached_property
    def _linearisation(self) -> Linearisation:
        problem = self.result.problem
        solution = self.result.solution
        term = problem.frame_term
        if self.arrangement is None:
            trajectories = self.data.trajectories
            pooled = replace(trajectories, states=np.minimum(trajectories.states, 0), n_states=1)
            fractions = frame_fractions(pooled, self.blocks)[problem.node_ensemble]
        else:
            of_all = self.blocks.frames / self.blocks.frames.sum()
            fractions = sparse.csr_array(np.tile(of_all, (term.counts.size, 1)))
        frames_by_block = sparse.csr_array(fractions.multiply(term.counts[:, None]))
        sums = frame_sums(self._store_with_blocks, term.layout, term.slot_u(solution.u), frames_by_block)
        return Linearisation(solution, sums, self.options)

    def influences(self) -> Floats:
        return np.vstack((self._linearisation.influences(), self._state_influences(), *self.all_frames.influences))

    def _state_influences(self) -> Floats:
        """The states are not among MBAR's unknowns, but their populations are in its model, and may be slow."""
        trajectories = self.data.trajectories
        if trajectories.n_states == 1:
            return np.zeros((0, self.blocks.size))
        frames = count_frames(trajectories)
        values = np.random.default_rng(0).standard_normal((_STATE_PROBES, 1, trajectories.n_states))
        means = (values * frames).sum(axis=2) / np.maximum(frames.sum(axis=1), 1.0)  # in each ensemble
        of_cells = ((values - means[:, :, None]) * frames).reshape(_STATE_PROBES, -1)
        influences: Floats = (frame_fractions(trajectories, self.blocks).T @ of_cells.T).T
        return influences

    def linear(self, weights: Floats) -> LinearFits:
        points, nonlinearity = self._linearisation.points(weights)
        problem = self.result.problem
        term = problem.frame_term
        u = self.result.solution.u
        moved_u = np.array([problem.program.argument(point.x, point.y) for point in points])
        log_sums = self.result.fit.reweighted.log_sums
        changes = (moved_u - u).T
        growth = resampled_growth(self._store_with_blocks, term.layout, term.slot_u(u), log_sums, changes, weights)

        def fitted(k: int) -> Fitted:
            states, cells, zero = normalised(grown(log_sums, growth[:, k]))
            energies = mbar_energies(
                states, cells, problem.log_modified_counts(moved_u[k], zero), self.data.trajectories.numbering
            )
            frames = self.all_frames.weighted(weights[:, k])
            return _fitted(energies, self.result.outcome.report, frames)

        return LinearFits(fitted, nonlinearity)


def _fitted(energies: Energies, report: SolverReport, frames: ResampledFrames) -> Fitted:
    model = MBARModel(energies, report.overlap)
    model._resample = frames
    return Fitted(model, report.undetermined_states)
