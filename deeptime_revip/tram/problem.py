"""TRAM: a ``y`` for each cell, shared by the cell's node in the transition term and its node in the frame term.

Frames from equilibrium (TRAMMBAR) add one node and one ``y`` for each of their ensembles, common to all states.
"""

from dataclasses import dataclass

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..likelihood.frames import FrameTerm
from ..likelihood.reweighting import Reweighted, normalised, reweight
from ..likelihood.tiles import Layout
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..numerics.arrays import Floats, Ints, Mask, argmax_by, logsumexp, offsets, relabel, sum_by
from ..numerics.sparsity import reached
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program, Term

# A cell whose modified count is below this many frames has no say in any frame's weight.
_IDLE = 1e-4
_NEGLIGIBLE = 1e-3  # of the frames, and of the population, of an ensemble
# States that are left but never entered have their optimum at no population. They start this many kT down.
_SUNK = 20.0
_OUTLYING = -100.0  # kT
_POOR_GUESS = 0.3  # of the frames, shared out otherwise than it implies


@dataclass(frozen=True)
class TRAMFit:
    """Energies are normalised so that ``exp(-state_energies)`` sums to 1."""

    cell_energies: Floats  #: (ensembles, states)
    state_energies: Floats
    log_modified_counts: Floats  #: (ensembles, states): ``log R + energy``; a frame's weight follows from these
    cells: Ints  #: those with transitions
    multipliers: Floats  #: ``x`` of each of them
    probabilities: Probabilities
    log_likelihood: float
    reweighted: Reweighted


