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
        reweighted, states, cells, zero = self._energies(term.slot_u(u))
        log_normalisations = zero - ensemble_energies(cells)[self.node_ensemble]
        likelihood = reweighted.log_likelihood - float(term.counts @ log_normalisations)
        return MBARFit(cells, states, self.log_modified_counts(u, zero), likelihood, reweighted)

    def _energies(self, slot_u: Floats) -> tuple[Reweighted, Floats, Floats, float]:
        """The sums of the weights, and what :func:`normalised` makes of them."""
        term = self.frame_term
        reweighted = reweight(term.store, term.layout, slot_u, self.n_states)
        return reweighted, *normalised(reweighted.log_sums)

    def log_modified_counts(self, u: Floats, zero: float) -> Floats:
        return on_cells(self.frame_term.base + u + zero, self.node_ensemble, (self.n_ensembles,), -np.inf)
