"""dTRAM: from counts between cells, and a bias for each cell, to free energies and transition matrices."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..constraints.continuation import Branch
from ..constraints.definitions import Constraint
from ..constraints.displacement import displacement_warnings
from ..counting.cells import CellCounts
from ..counting.connectivity import check_mode, connected_states
from ..ensembles.model import TRAMParts, largest_share
from ..estimation.outcome import FitOutcome, range_warnings, undetermined_warnings
from ..numerics.arrays import Floats
from ..solver.loop import Settings
from .data import CountData
from .model import dtram_parts
from .problem import DTRAMFit, solve_dtram

_CONNECTIVITY_MODES = (None, "summed_count_matrix", "reversible_pathways")


@dataclass(frozen=True)
class DTRAMSettings:
    solver: Settings
    connectivity: str | None
    constraints: tuple[Constraint, ...] = ()
    first_of_equals: bool = False  #: PyEMMA's choice between connected sets of one size


@dataclass(frozen=True)
class DTRAMResult:
    parts: TRAMParts
    outcome: FitOutcome
    fit: DTRAMFit


def fit_cells(
    data: CountData, settings: DTRAMSettings, guess: Floats | None = None, branch: Branch | None = None
) -> DTRAMResult:
    """The last two arguments are those of :func:`solve_dtram`."""
    data = replace(data, counts=_connected_counts(data.counts, settings))
    fit = solve_dtram(data.counts, data.bias, settings.solver, settings.constraints, guess, branch)

    is_kept = np.isfinite(fit.energies)
    report = replace(fit.report, dropped_states=tuple(np.flatnonzero(~is_kept).tolist()))
    parts = dtram_parts(data, fit)
    warnings = [
        *undetermined_warnings(report, partial(largest_share, parts.energies.cells)),
        *displacement_warnings(fit.shift, -fit.energies[is_kept], np.flatnonzero(is_kept), settings.constraints),
        *range_warnings(data.counts.active_matrix),
    ]
    return DTRAMResult(parts, FitOutcome("dTRAM", report, settings.solver, warnings), fit)


def _connected_counts(counts: CellCounts, settings: DTRAMSettings) -> CellCounts:
    mode = settings.connectivity
    check_mode(mode, _CONNECTIVITY_MODES)
    if not counts.matrix.nnz:
        raise ValueError("The count matrices hold no counts.")
    if mode is None:
        keep = counts.has_transitions.max(axis=0)
    else:
        keep = connected_states(counts, mode, first_of_equals=settings.first_of_equals)
    counts = counts.restricted(keep)
    if not counts.matrix.nnz:
        raise ValueError(f"connectivity={mode!r} leaves no transition: no state is connected to another, or to itself.")
    return counts
