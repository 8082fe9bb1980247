"""Fits of TRAM and TRAMMBAR in which the blocks of the trajectories have weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..counting.transitions import find_fragments
from ..ensembles.energies import Energies
from ..ensembles.model import TRAMParts
from ..inputs.trajectories import UNASSIGNED
from ..likelihood.reweighting import normalised
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import Floats, Mask
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse, indicator
from ..resampling.block_sums import frame_sums, grown, resampled_growth, transition_sums
from ..resampling.blocks import TimeBlocks, frame_fractions, transition_fractions, weighted, weighted_matrix
from ..resampling.linearisation import Linearisation
from ..resampling.models import ResampledFrames, ResampledTRAMModel
from ..resampling.protocol import Fitted, LinearFits, PreparedFit, Timeseries, for_parts
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from .fit import TRAMResult, TRAMSettings, fit_selection
from .model import tram_energies
from .problem import Guess
from .selection import Selection
from .trammbar import without


@dataclass
class PreparedTRAM(PreparedFit):
    select: Callable[[], Selection]  #: a call, since a comparison times it too
    settings: Settings
    category: type[Warning]  #: for a fit that does not converge
    host_start: tuple[int, float] = (1000, 1e-8)  #: ``maxiter`` and ``maxerr`` of deeptime's MBAR start
    from_equilibrium: Mask | None = None  #: flags such trajectories; None if there are none
    strays: str = "drop"

    @cached_property
    def result(self) -> TRAMResult:
        result = fit_selection(self.select(), TRAMSettings(self.settings, strays=self.strays))
        result.outcome.emit_warnings(self.category)
        return result

    def timeseries(self) -> Timeseries:
        selection = self.result.selection
        kinetic = selection.trajectories
        if self.from_equilibrium is not None:
            kinetic = without(kinetic, self.from_equilibrium)
        return Timeseries(kinetic, selection.counting.lagtime, selection.counts)

    def resampler(self, blocks: TimeBlocks) -> "TRAMResampler":
        return TRAMResampler(self, blocks)


@dataclass(frozen=True)
class _CountsByBlock:
    """A selection's counts, and how they divide among the blocks."""

    selection: Selection
    transition_fractions: Sparse
    frame_fractions: Sparse

    def weighted(self, weights: Floats) -> CellCounts:
        counts = self.selection.counts
        matrix = weighted_matrix(counts.matrix, self.transition_fractions, weights)
        return CellCounts(matrix, weighted(counts.frames, self.frame_fractions, weights))

    def parts(self, weights: Floats, energies: Energies, multipliers: Floats) -> TRAMParts:
        """Those of a resample's model."""
        counts = self.weighted(weights)
        cells = self.selection.counts.active_cells
        term = TransitionTerm.from_matrix(self.selection.weight * counts.active_matrix)
        probabilities = term.fixed_probabilities(np.log(multipliers) + energies.cells.ravel()[cells], multipliers)
        return TRAMParts(
            energies, counts, cells, probabilities, self.selection.counting, numbering=self.selection.numbering
        )


