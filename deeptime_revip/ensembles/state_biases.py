"""One bias for each state, for WHAM and dTRAM, out of a bias for each frame.

That is exact only if a bias is constant within each state. Energies at different temperatures never are. Under
umbrellas, wide bins blur each window, which flattens the profile by a fraction that adds up along it.
"""

from dataclasses import replace

import numpy as np

from ..biases.formulas import Formula, Linear, Table
from ..consistency.checks import diagnosis
from ..counting.transitions import count_frames_sparsely
from ..exceptions import ReweightingWarning
from ..likelihood.pooled import PooledFrames
from ..likelihood.reweighting import mean_exponentials
from ..likelihood.sample import FrameSample
from ..likelihood.survey import rough_energies
from ..numerics.arrays import Floats
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from .frame_data import FrameData, checked_sample

# In kT. Beyond this standard deviation, a few frames decide a state's mean.
_LARGE_SPREAD = 3.0
# In kT. An error from the bins matters from here on.
_LARGE_ERROR = 0.5
# In kT. A rough estimate of that error may be off by this much.
_ROUGH_NOISE = 0.25
# Beyond this, in kT, it is clear without a closer look.
_CLEAR_ERROR = 2.0
# A closer look takes at most so many Newton steps, to within so many kT.
_STEPS = 10
_TOLERANCE = 0.01


def state_biases(data: FrameData, lagtime: int | None, threads: int) -> tuple[Floats, list[Warning]]:
    """For each ensemble and state, ``-log`` of the mean of ``exp(-bias)`` over all of the state's frames.

    ``lagtime`` is None for WHAM.
    """
    trajectories = data.trajectories
    store = data.biases.open(trajectories.labels, threads)
    sample = checked_sample(store, trajectories, count_frames_sparsely(trajectories).sum(axis=1))
    bias = mean_exponentials(store, trajectories.n_states)
    warnings, mended = diagnosis(sample, trajectories, lagtime)
    return bias, warnings + binning_warnings(sample, mended, bias)


def binning_warnings(given: FrameSample, mended: FrameSample, bias: Floats) -> list[Warning]:
    """One if these (ensembles, states) biases are a poor stand-in for those of the frames.

    The bins are judged on the ``mended`` sample, so that they are not blamed for another mistake.
    """
    if mended.formula is not given.formula:
        bias = mean_exponentials(mended.as_store(mended.states), bias.shape[1])
    spread = _spread_within_states(mended)
    if spread > _LARGE_SPREAD:
        finding = (
            f"within the states the biases of the ensembles that visit them vary by {spread:.3g} kT. The populations "
            "can be far off."
        )
    elif (error := _binning_error(given, mended, bias)) > _LARGE_ERROR:
        finding = (
            f"the bins are too coarse for that. It shifts the free energies by about {error:.2g} kT from one end of "
            "the data to the other."
        )
    else:
        return []
    return [ReweightingWarning(f"WHAM and dTRAM take one bias for each state, but {finding} {_remedy(given.formula)}")]


def _remedy(formula: Formula) -> str:
    if any(isinstance(term, Linear) for term, _ in formula.terms()):
        return (
            "Use TRAM, or MBAR, which take a bias for each frame (estimator='mbar' or 'tram'). Most of the energy "
            "belongs to the solvent and to fast motions, so no choice of states mends this."
        )
    return (
        "The error falls with the square of the bins' width. Use finer states, or MBAR or TRAM, which take a bias for "
        "each frame (estimator='mbar' or 'tram')."
    )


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


def _binning_error(given: FrameSample, sample: FrameSample, bias: Floats) -> float:
    """The range of the changes in the ensembles' free energies. Both come from the same frames, so noise cancels."""
    energies = rough_energies(sample)
    changes = rough_energies(_binned(sample, bias)) - energies
    rough = float(np.ptp(changes[sample.ensembles]))
    if not _LARGE_ERROR - _ROUGH_NOISE < rough < _CLEAR_ERROR:
        return rough
    if sample is given and sample.larger is not None:
        sample = sample.larger()
    return float(np.ptp(_corrections(_binned(sample, bias), energies) - _corrections(sample, energies)))


def _binned(sample: FrameSample, bias: Floats) -> FrameSample:
    return replace(sample, formula=Table(bias), rows=sample.states[:, :, None])


def _corrections(sample: FrameSample, energies: Floats) -> Floats:
    """By how much MBAR on the sample lowers the rough free energies of its ensembles."""
    frames = sample.states.shape[1] * np.bincount(sample.ensembles, minlength=energies.size).astype(np.float64)
    pooled = PooledFrames(sample.as_store(np.zeros_like(sample.states)), frames, energies)
    return pooled.solve(Settings(maxiter=_STEPS, maxerr=_TOLERANCE, options=SolverOptions())).point.y
