"""The methods that make deeptime's ``TransitionMatrixSampler`` use our sampler, for a free reversible posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from deeptime.markov.tools.estimation.dense.tmat_sampling.sampler_rev import SamplerRev
from deeptime.markov.tools.estimation.dense.tmat_sampling.tmatrix_sampler import TransitionMatrixSampler

from .._messages import warn
from ..inputs.checks import clean_counts
from ..msm.transition_matrix import reversible_matrix
from ..numerics.arrays import Floats
from ..posterior.fit import MOST_MOVES, Posterior
from ..posterior.model import check_dense_samples
from ..solver.loop import Settings
from .registry import current_options

_HOST_INIT, _HOST_SAMPLE, _HOST_REV_INIT = (
    TransitionMatrixSampler.__init__,
    TransitionMatrixSampler.sample,
    SamplerRev.__init__,
)
_JUDGED = 20  # samples in one call, from which on poor ones are warned of


class _Sampler:
    """In the place of deeptime's ``SamplerRev``, and like it in the floating type of the counts."""

    def __init__(self, counts: Any, most_moves: int, seed: int | None) -> None:
        rng = np.random.default_rng(None if seed is None or seed < 0 else seed)
        self.posterior = Posterior(clean_counts(counts), most_moves, rng)
        self.dtype = counts.dtype if counts.dtype in (np.float32, np.longdouble) else np.float64

    def sample(self, N: float = 1, return_statdist: bool = False) -> Floats | tuple[Floats, Floats]:
        probabilities, stationary = next(self.posterior.samples(1))
        matrix = probabilities.dense().astype(self.dtype, copy=False)
        return (matrix, stationary.astype(self.dtype, copy=False)) if return_statdist else matrix


def _init(
    self: TransitionMatrixSampler,
    count_matrix: Any,
    reversible: bool = False,
    mu: Any = None,
    P0: Any = None,
    n_steps: float | None = 1,
    prior: str = "sparse",
    seed: int = -1,
) -> None:
    if not reversible or mu is not None or prior != "sparse":
        _HOST_INIT(self, count_matrix, reversible, mu, P0, n_steps, prior, seed)
        return
    self.count_matrix, self.n_steps = count_matrix, MOST_MOVES if n_steps is None else max(int(n_steps), 1)
    self.sampler = _Sampler(count_matrix, self.n_steps, seed)


def _sample(
    self: TransitionMatrixSampler,
    nsamples: int = 1,
    return_statdist: bool = False,
    callback: Callable[[], object] | None = None,
) -> Floats | tuple[Floats, Floats]:
    if not isinstance(self.sampler, _Sampler):
        return _HOST_SAMPLE(self, nsamples, return_statdist, callback)
    check_dense_samples(self.count_matrix.shape[0], nsamples, "Take fewer at a time, or use BayesianMSM(sparse=True).")
    samples = _HOST_SAMPLE(self, nsamples, return_statdist, callback)
    for notice in self.sampler.posterior.report(nsamples)[1] if nsamples >= _JUDGED else ():
        warn(notice)
    return samples


def _rev_init(self: SamplerRev, C: Any, P0: Any = None, seed: int = -1) -> None:
    """Left to find its own start, deeptime's sampler insists that it has the type of the counts. Ours is float64."""
    if P0 is None:
        P0 = reversible_matrix(C, None, Settings(1000, 1e-8, current_options()))[0].probabilities.dense()
    _HOST_REV_INIT(self, C, P0, seed)


REPLACEMENTS: dict[tuple[object, str], object] = {
    (TransitionMatrixSampler, "__init__"): _init,
    (TransitionMatrixSampler, "sample"): _sample,
    (SamplerRev, "__init__"): _rev_init,
}
