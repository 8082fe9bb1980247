"""The arrays of deeptime's ``TRAMModel`` out of TRAM's solution."""

import numpy as np

from ..biases.formulas import Columns
from ..ensembles.frame_weights import NO_WEIGHT
from ..ensembles.model import Energies, TRAMParts
from ..numerics.arrays import Floats, Ints, on_cells
from .problem import TRAMFit
from .selection import Selection


def tram_energies(
    selection: Selection, states: Floats, cells: Floats, modified: Floats, nodes: Ints, x: Floats
) -> Energies:
    """``x`` holds the multipliers of the cells ``nodes``."""
    modified = np.where(selection.visited & np.isinf(states), NO_WEIGHT, modified)
    return Energies(states, cells, on_cells(np.log(x), nodes, cells.shape, -np.inf), modified)


def tram_parts(selection: Selection, fit: TRAMFit) -> TRAMParts:
    lazy = not (isinstance(selection.biases.formula, Columns) and selection.biases.portable)
    energies = tram_energies(
        selection, fit.state_energies, fit.cell_energies, fit.log_modified_counts, fit.cells, fit.multipliers
    )
    kinetics = selection.counts, fit.cells, fit.probabilities, selection.counting, selection.count_models
    return TRAMParts(energies, *kinetics, lazy_biases=lazy)
