"""MBAR's model, for which deeptime has no class."""

import numpy as np
from deeptime.base import Model

from .._public import public
from ..ensembles.energies import Energies, ensemble_energies
from ..ensembles.frame_weights import FrameMethods
from ..numerics.arrays import Floats


@public
class MBARModel(FrameMethods, Model):  # type: ignore[misc]  # deeptime has no type hints
    """Free energies and frame weights, with the names and conventions of ``deeptime.markov.msm.TRAMModel``.

    :class:`MBAR` makes it, and its ``report`` says whether the fit can be trusted.

    Attributes
    ----------
    therm_state_energies : (ensembles,) ndarray
        The free energy of each ensemble in kT, sampled or not.
    markov_state_energies : (states,) ndarray
        That of each state at the zero of the biases. ``exp(-markov_state_energies)`` sums to 1, and the other
        energies share its zero.
    biased_conf_energies : (ensembles, states) ndarray
        That of each state in each ensemble.
    overlap : (ensembles, ensembles) ndarray
        As in :class:`SolverReport`.
    n_therm_states, n_markov_states : int
        The numbers of ensembles and of states.
    """

    def __init__(self, energies: Energies, overlap: Floats | None = None) -> None:
        self.n_therm_states, self.n_markov_states = energies.cells.shape
        self.markov_state_energies = energies.states
        self.biased_conf_energies = energies.cells
        self.therm_state_energies = ensemble_energies(energies.cells)
        self.overlap = overlap
        self._modified_state_counts_log = energies.log_modified_counts

    def __repr__(self) -> str:
        return f"<MBARModel of {self.n_therm_states} ensembles and {self.n_markov_states} states>"


def ensemble_differences(model: MBARModel) -> Floats:
    """The ensembles' free energies, from the first that is finite. Without states, the biases' zero means nothing."""
    energies = model.therm_state_energies
    differences: Floats = energies - energies[np.isfinite(energies).argmax()]
    return differences
