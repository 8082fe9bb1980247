"""The Bayesian MSM estimator.

Its methods are functions below the class, because ``register()`` puts the same ones on deeptime's own class. As in
deeptime, each step calls the next through the estimator, so that a subclass can change any of them::

    fit -> fit_from_discrete_timeseries -> fit_from_counts -> fit_from_msm -> sample
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from deeptime.base import Estimator
from deeptime.markov import TransitionCountModel
from deeptime.markov import msm as host
from deeptime.util.callbacks import ProgressCallback
from numpy.typing import ArrayLike
from scipy import sparse

from .._messages import quiet
from .._public import public
from ..constraints.definitions import ConstraintsLike, as_constraints, reusable
from ..counting.count_matrices import CountsLike, as_model, read_counts
from ..counting.transitions import Counting, count
from ..estimation.arguments import Extras, refuse_recounting, refuse_unused
from ..estimation.printing import describe_estimator, fit_status
from ..estimation.reports import attach_report
from ..estimation.subclasses import is_ours, overrides, unfitted_copy
from ..inputs.aliases import PerTrajectory, Progress
from ..inputs.checks import clean_counts, whole_number
from ..inputs.trajectories import Trajectories
from ..inputs.unused_labels import check_count_matrix
from ..kinetics.attachment import attach_kinetics, set_stationary
from ..msm import estimator as msm
from ..msm.data import MarkovInput, holds_counts, is_count_data, read_timeseries
from ..msm.model import largest_submodel
from ..numerics.sparsity import Matrix, components
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport
from .block_samples import BlockSamples
from .fit import MOST_MOVES, Posterior, warn_unless_mixed
from .model import already_drawn, are_sparse, attach_statistics, check_dense_samples, posterior_samples
from .overconfidence import line_for_blocks, overconfidence, warn_if_overconfident
from .resample import PreparedPosterior
from .thin_states import misleading_states, warn_if_misled

#: Called without arguments after each sample.
Callback: TypeAlias = Callable[[], object] | None
_HOST_SAMPLE = host.BayesianMSM.sample


@public
class BayesianMSM(host.BayesianMSM):  # type: ignore[misc]  # deeptime has no type hints
    """Samples of the posterior of a Markov state model, by our sampler and without registration.

    It is a subclass of :class:`deeptime.markov.msm.BayesianMSM`, with the same posterior and the same kind of result.
    The arguments up to ``lagtime`` are deeptime's.

    Parameters
    ----------
    n_samples : int, default=100
        How many models to draw.
    n_steps : int, optional
        The most moves of a chain from one sample to the next; the default is 20. The sampler takes as many as it
        finds it needs, mostly one or two.
    reversible : bool, default=True
        Whether the models obey detailed balance. If not, the sampler is deeptime's own, which takes no seed.
    stationary_distribution_constraint : (states,) array_like, optional
        A stationary distribution that all samples have. With it, too, the sampler is deeptime's own.
    sparse : bool, default=False
        Whether the counts and the samples are sparse.
    maxiter : int, default=1000000
        The most Newton iterations for the most likely model, which deeptime calls the prior.
    maxerr : float, default=1e-8
        The bound on the error of that model's ``log pi``.
    lagtime : int, optional
        In frames. It is needed to fit trajectories.
    seed : int or numpy.random.Generator, optional
        One seed gives the same samples on any number of threads.
    progress : callable, optional
        A progress bar class such as ``tqdm``.
    sampling : str, default="counts"
        ``"counts"`` samples deeptime's posterior, which is too narrow for slow processes at lags beyond a few frames.
        ``"blocks"`` refits the trajectories under random weights on blocks of time, as :func:`bootstrap` does. It
        needs trajectories, takes any ``count_mode``, and has no use for ``n_steps``.
    constraints : sequence of Population, FreeEnergyDifference or Average, default=()
        As for :class:`MaximumLikelihoodMSM`. They need ``sampling="blocks"``. Each sample draws every measurement anew,
        within its error.

    Attributes
    ----------
    report : SamplerReport or None
        Whether the last samples can be trusted.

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

    def __init__(
        self,
        n_samples: int = 100,
        n_steps: int | None = None,
        reversible: bool = True,
        stationary_distribution_constraint: ArrayLike | None = None,
        sparse: bool = False,
        maxiter: int = 1_000_000,
        maxerr: float = 1e-8,
        lagtime: int | None = None,
        seed: int | np.random.Generator | None = None,
        progress: Progress = None,
        sampling: str = "counts",
        constraints: ConstraintsLike = (),
    ) -> None:
        super().__init__(
            n_samples, n_steps, reversible, stationary_distribution_constraint, sparse, maxiter, maxerr, lagtime
        )
        self.seed = seed
        self.progress = progress
        self.sampling = sampling
        self.constraints = reusable(constraints)
        self.report: SamplerReport | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"sampling": "counts", "constraints": (), **state})
        if self.has_model:
            for model in (self._model.prior, *self._model.samples):
                attach_kinetics(model)
            attach_statistics(self._model)

    def __repr__(self) -> str:
        return describe_estimator(self, fit_status(self))

    def fit(self, data: MarkovInput | host.MarkovStateModel, callback: Callback = None, **kw: object) -> BayesianMSM:
        """Sample from discrete trajectories, counts, or the counts of a model.

        Parameters
        ----------
        data : list of array_like, count matrix, count model, MarkovStateModel, or a fitted estimator of either model
            Counts should be effective counts, or the error bars come out too small.
        callback : callable, optional
            Called without arguments after each sample.
        **kw
            ``lagtime`` and ``count_mode`` for trajectories, as in :meth:`fit_from_discrete_timeseries`, and
            ``ignore_counting_mode`` as in :meth:`fit_from_msm`. Anything else raises ``TypeError``.

        Returns
        -------
        BayesianMSM
            This estimator. Its ``fetch_model()`` gives the posterior.
        """
        data = _model_if_estimator(data)
        is_model = isinstance(data, host.MarkovStateModel)
        if ("lagtime" in kw or "count_mode" in kw) and (is_model or is_count_data(data)):
            counts = data.count_model if isinstance(data, host.MarkovStateModel) else read_counts(data).model
            if counts is not None:
                refuse_recounting(self, counts, kw.pop("lagtime", None), kw.pop("count_mode", None))
        fit(self, data, callback, **kw)
        return self

    def fit_from_discrete_timeseries(
        self,
        discrete_timeseries: PerTrajectory,
        lagtime: int | None = None,
        count_mode: str | None = None,
        callback: Callback = None,
        **kw: object,
    ) -> BayesianMSM:
        """Count discrete trajectories, and sample on their largest connected set.

        Parameters
        ----------
        discrete_timeseries : (frames,) array_like, or list of them
            The state of each frame.
        lagtime : int, optional
            In frames. The default is the estimator's.
        count_mode : str, optional
            As in deeptime. The default is ``"effective"``; ``"sliding"`` overstates the evidence, and needs
            ``ignore_counting_mode=True``. Under ``sampling="blocks"`` the default is ``"sliding"``, which gives the
            estimate of :class:`MaximumLikelihoodMSM`.
        callback, **kw
            As for :meth:`fit_from_msm`.

        Returns
        -------
        BayesianMSM
            This estimator.
        """
        if uses_blocks(self.sampling):
            refuse_unused(self, [name for name in kw if name != "ignore_counting_mode"])
            fit_blocks(self, discrete_timeseries, lagtime, count_mode, callback, self._revip_extras())
        else:
            fit_from_timeseries(self, discrete_timeseries, lagtime, count_mode, callback, kw)
        return self

    def fit_from_counts(self, counts: CountsLike, callback: Callback = None, **kw: object) -> BayesianMSM:
        """Sample from transition counts.

        Parameters
        ----------
        counts : (states, states) array_like, sparse matrix or count model
            They should be effective counts.
        callback, **kw
            As for :meth:`fit_from_msm`.

        Returns
        -------
        BayesianMSM
            This estimator.
        """
        _refuse_counts_for_blocks(self.sampling)
        fit_from_counts(self, counts, callback, kw, self._revip_extras())
        return self

    def fit_from_msm(self, msm: host.MarkovStateModel, callback: Callback = None, **kw: object) -> BayesianMSM:
        """Sample from the counts of a fitted model, which becomes the result's ``prior``.

        Parameters
        ----------
        msm : deeptime.markov.msm.MarkovStateModel
            With a count model.
        callback : callable, optional
            Called without arguments after each sample.
        **kw
            ``ignore_counting_mode=True`` accepts counts that are not effective counts. Anything else raises
            ``TypeError``.

        Returns
        -------
        BayesianMSM
            This estimator.
        """
        refuse_unused(self, [name for name in kw if name != "ignore_counting_mode"])
        _refuse_counts_for_blocks(self.sampling)
        super().fit_from_msm(msm, callback, **kw)
        attach_statistics(self._model)
        return self

    def sample(
        self, prior: host.MarkovStateModel, n_samples: int, n_steps: int | None = None, callback: Callback = None
    ) -> list[host.MarkovStateModel]:
        """Draw models for the counts of a fitted model.

        Parameters
        ----------
        prior : deeptime.markov.msm.MarkovStateModel
            With a count model.
        n_samples, n_steps : int
            As for the estimator.
        callback : callable, optional
            Called without arguments after each sample.

        Returns
        -------
        list of deeptime.markov.msm.MarkovStateModel
        """
        _refuse_counts_for_blocks(self.sampling)
        samples = sample(self, prior, n_samples, n_steps, callback, self._revip_extras())
        return _with_kinetics(self, samples)

    def _revip_extras(self) -> Extras:
        constraints = as_constraints(self.constraints)
        if constraints and not uses_blocks(self.sampling):
            raise ValueError('A BayesianMSM takes constraints only with sampling="blocks", and from trajectories.')
        if constraints and self.stationary_distribution_constraint is not None:
            raise ValueError("A BayesianMSM takes constraints or a stationary_distribution_constraint, but not both.")
        return Extras(SolverOptions(), constraints, self.progress, seed=self.seed)

    def _revip_prepare(self, data: MarkovInput) -> PreparedPosterior:
        if uses_blocks(self.sampling):
            raise ValueError('sampling="blocks" is a bootstrap already, and deeptime has none to compare it with.')
        return prepare(self, data, self._revip_extras())


