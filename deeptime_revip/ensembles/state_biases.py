"""One bias for each state, for WHAM and dTRAM, out of a bias for each frame."""

import numpy as np

from ..counting.transitions import count_frames
from ..exceptions import ReweightingWarning
from ..likelihood.reweighting import mean_exponentials
from ..numerics.arrays import Floats, stable_order
from .data import FrameData
from .support import check_biases, misplaced_windows

_PAIRS = 20_000
_MANY = 3.0  # kT


def state_biases(data: FrameData, threads: int) -> tuple[Floats, list[Warning]]:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over all of the state's frames.

    The data are in memory.
    """
    trajectories = data.trajectories
    store = data.biases.open(trajectories.labels, threads)
    check_biases(store, trajectories, count_frames(trajectories).sum(axis=1))
    notices, spread = misplaced_windows(store), _spread(data)
    if spread > _MANY:
        notices.append(
            ReweightingWarning(
                f"WHAM and dTRAM take one bias for each state, but within the states the biases of the ensembles that "
                f"visit them vary by {spread:.3g} kT. The populations can be far off. Use estimator='mbar' or 'tram', "
                "which take a bias for each frame, or finer states."
            )
        )
    return mean_exponentials(store, trajectories.n_states), notices


def _spread(data: FrameData) -> float:
    """The standard deviation of a frame's own ensemble's bias within its state, from random pairs of frames."""
    states, rng = data.trajectories.states, np.random.default_rng(0)
    frames = rng.permutation(np.flatnonzero(states >= 0))[:_PAIRS]
    frames = frames[stable_order(states[frames], data.trajectories.n_states)]
    pairs = np.column_stack((frames[:-1], frames[1:]))[states[frames[:-1]] == states[frames[1:]]]
    rows = np.concatenate([array[:] for array in data.biases.arrays]).reshape(states.size, -1)[pairs]
    biases = data.biases.formula.evaluate(rows, data.trajectories.ensembles[pairs[:, :1]])[:, 0]
    return float(np.sqrt(0.5 * np.sum(np.diff(biases) ** 2) / max(len(pairs), 1)))
