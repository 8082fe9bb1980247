"""The free energies that a fit of several ensembles finds, before any model holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inputs.numbering import Numbering
from ..kernels.logarithms import log_sums_of_rows
from ..numerics.arrays import Floats
from ..solver.report import SolverReport


@dataclass(frozen=True)
class Energies:
    """The arrays of a ``TRAMModel``, in kT."""

    states: Floats  #: (states,): ``markov_state_energies``
    cells: Floats  #: (ensembles, states): ``biased_conf_energies``
    log_multipliers: Floats  #: likewise: ``lagrangian_mult_log``
    log_modified_counts: Floats  #: likewise: ``modified_state_counts_log``


def ensemble_energies(cell_energies: Floats) -> Floats:
    """The free energy of each ensemble, from those of its cells."""
    return -log_sums_of_rows(cell_energies, sign=-1.0)


def largest_share(cell_energies: Floats, states: Sequence[int]) -> float:
    """The most population that some states have together in any ensemble."""
    totals = ensemble_energies(cell_energies)
    is_possible = totals < np.inf
    of_states = ensemble_energies(cell_energies[:, list(states)])
    return float(np.exp(totals[is_possible] - of_states[is_possible]).max())


def labelled_report(report: SolverReport, state_energies: Floats, numbering: Numbering) -> SolverReport:
    """With the user's labels for its undetermined states, and with the states that have no population as dropped."""
    dropped = np.flatnonzero(numbering.by_label(np.isinf(state_energies)))
    undetermined = numbering.labels_of(np.array(report.undetermined_states, dtype=np.intp))
    return replace(report, dropped_states=tuple(dropped.tolist()), undetermined_states=tuple(undetermined.tolist()))
