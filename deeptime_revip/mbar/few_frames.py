"""The shortcut of ``solver/dense.py`` for the potentials of a few ensembles, as in an alchemical calculation.

The symbols are those of ``likelihood/frames.py``. It returns None for all that it cannot fit, bad input included. The
loop then fits those frames, or names their fault.
"""

import numpy as np

from ..ensembles.model import Energies
from ..ensembles.support import Support
from ..estimation.outcome import FitOutcome
from ..inputs.numbering import AS_GIVEN
from ..likelihood.reweighting import normalised
from ..numerics.arrays import Floats, Ints, logsumexp
from ..solver.dense import allows_dense, anchored_laplacian, solve_densely
from ..solver.loop import Settings
from .model import mbar_energies

# With more ensembles its start is too far off, and with more biases the kernels make up for their set-up.
_MOST_ENSEMBLES = 8
_MOST_BIASES = 100_000


def fit_few_frames(u_kn: object, sizes: Ints, settings: Settings) -> tuple[Energies, FitOutcome] | None:
    """``sizes`` is pymbar's ``N_k``."""
    if type(u_kn) is not np.ndarray or u_kn.shape != (sizes.size, sizes.sum()) or u_kn.dtype.kind != "f":
        return None
    if not (1 < sizes.size <= _MOST_ENSEMBLES and u_kn.size <= _MOST_BIASES and sizes.all() and allows_dense(settings)):
        return None
    # What is not finite spreads to the steps, which then give no result.
    with np.errstate(all="ignore"):
        return _fit(u_kn.astype(np.float64, copy=False), sizes.astype(np.float64), settings)


def _fit(u_kn: Floats, sizes: Floats, settings: Settings) -> tuple[Energies, FitOutcome] | None:
    # A constant for each frame changes nothing, and one for each ensemble only moves its free energy.
    biases = u_kn - u_kn[0]
    start = biases.mean(axis=1)
    biases -= start[:, None]
    least = biases.min(axis=0)
    factors = np.exp(least - biases)
    anchor = int(sizes.argmax())

    def responsibilities(weights: Floats) -> Floats:
        shares: Floats = weights[:, None] * factors
        shares /= weights.dot(factors)
        return shares

    def derivatives(weights: Floats) -> tuple[Floats, Floats]:
        shares = responsibilities(weights)
        return shares.sum(axis=1) - sizes, anchored_laplacian(shares.dot(shares.T), anchor)

    solution = solve_densely(derivatives, sizes, sizes, settings.maxerr)
    if solution is None:
        return None

    # At the optimum, the frames' weights in an ensemble are their responsibilities, and sum to exp(-free energy).
    log_weights = np.log(solution.weights) + start
    at_zero = logsumexp(least + u_kn[0] - np.log(solution.weights.dot(factors)))
    states, cells, zero = normalised(np.append(np.log(sizes) - log_weights, at_zero)[None])
    shares = responsibilities(solution.weights)
    common_frames = shares.dot(shares.T)
    support = Support(common_frames, sizes**2 / common_frames.diagonal(), sizes)
    outcome = FitOutcome("MBAR", support.added_to(solution.report("laplacian-direct")), settings, support.warnings())
    return mbar_energies(states, cells, log_weights + zero, AS_GIVEN), outcome
