"""PyEMMA's checks of a model: the Chapman-Kolmogorov test, and the VAMP score."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._messages import FEW_LABELS, describe, listing, warn
from .._public import public_in
from ..inputs.aliases import PerTrajectory
from ..inputs.trajectories import read_trajectories
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Matrix, to_dense
from ._arguments import Parameters
from ._models import MSM
from ._samples import Sampled, confidence_interval

# As in PyEMMA, smaller eigenvalues of a covariance matrix count as zero.
_RANK_THRESHOLD = 1e-10


class EstimatedMSM(Parameters, MSM):
    """What the Chapman-Kolmogorov test needs: a model that has its trajectories, and can be estimated at other lags."""

    lag: int
    dtrajs_full: list[Ints]


@public_in("deeptime_revip.pyemma.msm")
class ChapmanKolmogorovValidator(Parameters):
    """A model's predictions at multiples of its lag beside models estimated there, as ``cktest`` returns them.

    Parameters
    ----------
    model : MaximumLikelihoodMSM or BayesianMSM
        An estimated one.
    memberships : (active states, sets) array_like
        How much each state belongs to each set.
    mlags : int, sequence of int, or None
        The multiples of the lag, or how many from 0 on. None takes as many as fit the trajectories.
    conf : float, default=0.95
        Of the intervals.
    err_est : bool, default=False
        Whether the estimates get intervals too. It needs a Bayesian model, and samples at every lag.

    Attributes
    ----------
    lagtimes : (lags,) ndarray
        In frames.
    predictions, estimates : (lags, sets, sets) ndarray
        The probabilities of going from one set to another.
    predictions_conf, estimates_conf : tuple
        Their lower and upper ends, or two None.
    """

    estimates_conf: tuple[Floats | None, Floats | None] = (None, None)
    predictions_conf: tuple[Floats | None, Floats | None] = (None, None)
    # For pickles that were written without them.
    has_errors = err_est = False
    conf = 0.95
    # They have no effect.
    n_jobs: int | None = None
    show_progress = True

    def __init__(
        self,
        model: EstimatedMSM,
        memberships: ArrayLike,
        mlags: int | Sequence[int] | None,
        conf: float = 0.95,
        err_est: bool = False,
    ) -> None:
        self.test_model = self.test_estimator = model
        self.memberships = np.asarray(memberships, dtype=np.float64)
        self.mlags: Any = mlags
        self.conf = conf
        self.err_est = err_est
        self._estimate(model.dtrajs_full)

    def _parameter_names(self) -> tuple[str, ...]:
        return "test_model", "test_estimator", "memberships", "mlags", "conf", "err_est", "n_jobs", "show_progress"

    @property
    def active_set(self) -> Ints:
        """That of the tested model."""
        return self.test_model.active_set

    @property
    def P0(self) -> Floats:
        """As (active states, sets), the equilibrium within each set, from which the predictions start."""
        weights: Floats = self.memberships * self.test_model.pi[:, None]
        distributions: Floats = weights / weights.sum(axis=0)
        return distributions

    def _estimate(self, dtrajs: PerTrajectory) -> None:
        model = self.test_model
        self.has_errors = isinstance(model, Sampled)
        if self.err_est and not self.has_errors:
            raise ValueError("err_est=True needs a model with samples. Use bayesian_markov_model.")
        self.memberships = np.asarray(self.memberships, dtype=np.float64)
        if self.memberships.ndim != 2 or len(self.memberships) != model.nstates:
            raise ValueError(f"memberships must be {model.nstates} active states x sets, not {self.memberships.shape}.")
        self.nstates, self.nsets = self.memberships.shape
        longest = int(read_trajectories(dtrajs, one_ensemble=True).lengths.max())
        self.mlags = _multiples(self.mlags, model.lag, longest)
        self.lagtimes = self.mlags * model.lag

        self.predictions = self._between_sets(model, self.mlags)
        self.predictions_conf = self.estimates_conf = None, None
        if isinstance(model, Sampled):
            self.predictions_conf = self._interval(model, self.mlags)
        self._estimate_at_each_lag(dtrajs)

    def __repr__(self) -> str:
        largest_gap = np.abs(self.predictions - self.estimates).max(initial=0.0)
        return describe(
            f"ChapmanKolmogorovValidator of {self.nsets} sets at the lags {listing(self.lagtimes, FEW_LABELS)}",
            f"predicted and estimated probabilities differ by up to {largest_gap:.3g}",
            f"with {100 * self.conf:g} % intervals" if self.has_errors else "without intervals",
        )

    def _estimate_at_each_lag(self, dtrajs: PerTrajectory) -> None:
        estimator = self.test_estimator
        settings = estimator.get_params()
        if "nsamples" in settings and not self.err_est:
            settings["nsamples"] = 1
        estimates = []
        intervals = []
        for lag in self.lagtimes:
            # At the lag 0, any model takes no step.
            other = type(estimator)(**settings).estimate(dtrajs, lag=lag) if lag else self.test_model
            steps = np.array([1 if lag else 0])
            estimates.append(self._between_sets(other, steps))
            if self.err_est and isinstance(other, Sampled):
                intervals.append(self._interval(other, steps))
        self.estimates = np.concatenate(estimates)
        if self.err_est:
            lower, upper = np.concatenate(intervals, axis=1)
            self.estimates_conf = lower, upper

    def _interval(self, model: Sampled, steps: Ints) -> tuple[Floats, Floats]:
        return confidence_interval([self._between_sets(sample, steps) for sample in model.samples], self.conf)

    def _between_sets(self, model: MSM, steps: Ints) -> Floats:
        """After each of these numbers of steps, from the tested model's equilibrium within each set."""
        # Other trajectories than the tested model's may have more states.
        memberships = np.zeros((max(model.nstates_full, self.test_model.nstates_full), self.nsets))
        starts = np.zeros_like(memberships)
        memberships[self.active_set] = self.memberships
        starts[self.active_set] = self.P0
        memberships = memberships[model.active_set]
        distributions = starts[model.active_set]
        distributions /= distributions.sum(axis=0)
        after_step = [np.eye(self.nsets)]
        for _ in range(steps.max(initial=0)):
            distributions = model.P.T @ distributions
            after_step.append(distributions.T @ memberships)
        return np.array(after_step)[steps]


