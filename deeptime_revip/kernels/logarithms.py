"""Sums of numbers that are held as their logarithms."""

import numpy as np

from .library import MOST_LANES, Array, call, doubles, indices, output, scratch

# One call takes about so many entries, so that Ctrl-C need not wait.
_ENTRIES_IN_A_CALL = 2**22


def _row_slices(n_rows: int, n_columns: int) -> list[slice]:
    size = _ENTRIES_IN_A_CALL // (n_columns + 1) + 1
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def log_sums_of_rows(table: Array, sign: float = 1.0) -> Array:
    """``log(sum(exp(sign * table)))`` of each row."""
    table = doubles(table, None, None)
    results = np.empty(len(table))
    for rows in _row_slices(*table.shape):
        call("log_sums_of_rows", table[rows], *table[rows].shape, float(sign), results[rows])
    return results


def log_sums_of_columns(table: Array) -> Array:
    """``log(sum(exp(table)))`` of each column."""
    table = doubles(table, None, None)
    n_columns = table.shape[1]
    slices = _row_slices(*table.shape)
    of_slices = np.empty((len(slices), n_columns))
    peaks = scratch(n_columns + MOST_LANES)
    sums = scratch(n_columns + MOST_LANES)
    for rows, results in zip(slices, of_slices, strict=True):
        call("log_sums_of_columns", table[rows], *table[rows].shape, results, peaks, sums)
    return of_slices[0] if len(slices) == 1 else log_sums_of_rows(of_slices.T)


def add_logs(table: Array, rows: Array, added: Array) -> None:
    """In place, ``table[rows] = logaddexp(table[rows], added)``."""
    table = output(table, None, None)
    rows = indices(rows, len(table), None)
    added = doubles(added, rows.size, table.shape[1])
    for own in _row_slices(*added.shape):
        call("add_logs", table, rows[own], added[own], *added[own].shape)


def winsorised_log_sums(table: Array, rank: int) -> Array:
    """``log(sum(exp(table)))`` of each row, with no entry counted as more than the row's ``rank``-th largest."""
    table = doubles(table, None, None)
    if not 1 <= rank <= table.shape[1]:
        raise IndexError(f"A row of {table.shape[1]} entries has none of the rank {rank}.")
    results = np.empty(len(table))
    largest = scratch(rank * MOST_LANES)
    for rows in _row_slices(*table.shape):
        call("winsorised_log_sums", table[rows], *table[rows].shape, int(rank), results[rows], largest)
    return results
