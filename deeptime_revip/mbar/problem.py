"""MBAR: the free energies of the pooled frames, which the states only bin."""

from dataclasses import dataclass

import numpy as np

from ..biases.stores.chunks import FrameStore
from ..ensembles.energies import Energies, ensemble_energies
from ..inputs.numbering import Numbering
from ..likelihood.pooled import PooledFrames
from ..likelihood.reweighting import Reweighted, normalised, reweight
from ..numerics.arrays import Floats, on_cells
from ..solver.point import Point


@dataclass(frozen=True)
class MBARFit:
    cell_energies: Floats  #: (ensembles, states)
    state_energies: Floats  #: normalised
    log_modified_counts: Floats  #: for each ensemble, the log of its frames plus its free energy
    log_likelihood: float
    reweighted: Reweighted


class MBARProblem(PooledFrames):
    def __init__(self, store: FrameStore, n_states: int, frames: Floats, start: Floats) -> None:
        super().__init__(store, frames, start)
        self.n_states = n_states
        self.n_ensembles = frames.size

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


def mbar_energies(states: Floats, cells: Floats, log_modified_counts: Floats, numbering: Numbering) -> Energies:
    """MBAR has no multipliers, and one modified count for all states of an ensemble."""
    return Energies(numbering.by_label(states), numbering.by_label(cells), np.empty(0), log_modified_counts[:, None])
