"""MBAR as a program: the frame term alone.

Each sampled ensemble is a node with its own ``y``, and is a slot of every frame, whatever its state. ``x`` stays at
the ensembles' numbers of frames ``N``, so that ``u = log N + f`` for the free energies ``f``. The states only bin the
result.
"""

from dataclasses import dataclass

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..ensembles.model import ensemble_energies
from ..likelihood.frames import FrameTerm
from ..likelihood.layout import Layout
from ..likelihood.reweighting import Reweighted, normalised, reweight
from ..likelihood.survey import along_tree
from ..numerics.arrays import Floats, Ints, on_cells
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
    """``frames`` holds each ensemble's number, and ``start`` its rough free energy, from which ``y`` is measured."""

    def __init__(self, store: FrameStore, n_states: int, frames: Floats, start: Floats) -> None:
        self.n_states = n_states
        self.n_ensembles = frames.size
        self.node_ensemble: Ints = np.flatnonzero(frames)
        n_nodes = self.node_ensemble.size
        nodes = np.arange(n_nodes)
        layout = Layout(starts=np.array([0, n_nodes]), nodes=nodes, columns=self.node_ensemble)
        self.frame_term = FrameTerm(store, layout, frames[self.node_ensemble], base=start[self.node_ensemble])
        self.program = Program([self.frame_term], owner=nodes, offset=np.zeros(n_nodes), n_y=n_nodes, vary_x=False)

    def solve(self, settings: Settings) -> Solution:
        try:
            return solve(self.program, Point(self.frame_term.counts, np.zeros(self.program.n_y)), settings)
        finally:
            self.frame_term.release()

    def evaluate(self, point: Point) -> MBARFit:
        """Reweight the frames at a point, which gives every cell its energy, sampled or not."""
        term = self.frame_term
        u = self.program.argument(point.x, point.y)
        reweighted = reweight(term.store, term.layout, term.slot_u(u), self.n_states)
        states, cells, zero = normalised(reweighted.log_sums)
        log_normalisations = zero - ensemble_energies(cells)[self.node_ensemble]
        likelihood = reweighted.log_likelihood - float(term.counts @ log_normalisations)
        return MBARFit(cells, states, self.log_modified_counts(u, zero), likelihood, reweighted)

    def log_modified_counts(self, u: Floats, zero: float) -> Floats:
        return on_cells(self.frame_term.base + u + zero, self.node_ensemble, (self.n_ensembles,), -np.inf)


def histogram_start(frames: Floats, bias: Floats) -> Floats:
    """For WHAM: rough free energies of the ensembles, from the best filled bins that join their histograms.

    Ensembles and states are the nodes of one graph, in which each visited cell tells the difference of its two ends.
    """
    n_ensembles, n_states = frames.shape
    ensembles, states = np.nonzero(frames)
    in_cell = frames[ensembles, states]
    rises = np.log(frames.sum(axis=1)[ensembles] / in_cell) - bias[ensembles, states]
    energies = along_tree(n_ensembles + n_states, ensembles, n_ensembles + states, 1.0 / in_cell, rises)
    return energies[:n_ensembles]
