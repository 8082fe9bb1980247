"""Whether any positive distribution meets the constraints. They are linear in it, so this is a linear program.

Without this check, contradictory constraints would show only as a fit that does not converge.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..numerics.arrays import Ints, Mask, max_by, sum_by
from ..numerics.sparsity import Sparse
from ..solver.levels import Sets
from .ratios import Ratios

# An error names so many constraints, out of the first so many at fault.
_SHOWN = 8
_CONSIDERED = 1000

# Populations may miss their sum by this much through rounding. With less than the second left, none is left.
_ROUNDING = 1e-12
_NOTHING_LEFT = 1e-14

# The linear program is reliable while its coefficients span no more than this factor. It gets none outside of it.
_RELIABLE_RANGE = 1e8
# Its rows may be missed by its own tolerance. A miss beyond the second number is certain.
_NO_MISS = 1e-9
_CERTAIN_MISS = 1e-7
# A row with a smaller price is not at fault.
_NO_PRICE = 1e-12
# Keeps exp(bound / 2) finite. Twice this serves the biases.
_LARGEST_EXPONENT = 300


def infeasible(names: list[object], reason: str) -> ValueError:
    """The error that names the constraints at fault."""
    distinct = list(dict.fromkeys(map(str, names[:_CONSIDERED])))
    listed = "; ".join(distinct[:_SHOWN])
    if len(distinct) > _SHOWN:
        listed += f"; and {len(names) - _SHOWN} more"
    return ValueError(f"Infeasible constraints: {reason}. At fault: {listed}.")


def check_feasible(ratios: Ratios) -> ValueError | None:
    """Raise if the constraints contradict each other. If that is only likely, return the error instead."""
    ratios = ratios.exact()  # a measurement can always give way
    if not ratios.top.size:
        return None
    n = ratios.n_y
    only_set_is_all_states = len(ratios.sets) == 1 and ratios.sets[0][0].size == n
    if only_set_is_all_states and ((ratios.top < n) & (ratios.bottom == n)).all():
        _check_single_states(ratios)
        return None
    return _check_by_linear_program(_unshifted(ratios))


def _check_single_states(ratios: Ratios) -> None:
    """Bounds on single populations in one ensemble have a closed form."""
    _, shifts = ratios.sets[0]
    shift = shifts[ratios.top]
    lower = np.exp(max_by(ratios.top, ratios.lower + shift, ratios.n_y))
    upper = np.exp(-max_by(ratios.top, -ratios.upper - shift, ratios.n_y))

    def fault(entries: Mask, reason: str) -> ValueError:
        return infeasible([ratios.names[entry] for entry in np.flatnonzero(entries)], reason)

    crossed = lower > upper * (1.0 + _ROUNDING)
    if crossed.any():
        raise fault(crossed[ratios.top], "they contradict each other on one state")
    starves_the_rest = lower.sum() > 1.0 - _NOTHING_LEFT and not lower.all()
    if lower.sum() > 1.0 + _ROUNDING or starves_the_rest:
        raise fault(np.isfinite(ratios.lower), f"they take {lower.sum():.6g} of the total population")
    if upper.sum() < 1.0 - _ROUNDING:
        raise fault(np.isfinite(ratios.upper), f"they allow only {upper.sum():.6g} of the population")


def _unshifted(ratios: Ratios) -> Ratios:
    """The same constraints on the weights of the largest set's ensemble, whose biases then drop out."""
    reference = np.zeros(ratios.n_y + len(ratios.sets))
    for members, shift in sorted(ratios.sets, key=lambda entry: entry[0].size):
        reference[members] = shift
    change = reference[ratios.top] - reference[ratios.bottom]
    sets = Sets([(members, shift - reference[members]) for members, shift in ratios.sets], ratios.n_y)
    return replace(ratios, sets=sets, lower=ratios.lower + change, upper=ratios.upper + change)