def fit(
    self: host.BayesianMSM, data: MarkovInput | host.MarkovStateModel, callback: Callback = None, **kw: object
) -> host.BayesianMSM:
    data = _model_if_estimator(data)
    lagtime = kw.pop("lagtime", self.lagtime)
    asks_for_blocks = uses_blocks(kw.get("sampling", "counts"))  # of deeptime's own class, which has no such argument
    if not isinstance(data, host.MarkovStateModel) and not holds_counts(data, lagtime):
        kw = {"count_mode": "sliding", **kw} if asks_for_blocks else kw
        return self.fit_from_discrete_timeseries(data, lagtime, callback=callback, **kw)
    if asks_for_blocks:
        _refuse_counts_for_blocks("blocks")
    if isinstance(data, host.MarkovStateModel):
        return self.fit_from_msm(data, callback=callback, **kw)
    # deeptime passes no callback on here, so a subclass's method may not take one.
    if callback is not None:
        kw["callback"] = callback
    return self.fit_from_counts(data, **kw)


def _model_if_estimator(data: MarkovInput | host.MarkovStateModel) -> MarkovInput | host.MarkovStateModel:
    if not isinstance(data, Estimator):
        return data
    if not data.has_model:
        raise ValueError(f"The {type(data).__name__} has not been fitted, so it holds no model to sample from.")
    return data.fetch_model()


