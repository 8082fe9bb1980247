"""Fits of TRAM and TRAMMBAR in which the blocks of the trajectories have weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..counting.transitions import find_fragments
from ..ensembles.model import Energies, TRAMParts
from ..inputs.trajectories import Trajectories
from ..likelihood.reweighting import normalised
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Mask
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, indicator, with_values
from ..resampling.block_sums import frame_sums, resampled_sums, transition_sums
from ..resampling.blocks import Blocks, factors, frame_shares, transition_shares
from ..resampling.linearisation import Linearisation
from ..resampling.models import ResampledFrames, ResampledTRAMModel
from ..resampling.protocol import Fitted, Linear, Study
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from .fit import TRAMResult, TRAMSettings, fit_selection
from .model import tram_energies
from .selection import Selection
from .trammbar import without


@dataclass
class TRAMStudy(Study):
    select: Callable[[], Selection]
    settings: Settings
    category: type[Warning]  #: for a fit that does not converge
    host_start: tuple[int, float] = (1000, 1e-8)  #: the limits of deeptime's MBAR start
    flags: Mask | None = None  #: the trajectories that are from equilibrium

    @cached_property
    def result(self) -> TRAMResult:
        result = fit_selection(self.select(), TRAMSettings(self.settings))
        result.verdict.announce(self.category)
        return result

    def frames(self) -> tuple[Trajectories, int, SolverOptions]:
        return self.result.selection.trajectories, self.result.selection.counting.lagtime, self.settings.options

    def resamples(self, blocks: Blocks) -> "_Resamples":
        return _Resamples(self, blocks)


class _Resamples:
    def __init__(self, study: TRAMStudy, blocks: Blocks) -> None:
        self.settings, self.blocks, self.result = study.settings, blocks, study.result
        selection = self.selection = study.result.selection
        trajectories, flags = selection.trajectories, study.flags
        kinetic = trajectories if flags is None else without(trajectories, flags)
        self.shares = transition_shares(selection.counts, kinetic, selection.counting, blocks)
        fragments = find_fragments(kinetic, selection.counting.join_lone)
        self.left_over, states = (
            fragments.left_over[: fragments.left_over.size * selection.left_over.any()],
            kinetic.states,
        )
        if self.left_over.size:
            states = states.copy()
            states[self.left_over] = -1
        self.frame_shares = frame_shares(replace(kinetic, states=states, ensembles=fragments.ensembles), blocks)
        self.equilibrium_shares = (
            frame_shares(without(trajectories, ~flags), blocks) if flags is not None and flags.any() else None
        )
        self.portable, self.noted = selection.biases.portable, ResampledFrames(trajectories, blocks)
        self.fitted = self._fitted(self.result, self.noted)

    @staticmethod
    def _fitted(result: TRAMResult, frames: ResampledFrames) -> Fitted:
        model = ResampledTRAMModel(result.parts.energies, result.parts, frames)
        model.overlap = result.parts.overlap
        return Fitted(model, result.verdict.report.undetermined_states)

    def _counts(self, weights: Floats) -> CellCounts:
        counts = self.selection.counts
        frames = counts.frames * factors(self.frame_shares, weights).reshape(counts.frames.shape)
        return CellCounts(with_values(counts.matrix, counts.matrix.data * factors(self.shares, weights)), frames)

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        selection, settings, each = self.selection, replace(self.settings, options=options), self.blocks.spread(weights)
        trajectories, left_over, equilibrium = (
            selection.trajectories,
            np.zeros(selection.left_over.shape),
            selection.equilibrium,
        )
        np.add.at(
            left_over,
            (trajectories.ensembles[self.left_over], trajectories.states[self.left_over]),
            each[self.left_over],
        )
        if equilibrium is not None and self.equilibrium_shares is not None:
            equilibrium = equilibrium * factors(self.equilibrium_shares, weights).reshape(equilibrium.shape)
        labels = replace(
            trajectories.labels, weights=each if trajectories.weights is None else each * trajectories.weights
        )
        changed = {"store": selection.biases.open(labels, settings.threads), "counts": self._counts(weights)}
        selection = replace(selection, **changed, left_over=left_over, equilibrium=equilibrium, count_models=None)  # type: ignore[arg-type]
        energies = self.result.parts.energies
        result = fit_selection(selection, TRAMSettings(settings), (energies.cells, energies.log_multipliers))
        result.verdict.announce()
        return self._fitted(result, ResampledFrames(trajectories, self.blocks, weights))

    def _node_frames(self) -> Sparse:
        """For each node of the frame term, its frames in each block."""
        problem, selection, n = self.result.problem, self.selection, self.selection.counts.n_states
        own, ensembles = problem.node_state.size, problem.node_ensemble
        rows = [self.frame_shares[ensembles[:own] * n + problem.node_state].multiply(problem.frame_counts[:own, None])]
        if selection.equilibrium is not None and self.equilibrium_shares is not None:
            by_cell = self.equilibrium_shares.multiply(selection.equilibrium.reshape(-1, 1))
            rows.append(
                sparse.csr_array(indicator(np.arange(selection.equilibrium.size) // n) @ by_cell)[ensembles[own:]]
            )
        return sparse.csr_array(sparse.vstack(rows, format="csr"))

    @cached_property
    def _store(self) -> FrameStore:
        return self.selection.biases.open(
            replace(self.selection.trajectories.labels, blocks=self.blocks.of_frames()), self.settings.threads
        )

    @cached_property
    def _linearisation(self) -> Linearisation:
        problem, solution, selection = self.result.problem, self.result.solution, self.selection
        u, n_cells = problem.program.argument(solution.point.x, solution.point.y), problem.cells.size
        sums = transition_sums(selection.weight * selection.counts.active_matrix, self.shares, u[:n_cells])
        frames = frame_sums(self._store, problem.frames.layout, problem.frames.slot_u(u[n_cells:]), self._node_frames())
        return Linearisation(solution, sums.above(frames), self.settings.options)

    def influences(self) -> Floats:
        return np.vstack((self._linearisation.influences(), *self.noted.influences))

    def linear(self, weights: Floats) -> Linear:
        (points, doubt), problem, result = self._linearisation.points(weights), self.result.problem, self.result
        n_cells, term, log_sums = problem.cells.size, problem.frames, result.fit.reweighted.log_sums
        u, *moved = (problem.program.argument(point.x, point.y)[n_cells:] for point in (result.solution.point, *points))
        changes = (np.array(moved) - u).T[term.layout.nodes]
        growth = resampled_sums(
            self._store, term.layout, term.slot_u(u), log_sums - np.log(term.scale), changes, weights, None
        )

        def fitted(k: int) -> Fitted:
            with np.errstate(divide="ignore"):
                states, cells, zero = normalised(log_sums + np.log(growth[:, :, k]))
            x = points[k].x[:n_cells]
            energies = tram_energies(
                self.selection, states, cells, problem.log_modified_counts(moved[k], zero), problem.cells, x
            )
            frames = ResampledFrames(self.selection.trajectories, self.blocks, weights[:, k])
            model = ResampledTRAMModel(energies, partial(self._parts, weights[:, k], energies, x), frames)
            return Fitted(model, result.verdict.report.undetermined_states)

        return Linear(fitted, doubt)

    def _parts(self, weights: Floats, energies: Energies, x: Floats) -> TRAMParts:
        counts, cells = self._counts(weights), self.result.parts.cells
        term = TransitionTerm.from_matrix(self.selection.weight * counts.active_matrix)
        probabilities = term.fixed_probabilities(np.log(x) + energies.cells.ravel()[cells], x)
        return TRAMParts(energies, counts, cells, probabilities, self.selection.counting)
