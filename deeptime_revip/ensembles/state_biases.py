"""One bias for each state, for WHAM and dTRAM, out of a bias for each frame.

That is exact only if a bias is constant within each state. Energies at different temperatures never are. Under
umbrellas, wide bins blur each window, which flattens the profile by a fraction that adds up along it.
"""

from dataclasses import replace

import numpy as np

from ..biases.formulas import Table
from ..consistency.checks import consistency_warnings
from ..counting.transitions import count_frames_sparsely
from ..exceptions import ReweightingWarning
from ..likelihood.reweighting import mean_exponentials
from ..likelihood.sample import FrameSample
from ..likelihood.survey import rough_energies
from ..numerics.arrays import Floats
from .data import FrameData, checked_sample

# In kT. Beyond this standard deviation, a few frames decide a state's mean.
_LARGE_SPREAD = 3.0
# In kT. An error from the bins matters from here on.
_LARGE_ERROR = 1.0
_REMEDY = "Use finer states, or MBAR or TRAM, which take a bias for each frame (estimator='mbar' or 'tram')."


def state_biases(data: FrameData, lagtime: int | None, threads: int) -> tuple[Floats, list[Warning]]:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over all of the state's frames.

    ``lagtime`` is None for WHAM.
    """
    trajectories = data.trajectories
    store = data.biases.open(trajectories.labels, threads)
    sample = checked_sample(store, trajectories, count_frames_sparsely(trajectories).sum(axis=1))
    bias = mean_exponentials(store, trajectories.n_states)
    return bias, consistency_warnings(sample, trajectories, lagtime) or binning_warnings(sample, bias)


def binning_warnings(sample: FrameSample, bias: Floats) -> list[Warning]:
    """One if these (ensembles, states) biases are a poor stand-in for those of the frames."""
    spread = _spread_within_states(sample)
    if spread > _LARGE_SPREAD:
        message = (
            "WHAM and dTRAM take one bias for each state, but within the states the biases of the ensembles that "
            f"visit them vary by {spread:.3g} kT. The populations can be far off. {_REMEDY}"
        )
        return [ReweightingWarning(message)]
    error = _binning_error(sample, bias)
    if error > _LARGE_ERROR:
        message = (
            "WHAM and dTRAM take one bias for each state, but the bins are too coarse for that. It shifts the free "
            f"energies by about {error:.2g} kT from one end of the data to the other. That error falls with the "
            f"square of the bins' width. {_REMEDY}"
        )
        return [ReweightingWarning(message)]
    return []


def _spread_within_states(sample: FrameSample) -> float:
    """The standard deviation of a frame's own ensemble's bias within its state, from random pairs of frames."""
    states = sample.states.ravel()
    frames = np.random.default_rng(0).permutation(states.size)
    frames = frames[np.argsort(states[frames], kind="stable")]
    pairs = np.column_stack((frames[:-1], frames[1:]))
    pairs = pairs[states[pairs[:, 0]] == states[pairs[:, 1]]]

    ensemble_of_first = sample.ensembles[pairs[:, :1] // sample.states.shape[1]]
    biases = sample.formula.evaluate(sample.rows.reshape(states.size, -1)[pairs], ensemble_of_first)[:, 0]
    differences = np.diff(biases[np.isfinite(biases).all(axis=1)])  # a wall may cut through a state
    # The difference of two draws has twice their variance.
    return float(np.sqrt(0.5 * np.sum(differences**2) / max(differences.size, 1)))


def _binning_error(sample: FrameSample, bias: Floats) -> float:
    """The range of the changes in the ensembles' free energies. Both come from the same frames, so noise cancels."""
    binned = replace(sample, formula=Table(bias), rows=sample.states[:, :, None])
    changes = rough_energies(binned) - rough_energies(sample)
    return float(np.ptp(changes[sample.ensembles]))
