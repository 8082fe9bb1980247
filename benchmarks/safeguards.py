"""What each shortcut and cost constant is worth, on a problem that misses it.

A row fits its problem twice: as it is, and with the name set so that it has no effect. The safeguards that an answer
needs are in ``tests/solver/test_safeguards.py``.
"""

import signal
from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

import numpy as np
from deeptime.markov.tools.estimation import sample_tmatrix
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.linalg.costs import Cost
from tests import problems, real_data
from tests.problems import lattice_counts

from .measure import figure, timed

NEVER = 10**9
# The fit without a constant is given up after so many times the other's seconds, and two more.
PATIENCE = 8


def msm(counts, *solver, **keywords):
    return partial(revip.MaximumLikelihoodMSM(sparse=True, solver=revip.SolverOptions(*solver), **keywords).fit, counts)


def fixed(counts):
    rough = counts.sum(axis=1) * np.exp(0.3 * np.random.default_rng(0).normal(size=counts.shape[0]))
    return msm(counts, stationary_distribution_constraint=rough / rough.sum())


def dtram(data, *solver):
    return partial(revip.DTRAM(strays="keep", solver=revip.SolverOptions(*solver)).fit_from_counts, *data)


def stacked(counts, n_ensembles=3):
    """The same counts under several small biases."""
    return [counts] * n_ensembles, 0.3 * np.random.default_rng(0).normal(size=(n_ensembles, counts.shape[0]))


def tram(data, lagtime=1):
    return partial(revip.TRAM(lagtime, strays="keep").fit, data)


@cache
def wells():
    return revip.datasets.three_well(40, n_frames=300_000).counts


@cache
def peptide():
    return revip.datasets.fast_mixing(600, n_frames=100_000).counts


