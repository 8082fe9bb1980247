"""What each safeguard and cost constant of the linear solvers is worth, on a problem that misses it.

A row fits its problem twice: as it is, and with the constant set so that it has no effect.
"""

import importlib
import signal
from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

import numpy as np
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.linalg.factor import Cost
from tests import problems, real_data
from tests.problems import branched_counts, lattice_counts

from .measure import figure, peak_megabytes, timed

NEVER = 10**9
# The fit without a constant is given up after so many times the other's seconds, and one more.
PATIENCE = 8


def msm(counts, *solver, **keywords):
    return partial(revip.MaximumLikelihoodMSM(sparse=True, solver=revip.SolverOptions(*solver), **keywords).fit, counts)


def fixed(counts):
    rough = counts.sum(axis=1) * np.exp(0.3 * np.random.default_rng(0).normal(size=counts.shape[0]))
    return msm(counts, stationary_distribution_constraint=rough / rough.sum())


def dtram(data, *solver):
    return partial(
        revip.DTRAM(connectivity=None, strays="keep", solver=revip.SolverOptions(*solver)).fit_from_counts, *data
    )


def stacked(counts, n_ensembles=3):
    """The same counts under several small biases."""
    return [counts] * n_ensembles, 0.3 * np.random.default_rng(0).normal(size=(n_ensembles, counts.shape[0]))


def tram(data, lagtime=1, solver="auto"):
    return partial(revip.TRAM(lagtime, solver=revip.SolverOptions(solver)).fit, data)


@cache
def wells():
    return revip.datasets.three_well(40, n_frames=300_000).counts


@cache
def peptide():
    return revip.datasets.fast_mixing(600, n_frames=100_000).counts


@cache
def umbrellas():
    return revip.datasets.double_well_umbrella(500, n_frames=5000)


