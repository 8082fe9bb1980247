"""This solver beside deeptime's sweeps, on the user's data."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov import msm as host
from deeptime.markov.tools.estimation import transition_matrix
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse
from scipy.sparse.linalg import eigsh
from sklearn.exceptions import ConvergenceWarning

from .. import backend
from ..estimators import matrices, msm, reporting
from ..estimators.constraints import as_constraints
from ..estimators.stacking import stack_counts
from ..estimators.tram_fit import only_cells
from ..problems.chunks import LocalStore
from ..problems.tram import TRAMProblem
from ..solver.arrays import Floats, largest, logsumexp
from .comparison import Comparison, SolverRun
from .refit import Refit, fresh_copy

_GROWTH = 3  # of the sweeps from one of deeptime's runs to the next
_DENSE_EIGENVALUES = 1500


class _Run(NamedTuple):
    answer: Any
    seconds: float
    converged: bool


@dataclass(frozen=True)
class _Contest:
    """One problem for both solvers. The functions return, or take, an answer: a transition matrix or a model."""

    title: str
    ours: Callable[[float], tuple[Any, Any]]  #: the answer and the report, for a ``maxerr``
    theirs: Callable[[int], Any]  #: for a ``maxiter``
    distance: Callable[[Any, Any], float]
    log_likelihood: Callable[[Any], float]
    timescales: Callable[[Any], Floats | None] = lambda answer: None
    sweeps: Callable[[], int | None] = lambda: None  #: of the last run, where deeptime counts them


def compare(estimator: Any, data: Any, time_budget: float = 20.0) -> Comparison:
    """Fit the same problem with this solver and with deeptime's, and measure both against the optimum.

    Both get the estimator's ``maxiter`` and ``maxerr``, and the same counts on the same connected set. For dTRAM,
    deeptime's side is its TRAM with each frame given the bias of its state.

    Parameters
    ----------
    estimator : MaximumLikelihoodMSM, DTRAM or TRAM
        Ours or deeptime's, without constraints other than a whole stationary distribution. It is left as it is.
    data
        As for the estimator's ``fit``.
    time_budget : float, default=20.0
        About the most seconds to spend on deeptime's side. Its sweeps cannot be interrupted, so it is run with ever
        higher limits, and the last run that fits the budget counts.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> result = revip.compare(revip.MaximumLikelihoodMSM(), revip.datasets.birth_death(20).counts)
    >>> result.revip.error < 1e-8 < result.deeptime.error
    True
    """
    if not time_budget > 0:
        raise ValueError(f"time_budget must be a positive number of seconds, not {time_budget!r}.")
    estimator = fresh_copy(estimator)
    given = getattr(estimator, "stationary_distribution_constraint", None)
    if as_constraints(getattr(estimator, "constraints", ())) or (given is not None and np.isnan(given).any()):
        raise ValueError("deeptime has no solver for constraints, so there is nothing to compare with.")
    is_msm = isinstance(estimator, host.MaximumLikelihoodMSM)
    contest = _msm_contest(estimator, data) if is_msm else _ensemble_contest(estimator, data, time_budget)

    with reporting.quiet():
        optimum = contest.ours(0.0)[0]
        began = perf_counter()
        answer, report = contest.ours(estimator.maxerr)
        run = _Run(answer, perf_counter() - began, report.converged)
    # An iteration's step measures the error that the iteration before it left.
    history = [
        (k, done.seconds, step.error)
        for k, (done, step) in enumerate(zip(report.history, report.history[1:], strict=False), 1)
    ]
    history.append((report.iterations, run.seconds, contest.distance(answer, optimum)))
    with backend.unregistered():
        theirs = _sweep(contest, optimum, int(estimator.maxiter), time_budget)
    return Comparison(contest.title, _summary("revip", contest, run, history, ""), theirs)


def _summary(name: str, contest: _Contest, run: _Run, history: list[tuple[int, float, float]], note: str) -> SolverRun:
    iterations, _, error = history[-1]
    measures = contest.log_likelihood(run.answer), error, run.converged, contest.timescales(run.answer)
    return SolverRun(name, run.seconds, iterations, *measures, note, np.array(history))


def _sweep(contest: _Contest, optimum: Any, maxiter: int, budget: float) -> SolverRun:
    deadline = perf_counter() + budget

    def attempt(limit: int) -> _Run:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            began = perf_counter()
            answer = contest.theirs(limit)
            seconds = perf_counter() - began
        return _Run(
            answer, seconds, not any(issubclass(w.category, NotConvergedWarning | ConvergenceWarning) for w in caught)
        )

    limit, history, note = 1, [], ""
    while True:
        run = attempt(limit)
        history.append((contest.sweeps() or limit, run.seconds, contest.distance(run.answer, optimum)))
        if run.converged or limit >= maxiter:
            break
        affordable = int(limit * (deadline - perf_counter()) / run.seconds)
        if affordable < 1.3 * limit + 1:
            note = "stopped by the time budget"
            break
        limit = min(maxiter, _GROWTH * limit, affordable)
    if run.converged and contest.sweeps() is None and len(history) > 1:
        # The count lies between the last two limits. Bisect while that is cheap, and then interpolate in time.
        (low, low_seconds, _), high = history[-2], limit
        guess = low * run.seconds / low_seconds
        while high - low > 1 and 10 * run.seconds < min(deadline - perf_counter(), 1.0):
            middle = (low + high) // 2
            low, high = (low, middle) if attempt(middle).converged else (middle, high)
        note = "" if high - low == 1 else "iterations estimated from the time"
        history[-1] = (int(np.clip(guess, low + 1, high)), *history[-1][1:])
    return _summary("deeptime", contest, run, history, note)


def _msm_contest(estimator: Any, data: Any) -> _Contest:
    estimator.allow_disconnected, estimator.use_lcc, estimator.sparse = False, True, True
    if msm.is_count_data(data) or estimator.lagtime is None:
        msm.fit_from_counts(estimator, data, estimator.solver)
    else:
        msm.fit_from_timeseries(estimator, data, estimator.lagtime, "sliding", estimator.solver)
    model = estimator.fetch_model()
    counts = sparse.csr_array(model.count_model.count_matrix)
    pi = None if estimator.stationary_distribution_constraint is None else model.stationary_distribution
    rows, columns = counts.nonzero()

    def ours(maxerr: float) -> tuple[Any, Any]:
        fit = matrices.reversible_matrix(
            counts, pi, reporting.make_settings(estimator.maxiter, maxerr, estimator.solver), False
        )
        return (fit.probabilities.sparse(), fit.stationary), fit.report

    def theirs(maxiter: int) -> Any:
        return transition_matrix(
            matrices.host_sparse(counts), True, pi, maxiter=maxiter, maxerr=estimator.maxerr, return_statdist=True
        )

    def logs(answer: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(sparse.csr_array(answer[0])[rows, columns])

    def distance(answer: Any, optimum: Any) -> float:
        return largest(np.log(answer[1] / optimum[1]) if pi is None else logs(answer) - logs(optimum))

    title = f"Reversible MSM, {counts.shape[0]:,} states, {'free' if pi is None else 'fixed'} stationary distribution"
    return _Contest(
        title,
        ours,
        theirs,
        distance,
        lambda a: float(counts.data @ logs(a)),
        lambda a: _timescales(a[0], model.lagtime),
    )


def _timescales(matrix: Any, lagtime: int) -> Floats:
    """The three slowest that belong to positive eigenvalues."""
    matrix = sparse.csr_array(matrix)
    symmetric = matrix.multiply(matrix.T).sqrt()
    if matrix.shape[0] <= _DENSE_EIGENVALUES:
        values = np.linalg.eigvalsh(symmetric.toarray())[-4:]
    else:
        values = np.sort(eigsh(symmetric.tocsc(), 4, sigma=1.0 + 1e-7, return_eigenvectors=False))
    values = values[-2::-1]
    return -lagtime / np.log(np.minimum(values[values > 0], 1.0 - 2e-16))


def _ensemble_contest(estimator: Any, data: Any, budget: float) -> _Contest:
    refit, is_tram = Refit(estimator, data), isinstance(estimator, host.TRAM)
    fitted = refit.fit_all()
    model = fitted.fetch_model()
    n_ensembles, n_states = model.biased_conf_energies.shape
    kept = np.isfinite(model.markov_state_energies)
    determined = np.setdiff1d(np.flatnonzero(kept), fitted.report.undetermined_states)
    counts, frames = stack_counts(model._count_models, n_states), only_cells(refit.trajectories, kept)
    if is_tram:
        biases = np.concatenate([np.asarray(matrix[:], dtype=np.float64) for matrix in refit.data.biases])
    else:
        biases = refit.bias.T[frames.states]
    last = host.TRAM(maxerr=estimator.maxerr, init_strategy=getattr(estimator, "init_strategy", "MBAR"))
    # deeptime's MBAR start runs before every attempt, at about 30 ns for each bias and sweep.
    last.init_maxiter = int(np.clip(0.03 * budget / (3e-8 * biases.size), 1, getattr(estimator, "init_maxiter", 1000)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        used = frames.states >= 0
        dataset = host.TRAMDataset(
            [frames.states[used]], [biases[used]], [frames.ensembles[used]], n_ensembles, n_states
        )
    dataset.count_models = [
        TransitionCountModel(
            sparse.csr_array(m.count_matrix).toarray(), None, m.lagtime, row[: m.n_states], m.state_symbols
        )
        for m, row in zip(model._count_models, counts.frames, strict=True)
    ]

    def ours(maxerr: float) -> tuple[Any, Any]:
        refit.estimator.maxerr = maxerr
        result = refit.fit_all()
        return result.fetch_model(), result.report

    def theirs(maxiter: int) -> Any:
        last.maxiter, last.energy_increments = maxiter, []
        return last.fit_fetch(dataset)

    def distance(answer: Any, optimum: Any) -> float:
        energies = [m.markov_state_energies[determined] for m in (answer, optimum)]
        return largest(energies[0] + logsumexp(-energies[0]) - energies[1] - logsumexp(-energies[1]))

    def log_likelihood(answer: Any) -> float:
        """Of the feasible model that the answer's frame weights, or energies, and multipliers define."""
        if is_tram:
            store = LocalStore([biases], frames.labels, 1)
            problem = TRAMProblem(counts, store, np.zeros(n_ensembles))
            return problem.log_likelihood(
                problem.point_of(answer.lagrangian_mult_log, answer.modified_state_counts_log)
            )
        cells, term = counts.term()
        x = np.maximum(np.exp(answer.lagrangian_mult_log.ravel()[cells]), 1e-300)
        return term.fixed_probabilities(np.log(x) + answer.biased_conf_energies.ravel()[cells], x).log_likelihood()

    title = f"{'TRAM' if is_tram else 'dTRAM'}, {kept.sum():,} states, {n_ensembles} ensembles, {used.sum():,} frames"
    return _Contest(title, ours, theirs, distance, log_likelihood, sweeps=lambda: len(last.energy_increments))
