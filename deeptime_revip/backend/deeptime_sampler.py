"""The methods that make deeptime's ``TransitionMatrixSampler`` use our sampler, for a free reversible posterior."""

from collections.abc import Callable

import numpy as np
from deeptime.markov.tools.estimation.dense.tmat_sampling.sampler_rev import SamplerRev
from deeptime.markov.tools.estimation.dense.tmat_sampling.tmatrix_sampler import TransitionMatrixSampler

from ..inputs.checks import clean_counts
from ..msm.few_states import plain_counts
from ..msm.transition_matrix import reversible_matrix
from ..numerics.arrays import Floats
from ..posterior.few_states import DenseSampler
from ..posterior.fit import MOST_MOVES, Posterior, warn_unless_mixed
from ..posterior.model import check_dense_samples
from ..solver.loop import Settings
from .registry import current_options

_HOST_INIT = TransitionMatrixSampler.__init__
_HOST_SAMPLE = TransitionMatrixSampler.sample
_HOST_REV_INIT = SamplerRev.__init__
# A call for fewer samples gets no warning of poor mixing, since judging it would cost more than the samples.
_FEWEST_JUDGED = 20


class _Sampler:
    """In the place of deeptime's ``SamplerRev``, and like it in the floating type of the counts."""

    def __init__(self, counts: Floats, most_moves: int, seed: int | None) -> None:
        rng = np.random.default_rng(None if seed is None or seed < 0 else seed)
        self.dtype = counts.dtype if counts.dtype in (np.float32, np.longdouble) else np.float64
        few = plain_counts(counts)
        shortcut = None if few is None else DenseSampler.if_suitable(few, rng)
        self.source = shortcut or Posterior(clean_counts(counts), most_moves, rng)

    def sample(self, N: float = 1, return_statdist: bool = False) -> Floats | tuple[Floats, Floats]:
        if isinstance(self.source, DenseSampler):
            matrix, stationary = self.source.sample()
        else:
            probabilities, stationary = next(self.source.draws(1))()
            matrix = probabilities.dense()
        matrix = matrix.astype(self.dtype, copy=False)
        return (matrix, stationary.astype(self.dtype, copy=False)) if return_statdist else matrix


def _init(
    self: TransitionMatrixSampler,
    count_matrix: Floats,
    reversible: bool = False,
    mu: Floats | None = None,
    P0: Floats | None = None,
    n_steps: float | None = 1,
    prior: str = "sparse",
    seed: int = -1,
) -> None:
    if not reversible or mu is not None or prior != "sparse":
        _HOST_INIT(self, count_matrix, reversible, mu, P0, n_steps, prior, seed)
        return
    self.count_matrix = count_matrix
    self.n_steps = MOST_MOVES if n_steps is None else max(int(n_steps), 1)
    self.sampler = _Sampler(count_matrix, self.n_steps, seed)


def _sample(
    self: TransitionMatrixSampler,
    nsamples: int = 1,
    return_statdist: bool = False,
    callback: Callable[[], object] | None = None,
) -> Floats | tuple[Floats, Floats]:
    uses_ours = isinstance(self.sampler, _Sampler)
    if uses_ours:
        remedy = "Take fewer at a time, or use BayesianMSM(sparse=True)."
        check_dense_samples(self.count_matrix.shape[0], nsamples, remedy)
    samples: Floats | tuple[Floats, Floats] = _HOST_SAMPLE(self, nsamples, return_statdist, callback)
    if uses_ours and nsamples >= _FEWEST_JUDGED and isinstance(self.sampler.source, Posterior):
        warn_unless_mixed(self.sampler.source.report(nsamples))
    return samples


def _rev_init(self: SamplerRev, C: Floats, P0: Floats | None = None, seed: int = -1) -> None:
    """Left to find its own start, deeptime's sampler insists that it has the type of the counts. Ours is float64."""
    if P0 is None:
        fit, _ = reversible_matrix(C, None, Settings(maxiter=1000, maxerr=1e-8, options=current_options()))
        P0 = fit.probabilities.dense()
    _HOST_REV_INIT(self, C, P0, seed)


REPLACEMENTS: dict[tuple[object, str], Callable[..., object]] = {
    (TransitionMatrixSampler, "__init__"): _init,
    (TransitionMatrixSampler, "sample"): _sample,
    (SamplerRev, "__init__"): _rev_init,
}
