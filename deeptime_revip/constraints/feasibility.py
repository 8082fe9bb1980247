"""Whether any positive distribution meets the constraints. They are linear in it, so this is a linear program."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..numerics.arrays import Ints, max_by, sum_by
from .ratios import Ratios

# The linear program is reliable while its coefficients span no more than this factor.
_RELIABLE_RANGE = 1e8


def infeasible(names: list[object], reason: str) -> ValueError:
    """The error that names the constraints at fault."""
    distinct = list(dict.fromkeys(map(str, names[:1000])))
    listed = "; ".join(distinct[:8]) + (f"; and {len(names) - 8} more" if len(distinct) > 8 else "")
    return ValueError(f"Infeasible constraints: {reason}. At fault: {listed}.")


def check_feasible(ratios: Ratios) -> ValueError | None:
    """Raise if the constraints contradict each other. If that is only likely, return the error instead."""
    n = ratios.n_y
    single = len(ratios.sets) == 1 and ratios.sets[0][0].size == n and ((ratios.top < n) & (ratios.bottom == n)).all()
    if single:
        _check_single_states(ratios)
        return None
    return _check_by_linear_program(_unshifted(ratios))


def _unshifted(ratios: Ratios) -> Ratios:
    """The same constraints on the weights of the largest set's ensemble, whose biases then drop out."""
    reference = np.zeros(ratios.n_y + len(ratios.sets))
    for members, shift in sorted(ratios.sets, key=lambda entry: entry[0].size):
        reference[members] = shift
    change = reference[ratios.top] - reference[ratios.bottom]
    sets = [(members, shift - reference[members]) for members, shift in ratios.sets]
    return replace(ratios, sets=sets, lower=ratios.lower + change, upper=ratios.upper + change)


def _check_single_states(ratios: Ratios) -> None:
    """Bounds on single populations in one ensemble have a closed form."""
    n, shift = ratios.n_y, ratios.sets[0][1][ratios.top]
    lower = np.exp(max_by(ratios.top, ratios.lower + shift, n))
    upper = np.exp(-max_by(ratios.top, -ratios.upper - shift, n))

    def fault(entries: Ints, reason: str) -> ValueError:
        return infeasible([ratios.names[entry] for entry in entries], reason)

    crossed = lower > upper * (1.0 + 1e-12)
    if crossed.any():
        raise fault(np.flatnonzero(crossed[ratios.top]), "they contradict each other on one state")
    if lower.sum() > 1.0 + 1e-12 or (lower.sum() > 1.0 - 1e-14 and not lower.all()):
        raise fault(np.flatnonzero(np.isfinite(ratios.lower)), f"they take {lower.sum():.6g} of the total population")
    if upper.sum() < 1.0 - 1e-12:
        raise fault(np.flatnonzero(np.isfinite(ratios.upper)), f"they allow only {upper.sum():.6g} of the population")


def _atoms(ratios: Ratios) -> Ints:
    """A label that is equal for states which no constraint tells apart."""
    rng = np.random.default_rng(0)
    signature = np.zeros(ratios.n_y)
    for members, shift in ratios.sets:
        signature[members] += rng.random() + rng.random() * np.sin(shift)
    ends = np.concatenate((ratios.top, ratios.bottom))
    named = np.unique(ends[ends < ratios.n_y])
    signature[named] = -1e6 - named
    return np.unique(signature, return_inverse=True)[1]


def _check_by_linear_program(ratios: Ratios) -> ValueError | None:
    """The unknowns are the weights of the atoms and of the sets. Scale is free, so positive means at least 1."""
    entry, plus, minus, bound = ratios.rows
    atom = _atoms(ratios)
    n_atoms, n_sets = int(atom.max()) + 1, len(ratios.sets)
    variable = np.concatenate((atom, n_atoms + np.arange(n_sets)))
    rows = np.arange(entry.size)
    half = np.exp(np.clip(0.5 * bound, -300, 300))
    parts = [(rows, variable[plus], 1.0 / half), (rows, variable[minus], -half)]
    for k, (members, shift) in enumerate(ratios.sets):
        sizes = np.bincount(atom[members], minlength=n_atoms)
        inside = np.flatnonzero(sizes)
        mean = sum_by(atom[members], np.exp(np.clip(shift, -600, 600)), n_atoms)[inside] / sizes[inside]
        parts.append((np.full(inside.size + 1, entry.size + k), np.append(inside, n_atoms + k), np.append(mean, -1.0)))
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    reliable = np.abs(value).max() < _RELIABLE_RANGE * np.abs(value).min()
    value = np.sign(value) * np.clip(np.abs(value), 1e-8, 1e8)

    # Each constraint's row may be missed at a cost. The rows with a price at the optimum are the ones at fault.
    matrix = sparse.csr_array((value, (row, column)), shape=(entry.size + n_sets, n_atoms + n_sets))
    sided = np.concatenate((rows, rows[(ratios.lower == ratios.upper)[entry]]))
    signed = sparse.vstack((matrix[rows], -matrix[sided[entry.size :]]))
    result = linprog(
        np.append(np.zeros(n_atoms + n_sets), 1.0),
        A_ub=sparse.hstack((signed, -np.ones((sided.size, 1)))),
        b_ub=np.zeros(sided.size),
        A_eq=sparse.hstack((matrix[entry.size :], np.zeros((n_sets, 1)))) if n_sets else None,
        b_eq=np.zeros(n_sets) if n_sets else None,
        bounds=[(1.0, None)] * n_atoms + [(0.0, None)] * (n_sets + 1),
    )
    if result.status != 0 or result.fun <= 1e-9:
        return None
    at_fault = np.unique(entry[sided[np.abs(result.ineqlin.marginals) > 1e-12]])
    error = infeasible([ratios.names[k] for k in at_fault], "no distribution with positive populations meets them all")
    if reliable and result.fun > 1e-7:
        raise error
    return error
