"""WHAM, which is MBAR with each bin as one frame that has the weight of all in it.

Hundreds of windows on a fine grid have millions of cells, most of them empty. So the histograms are sparse, and the
cells' free energies are the only dense array that is made.
"""

import numpy as np

from ..biases.formulas import Columns
from ..biases.matrices import Biases
from ..ensembles.energies import ensemble_energies
from ..inputs.trajectories import UNASSIGNED, Labels
from ..likelihood.reweighting import Reweighted, frame_log_weights, reweight, zero_of_cells
from ..numerics.arrays import Floats, logsumexp
from ..numerics.graph import shortest_forest
from ..numerics.sparsity import Matrix, Sparse, row_indices
from .problem import MBARFit, MBARProblem


class HistogramProblem(MBARProblem):
    """``frames`` and ``bias`` are (ensembles, states)."""

    def __init__(self, frames: Sparse, bias: Floats, threads: int) -> None:
        self.bias = bias
        self.in_bin: Floats = frames.sum(axis=0)
        in_one_state = np.where(self.in_bin > 0, np.int32(0), UNASSIGNED)
        labels = Labels(in_one_state, np.zeros_like(in_one_state), weights=self.in_bin)
        store = Biases([bias.T], Columns(len(bias))).open(labels, threads)
        super().__init__(store, self.in_bin.size, frames.sum(axis=1), _start(frames, bias))

    def _energies(self, slot_u: Floats) -> tuple[Reweighted, Floats, Floats, float]:
        """A cell's sum of weights is its bin's times ``exp(-bias)``, so only the sums over all bins need a pass."""
        term = self.frame_term
        pooled = reweight(term.store, term.layout, slot_u)
        zero = zero_of_cells(pooled.log_sums[0])
        with np.errstate(divide="ignore"):
            log_sums = frame_log_weights(term.store, term.layout, slot_u, None) + np.log(self.in_bin)
        states = log_sums.max() - log_sums
        cells = np.subtract(self.bias, log_sums, order="C")
        cells += zero
        return pooled, states + logsumexp(-states), cells, zero


def _start(frames: Sparse, bias: Floats) -> Floats:
    """Rough free energies of the ensembles, from the best filled bins that join their histograms.

    Ensembles and states are the nodes of one graph, in which each visited cell tells the difference of its two ends.
    """
    n_ensembles, n_states = frames.shape
    ensembles = row_indices(frames)
    states = frames.indices
    rises = np.log(frames.sum(axis=1)[ensembles] / frames.data) - bias[ensembles, states]
    forest = shortest_forest(n_ensembles + n_states, ensembles, n_ensembles + states, 1.0 / frames.data, rises)
    return forest.heights[:n_ensembles]


def histogram_likelihood(frames: Matrix, fit: MBARFit) -> float:
    """WHAM's, without the terms that do not depend on the free energies, as in PyEMMA."""
    in_ensemble = frames.sum(axis=1)
    in_state = frames.sum(axis=0)
    sampled = in_ensemble > 0
    visited = in_state > 0
    of_ensembles = in_ensemble[sampled] @ ensemble_energies(fit.cell_energies)[sampled]
    of_states = in_state[visited] @ fit.state_energies[visited]
    return float(of_ensembles - of_states)
