"""The arrays of deeptime's ``TRAMModel`` out of dTRAM's solution."""

import numpy as np

from ..ensembles.frame_weights import NO_WEIGHT
from ..ensembles.model import Energies, TRAMParts
from ..numerics.arrays import on_cells
from .data import CountData
from .problem import DTRAMFit


def dtram_parts(data: CountData, fit: DTRAMFit) -> TRAMParts:
    """With TRAM's modified counts, scaled so that the frames of each state share exactly its probability."""
    counts, frames, cell_energies = data.counts, data.frames, fit.energies + data.bias
    modified = frames + counts.outgoing
    modified.ravel()[fit.cells] -= fit.multipliers
    visited = np.flatnonzero(frames > 0)
    state = visited % counts.n_states
    shares = np.maximum(modified.ravel()[visited], 1e-300)
    shares *= (frames.sum(axis=0) / np.maximum(np.bincount(state, shares, counts.n_states), 1e-300))[state]
    log_modified = np.minimum(np.log(shares) + cell_energies.ravel()[visited], NO_WEIGHT)
    energies = Energies(
        fit.energies,
        cell_energies,
        on_cells(np.log(fit.multipliers), fit.cells, frames.shape, -np.inf),
        on_cells(log_modified, visited, frames.shape, -np.inf),
    )
    return TRAMParts(energies, counts, fit.cells, fit.probabilities, data.counting)
