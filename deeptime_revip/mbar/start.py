"""A start for MBAR where it is not known which ensemble each frame came from.

MBAR needs only the number of frames from each ensemble. But its usual start compares the frames of one ensemble with
those of another, and from a poor start Newton's method gains only a few kT a step. So we *anneal* a sample of the
frames: with all biases divided by a large number, the ensembles overlap fully and the fit is easy. Each such fit then
starts the next, with a smaller divisor.
"""

import numpy as np

from ..biases.formulas import Columns
from ..biases.matrices import Biases
from ..inputs.trajectories import Labels
from ..likelihood.sample import FrameSample
from ..likelihood.survey import label_fit
from ..numerics.arrays import Floats
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from .problem import MBARProblem

# The labels are taken as a hint if they cost no more log-likelihood than this for each frame.
_LABEL_COST = 0.5
# The divisor falls by this factor from one fit to the next. Each fit gets so many steps, or ends within so many kT.
_COOLING = 4.0
_STEPS = 4
_FINAL_STEPS = 8
# In kT. Biases that differ by more than this are as good as walls.
_LARGEST_SPREAD = 1e6


def labelled_start(sample: FrameSample, sizes: Floats) -> Floats | None:
    """The usual start, if the frames fit the ensembles that their order suggests. ``sizes`` is pymbar's ``N_k``."""
    fit = label_fit(sample) if np.array_equal(sample.ensembles, np.flatnonzero(sizes)) else None
    return fit.energies if fit is not None and fit.cost <= _LABEL_COST else None


def annealed_start(sample: FrameSample, represented: Floats, sizes: Floats) -> Floats:
    """Rough free energies. The frames of the sample's groups stand for the ``represented`` numbers of frames."""
    sampled = np.flatnonzero(sizes)
    by_group = sample.in_all_ensembles(lambda _, of_block: of_block[:, sampled].transpose(0, 2, 1))
    biases = by_group.reshape(-1, sampled.size)
    weights = np.repeat(represented, sample.frames.shape[1])
    is_possible = biases.min(axis=1) < np.inf
    biases = biases[is_possible]
    weights = weights[is_possible] * (sizes.sum() / weights[is_possible].sum())

    # A constant for each frame changes nothing, and one for each ensemble only moves its free energy.
    biases -= biases.min(axis=1, keepdims=True)
    energies = _finite_medians(biases)
    biases -= energies
    biases -= biases.min(axis=1, keepdims=True)
    spread = min(_finite_medians(biases).max(), _LARGEST_SPREAD)

    n_fits = int(np.log(max(spread, 1.0)) / np.log(_COOLING))
    correction = np.zeros(sampled.size)
    for divisor in _COOLING ** np.arange(n_fits, -1, -1):
        steps = _FINAL_STEPS if divisor == 1 else _STEPS
        correction = divisor * _improved(biases / divisor, weights, sizes[sampled], correction / divisor, steps)
    start = np.zeros(sizes.size)
    start[sampled] = energies + correction
    return start


def _finite_medians(biases: Floats) -> Floats:
    """Of each column's finite entries, or 0 if it has none."""
    n_finite = np.isfinite(biases).sum(axis=0)
    medians: Floats = np.sort(biases, axis=0)[n_finite // 2, np.arange(biases.shape[1])]
    return np.nan_to_num(medians, posinf=0.0)


def _improved(biases: Floats, weights: Floats, sizes: Floats, start: Floats, steps: int) -> Floats:
    """The free energies after a few Newton steps on (frames, ensembles) biases."""
    zeros = np.zeros(len(biases), dtype=np.int32)
    store = Biases([biases], Columns(sizes.size)).open(Labels(zeros, zeros, weights), n_threads=1)
    problem = MBARProblem(store, 1, sizes, start)
    solution = problem.solve(Settings(maxiter=steps, maxerr=np.inf, options=SolverOptions()))
    energies: Floats = start - solution.point.y
    return energies