class TRAMResampler:
    """Every resample keeps the selection of the fit to all the data, and so leaves out the same strays."""

    def __init__(self, prepared: PreparedTRAM, blocks: TimeBlocks) -> None:
        self.settings = prepared.settings
        self.options = prepared.settings.options
        self.part_settings = TRAMSettings(for_parts(prepared.settings), strays=prepared.strays)
        self.result = prepared.result
        self.selection = selection = prepared.result.selection
        self.blocks = blocks
        self.portable = selection.biases.portable

        kinetic = selection.trajectories
        self.equilibrium_fractions = None
        if prepared.from_equilibrium is not None:
            kinetic = without(selection.trajectories, prepared.from_equilibrium)
            equilibrium = without(selection.trajectories, ~prepared.from_equilibrium)
            self.equilibrium_fractions = frame_fractions(equilibrium, blocks)

        # The frames as the fit counted them: lone ones in their fragments, and those left over in no cell.
        fragments = find_fragments(kinetic, selection.counting.join_lone)
        as_counted = replace(kinetic, ensembles=fragments.ensembles)
        self.left_over = np.zeros(0, dtype=np.intp)
        if selection.left_over.any():
            self.left_over = fragments.left_over
            as_counted = replace(as_counted, states=kinetic.states.copy())
            as_counted.states[self.left_over] = UNASSIGNED
        self.counts = _CountsByBlock(
            selection,
            transition_fractions(selection.counts, kinetic, selection.counting, blocks),
            frame_fractions(as_counted, blocks),
        )

        self.all_frames = ResampledFrames(selection.trajectories, blocks, selection.biases)
        self.fitted = _fitted(self.result, self.all_frames)

    def refit(self, weights: Floats, options: SolverOptions) -> Fitted:
        settings = replace(self.settings, options=options)
        energies = self.result.parts.energies
        guess = Guess(energies.cells, energies.log_multipliers)
        result = fit_selection(self._weighted_selection(weights, settings.threads), TRAMSettings(settings), guess)
        result.outcome.emit_warnings()
        return _fitted(result, self.all_frames.weighted(weights))

    def part(self, keep: Mask) -> Fitted:
        assert self.selection.shortened is not None
        energies = self.result.parts.energies
        guess = Guess(energies.cells, energies.log_multipliers)
        result = fit_selection(self.selection.shortened(keep), self.part_settings, guess)
        result.outcome.emit_warnings()
        return _fitted(result, self.all_frames.only(keep))

    def _weighted_selection(self, weights: Floats, threads: int) -> Selection:
        selection = self.selection
        trajectories = selection.trajectories
        frame_weights = self.blocks.spread(weights)

        left_over = np.zeros(selection.left_over.shape)
        cells = (trajectories.ensembles[self.left_over], trajectories.states[self.left_over])
        np.add.at(left_over, cells, frame_weights[self.left_over])
        equilibrium = selection.equilibrium
        if equilibrium is not None and self.equilibrium_fractions is not None:
            equilibrium = weighted(equilibrium, self.equilibrium_fractions, weights)
        if trajectories.weights is not None:
            frame_weights = frame_weights * trajectories.weights
        return replace(
            selection,
            store=selection.biases.open(replace(trajectories.labels, weights=frame_weights), threads),
            counts=self.counts.weighted(weights),
            left_over=left_over,
            equilibrium=equilibrium,
            count_models=None,
            narrowed=None,
            shortened=None,
        )

    @cached_property
    def _store_with_blocks(self) -> FrameStore:
        labels = replace(self.selection.trajectories.labels, blocks=self.blocks.of_frames())
        return self.selection.biases.open(labels, self.settings.threads)

    def _frames_by_block(self) -> Sparse:
        """For each node of the frame term, its frames in each block."""
        problem = self.result.problem
        n_states = self.selection.counts.n_states
        ensemble, state = problem.node_cells
        fractions = self.counts.frame_fractions[ensemble * n_states + state]
        rows = [fractions.multiply(problem.frame_term.counts[: state.size, None])]
        equilibrium = self.selection.equilibrium
        if equilibrium is not None and self.equilibrium_fractions is not None:
            by_cell = self.equilibrium_fractions.multiply(equilibrium.reshape(-1, 1))
            by_ensemble = sparse.csr_array(indicator(np.arange(equilibrium.size) // n_states) @ by_cell)
            rows.append(by_ensemble[problem.equilibrium_ensembles])
        return sparse.csr_array(sparse.vstack(rows, format="csr"))

    @cached_property
    def _linearisation(self) -> Linearisation:
        problem = self.result.problem
        solution = self.result.solution
        term = problem.frame_term
        counts = self.selection.weight * self.selection.counts.active_matrix
        of_transitions = transition_sums(counts, self.counts.transition_fractions, solution.u[problem.transition_nodes])
        slot_u = term.slot_u(problem.frame_u(solution.point))
        of_frames = frame_sums(self._store_with_blocks, term.layout, slot_u, self._frames_by_block())
        return Linearisation(solution, of_transitions.above(of_frames), self.options)

    def influences(self) -> Floats:
        return np.vstack((self._linearisation.influences(), *self.all_frames.influences))

    def linear(self, weights: Floats) -> LinearFits:
        points, nonlinearity = self._linearisation.points(weights)
        problem = self.result.problem
        term = problem.frame_term
        u = problem.frame_u(self.result.solution.point)
        moved_u = np.array([problem.frame_u(point) for point in points])
        slot_changes = (moved_u - u).T[term.layout.nodes]
        log_sums = self.result.fit.reweighted.log_sums
        unscaled = log_sums - np.log(term.scale)
        growth = resampled_growth(self._store_with_blocks, term.layout, term.slot_u(u), unscaled, slot_changes, weights)

        def fitted(k: int) -> Fitted:
            states, cells, zero = normalised(grown(log_sums, growth[:, k]))
            multipliers = points[k].x[problem.transition_nodes]
            log_modified_counts = problem.log_modified_counts(moved_u[k], zero)
            energies = tram_energies(self.selection, states, cells, log_modified_counts, multipliers)
            make_parts = partial(self.counts.parts, weights[:, k], energies, multipliers)
            frames = self.all_frames.weighted(weights[:, k])
            model = ResampledTRAMModel(energies, make_parts, frames)
            return Fitted(model, self.result.outcome.report.undetermined_states)

        return LinearFits(fitted, nonlinearity)


def _fitted(result: TRAMResult, frames: ResampledFrames) -> Fitted:
    model = ResampledTRAMModel(result.parts.energies, result.parts, frames)
    model.overlap = result.parts.overlap
    return Fitted(model, result.outcome.report.undetermined_states)


class StoredResampler:
    """Only in pickles of release 0.2.0, where a linear resample's model holds this method to make its parts."""

    selection: Selection
    shares: Sparse
    frame_shares: Sparse

    def _parts(self, weights: Floats, energies: Energies, multipliers: Floats) -> TRAMParts:
        return _CountsByBlock(self.selection, self.shares, self.frame_shares).parts(weights, energies, multipliers)
