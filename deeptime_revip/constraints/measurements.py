"""Measurements with their errors: how they weigh against the counts, and what the report says of them.

The fit maximises ``L - sum(tau * (value - measured)**2 / (2 * error**2))``. The log-likelihood ``L`` takes all counts
for independent, and ``tau`` is how many times it overstates what they know of a measured quantity. For a slow process
in sliding windows that is the lag.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ..counting.transitions import Counting, gain_of_overlap
from ..exceptions import ConstraintWarning
from ..linalg.krylov import Accuracy
from ..linalg.laplacian import LaplacianSolver
from ..numerics.arrays import EPS, TINY, Floats, Ints, logsumexp
from ..numerics.sparsity import indicator
from ..solver.program import Program
from ..solver.report import MeasurementReport, SolverReport
from .definitions import Average, Constraint, FreeEnergyDifference, n_measured
from .ratios import Ratios
from .search import transitions_of

# Two sources contradict each other if sound ones would differ so much with less than this probability.
_CONTRADICTION = 1e-3
# Constraints hold within this fraction. Misses of more errors than the second number would overflow as squares.
_ACCURACY = 1e-9
_FAR = 1e100
# A mean over many states is off by so many roundings.
_ROUNDINGS = 100
# However few the counts are, an eigenvalue above this is no noise.
_HIGHEST_NOISE = 0.5
# A process needs only three digits.
_ROUGH = Accuracy(floor=0.0, digits=1e-3)


class Tally(NamedTuple):
    """How the counts of a program came about."""

    counting: Counting
    frames: Floats | None  #: of each node, where they are known
    ensembles: Ints | None = None  #: of each node, if there are several


def times_counted(program: Program, ratios: Ratios, y: Floats, tally: Tally) -> Floats:
    """``tau`` for each entry, near ``y``. It is NaN for one that is exact."""
    lag, mode = tally.counting.lagtime, tally.counting.mode
    is_measured = ratios.is_measured
    tau = np.where(is_measured, 1.0, np.nan)
    are_independent = mode in (None, "sample") or (lag == 1 and mode != "effective")
    if are_independent or not is_measured.any():
        return tau

    # 1. The process that a measurement sees is the way in which it would shift the free energies: (measured, nodes).
    term = transitions_of(program)
    graph = term.graph
    laplacian = LaplacianSolver(program.y_graph, effort=float(is_measured.sum()))
    solve = laplacian.prepare(program.sum_edges(term.both), program.anchor_excess)
    gradients = ratios.gradients(y)[is_measured]
    processes = np.array([solve(gradient, _ROUGH)[0] for gradient in gradients])[:, program.owner]

    def squared_jumps(weights: Floats) -> Floats:
        """Of each process, summed over the edges with these weights."""
        of_edges = graph.matrix(-weights, -weights, graph.degrees(weights))
        sums: Floats = np.maximum(np.einsum("kn,nk->k", processes, of_edges @ processes.T), TINY)
        return sums

    counted = squared_jumps(term.both)

    # 2. How often it is counted, against windows that do not overlap. Short runs hold fewer windows than frames.
    sliding = {"sliding": 1.0, "sliding-effective": lag}.get(mode or "")
    separate = term.counts * (1.0 if sliding is None else sliding / lag)
    if tally.frames is not None:
        separate = tally.frames / lag
        if sliding is not None:
            separate = np.minimum(separate, sliding * term.counts)
    shares = separate / np.maximum(term.counts, TINY)
    repeats = counted / squared_jumps(shares[graph.tail] * term.forward + shares[graph.head] * term.backward)

    # 3. Overlapping windows do tell more of a process that is faster than the lag. How much faster shows only as far as
    # its eigenvalue stands out of the noise.
    ensembles = np.zeros(graph.size, dtype=np.intp) if tally.ensembles is None else tally.ensembles
    by_ensemble = indicator(ensembles)
    means = (by_ensemble @ (processes * term.volume).T).T / np.maximum(by_ensemble @ term.volume, TINY)
    variances = (processes - means[:, ensembles]) ** 2 @ term.volume + TINY
    noise = min(separate.sum() ** -0.5, _HIGHEST_NOISE)
    eigenvalues = np.maximum(1.0 - 0.5 * counted / variances, noise)
    tau[is_measured] = repeats / [gain_of_overlap(eigenvalue, lag) for eigenvalue in eigenvalues]
    return tau


class Shifted(NamedTuple):
    """The states of a fit under constraints, and their log weights."""

    labels: Ints
    before: Floats | None  #: in the free fit, if there is one
    after: Floats
    bias: Floats | None = None  #: (ensembles, all labels)


def unknown_counting_warnings(counting: Counting, constraints: Sequence[Constraint]) -> list[Warning]:
    if counting.mode is not None or counting.lagtime == 1 or not n_measured(constraints):
        return []
    message = (
        "The counts do not tell how they were counted, so they are weighed against the measurements as independent. If "
        f'they are from sliding windows, pass TransitionCountModel(counts, "sliding", {counting.lagtime}). If they are '
        'independent, pass "sample" there.'
    )
    return [ConstraintWarning(message)]


def with_measurements(
    report: SolverReport, constraints: Sequence[Constraint], fit: Shifted, tau: Floats | None
) -> tuple[SolverReport, list[Warning]]:
    """The report with their values, and a warning if they contradict the simulation."""
    measured = [each for each in constraints if each.error is not None]
    if not measured:
        return report, []
    before = _values(measured, fit.before, fit)
    after = _values(measured, fit.after, fit)
    measurements = tuple(
        MeasurementReport(repr(each), each.bounds[0], each.error or 0.0, before[k], after[k])
        for k, each in enumerate(measured)
    )
    report = replace(report, measurements=measurements)

    exact = [each for each in constraints if each.error is None]
    mean_tau = 1.0 if tau is None or np.isnan(tau).all() else float(np.nanmean(tau))
    cost = (report.log_likelihood_cost or 0.0) / mean_tau
    return report, _contradiction(measured, measurements, exact, cost, fit)


def _contradiction(
    measured: list[Constraint], reports: Sequence[MeasurementReport], exact: list[Constraint], cost: float, fit: Shifted
) -> list[Warning]:
    """Twice the cost of a compromise between sound sources, plus its squared misses, is chi-squared."""
    # 1. A miss within the fit's own accuracy is none, however small the error.
    pairs = zip(measured, reports, strict=True)
    misses = np.array([0.0 if _is_at_bound(each, its.after) else its.after_in_errors for each, its in pairs])
    misses = misses.clip(-_FAR, _FAR)
    chi_squared = misses @ misses + 2.0 * cost

    # 2. Exact constraints share in the cost. The measurements cannot cost more than they missed before.
    n_active = sum(map(_is_at_bound, exact, _values(exact, fit.after, fit)))
    before = np.array([each.before_in_errors for each in reports]).clip(-_FAR, _FAR)
    chi_squared = np.fmin(chi_squared, misses @ misses + before @ before)
    of_sum = chdtrc(misses.size + n_active, chi_squared)
    # Among many, one may be far off without moving the sum.
    of_worst = 2.0 * misses.size * ndtr(-np.abs(misses).max())
    if min(of_sum, of_worst) >= _CONTRADICTION:
        return []

    worst = max(reports, key=lambda each: np.nan_to_num(abs(each.before_in_errors * each.after_in_errors)))
    parties = "measurements" if misses.size + n_active == 1 else "constraints, or some of those,"
    message = (
        f"The simulation and the {parties} contradict each other: chi-squared is {chi_squared:.3g} for "
        f"{misses.size + n_active} constraint(s), with the errors of both. The worst measurement is {worst}. The "
        "result is a compromise that neither supports. Suspect the force field, the states, or the errors. The report "
        "of a maximum-likelihood fit has all values."
    )
    return [ConstraintWarning(message)]


def _is_at_bound(constraint: Constraint, value: float) -> bool:
    """Within the accuracy of a fit, and the rounding of the value."""
    scale = 1.0 if isinstance(constraint, FreeEnergyDifference) else value
    if isinstance(constraint, Average):
        scale = float(np.ptp(constraint.array[np.isfinite(constraint.array)]))
    distance = min(abs(value - bound) for bound in constraint.bounds)
    return distance <= _ACCURACY * scale + _ROUNDINGS * EPS * abs(value)


def _values(constraints: list[Constraint], y: Floats | None, fit: Shifted) -> list[float]:
    """In the units of the measurements."""
    if y is None:
        return [np.nan] * len(constraints)
    log_pi = {}
    for ensemble in {constraint.ensemble for constraint in constraints}:
        logs = y if ensemble is None or fit.bias is None else y - fit.bias[ensemble, fit.labels]
        log_pi[ensemble] = logs - logsumexp(logs)
    return [_value(constraint, log_pi[constraint.ensemble], fit.labels) for constraint in constraints]


def _value(constraint: Constraint, log_pi: Floats, labels: Ints) -> float:
    if isinstance(constraint, Average):
        return float(np.exp(log_pi) @ np.where(log_pi > -np.inf, constraint.array[labels], 0.0))
    levels = [float(logsumexp(log_pi[np.isin(labels, states)])) for states in constraint.sets]
    return levels[0] - levels[1] if isinstance(constraint, FreeEnergyDifference) else float(np.exp(levels[0]))
