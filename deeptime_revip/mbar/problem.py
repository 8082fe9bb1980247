"""MBAR: the frame term alone. Every frame is shared among all sampled ensembles, whatever its state."""

from dataclasses import dataclass

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..likelihood.frames import FrameTerm
from ..likelihood.reweighting import Reweighted, normalised, reweight
from ..likelihood.survey import along_tree
from ..likelihood.tiles import Layout
from ..numerics.arrays import Floats, Ints, logsumexp, on_cells
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program


@dataclass(frozen=True)
class MBARFit:
    cell_energies: Floats  #: (ensembles, states)
    state_energies: Floats  #: normalised
    log_modified_counts: Floats  #: for each ensemble, the log of its frames plus its free energy
    log_likelihood: float
    reweighted: Reweighted


class MBARProblem:
    """The stores hold the same frames, all in state 0 and in their own states. ``frames`` is per ensemble."""

    def __init__(self, pooled: FrameStore, by_state: FrameStore, n_states: int, frames: Floats, start: Floats) -> None:
        self.by_state, self.n_states, self.n_ensembles = by_state, n_states, frames.size
        self.node_ensemble: Ints = np.flatnonzero(frames)
        size, nodes = self.node_ensemble.size, np.arange(self.node_ensemble.size)
        layout = Layout(np.array([0, size]), nodes, self.node_ensemble)
        self.frames = FrameTerm(pooled, layout, frames[self.node_ensemble], start[self.node_ensemble])
        self.program = Program([self.frames], nodes, np.zeros(size), size, vary_x=False)

    def solve(self, settings: Settings) -> Solution:
        try:
            return solve(self.program, Point(self.frames.counts, np.zeros(self.program.n_y)), settings)
        finally:
            self.frames.release()

    def evaluate(self, point: Point) -> MBARFit:
        u = self.program.argument(point.x, point.y)
        reweighted = reweight(self.by_state, self.frames.layout, self.frames.slot_u(u), self.n_states)
        states, cells, zero = normalised(reweighted.log_sums)
        likelihood = reweighted.log_likelihood - self.frames.counts @ (logsumexp(-cells[self.node_ensemble]) + zero)
        return MBARFit(cells, states, self.log_modified_counts(u, zero), likelihood, reweighted)

    def log_modified_counts(self, u: Floats, zero: float) -> Floats:
        return on_cells(self.frames.base + u + zero, self.node_ensemble, (self.n_ensembles,), -np.inf)


def histogram_start(frames: Floats, bias: Floats) -> Floats:
    """Rough free energies of the ensembles, from the best filled bins that join their histograms."""
    ensembles, states = np.nonzero(frames)
    sizes = frames[ensembles, states]
    rises = np.log(frames.sum(axis=1)[ensembles] / sizes) - bias[ensembles, states]
    return along_tree(sum(frames.shape), ensembles, len(frames) + states, 1.0 / sizes, rises)[: len(frames)]