def half_emptied():
    return msm(wells(), constraints=[revip.Population(range(wells().shape[0] // 2), upper=0.2)])


def boxed():
    counts = lattice_counts(14, 3)
    mean = 1 / counts.shape[0]
    return msm(counts, constraints=[revip.Population(k, lower=0.5 * mean, upper=1.5 * mean) for k in range(14**3)])


def torus(solver="auto"):
    coordinates, dtrajs, centres, constant = problems.torus(12, 100, n_bins=40)
    return tram((dtrajs, revip.HarmonicBias(coordinates, centres, constant, period=2 * np.pi)), solver=solver)


def shuffled_chain():
    order = np.random.default_rng(0).permutation(20_000)
    return msm(revip.datasets.birth_death(order.size).counts[order][:, order])


def large_lattice():
    counts, bias = stacked(lattice_counts(26, 3, 0.8) + 20 * sparse.eye(26**3), 2)
    return dtram((counts, bias / 3), "minres")


def binned_umbrellas(*solver):
    return dtram((umbrellas().count_matrices, umbrellas().bias_energies), *solver)


def resampled_umbrellas():
    data = umbrellas().dtrajs, umbrellas().bias_energies
    return partial(revip.bootstrap, revip.DTRAM(), data, 40, block_length=250, seed=0, method="linear")


#: The constant, the value that takes it out, and what makes the fit.
ROWS = [
    ("...msm.problem._FIXED_SWEEPS", 0, lambda: fixed(wells())),
    ("...numerics.graph._FEW_EDGES_TO_SEARCH", 0, lambda: tram(problems.rough_tram(12))),
    ("...numerics.sparsity._FEW_ENTRIES", 0, lambda: msm(lattice_counts(10, 2))),
    ("...numerics.sparsity._FEW_NODES", 0, lambda: tram(problems.small_tram(0))),
    ("..stragglers._LEAST_EDGES", 0, lambda: dtram(problems.sparse_dtram(0))),
    ("blocks._BATCH_EDGES", 0, partial(torus, "schur")),
    ("bordered._WEAK_ANCHOR", 0.0, half_emptied),
    ("bordered._CAPACITANCE_RIDGE", 0.0, half_emptied),
    ("bordered._DIGITS", 1e-14, half_emptied),
    ("choice._SET_UP_COST", 0.0, lambda: dtram(problems.rough_graph_dtram(4))),
    ("choice._CHEAP_DIRECT", NEVER, lambda: dtram(problems.sparse_dtram(0))),
    ("choice._CHEAP_BLOCKS", NEVER, lambda: dtram(stacked(peptide()))),
    ("choice._THIN_EDGES", NEVER, lambda: dtram(stacked(problems.random_counts(np.random.default_rng(0), 500)))),
    ("choice._MANY_EDGES", NEVER, lambda: fixed(lattice_counts(16, 3))),
    ("choice._REPEATED_ITERATIONS", 0, resampled_umbrellas),
    ("...linalg.factor._ORDERING", Cost(np.inf), shuffled_chain),
    ("...linalg.factor._DENSE", Cost(np.inf), lambda: dtram(problems.rough_graph_dtram(4))),
    ("...linalg.factor._BAND", Cost(np.inf), lambda: fixed(revip.datasets.birth_death(20_000).counts)),
    ("...linalg.factor._SPARSE", Cost(1e3), lambda: fixed(branched_counts(5000))),
    ("...linalg.factor._SOLVE", Cost(), half_emptied),
    ("...linalg.factor._PIVOT_THRESHOLD", 0.0, lambda: dtram(stacked(branched_counts(3000, decades=10)), "direct")),
    ("grouping._PADDING", 1, lambda: tram(problems.rough_tram(12), solver="schur")),
    ("groups._LEAST_HARDNESS", 0.0, lambda: tram(problems.rough_tram(9), solver="schur")),
    ("grouping._COARSE_EFFORT", 1.0, torus),
    ("iterative._ENTRIES_PER_EDGE", NEVER, lambda: dtram(stacked(lattice_counts(70, 2), 2), "schur")),
    ("...linalg.krylov._QUADRATIC_FORCING", np.inf, lambda: msm(wells())),
    ("...linalg.laplacian._MULTILEVEL_ITERATIONS", NEVER, lambda: msm(lattice_counts(24, 3))),
    ("...linalg.laplacian._MULTILEVEL_SET_UP", 0.0, lambda: msm(peptide()[:400][:, :400])),
    ("...linalg.laplacian._FACTOR_SOLVES", 0, half_emptied),
    ("...linalg.laplacian._COARSE_EFFORT", 0.0, lambda: msm(lattice_counts(120, 2))),
    ("...linalg.laplacian._STALE", np.inf, boxed),
    ("...linalg.laplacian._CHEAP_REFACTORING", 0, lambda: msm(lattice_counts(10, 2))),
    ("...linalg.laplacian._UNCHANGED", 0.0, lambda: msm(lattice_counts(18, 2))),
    ("...linalg.laplacian._HELD_FAST", np.inf, boxed),
    ("...linalg.laplacian._STRONG_LINK", 0.0, half_emptied),
    ("...linalg.laplacian._AGGREGATE_RADIUS", 1, lambda: msm(lattice_counts(120, 2))),
    ("patches._ENTRIES_PER_EDGE", NEVER, lambda: dtram(stacked(branched_counts(3000, decades=4)), "minres")),
    ("preconditioners._BATCH_NODES", NEVER, lambda: binned_umbrellas("schur-direct")),
    ("preconditioners._MAX_PROBES", NEVER, lambda: dtram(stacked(lattice_counts(30, 2)), "schur", "probing")),
    ("preconditioners._PROBED_RANGE", np.inf, lambda: dtram(stacked(lattice_counts(20, 2)), "schur", "probing")),
    ("preconditioners._LAPLACIAN_EFFORT", 0.0, half_emptied),
    ("preconditioners._DEAREST_PATCHED", NEVER, large_lattice),
    ("reduced._LIMIT", 14_000, lambda: msm(lattice_counts(200, 2, 4))),
    ("...linalg.laplacian._STRICTEST", 1.0, lambda: msm(lattice_counts(200, 2, 3))),
]
#: The same on the tempering data, whose folder these take.
REAL_ROWS = [
    ("..newton._LEFT_BY_STEP", 0.0, lambda folder: tram(*real_data.tempering(folder, 30, 500))),
    ("..loop._STRAGGLER_STEPS", 1, lambda folder: dtram(real_data.tempering_counts(folder, 30))),
    ("..loop._LEVELLED_OFF", np.inf, lambda folder: tram(*real_data.tempering(folder, None, 1000))),
    ("..stragglers._MOST_WORK", 0.0, lambda folder: dtram(real_data.tempering_counts(folder, 30))),
    ("..stragglers._SHORTEST_CUT", 1e9, lambda folder: dtram(real_data.tempering_counts(folder, 42, 3000))),
    ("...linalg.factor._SIZE_WORTH_PEELING", NEVER, lambda folder: dtram(real_data.tempering_counts(folder, 42))),
    ("groups.MAX_FAMILIES", 0, lambda folder: tram(*real_data.tempering(folder, 12, 500), solver="schur")),
    ("groups._MAX_HARD", 0, lambda folder: tram(*real_data.tempering(folder, 12, 500), solver="schur")),
    ("groups._LEAST_LEFT", 1.0, lambda folder: tram(*real_data.tempering(folder, 12, 500), solver="schur")),
    ("substitution.MAX_FAMILIES", 0, lambda folder: tram(*real_data.tempering(folder, 12, 500))),
    ("substitution._GROUP_SHIFT_WEIGHT", 1.0, lambda folder: tram(*real_data.tempering(folder, 12, 500))),
    ("preconditioners._TIED", np.inf, lambda folder: dtram(real_data.tempering_counts(folder, 18, 500))),
    ("preconditioners._SOFT", np.inf, lambda folder: dtram(real_data.tempering_counts(folder, 18, 500))),
    ("preconditioners._STIFF", np.inf, lambda folder: dtram(real_data.tempering_counts(folder, 18, 500))),
    ("recipes._PLAIN_LIMIT", 5000, lambda folder: dtram(real_data.tempering_counts(folder, 18, 500), "minres")),
    ("recipes._PLAIN_GMRES_LIMIT", 5000, lambda folder: dtram(real_data.tempering_counts(folder, 30))),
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
    """Seconds, megabytes, the iterations as text, and the free energies if the fit converged."""
    seconds, result = timed(fit)
    if isinstance(result, revip.BootstrapResult):
        return seconds, peak_megabytes(fit), "", result.std[np.isfinite(result.std)]
    report, model = result.report, result.fetch_model()
    energies = getattr(model, "markov_state_energies", None)
    if energies is None:
        energies = -np.log(model.stationary_distribution)
    energies = np.delete(energies, report.undetermined_states)
    iterations = f"{report.iterations}, {sum(iteration.linear_iterations for iteration in report.history)}"
    return seconds, peak_megabytes(fit), iterations, energies[np.isfinite(energies)] if report.converged else None


def table(run):
    real = [(name, value, partial(make, run.data)) for name, value, make in REAL_ROWS] if run.data else []
    for name, value, make in ROWS + real:
        module, _, constant = name.rpartition(".")
        # Two or three dots lead out of the folder of the linear solvers.
        relative = module if module.startswith(".") else f".{module}"
        fit = make()
        seconds, megabytes, iterations, energies = measured(fit)
        row = {"constant": name, "ms": figure(1e3 * seconds), "Newton and Krylov iterations": iterations}
        owner = importlib.import_module(relative, "deeptime_revip.solver.linear")
        taken_out = mock.patch.object(owner, constant, value)
        try:
            with taken_out, at_most(2 + 2 * PATIENCE * seconds):
                slower, larger, more, other = measured(fit)
        except OutOfTime:
            yield row | {"without": "", "time": f"over {PATIENCE}", "memory": "", "moved by kT": ""}
            continue
        moved = "not converged" if other is None or other.shape != energies.shape else f"{np.ptp(other - energies):.0e}"
        ratios = {"time": figure(slower / seconds), "memory": figure(larger / megabytes)}
        yield row | {"without": more, **ratios, "moved by kT": moved}