class TRAMProblem:
    """The start is ``guess``, the cells' energies and log multipliers, or else comes from their histograms.

    ``ensemble_energies`` are rough. ``equilibrium`` holds each ensemble's number of equilibrium frames.
    ``scale`` weights all frames.
    """

    def __init__(
        self,
        counts: CellCounts,
        store: FrameStore,
        ensemble_energies: Floats,
        guess: tuple[Floats, Floats] | None = None,
        equilibrium: Floats | None = None,
        scale: float = 1.0,
    ) -> None:
        n_ensembles, n_states = self.shape = counts.frames.shape
        self.cells, self.transitions = counts.active_cells, TransitionTerm.from_matrix(counts.active_matrix)
        # The y are ordered by state, as are the frame term's nodes, with those of equilibrium last.
        state, ensemble = np.nonzero((counts.has_transitions | (counts.frames > 0)).T)
        y_of_cell = np.zeros(counts.frames.size, dtype=np.intp)
        y_of_cell[ensemble * n_states + state] = np.arange(state.size)
        sampled = np.flatnonzero(counts.frames[ensemble, state])
        equilibrium = np.zeros(n_ensembles) if equilibrium is None else equilibrium
        shared = np.flatnonzero(equilibrium)
        self.node_state, self.node_ensemble = state[sampled], np.concatenate((ensemble[sampled], shared))
        self.frame_counts = np.concatenate((counts.frames[ensemble, state][sampled], equilibrium[shared]))
        frame_owner = np.concatenate((sampled, state.size + np.arange(shared.size)))

        slot_state = np.concatenate((self.node_state, np.repeat(np.arange(n_states), shared.size)))
        slot_node = np.concatenate((np.arange(sampled.size), sampled.size + np.tile(np.arange(shared.size), n_states)))
        nodes = slot_node[np.argsort(slot_state, kind="stable")]
        layout = Layout(offsets(np.bincount(slot_state, minlength=n_states)), nodes, self.node_ensemble[nodes])
        self.frames = FrameTerm(store, layout, self.frame_counts, np.zeros(frame_owner.size), scale)
        groups = relabel(np.concatenate((state, n_states + np.arange(shared.size))), n_states + shared.size)[1]
        terms: list[Term] = [self.transitions, self.frames]
        families = relabel(np.concatenate((ensemble, n_ensembles + shared)), 2 * n_ensembles)[1]
        owner = np.concatenate((y_of_cell[self.cells], frame_owner))
        self.program = Program(terms, owner, np.zeros(owner.size), groups.size, groups=groups, families=families)

        sizes = np.maximum(counts.frames, 0.5 * (counts.incoming + counts.outgoing))
        histograms = np.log(sizes[ensemble, state] / sizes.sum(axis=1)[ensemble]) - ensemble_energies[ensemble]
        self._cold = np.concatenate((histograms, -ensemble_energies[shared]))
        self._sinking = np.zeros(groups.size, dtype=bool) if shared.size else _never_entered(counts)[state]
        self._warm = None
        if guess is not None and np.isfinite(guess[0][ensemble, state]).all():
            multipliers = np.exp(np.minimum(guess[1].ravel()[self.cells], 50.0))
            levels = np.concatenate((-guess[0][ensemble, state], logsumexp(-guess[0])[shared]))
            self._warm = levels, np.maximum(multipliers, 1e-6 * self.transitions.volume)

    def solve(self, settings: Settings) -> Solution:
        try:
            start = self._warm_start()
            return solve(self.program, start or self._cold_start(), settings, mu=1e-3 if start is None else 1e-6)
        finally:
            self.frames.release()

    def _measure_from(self, levels: Floats) -> None:
        """Make ``y = 0`` stand for these log weights, so that it keeps its digits however large they are."""
        program, n_cells, ensembles = self.program, self.cells.size, self.cells // self.shape[1]
        own, volume = levels[program.owner[:n_cells]], self.transitions.volume
        program.offset[:n_cells] = own[argmax_by(ensembles, volume, self.shape[0])[ensembles]] - own
        self.frames.base = -levels[program.owner[n_cells:]]
        self.frames.release()

    def _warm_start(self) -> Point | None:
        """None without a guess, or if it is so poor that the histograms are better."""
        if self._warm is None:
            return None
        self._measure_from(self._warm[0])
        point = self._with_multipliers(self._warm[1], np.zeros(self.program.n_y))
        nodes = slice(self.cells.size, None)
        share = self.frames.derivatives(self.program.argument(point.x, point.y)[nodes], with_expected=True).expected
        return point if np.abs(share - point.x[nodes]).sum() < _POOR_GUESS * self.frame_counts.sum() else None

    def _cold_start(self) -> Point:
        """One sweep, which mends the cells whose few frames say little. Newton's method would take 1 kT a step."""
        frames, owner, y = self.frames, self.program.owner[self.cells.size :], np.zeros(self.program.n_y)
        self._measure_from(self._cold)
        u = np.log(self.frame_counts)
        y[owner] = np.log(np.maximum(frames.derivatives(u, with_expected=True).expected, 1e-300) / self.frame_counts)
        if y.min() < _OUTLYING:  # a cell that holds only an outlying frame; its share is below what the term resolves
            log_sums, own = (
                reweight(frames.store, frames.layout, frames.slot_u(u)).log_sums,
                owner[: self.node_state.size],
            )
            levels = self._cold + y
            levels[own] = log_sums[self.node_state, self.node_ensemble[: own.size]]
            self._measure_from(np.where(np.isfinite(levels), levels, self._cold))
            y[:] = 0.0
        y[self._sinking] -= _SUNK
        return self._with_multipliers(self.transitions.volume, y)

    def _with_multipliers(self, multipliers: Floats, y: Floats) -> Point:
        """One sweep of the transitions' ``x``. The frames' get what that leaves of each cell's counts."""
        program, cells, nodes = self.program, slice(self.cells.size), slice(self.cells.size, None)
        x = np.concatenate((multipliers, self.frame_counts))
        share = self.transitions.derivatives(program.argument(x, y)[cells], with_expected=True).expected
        x[cells] = np.maximum(share + self.transitions.self_counts, 0.01 * self.transitions.volume)
        rest = program.sum_nodes(program.counts)
        rest[program.owner[cells]] -= x[cells]
        x[nodes] = np.maximum(rest[program.owner[nodes]], 0.05 * self.frame_counts)
        return Point(x, y)

    def point_of(self, log_multipliers: Floats, log_modified_counts: Floats) -> Point:
        """A point that gives the frames the weights of some model, from its (ensembles, states) arrays."""
        y = np.zeros(self.program.n_y)
        u = np.maximum(log_modified_counts[self.node_ensemble, self.node_state] - self.frames.base, -1e6)
        y[self.program.owner[self.cells.size :]] = -u
        return Point(np.append(np.maximum(np.exp(log_multipliers.ravel()[self.cells]), 1e-300), np.ones(u.size)), y)

    def evaluate(self, point: Point) -> TRAMFit:
        """Reweight the frames at a point, which gives every cell its energy, visited or not."""
        n_cells, n_own = self.cells.size, self.node_state.size
        u, frames = self.program.argument(point.x, point.y)[n_cells:], self.frames
        reweighted = reweight(frames.store, frames.layout, frames.slot_u(u)).scaled(frames.scale)
        states, cells, zero = normalised(reweighted.log_sums)
        x, shared = point.x[:n_cells], self.node_ensemble[n_own:]
        probabilities = self.transitions.fixed_probabilities(np.log(x) + cells.ravel()[self.cells], x)
        node_energies = np.append(cells[self.node_ensemble[:n_own], self.node_state], -logsumexp(-cells[shared]))
        likelihood = (
            probabilities.log_likelihood() + self.frame_counts @ (node_energies - zero) + reweighted.log_likelihood
        )
        return TRAMFit(
            cells, states, self.log_modified_counts(u, zero), self.cells, x, probabilities, likelihood, reweighted
        )

    def log_modified_counts(self, u: Floats, zero: float) -> Floats:
        """From the frame term's argument."""
        n_own, modified, logs = self.node_state.size, np.full(self.shape, -np.inf), u + self.frames.base + zero
        modified[self.node_ensemble[:n_own], self.node_state] = logs[:n_own]
        shared = self.node_ensemble[n_own:]
        modified[shared] = np.logaddexp(modified[shared], logs[n_own:, None])
        return modified

    def unlinked(self, fit: TRAMFit, solution: Solution) -> tuple[tuple[int, ...], list[tuple[Ints, Ints]]]:
        """The undetermined states, and the ensembles and states of the heaviest groups that are not linked."""
        point, islands = solution.point, solution.islands
        nodes = slice(self.cells.size, self.cells.size + self.node_state.size)
        island = np.where(point.x[nodes] > _IDLE * self.frames.unit, islands[self.program.owner[nodes]], 0)
        if not island.any():
            return (), []
        ensembles, size = self.node_ensemble[: island.size], int(islands.max()) + 1
        # Nearly all real data have a few frames that hang on by one transition. They matter only if they carry weight.
        graph, of_cell = self.transitions.graph, islands[self.program.owner[: self.cells.size]]
        crossing = graph.differences(of_cell) != 0
        hanging = np.isin(np.arange(size), (of_cell[graph.tail[crossing]], of_cell[graph.head[crossing]]))
        frames = self.frame_counts[: island.size]
        population = np.exp(-logsumexp(-fit.cell_energies)[ensembles] - fit.cell_energies[ensembles, self.node_state])
        weight = sum_by(island, np.maximum(frames / sum_by(ensembles, frames, 1)[ensembles], population), size)
        labels = np.unique(island[(island > 0) & (~hanging | (weight > _NEGLIGIBLE))[island]])
        labels = labels[np.argsort(-weight[labels], kind="stable")]
        unlinked = [(np.unique(ensembles[island == k]), np.unique(self.node_state[island == k])) for k in labels[:5]]
        return tuple(np.unique(self.node_state[island > 0]).tolist()), unlinked


def _never_entered(counts: CellCounts) -> Mask:
    """The states that lead to the best sampled one, but cannot be reached from it."""
    summed, root = counts.summed(), int(counts.frames.sum(axis=0).argmax())
    result = np.zeros(counts.n_states, dtype=bool)
    result[reached(summed.T, root)] = True
    result[reached(summed, root)] = False
    return result