def fit_from_timeseries(
    self: host.BayesianMSM,
    dtrajs: PerTrajectory,
    lagtime: int | None,
    count_mode: str | None,
    callback: Callback,
    kw: dict[str, object],
) -> host.BayesianMSM:
    lagtime = self.lagtime if lagtime is None else lagtime
    trajectories, counting = read_timeseries(dtrajs, lagtime, "effective" if count_mode is None else count_mode, None)
    return self.fit_from_counts(_connected_counts(self, trajectories, counting), callback=callback, **kw)


def fit_blocks(
    self: host.BayesianMSM,
    dtrajs: PerTrajectory,
    lagtime: int | None,
    count_mode: str | None,
    callback: Callback,
    extras: Extras,
) -> host.BayesianMSM:
    if overrides(self, "fit_from_counts", "fit_from_msm", "sample"):
        raise TypeError('sampling="blocks" would pass over this subclass\'s own steps from counts to samples.')
    lagtime = self.lagtime if lagtime is None else lagtime
    trajectories, counting = read_timeseries(dtrajs, lagtime, "sliding" if count_mode is None else count_mode, None)
    prior = _most_likely(self, _connected_counts(self, trajectories, counting), extras)
    self._model = host.BayesianMSMPosterior(prior, sample_blocks(self, prior, trajectories, counting, callback, extras))
    attach_statistics(self._model)
    return self


