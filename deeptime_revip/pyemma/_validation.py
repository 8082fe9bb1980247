"""PyEMMA's checks of a model: the Chapman-Kolmogorov test, and the VAMP score."""

from typing import Any

import numpy as np

from .._messages import warn
from .._public import public_in
from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix, to_dense
from ._models import MSM
from ._samples import Sampled, confidence_interval
from ._storage import Saveable


@public_in("deeptime_revip.pyemma.msm")
class ChapmanKolmogorovValidator(Saveable):
    """``predictions`` and ``estimates`` are (lagtimes, sets, sets): probabilities of going between sets.

    A Bayesian model gives ``predictions_conf``, and with ``err_est`` also ``estimates_conf``.
    """

    estimates_conf: tuple[Floats | None, Floats | None] = (None, None)
    predictions_conf: tuple[Floats | None, Floats | None] = (None, None)
    has_errors = err_est = False
    conf = 0.95

    def __init__(self, model: Any, memberships: Any, mlags: Any, conf: float = 0.95, err_est: bool = False) -> None:
        self.test_model = self.test_estimator = model
        self.has_errors, self.err_est, self.conf = isinstance(model, Sampled), err_est, conf
        if err_est and not self.has_errors:
            raise ValueError("err_est=True needs a model with samples. Use bayesian_markov_model.")
        self.memberships = np.asarray(memberships, dtype=np.float64)
        if self.memberships.ndim != 2 or len(self.memberships) != model.nstates:
            raise ValueError(f"memberships must be {model.nstates} active states x sets, not {self.memberships.shape}.")
        self.nstates, self.nsets = self.memberships.shape
        most = (max(map(len, model.dtrajs_full)) - 1) // model.lag
        wanted = np.arange(most if mlags is None else mlags) if np.ndim(mlags) == 0 else np.asarray(mlags)
        self.mlags = wanted[(wanted >= 0) & (wanted <= most)]
        if self.mlags.size < wanted.size:
            warn(
                UserWarning(
                    f"Only multiples from 0 to {most} of the lag fit the trajectories; the others are left out."
                )
            )
        self.lagtimes = self.mlags * model.lag
        self.predictions = self._between_sets(model, self.mlags)
        if self.has_errors:
            self.predictions_conf = self._interval(model, self.mlags)

        settings, estimates, intervals = model.get_params(), [], []
        settings |= {"nsamples": 1} if self.has_errors and not err_est else {}
        for lag in self.lagtimes:
            other = type(model)(**settings).estimate(model.dtrajs_full, lag=lag) if lag else model
            steps = np.array([int(lag > 0)])
            estimates.append(self._between_sets(other, steps))
            intervals += [self._interval(other, steps)] if err_est else []
        self.estimates = np.concatenate(estimates)
        if err_est:
            lower, upper = np.concatenate(intervals, axis=1)
            self.estimates_conf = lower, upper

    def _interval(self, model: Sampled, steps: np.ndarray) -> tuple[Floats, Floats]:
        return confidence_interval([self._between_sets(sample, steps) for sample in model.samples], self.conf)

    def _between_sets(self, model: MSM, steps: np.ndarray) -> Floats:
        memberships = self.test_model._padded(self.memberships, 0.0)[model.active_set]
        spread = memberships * self.test_model.pi_full_state[model.active_set, None]
        spread /= spread.sum(axis=0)
        after = [np.eye(self.nsets)]
        for _ in range(steps.max(initial=0)):
            spread = model.P.T @ spread
            after.append(spread.T @ memberships)
        return np.array(after)[steps]


def _inverse_root(matrix: Floats) -> Floats:
    """Of a symmetric matrix, on its range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T


def vamp_score(matrix: Matrix, train: Matrix, test: Matrix, rank: int, method: str) -> float:
    """That of Wu and Noé (2020), for a transition matrix with the counts that it came from, on other counts."""
    train, test = to_dense(train), to_dense(test)
    starts, ends = (np.sqrt(train.sum(axis=axis)) for axis in (1, 0))
    over_starts, over_ends = (
        np.divide(1.0, roots, out=np.zeros_like(roots), where=roots > 0) for roots in (starts, ends)
    )
    left, values, right = np.linalg.svd(starts[:, None] * to_dense(matrix) * over_ends)
    left, values, right = over_starts[:, None] * left[:, :rank], values[:rank], over_ends[:, None] * right[:rank].T
    before, after = (basis.T @ (test.sum(axis=axis)[:, None] * basis) for basis, axis in ((left, 1), (right, 0)))
    across = left.T @ test @ right
    if method == "VAMPE":
        return float(2.0 * values @ across.diagonal() - np.sum((values[:, None] * before * values) * after))
    whitened = np.linalg.svd(_inverse_root(before) @ across @ _inverse_root(after), compute_uv=False)
    return float(np.sum(whitened ** int(method[-1])))
