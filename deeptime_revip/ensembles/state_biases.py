"""One bias for each state, for WHAM and dTRAM, out of a bias for each frame.

That is exact only if a bias is constant within each state. Energies at different temperatures never are.
"""

import numpy as np

from ..counting.transitions import count_frames
from ..exceptions import ReweightingWarning
from ..likelihood.reweighting import mean_exponentials
from ..numerics.arrays import Floats, stable_order
from .data import FrameData
from .support import check_biases, misplaced_window_warnings

# So many frames estimate how much the biases vary within the states.
_SAMPLED_FRAMES = 20_000
# In kT. Beyond this standard deviation, a few frames decide a state's mean.
_LARGE_SPREAD = 3.0


def state_biases(data: FrameData, threads: int) -> tuple[Floats, list[Warning]]:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over all of the state's frames.

    The data are in memory.
    """
    trajectories = data.trajectories
    store = data.biases.open(trajectories.labels, threads)
    check_biases(store, trajectories, count_frames(trajectories).sum(axis=1))
    warnings = misplaced_window_warnings(store)
    spread = _spread_within_states(data)
    if spread > _LARGE_SPREAD:
        message = (
            "WHAM and dTRAM take one bias for each state, but within the states the biases of the ensembles that "
            f"visit them vary by {spread:.3g} kT. The populations can be far off. Use estimator='mbar' or 'tram', "
            "which take a bias for each frame, or finer states."
        )
        warnings.append(ReweightingWarning(message))
    return mean_exponentials(store, trajectories.n_states), warnings


def _spread_within_states(data: FrameData) -> float:
    """The standard deviation of a frame's own ensemble's bias within its state, from random pairs of frames."""
    states = data.trajectories.states
    frames = np.random.default_rng(0).permutation(np.flatnonzero(states >= 0))[:_SAMPLED_FRAMES]
    frames = frames[stable_order(states[frames], data.trajectories.n_states)]
    pairs = np.column_stack((frames[:-1], frames[1:]))
    pairs = pairs[states[pairs[:, 0]] == states[pairs[:, 1]]]

    rows = np.concatenate([array[:] for array in data.biases.arrays]).reshape(states.size, -1)
    ensemble_of_first = data.trajectories.ensembles[pairs[:, :1]]
    biases = data.biases.formula.evaluate(rows[pairs], ensemble_of_first)[:, 0]
    # The difference of two draws has twice their variance.
    return float(np.sqrt(0.5 * np.sum(np.diff(biases) ** 2) / max(len(pairs), 1)))