def _connected_counts(self: host.BayesianMSM, trajectories: Trajectories, counting: Counting) -> TransitionCountModel:
    if not self.sparse:
        check_count_matrix(trajectories)
    cells, _ = count(trajectories, counting)
    if not self.sparse:
        _check_dense_size(self, cells.matrix)
    return largest_submodel(as_model(cells, counting, dense=not self.sparse))


def fit_from_counts(
    self: host.BayesianMSM, data: CountsLike, callback: Callback, kw: dict[str, object], extras: Extras
) -> host.BayesianMSM:
    _refuse_counts_for_blocks(kw.get("sampling", "counts"))
    return self.fit_from_msm(_most_likely(self, data, extras), callback=callback, **kw)


def _most_likely(self: host.BayesianMSM, data: CountsLike, extras: Extras) -> host.MarkovStateModel:
    counts = read_counts(data)
    if not (self.sparse and sparse.issparse(counts.model.count_matrix)):
        _check_dense_size(self, counts.matrix)
    # The class decides whether the prior carries our kinetics, or gets them from registration.
    kind = msm.MaximumLikelihoodMSM if is_ours(self) else host.MaximumLikelihoodMSM
    estimator = kind(
        reversible=self.reversible,
        stationary_distribution_constraint=self.stationary_distribution_constraint,
        sparse=self.sparse,
        maxiter=self.maxiter,
        maxerr=self.maxerr,
    )
    return msm.fit_from_counts(estimator, counts, Extras(extras.solver, extras.constraints)).fetch_model()


def _uses_our_sampler(self: host.BayesianMSM) -> bool:
    return bool(self.reversible) and self.stationary_distribution_constraint is None


def _check_dense_size(self: host.BayesianMSM, counts: Matrix) -> None:
    """Refuse samples that would not fit in memory, before anything dense is made."""
    if _uses_our_sampler(self):
        n_samples = whole_number(self.n_samples, "n_samples", 1)
        _, set_of_state = components(counts, directed=True)
        check_dense_samples(int(np.bincount(set_of_state).max()), n_samples)


def sample(
    self: host.BayesianMSM,
    prior: host.MarkovStateModel,
    n_samples: int,
    n_steps: int | None,
    callback: Callback,
    extras: Extras,
) -> list[host.MarkovStateModel]:
    n_samples = whole_number(n_samples, "n_samples", 1)
    report = None
    with _announcing(n_samples, callback, extras.progress) as after_sample:
        if _uses_our_sampler(self):
            most_moves = MOST_MOVES if n_steps is None else max(whole_number(n_steps, "n_steps", 0), 1)
            counts = clean_counts(prior.count_model.count_matrix)
            is_sparse = are_sparse(prior, n_samples, is_ours(self))
            posterior = Posterior(counts, most_moves, np.random.default_rng(extras.seed))
            samples = posterior_samples(prior, posterior.draws(n_samples), is_sparse, after_sample)
            report = posterior.report(n_samples)
        else:
            samples = _HOST_SAMPLE(self, prior, n_samples, n_steps, after_sample)

    factor = overconfidence(prior)
    if report is not None:
        report = replace(report, overconfidence=factor, misleading_states=misleading_states(prior, samples))
    attach_report(self, report)
    if report is not None:
        warn_unless_mixed(report)
        warn_if_misled(report.misleading_states, line_for_blocks(prior.count_model.lagtime))
    if n_samples > 1:  # a single sample gives no interval
        warn_if_overconfident(factor, prior.count_model)
    return samples