def half_emptied():
    return msm(wells(), constraints=[revip.Population(range(wells().shape[0] // 2), upper=0.2)])


def boxes(stationary):
    near = stationary * np.exp(0.2 * np.random.default_rng(0).normal(size=stationary.size))
    return [revip.Population(k, lower=0.8 * p, upper=1.25 * p) for k, p in enumerate(near / near.sum()) if p]


def boxed(counts=None):
    counts = lattice_counts(14, 3) if counts is None else counts
    return msm(counts, constraints=boxes(msm(counts)().model.stationary_distribution))


def boxed_windows():
    data = problems.lattice_windows(12, 3)
    constraints = boxes(np.exp(-dtram(data)().model.markov_state_energies))
    return partial(revip.DTRAM(strays="keep", constraints=constraints).fit_from_counts, *data)


def few_ensembles():
    x = (np.arange(3)[:, None] + np.random.default_rng(0).normal(size=(3, 1000))).ravel()
    return partial(revip.MBAR().fit_from_potentials, 0.5 * (x - np.arange(3)[:, None]) ** 2, [1000] * 3)


def one_sample():
    def sample():
        with revip.registered():
            return [sample_tmatrix(counts, reversible=True) for _ in range(20)]

    counts = problems.random_counts(np.random.default_rng(0), 10, density=1.0)
    return sample


def posterior():
    return partial(revip.BayesianMSM(seed=0).fit, revip.datasets.three_well(20, 200_000).counts.toarray())


def thin_caps():
    counts = lattice_counts(12, 2) + 100 * sparse.eye(144)
    return msm(counts, constraints=problems.noisy_caps(msm(counts)().model.stationary_distribution, 0))


def shuffled_chain():
    order = np.random.default_rng(0).permutation(20_000)
    return msm(revip.datasets.birth_death(order.size).counts[order][:, order])


def large_lattice():
    counts, bias = stacked(lattice_counts(26, 3, 0.8) + 20 * sparse.eye(26**3), 2)
    return dtram((counts, bias / 3))


def refuse(*arguments):
    return None


#: The name, the value that takes it out, and what makes the fit.
ROWS = [
    ("msm.few_states._MOST_STATES", 0, lambda: msm(problems.random_counts(np.random.default_rng(0), 10))),
    ("msm.few_states._ENTRIES_PER_COUNT", NEVER, lambda: msm(revip.datasets.birth_death(150).counts)),
    ("mbar.few_frames._MOST_ENSEMBLES", 0, few_ensembles),
    ("posterior.few_states.DenseSampler.if_suitable", refuse, one_sample),
    ("posterior.hamiltonian._FEW_STATES", 0, posterior),
    ("msm.problem._FIXED_SWEEPS", 0, lambda: fixed(revip.datasets.three_well(20, 400_000).counts)),
    ("constraints.continuation.solve_reduced", refuse, half_emptied),
    ("constraints.continuation._MANY_BOUNDS", NEVER, thin_caps),
    ("solver.linear.route._PRODUCTS_IN_A_SOLVE", 0, partial(boxed, revip.datasets.birth_death(1000).counts)),
    ("solver.linear.route._THIN_EDGES", NEVER, lambda: dtram(stacked(peptide()))),
    ("solver.linear.route._THIN_EDGES_PER_NODE", NEVER, lambda: fixed(lattice_counts(16, 3))),
    ("solver.linear.route._PLAIN_GMRES_LIMIT", 0, lambda: dtram(stacked(peptide()))),
    ("solver.linear.patches._DEAREST", NEVER, large_lattice),
    ("solver.linear.iterative.DIGITS", 1e-14, boxed_windows),
    (
        "solver.linear.preconditioners._MAX_PROBES",
        NEVER,
        lambda: dtram(stacked(lattice_counts(24, 2)), "schur", "probing"),
    ),
    ("linalg.elimination._ORDERING", Cost(np.inf), shuffled_chain),
    ("linalg.laplacian._MULTILEVEL_ITERATIONS", NEVER, lambda: msm(lattice_counts(24, 3))),
    ("linalg.laplacian._MULTILEVEL_SET_UP", 0.0, lambda: msm(peptide()[:400][:, :400])),
    ("linalg.laplacian._FACTOR_SOLVES", 0, half_emptied),
    ("linalg.laplacian._COARSE_EFFORT", 0.1, lambda: msm(lattice_counts(120, 2))),
    ("linalg.laplacian._STALE", np.inf, boxed),
    ("linalg.laplacian._CHEAP_REFACTORING", 0, lambda: msm(lattice_counts(18, 2))),
    ("linalg.laplacian._HELD_FAST", np.inf, boxed),
    ("linalg.laplacian._STRONG_LINK", 0.0, lambda: msm(lattice_counts(120, 2, 3))),
    ("linalg.laplacian._AGGREGATE_RADIUS", 1, lambda: msm(lattice_counts(120, 2))),
    ("linalg.laplacian._STRICTEST", 1.0, lambda: msm(lattice_counts(200, 2, 3))),
]
#: The same on the tempering data, whose folder these take.
REAL_ROWS = [
    ("solver.control._SHORTEST_TAIL_STEP", np.inf, lambda folder: tram(*real_data.tempering(folder, None, 2000))),
    ("solver.linear.patches._STIFF", np.inf, lambda folder: dtram(real_data.tempering_counts(folder, 42, 3000))),
    (
        "solver.linear.route._PLAIN_LIMIT",
        5000,
        lambda folder: dtram(real_data.tempering_counts(folder, 24, 500), "minres"),
    ),
    ("solver.linear.substitution._PROBES", 1, lambda folder: tram(*real_data.tempering(folder, 30, 500))),
]


class OutOfTime(BaseException):
    """No handler of the solver catches it."""


@contextmanager
def at_most(seconds):
    def give_up(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def measured(fit):
    """Seconds, the iterations as text, and the free energies if the fit has any and converged."""
    seconds, result = timed(fit)
    report = getattr(result, "report", None)
    if not isinstance(report, revip.SolverReport):
        return seconds, "", None
    energies = getattr(result.model, "markov_state_energies", None)
    if energies is None:
        energies = -np.log(result.model.stationary_distribution)
    energies = np.delete(energies, report.undetermined_states)
    iterations = f"{report.iterations}, {sum(iteration.linear_iterations for iteration in report.history)}"
    return seconds, iterations if report.converged else "not converged", energies[np.isfinite(energies)]


def table(run):
    real = [(name, value, partial(make, run.data)) for name, value, make in REAL_ROWS] if run.data else []
    for name, value, make in ROWS + real:
        fit = make()
        seconds, iterations, energies = measured(fit)
        row = {"name": name, "ms": figure(1e3 * seconds), "Newton and Krylov iterations": iterations}
        try:
            with mock.patch(f"deeptime_revip.{name}", value), at_most(2 + PATIENCE * seconds):
                slower, more, other = measured(fit)
        except OutOfTime:
            yield row | {"without": "", "time": f"over {PATIENCE}", "moved by kT": ""}
            continue
        moved = "" if energies is None else f"{np.ptp(other - energies):.0e}"
        yield row | {"without": more, "time": figure(slower / seconds), "moved by kT": moved}
