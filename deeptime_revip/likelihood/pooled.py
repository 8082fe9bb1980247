"""The frame term alone, on frames that are pooled over their states: MBAR's likelihood.

Each sampled ensemble is a node with its own ``y``, and is a slot of every frame. ``x`` stays at the ensembles' numbers
of frames ``N``, so that ``u = log N + f`` for the free energies ``f``.
"""

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..numerics.arrays import Floats, Ints
from ..solver.loop import Settings, Solution, solve
from ..solver.point import Point
from ..solver.program import Program
from .frames import FrameTerm
from .layout import Layout


class PooledFrames:
    """``frames`` holds each ensemble's number, and ``start`` its rough free energy, from which ``y`` is measured."""

    def __init__(self, store: FrameStore, frames: Floats, start: Floats) -> None:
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
