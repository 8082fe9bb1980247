"""The arrays of deeptime's ``TRAMModel`` out of TRAM's solution."""

import numpy as np

from ..ensembles.energies import Energies
from ..ensembles.frame_weights import NO_WEIGHT
from ..ensembles.model import TRAMParts
from ..numerics.arrays import Floats, on_cells
from .problem import TRAMFit
from .selection import Selection


def tram_parts(selection: Selection, fit: TRAMFit, overlap: Floats | None) -> TRAMParts:
    energies = tram_energies(selection, fit.state_energies, fit.cell_energies, fit.log_modified_counts, fit.multipliers)
    return TRAMParts(
        energies=energies,
        counts=selection.counts,
        cells=fit.cells,
        probabilities=fit.probabilities,
        counting=selection.counting,
        count_models=selection.count_models,
        overlap=overlap,
        numbering=selection.numbering,
    )


def tram_energies(
    selection: Selection, states: Floats, cells: Floats, log_modified_counts: Floats, multipliers: Floats
) -> Energies:
    """``multipliers`` are those of the cells that have transitions."""
    log_multipliers = on_cells(np.log(multipliers), selection.counts.active_cells, cells.shape, -np.inf)
    # The user's trajectories still hold frames in dropped states, and those must get no weight.
    was_dropped = selection.visited & np.isinf(states)
    return Energies(states, cells, log_multipliers, np.where(was_dropped, NO_WEIGHT, log_modified_counts))
