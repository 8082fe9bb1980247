"""dTRAM: from counts between cells, and a bias for each cell, to free energies and transition matrices."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..constraints.definitions import Constraint
from ..constraints.displacement import displacement_warnings
from ..constraints.translation import to_ratios
from ..counting.connectivity import check_mode, connected_states
from ..ensembles.model import TRAMParts
from ..estimation.outcome import Verdict, beyond_range, undetermined
from ..numerics.arrays import Floats
from ..solver.loop import Settings
from .data import CountData
from .model import dtram_parts
from .problem import DTRAMFit, solve_dtram

MODES = (None, "summed_count_matrix", "reversible_pathways")


@dataclass(frozen=True)
class DTRAMSettings:
    solver: Settings
    connectivity: str | None
    constraints: tuple[Constraint, ...] = ()


@dataclass(frozen=True)
class DTRAMResult:
    parts: TRAMParts
    verdict: Verdict
    fit: DTRAMFit


def fit_cells(data: CountData, settings: DTRAMSettings, guess: Floats | None = None) -> DTRAMResult:
    """``guess`` is a start for the states' free energies."""
    counts, mode, constraints = data.counts, settings.connectivity, settings.constraints
    check_mode(mode, MODES)
    if not counts.matrix.nnz:
        raise ValueError("The count matrices hold no counts.")
    counts = counts.restricted(counts.has_transitions.max(axis=0) if mode is None else connected_states(counts, mode))
    if not counts.matrix.nnz:
        raise ValueError(f"connectivity={mode!r} leaves no transition: no state is connected to another, or to itself.")

    ratios = partial(to_ratios, constraints, n_labels=counts.n_states, bias=data.bias) if constraints else None
    fit = solve_dtram(counts, data.bias, settings.solver, ratios, guess)
    kept = np.isfinite(fit.energies)
    report = replace(fit.report, dropped_states=tuple(np.flatnonzero(~kept).tolist()))
    notices = undetermined(report) + displacement_warnings(
        fit.shift, -fit.energies[kept], np.flatnonzero(kept), constraints
    )
    notices += beyond_range(counts.active_matrix)
    parts = dtram_parts(replace(data, counts=counts), fit)
    return DTRAMResult(parts, Verdict("dTRAM", report, settings.solver, notices), fit)