def _multiples(mlags: int | Sequence[int] | None, lag: int, longest: int) -> Ints:
    """Those that fit the longest trajectory."""
    highest = (longest - 1) // lag
    wanted = np.asarray(highest if mlags is None else mlags)
    if wanted.ndim == 0:
        wanted = np.arange(wanted.item())
    possible: Ints = wanted[(wanted >= 0) & (wanted <= highest)]
    if possible.size < wanted.size:
        message = f"Only multiples from 0 to {highest} of the lag fit the trajectories; the others are left out."
        warn(UserWarning(message))
    return possible


def vamp_score(matrix: Matrix, train: Matrix, test: Matrix, rank: int, method: str) -> float:
    """That of Wu and Noé (2020), for a transition matrix with the counts that it came from, on other counts."""
    # The slowest singular functions of the model, which are orthonormal under the training counts.
    train = to_dense(train)
    roots_at_start = np.sqrt(train.sum(axis=1))
    roots_at_end = np.sqrt(train.sum(axis=0))
    left, values, right = np.linalg.svd(roots_at_start[:, None] * to_dense(matrix) * _inverse_or_zero(roots_at_end))
    left = _inverse_or_zero(roots_at_start)[:, None] * left[:, :rank]
    right = _inverse_or_zero(roots_at_end)[:, None] * right[:rank].T
    values = values[:rank]

    # Their covariances under the test counts: at the start of a transition, at its end, and between the two.
    test = to_dense(test)
    at_start = left.T @ (test.sum(axis=1)[:, None] * left)
    at_end = right.T @ (test.sum(axis=0)[:, None] * right)
    between = left.T @ test @ right
    if method == "VAMPE":
        return float(2.0 * values @ between.diagonal() - np.sum((values[:, None] * at_start * values) * at_end))
    correlations = np.linalg.svd(_inverse_root(at_start) @ between @ _inverse_root(at_end), compute_uv=False)
    power = 1 if method == "VAMP1" else 2
    return float(np.sum(correlations**power))


def _inverse_or_zero(values: Floats) -> Floats:
    inverse: Floats = np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
    return inverse


def _inverse_root(matrix: Floats) -> Floats:
    """Of a symmetric matrix, on its range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _RANK_THRESHOLD
    root: Floats = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
    return root