def _check_by_linear_program(ratios: Ratios) -> ValueError | None:
    """Find the least amount by which all rows may be missed. Those with a price at that optimum are at fault.

    The unknowns are the weights of the atoms, those of the sets, and the miss. Scale is free, so a positive weight is
    one of at least 1.
    """
    matrix, n_atoms, reliable = _coefficients(ratios)
    n_rows = ratios.rows.entry.size
    n_sets = len(ratios.sets)
    # An equality is two inequalities.
    equalities = np.flatnonzero(ratios.rows.equality)
    row_of_inequality = np.concatenate((np.arange(n_rows), equalities))
    inequalities = sparse.vstack((matrix[:n_rows], -matrix[equalities]))
    set_sums = {}
    if n_sets:
        set_sums = {"A_eq": sparse.hstack((matrix[n_rows:], np.zeros((n_sets, 1)))), "b_eq": np.zeros(n_sets)}
    result = linprog(
        np.append(np.zeros(n_atoms + n_sets), 1.0),
        A_ub=sparse.hstack((inequalities, -np.ones((row_of_inequality.size, 1)))),
        b_ub=np.zeros(row_of_inequality.size),
        bounds=[(1.0, None)] * n_atoms + [(0.0, None)] * (n_sets + 1),
        **set_sums,
    )
    if result.status != 0 or result.fun <= _NO_MISS:
        return None

    has_price = np.abs(result.ineqlin.marginals) > _NO_PRICE
    at_fault = np.unique(ratios.rows.entry[row_of_inequality[has_price]])
    error = infeasible([ratios.names[k] for k in at_fault], "no distribution with positive populations meets them all")
    if reliable and result.fun > _CERTAIN_MISS:
        raise error
    return error


def _coefficients(ratios: Ratios) -> tuple[Sparse, int, bool]:
    """A row for each bound and then for each set's sum; the number of atoms; and whether the range is reliable."""
    rows = ratios.rows
    atom = _atoms(ratios)
    n_atoms = int(atom.max()) + 1
    n_sets = len(ratios.sets)
    unknown_of_level = np.concatenate((atom, n_atoms + np.arange(n_sets)))

    # weight[plus] <= exp(bound) * weight[minus], with the factor split evenly between the two sides.
    index = np.arange(rows.entry.size)
    half_factor = np.exp(np.clip(0.5 * rows.bound, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    parts = [
        (index, unknown_of_level[rows.plus], 1.0 / half_factor),
        (index, unknown_of_level[rows.minus], -half_factor),
    ]
    # A set's weight is the sum of its atoms' weights, each times exp(shift).
    for k, (members, shift) in enumerate(ratios.sets):
        sizes = np.bincount(atom[members], minlength=n_atoms)
        inside = np.flatnonzero(sizes)
        factors = np.exp(np.clip(shift, -2 * _LARGEST_EXPONENT, 2 * _LARGEST_EXPONENT))
        mean_factors = sum_by(atom[members], factors, n_atoms)[inside] / sizes[inside]
        row = np.full(inside.size + 1, index.size + k)
        parts.append((row, np.append(inside, n_atoms + k), np.append(mean_factors, -1.0)))

    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    reliable = bool(np.abs(value).max() < _RELIABLE_RANGE * np.abs(value).min())
    value = np.sign(value) * np.clip(np.abs(value), 1.0 / _RELIABLE_RANGE, _RELIABLE_RANGE)
    return sparse.csr_array((value, (row, column)), shape=(index.size + n_sets, n_atoms + n_sets)), n_atoms, reliable


def _atoms(ratios: Ratios) -> Ints:
    """States that no constraint tells apart form an *atom*, which needs only one unknown. Returns each state's."""
    rng = np.random.default_rng(0)
    # Each set adds a random function of its shift, so equal sums mean the same sets and the same shifts.
    signature = np.zeros(ratios.n_y)
    for members, shift in ratios.sets:
        signature[members] += rng.random() + rng.random() * np.sin(shift)
    # A state that is named on its own gets a number that no such sum reaches.
    levels = np.concatenate((ratios.top, ratios.bottom))
    named = np.unique(levels[levels < ratios.n_y])
    signature[named] = -1e6 - named
    _, atom = np.unique(signature, return_inverse=True)
    return atom
