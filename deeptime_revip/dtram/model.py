"""The arrays of deeptime's ``TRAMModel`` out of dTRAM's solution.

dTRAM is TRAM with each frame given the bias of its state, so its model is a ``TRAMModel`` too.
"""

import numpy as np

from ..ensembles.energies import Energies
from ..ensembles.frame_weights import NO_WEIGHT
from ..ensembles.model import TRAMParts
from ..numerics.arrays import TINY, Floats, on_cells, sum_by
from .data import CountData
from .problem import DTRAMFit


def dtram_parts(data: CountData, fit: DTRAMFit) -> TRAMParts:
    cell_energies = fit.energies + data.bias
    log_multipliers = on_cells(np.log(fit.multipliers), fit.cells, cell_energies.shape, -np.inf)
    energies = Energies(fit.energies, cell_energies, log_multipliers, _log_modified_counts(data, fit, cell_energies))
    return TRAMParts(energies, data.counts, fit.cells, fit.probabilities, data.counting, numbering=data.numbering)


def _log_modified_counts(data: CountData, fit: DTRAMFit, cell_energies: Floats) -> Floats:
    """TRAM's, scaled so that the weights of each state's frames add up to exactly its probability."""
    n_states = data.counts.n_states
    modified = (data.frames + data.counts.outgoing).ravel()
    modified[fit.cells] -= fit.multipliers

    visited = np.flatnonzero(data.frames > 0)
    state = visited % n_states
    modified = np.maximum(modified[visited], TINY)
    modified *= (data.frames.sum(axis=0) / np.maximum(sum_by(state, modified, n_states), TINY))[state]
    logs = np.minimum(np.log(modified) + cell_energies.ravel()[visited], NO_WEIGHT)
    return on_cells(logs, visited, cell_energies.shape, -np.inf)