def sample_blocks(
    self: host.BayesianMSM,
    prior: host.MarkovStateModel,
    trajectories: Trajectories,
    counting: Counting,
    callback: Callback,
    extras: Extras,
) -> list[host.MarkovStateModel]:
    """The samples under ``sampling="blocks"``, for the model that was fitted to these trajectories."""
    n_samples = whole_number(self.n_samples, "n_samples", 1)
    # deeptime reads the others, and dense ones best.
    is_sparse = are_sparse(prior, n_samples, is_ours(self) and bool(self.reversible))
    is_fixed = self.stationary_distribution_constraint is not None
    refits = BlockSamples(prior, trajectories, counting, is_fixed, extras.constraints)
    draw = refits.samples if self.reversible else refits.non_reversible_samples
    with _announcing(n_samples, callback, extras.progress) as after_sample:
        drawn = draw(n_samples, np.random.default_rng(extras.seed))
        samples = posterior_samples(prior, map(already_drawn, drawn), is_sparse, after_sample)
    attach_report(self, refits.report(n_samples))
    return _with_kinetics(self, samples) if is_ours(self) else samples


def _with_kinetics(self: BayesianMSM, samples: list[host.MarkovStateModel]) -> list[host.MarkovStateModel]:
    for model in samples:
        if not self.reversible:
            set_stationary(model)
        attach_kinetics(model)
    return samples


@contextmanager
def _announcing(n_samples: int, callback: Callback, progress: Progress) -> Iterator[Callable[[], None]]:
    """Gives what is to be called after each sample."""
    with ProgressCallback(progress, "Posterior samples", n_samples) as bar:

        def after_sample() -> None:
            bar(1)
            if callback is not None:
                callback()

        yield after_sample


def uses_blocks(sampling: object) -> bool:
    if sampling not in ("counts", "blocks"):
        raise ValueError(f"sampling must be 'counts' or 'blocks', not {sampling!r}.")
    return sampling == "blocks"


def _refuse_counts_for_blocks(sampling: object) -> None:
    if uses_blocks(sampling):
        raise ValueError(
            'sampling="blocks" gives weights to stretches of time, and counts or a model no longer know when a '
            'transition took place. Pass the discrete trajectories with a lagtime, or use sampling="counts".'
        )


@quiet()
def prepare(self: host.BayesianMSM, data: MarkovInput, extras: Extras) -> PreparedPosterior:
    if not _uses_our_sampler(self):
        raise ValueError("With reversible=False or a fixed distribution the sampler is deeptime's own already.")
    n_samples = whole_number(self.n_samples, "n_samples", 2)
    prior = _prior(self, data)
    ours = BayesianMSM(seed=extras.seed)
    ours.sample(prior, n_samples=1, n_steps=1)  # its report tells the number of chains
    assert ours.report is not None
    return PreparedPosterior(
        prior,
        n_samples,
        ours.report.n_chains,
        our_sampler=partial(ours.sample, prior, n_steps=self.n_steps),
        host_sampler=partial(host.BayesianMSM().sample, prior, n_steps=self.n_steps),
    )


def _prior(self: host.BayesianMSM, data: MarkovInput) -> host.MarkovStateModel:
    """From a fit with only two samples. It is ours, unless a subclass has its own way from data to counts."""
    if is_ours(self) or overrides(self, "fit", "fit_from_discrete_timeseries", "fit_from_counts"):
        estimator = unfitted_copy(self)
    else:
        estimator = BayesianMSM(
            n_steps=1, sparse=self.sparse, maxiter=self.maxiter, maxerr=self.maxerr, lagtime=self.lagtime
        )
    estimator.n_samples = 2
    return estimator.fit_fetch(data).prior
