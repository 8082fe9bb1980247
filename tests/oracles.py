"""Checks and reference answers that share no code with the solver."""

import numpy as np
from scipy import optimize, sparse
from scipy.special import logsumexp

import deeptime_revip as revip


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def log_likelihood(counts, matrix):
    counts, matrix = dense(counts), dense(matrix)
    return counts[counts > 0] @ np.log(matrix[counts > 0])


def assert_reversible(matrix, pi, tolerance=1e-12):
    matrix = dense(matrix)
    flux = pi[:, None] * matrix
    assert matrix.dtype == pi.dtype == np.float64
    assert (matrix >= 0).all()
    np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=0, atol=tolerance)
    np.testing.assert_allclose(flux, flux.T, rtol=tolerance, atol=1e-300)
    np.testing.assert_allclose(pi @ matrix, pi, rtol=2 * tolerance, atol=1e-300)


def shares(counts, multipliers, energies):
    """``sum_j s_ij q_ij`` for each state of one ensemble, and the row sums of the matrix that this implies."""
    both = sparse.coo_array(sparse.csr_array(counts, dtype=float) + sparse.csr_array(counts, dtype=float).T)
    i, j, size = both.row, both.col, len(energies)
    with np.errstate(divide="ignore", invalid="ignore"):
        u = np.log(multipliers) + energies
    probabilities = both.data * np.exp(energies[i] - np.logaddexp(u[i], u[j]))
    rows = np.bincount(i, probabilities, size)
    return rows * multipliers, rows


def transition_violation(counts, multipliers, energies):
    """The worst violation of the conditions on the multipliers, and each state's net flow and counts."""
    share, rows = shares(counts, multipliers, energies)
    out = np.ravel(counts.sum(axis=1))
    volume = out + np.ravel(counts.sum(axis=0))
    slackness = np.abs(multipliers - share) / np.maximum(volume, 1e-300)
    return max((rows - 1).max(), slackness[volume > 0].max(initial=0)), share - out, volume


def dtram_violation(count_matrices, model):
    """The worst violation of dTRAM's optimality conditions, relative to the counts."""
    keep = np.flatnonzero(np.isfinite(model.markov_state_energies))
    worst, flow, total = 0.0, 0.0, 0.0
    for k, counts in enumerate(count_matrices):
        inside = sparse.csr_array(counts)[keep][:, keep]
        multipliers = np.exp(model.lagrangian_mult_log[k, keep])
        violation, net, volume = transition_violation(inside, multipliers, model.biased_conf_energies[k, keep])
        worst, flow, total = max(worst, violation), flow + net, total + volume
    return max(worst, np.abs(flow / total).max())


def tram_violation(model, dtrajs, bias_matrices):
    """The worst violation of TRAM's optimality conditions in any cell, relative to its frames."""
    n = model.n_markov_states
    weights = np.zeros((model.n_therm_states, n))
    for states, biases in zip(dtrajs, bias_matrices, strict=True):
        logs = model.modified_state_counts_log.T[states[states >= 0]] - biases[states >= 0]
        np.add.at(weights.T, states[states >= 0], np.exp(logs - logsumexp(logs, axis=1, keepdims=True)))
    worst = 0.0
    for k, counts in enumerate(model._count_models):
        size, frames = counts.n_states, counts.state_histogram
        energies = model.biased_conf_energies[k, :size]
        violation, net, _ = transition_violation(
            counts.count_matrix, np.exp(model.lagrangian_mult_log[k, :size]), energies
        )
        seen = frames > 0
        modified = np.exp(model.modified_state_counts_log[k, :size][seen] - energies[seen])
        gaps = np.abs([(net + weights[k, :size] - frames)[seen], modified - weights[k, :size][seen]]) / frames[seen]
        worst = max(worst, violation, gaps.max(initial=0))
    return worst


def constraint_slacks(constraints, log_pi, bias=None):
    """The equalities' misses and the inequalities' slacks, in log populations."""
    equal, slack, total = [], [], np.logaddexp.reduce
    for constraint in constraints:
        logs = log_pi if constraint.ensemble is None else log_pi - bias[constraint.ensemble]
        if isinstance(constraint, revip.Population):
            value, scale = total(logs[list(constraint.states)]) - total(logs), np.log
        else:
            value, scale = total(logs[list(constraint.a)]) - total(logs[list(constraint.b)]), float
        equal += [] if constraint.equals is None else [value - scale(constraint.equals)]
        slack += [] if constraint.lower is None else [value - scale(constraint.lower)]
        slack += [] if constraint.upper is None else [scale(constraint.upper) - value]
    return np.array(equal), np.array(slack)


def primal_optimum(counts, bias, constraints, rng, starts=4):
    """The best log-likelihood that SLSQP finds on the primal problem, in log pi and the log fluxes of the edges."""
    counts, n = np.asarray(counts, dtype=float), np.shape(counts)[1]
    k, i, j = np.nonzero(np.triu(counts + counts.transpose(0, 2, 1)))
    once = np.where(i == j, 0.5, 1.0)
    cells = np.unique(np.concatenate((k * n + i, k * n + j)))

    def logs(z):
        return z[n:] - z[i] + bias[k, i], z[n:] - z[j] + bias[k, j]

    def objective(z):
        forward, backward = logs(z)
        return -(once * counts[k, i, j]) @ forward - (once * counts[k, j, i]) @ backward

    def inequalities(z):
        forward, backward = (once * np.exp(np.minimum(part, 20)) for part in logs(z))
        rows = np.bincount(k * n + i, forward, bias.size) + np.bincount(k * n + j, backward, bias.size)
        return np.concatenate((-np.log(rows[cells] + 1e-300), constraint_slacks(constraints, z[:n], bias)[1]))

    def equalities(z):
        return np.append(constraint_slacks(constraints, z[:n], bias)[0], z[:n].sum())

    best, total = -np.inf, counts.sum()
    for _ in range(starts):
        y = rng.normal(size=n) * 1.5
        start = np.concatenate((y, np.minimum(y[i] - bias[k, i], y[j] - bias[k, j]) - np.log(n)))
        conditions = [{"type": "ineq", "fun": inequalities}, {"type": "eq", "fun": equalities}]
        result = optimize.minimize(
            lambda z: objective(z) / total,
            start,
            method="SLSQP",
            constraints=conditions,
            tol=1e-12,
            options={"maxiter": 250},
        )
        if inequalities(result.x).min() > -1e-9 and np.abs(equalities(result.x)).max() < 1e-9:
            best = max(best, -objective(result.x))
    return best
