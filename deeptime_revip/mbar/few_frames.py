"""The shortcut of ``solver/dense.py`` for the potentials of few frames, as in a small alchemical calculation.

The symbols are those of ``likelihood/frames.py``. It returns None for all that it cannot fit, bad input included. The
loop then fits those frames, or names their fault.
"""

from typing import NamedTuple

import numpy as np

from ..ensembles.energies import Energies
from ..ensembles.support import Support
from ..estimation.outcome import FitOutcome
from ..inputs.numbering import AS_GIVEN
from ..likelihood.reweighting import normalised
from ..numerics.arrays import EPS, Floats, Ints, logsumexp, offsets
from ..solver.dense import allows_dense, anchored_laplacian, solve_densely
from ..solver.loop import Settings
from .problem import mbar_energies

# With more ensembles the errors of its start add up too far, and with more biases the kernels make up for their set-up.
_MOST_ENSEMBLES = 48
_MOST_BIASES = 100_000
# Frames that fit their ensembles within so many standard errors need no further test.
_STANDARD_ERRORS = 3.0


class QuickFit(NamedTuple):
    energies: Energies
    outcome: FitOutcome
    joined: Floats  #: ``u_kn`` transposed
    fits_labels: bool  #: whether the columns fit the ensembles that their order suggests


def fit_few_frames(u_kn: object, sizes: Ints, settings: Settings, guess: Floats | None = None) -> QuickFit | None:
    """``sizes`` is pymbar's ``N_k``, and ``guess`` holds free energies to start from."""
    if type(u_kn) is not np.ndarray or u_kn.shape != (sizes.size, sizes.sum()) or u_kn.dtype.kind != "f":
        return None
    if not (np.count_nonzero(sizes) <= _MOST_ENSEMBLES and u_kn.size <= _MOST_BIASES and allows_dense(settings)):
        return None
    # What is not finite spreads to the steps, which then give no result.
    with np.errstate(all="ignore"):
        return _fit(u_kn.astype(np.float64, copy=False), sizes, settings, guess)


def _fit(u_kn: Floats, all_sizes: Ints, settings: Settings, guess: Floats | None) -> QuickFit | None:
    sampled = np.flatnonzero(all_sizes)
    firsts = offsets(all_sizes[sampled])[:-1]
    sizes = all_sizes[sampled].astype(np.float64)

    # A constant for each frame changes nothing, and one for each ensemble only moves its free energy.
    # The least serves, since a clash in any one ensemble would take all digits from the others.
    biases = u_kn[sampled]
    of_frames = biases.min(axis=0)
    biases -= of_frames
    start = _chained_start(biases, firsts, sizes) if guess is None else guess[sampled] - guess[sampled[0]]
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
        hessian = anchored_laplacian(shares.dot(shares.T), anchor) if sizes.size > 1 else np.ones((1, 1))
        return shares.sum(axis=1) - sizes, hessian

    solution = solve_densely(derivatives, sizes, sizes, settings.maxerr)
    if solution is None:
        return None

    # At the optimum, the frames' weights in an ensemble are their responsibilities, and sum to exp(-free energy).
    shares = responsibilities(solution.weights)
    common_frames = np.zeros((all_sizes.size, all_sizes.size))
    common_frames[sampled[:, None], sampled] = shares.dot(shares.T)
    effective_frames = all_sizes**2 / common_frames.diagonal()
    log_weights = np.full(all_sizes.size, -np.inf)
    log_weights[sampled] = np.log(solution.weights) + start
    log_sums = np.log(all_sizes) - log_weights

    # The other ensembles, and the zero of the biases, are reweighted.
    at_zero = least + of_frames - np.log(solution.weights.dot(factors))
    if sampled.size < all_sizes.size:
        is_other = all_sizes == 0
        logs = at_zero - u_kn[is_other]
        log_sums[is_other] = logsumexp(logs)
        effective_frames[is_other] = 1.0 / np.exp(2.0 * (logs - log_sums[is_other, None])).sum(axis=1)
        if not np.isfinite(log_sums).all():
            return None
    states, cells, zero = normalised(np.append(log_sums, logsumexp(at_zero))[None])

    support = Support(common_frames, effective_frames, all_sizes.astype(np.float64))
    outcome = FitOutcome("MBAR", support.added_to(solution.report("laplacian-direct")), settings, support.warnings())
    energies = mbar_energies(states, cells, log_weights + zero, AS_GIVEN)
    return QuickFit(energies, outcome, u_kn.T, guess is not None or _fits_labels(shares, firsts, sizes))


def _chained_start(biases: Floats, firsts: Ints, sizes: Floats) -> Floats:
    """From one ensemble to the next, the free energy rises by about the mean gap of their biases on their frames."""
    mean_gaps = np.add.reduceat(np.diff(biases, axis=0), firsts, axis=1) / sizes
    return np.append(0.0, np.cumsum(0.5 * (mean_gaps.diagonal() + mean_gaps.diagonal(1))))


def _fits_labels(shares: Floats, firsts: Ints, sizes: Floats) -> bool:
    """A score test. An ensemble's responsibility ``r`` is the probability that a frame is its own.

    So the sum of ``r`` over its own frames should be that of ``r**2`` over all.
    """
    own = np.add.reduceat(shares, firsts, axis=1).diagonal()
    squares = shares * shares
    second = squares.sum(axis=1)
    third = np.einsum("kn,kn->k", squares, shares)
    fourth = np.einsum("kn,kn->k", squares, squares)
    # Each frame has the variance r (1 - r). The fit has taken out the part that all frames have in common.
    variances = third - fourth - (second - third) ** 2 / (sizes - second) + EPS * sizes
    scores = (own - second) / np.sqrt(variances)
    return bool(max(np.abs(scores).max(), abs(scores.sum()) / np.sqrt(scores.size)) < _STANDARD_ERRORS)
