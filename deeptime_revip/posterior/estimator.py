"""The Bayesian MSM estimator, and the methods that registration lends to deeptime's."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from deeptime.base import Estimator
from deeptime.markov import msm as host
from deeptime.util.callbacks import ProgressCallback
from scipy import sparse as scipy_sparse

from .._messages import quiet, warn
from .._public import public
from ..counting.count_matrices import as_model, read_counts
from ..counting.transitions import count
from ..estimation.arguments import Extras, Progress
from ..estimation.reports import attach
from ..estimation.subclasses import overrides, spare
from ..inputs.checks import clean_counts, whole_number
from ..msm import estimator as msm
from ..msm.data import holds_counts, read_timeseries
from ..msm.model import largest_submodel
from ..numerics.sparsity import Matrix, components
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport
from .fit import MOST_MOVES, Posterior
from .model import check_dense_samples, posterior_sample, samples_are_sparse
from .resample import PosteriorStudy

Callback: TypeAlias = Callable[[], object] | None
_HOST_SAMPLE = host.BayesianMSM.sample


def _is_ours(self: host.BayesianMSM) -> bool:
    return bool(self.reversible) and self.stationary_distribution_constraint is None


def _check_size(self: host.BayesianMSM, counts: Matrix, keeps_sparse: bool) -> None:
    """Before anything dense is made."""
    if _is_ours(self) and not keeps_sparse:
        n_samples = whole_number(self.n_samples, "n_samples", 1)
        check_dense_samples(int(np.bincount(components(counts, directed=True)[1]).max()), n_samples)


def fit(self: host.BayesianMSM, data: Any, callback: Callback = None, **kw: Any) -> host.BayesianMSM:
    """Sample from an MSM, counts, a fitted estimator of either, or discrete trajectories at ``lagtime``."""
    if isinstance(data, Estimator):
        if not data.has_model:
            raise ValueError(f"The {type(data).__name__} has not been fitted, so it holds no model to sample from.")
        data = data.fetch_model()
    lagtime = kw.pop("lagtime", self.lagtime)
    if isinstance(data, host.MarkovStateModel):
        return self.fit_from_msm(data, callback=callback, **kw)
    if holds_counts(data, lagtime):
        return self.fit_from_counts(data, **kw, **({} if callback is None else {"callback": callback}))
    return self.fit_from_discrete_timeseries(data, lagtime, callback=callback, **kw)


def fit_from_timeseries(
    self: host.BayesianMSM, dtrajs: Any, lagtime: Any, count_mode: str, callback: Callback, kw: dict[str, Any]
) -> host.BayesianMSM:
    trajectories, counting = read_timeseries(dtrajs, self.lagtime if lagtime is None else lagtime, count_mode, None)
    counts = count(trajectories, counting)[0]
    _check_size(self, counts.matrix, self.sparse)
    return self.fit_from_counts(largest_submodel(as_model(counts, counting, not self.sparse)), callback=callback, **kw)


def fit_from_counts(
    self: host.BayesianMSM, data: Any, callback: Callback, kw: dict[str, Any], extras: Extras
) -> host.BayesianMSM:
    counts = read_counts(data)
    _check_size(self, counts.matrix, self.sparse and scipy_sparse.issparse(counts.model.count_matrix))
    arguments = self.reversible, self.stationary_distribution_constraint, self.sparse, False, self.maxiter, self.maxerr
    prior = msm.fit_from_counts(msm.MaximumLikelihoodMSM(*arguments), counts, Extras(extras.solver)).fetch_model()
    return self.fit_from_msm(prior, callback=callback, **kw)


def sample(
    self: host.BayesianMSM,
    prior: host.MarkovStateModel,
    n_samples: Any,
    n_steps: Any,
    callback: Callback,
    extras: Extras,
) -> list[host.MarkovStateModel]:
    n_samples, samples = whole_number(n_samples, "n_samples", 1), list[host.MarkovStateModel]()
    with ProgressCallback(extras.progress, "Posterior samples", n_samples) as bar:

        def done() -> None:
            bar(1)
            if callback is not None:
                callback()

        if not _is_ours(self):
            attach(self, None)
            return _HOST_SAMPLE(self, prior, n_samples, n_steps, done)
        if not samples_are_sparse(prior):
            check_dense_samples(prior.n_states, n_samples)
        most_moves = MOST_MOVES if n_steps is None else max(whole_number(n_steps, "n_steps", 0), 1)
        posterior = Posterior(
            clean_counts(prior.count_model.count_matrix), most_moves, np.random.default_rng(extras.seed)
        )
        for probabilities, stationary in posterior.samples(n_samples):
            samples.append(posterior_sample(prior, probabilities, stationary, samples[0] if samples else None))
            done()
    report, notices = posterior.report(n_samples)
    attach(self, report)
    for notice in notices:
        warn(notice)
    return samples


@quiet()
def study(self: host.BayesianMSM, data: Any, extras: Extras) -> PosteriorStudy:
    if not _is_ours(self):
        raise ValueError("With reversible=False or a fixed distribution the sampler is deeptime's own already.")
    clone, n_samples = spare(self), whole_number(self.n_samples, "n_samples", 2)
    clone.n_samples = 2
    if hasattr(self, "_revip_study") or overrides(self, "fit", "fit_from_discrete_timeseries", "fit_from_counts"):
        prior = clone.fit_fetch(data).prior
    else:
        prior = (
            BayesianMSM(2, 1, True, None, self.sparse, self.maxiter, self.maxerr, self.lagtime).fit_fetch(data).prior
        )
    ours = BayesianMSM(seed=extras.seed)
    ours.sample(prior, 1, 1)
    assert ours.report is not None
    our_sampler, their_sampler = (
        partial(each.sample, prior, n_steps=self.n_steps) for each in (ours, host.BayesianMSM())
    )
    return PosteriorStudy(prior, n_samples, ours.report.n_chains, our_sampler, their_sampler)


@public
class BayesianMSM(host.BayesianMSM):
    """deeptime's Bayesian estimator on our sampler and our effective counts, without registration.

    The arguments up to ``lagtime`` are those of :class:`deeptime.markov.msm.BayesianMSM`, and so is the posterior.
    With ``reversible=False`` or a fixed stationary distribution the sampler is deeptime's own, which takes no seed.

    Parameters
    ----------
    n_steps : int, optional
        The most moves of a chain from one sample to the next; the default is 20. The sampler takes as many as it
        finds it needs, mostly one or two.
    seed : int or numpy.random.Generator, optional
        One seed gives the same samples on any number of threads.
    progress : callable, optional
        A progress bar class such as ``tqdm``.

    Attributes
    ----------
    report : SamplerReport or None
        How well the last run of our sampler mixed.

    Examples
    --------
    >>> import numpy as np
    >>> import deeptime_revip as revip
    >>> estimator = revip.BayesianMSM(400, seed=0).fit(np.array([[80.0, 20.0], [10.0, 90.0]]))
    >>> estimator.fetch_model().gather_stats("transition_matrix").mean.round(1)
    array([[0.8, 0.2],
           [0.1, 0.9]])
    """

    _MUTABLE_INPUT_DATA = True  # we never write to the input, and deeptime's guard refuses sparse matrices
    stationary_distribution_constraint = msm.distribution_property
    fit = fit

    def __init__(
        self,
        n_samples: int = 100,
        n_steps: int | None = None,
        reversible: bool = True,
        stationary_distribution_constraint: Any = None,
        sparse: bool = False,
        maxiter: int = 1_000_000,
        maxerr: float = 1e-8,
        lagtime: int | None = None,
        seed: int | np.random.Generator | None = None,
        progress: Progress = None,
    ) -> None:
        super().__init__(
            n_samples, n_steps, reversible, stationary_distribution_constraint, sparse, maxiter, maxerr, lagtime
        )
        self.seed = seed
        self.progress = progress
        self.report: SamplerReport | None = None

    def fit_from_discrete_timeseries(
        self,
        discrete_timeseries: Any,
        lagtime: int | None = None,
        count_mode: str = "effective",
        callback: Callback = None,
        **kw: Any,
    ) -> "BayesianMSM":
        """Count discrete trajectories, and sample on their largest connected set."""
        return fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, callback, kw)

    def fit_from_counts(self, counts: Any, callback: Callback = None, **kw: Any) -> "BayesianMSM":
        """Sample from a count matrix or a count model, which should hold effective counts."""
        return fit_from_counts(self, counts, callback, kw, self._revip_extras())

    def sample(
        self, prior: host.MarkovStateModel, n_samples: int, n_steps: int | None = None, callback: Callback = None
    ) -> list[host.MarkovStateModel]:
        """Draw models for the counts of ``prior``."""
        return sample(self, prior, n_samples, n_steps, callback, self._revip_extras())

    def _revip_extras(self) -> Extras:
        return Extras(SolverOptions(), progress=self.progress, seed=self.seed)

    def _revip_study(self, data: Any) -> PosteriorStudy:
        return study(self, data, self._revip_extras())
