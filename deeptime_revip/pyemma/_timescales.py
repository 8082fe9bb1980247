"""Implied timescales at several lags."""

from typing import Any

import numpy as np
from deeptime.util import validation

from .._messages import warn
from .._public import public_in
from ..exceptions import ConvergenceError
from ..inputs.checks import whole_number
from ..numerics.arrays import Floats, Ints
from ._markov_estimators import MaximumLikelihoodMSM, Milestones, read_milestones
from ._models import MSM
from ._samples import Sampled, confidence_interval
from ._storage import Saveable


def _series(lags: Any, lengths: Ints) -> list[int]:
    """A number is the longest lag of a series that grows by half each time."""
    if np.ndim(lags) > 0:
        return sorted(whole_number(lag, "Each of lags", 1) for lag in np.asarray(lags).tolist())
    longest, series = int(lengths.mean() / 2) if lags is None else whole_number(lags, "lags", 1), [1]
    while series[-1] < longest:
        series.append(min((3 * series[-1] + 1) // 2, longest))
    return series


@public_in("deeptime_revip.pyemma.msm")
class ImpliedTimescales(Saveable):
    """``timescales`` is (lags, processes) in the unit of ``dt_traj``, with NaN where a model has too few states.

    ``estimator`` is a :class:`MaximumLikelihoodMSM` or a :class:`BayesianMSM`, whose settings ``estimate`` uses at each
    lag. A list of estimated models, with ``nits`` after it, gives their timescales at once.
    """

    #: (samples, lags, processes), from a Bayesian estimator.
    timescales_samples: Floats | None = None

    def __init__(
        self,
        estimator: Any = None,
        lags: Any = None,
        nits: int | None = None,
        n_jobs: int | None = None,
        show_progress: bool = True,
        only_timescales: bool = False,
        *,
        models: list[MaximumLikelihoodMSM] | None = None,
    ) -> None:
        if models is not None or isinstance(estimator, list | tuple):
            self._collect(list(models or estimator), lags if nits is None else nits, [])
            return
        self.estimator = estimator() if isinstance(estimator, type) else estimator
        if not isinstance(self.estimator, MaximumLikelihoodMSM):
            raise TypeError(f"estimator must be this layer's MaximumLikelihoodMSM or BayesianMSM, not {estimator!r}.")
        self.lags, self.nits, self.only_timescales = lags, nits, only_timescales
        self.n_jobs, self.show_progress = n_jobs, show_progress

    def estimate(self, X: Any, **params: Any) -> "ImpliedTimescales":
        """A lag that fails is left out, with a warning. All models share one copy of the trajectories."""
        vars(self).update(params)
        data = read_milestones(X, self.estimator.core_set, self.estimator.milestoning_method)
        lengths, nits = (
            np.diff(data.trajectories.bounds),
            None if self.nits is None or self.nits < 0 else int(self.nits),
        )
        self.estimator._read(data)  # what is wrong at every lag is an error at once
        models, samples, failures = [], [], []
        for lag in _series(self.lags, lengths):
            try:
                model = self._at_lag(data, lag, lengths)
            except (ValueError, ConvergenceError) as error:
                failures.append(f"Lag {lag}: {error}")
                continue
            if isinstance(model, Sampled):
                samples.append([_slowest(sample, nits) for sample in model.samples])
                model.samples = [] if self.only_timescales else model.samples
            models.append(model)
        if not models:
            raise ValueError(f"The estimate failed at every lag. {' '.join(failures)}")
        if failures:
            warn(UserWarning(f"{len(failures)} lag(s) are left out. {' '.join(failures)}"))
        self._collect(models, nits, samples)
        self.fraction_of_frames = np.array([lengths[lengths > lag].sum() for lag in self.lags]) / lengths.sum()
        return self

    fit = estimate

    def _at_lag(self, data: Milestones, lag: int, lengths: Ints) -> MaximumLikelihoodMSM:
        if lag >= lengths.max():
            raise ValueError(f"Lags of {lengths.max()} frames or more do not fit the trajectories.")
        model = type(self.estimator)(**self.estimator.get_params()).estimate(data, lag=lag)
        if model.nstates < 2 or (model.nstates == 2 and not np.isfinite(model.timescales()).any()):
            raise ValueError("The largest connected set has no finite timescale.")
        return model

    def _collect(self, models: list[MaximumLikelihoodMSM], nits: int | None, samples: list[list[Floats]]) -> None:
        self.models = self.estimators = models
        self.lags = self.lagtimes = np.array([model.lag for model in models])
        found = [_slowest(model, None if nits is None or nits < 0 else nits) for model in models]
        self.nits = self.number_of_timescales = width = max(map(len, found))

        def table(rows: list[Floats]) -> Floats:
            return np.array([np.append(row[:width], np.full(max(width - row.size, 0), np.nan)) for row in rows])

        self.timescales = table(found)
        self.timescales_samples = np.stack(list(map(table, samples)), axis=1) if samples else None

    def get_timescales(self, process: int | None = None) -> Floats:
        return self.timescales if process is None else self.timescales[:, process]

    @property
    def samples_available(self) -> bool:
        return self.timescales_samples is not None

    def _samples(self, process: int | None) -> Floats:
        if self.timescales_samples is None:
            raise RuntimeError("There are no samples. Pass errors='bayes'.")
        return self.timescales_samples if process is None else self.timescales_samples[:, :, process]

    def get_sample_mean(self, process: int | None = None) -> Floats:
        return self._samples(process).mean(axis=0)

    def get_sample_std(self, process: int | None = None) -> Floats:
        return self._samples(process).std(axis=0)

    def get_sample_conf(self, conf: float = 0.95, process: int | None = None) -> tuple[Floats, Floats]:
        return confidence_interval(self._samples(process), conf)

    sample_mean, sample_std = property(get_sample_mean), property(get_sample_std)

    @property
    def deeptime_model(self) -> validation.ImpliedTimescales:
        """The same as deeptime's class, for ``deeptime.plots.plot_implied_timescales``."""
        samples = None if self.timescales_samples is None else list(self.timescales_samples.transpose(1, 0, 2))
        return validation.ImpliedTimescales(self.lagtimes, list(self.timescales), samples)

    def to_deeptime(self) -> validation.ImpliedTimescales:
        """See :attr:`deeptime_model`."""
        return self.deeptime_model


def _slowest(model: MSM, count: int | None) -> Floats:
    return model.timescales(count if count is not None and count < model.nstates - 2 else None)[:count]
