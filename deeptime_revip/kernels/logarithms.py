"""Sums of numbers that are held as their logarithms."""

import numpy as np

from .library import MOST_LANES, Array, call, doubles, indices, output, row_slices, scratch


def log_sums_of_rows(table: Array, sign: float = 1.0) -> Array:
    """``log(sum(exp(sign * table)))`` of each row."""
    table = doubles(table, None, None)
    results = np.empty(len(table))
    for rows in row_slices(*table.shape):
        call("log_sums_of_rows", table[rows], *table[rows].shape, float(sign), results[rows])
    return results


def log_sums_of_columns(table: Array) -> Array:
    """``log(sum(exp(table)))`` of each column."""
    table = doubles(table, None, None)
    n_columns = table.shape[1]
    slices = row_slices(*table.shape)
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
    for own in row_slices(*added.shape):
        call("add_logs", table, rows[own], added[own], *added[own].shape)


def winsorised_log_sums(table: Array, rank: int) -> Array:
    """``log(sum(exp(table)))`` of each row, with no entry counted as more than the row's ``rank``-th largest."""
    table = doubles(table, None, None)
    if not 1 <= rank <= table.shape[1]:
        raise IndexError(f"A row of {table.shape[1]} entries has none of the rank {rank}.")
    results = np.empty(len(table))
    largest = scratch(rank * MOST_LANES)
    for rows in row_slices(*table.shape):
        call("winsorised_log_sums", table[rows], *table[rows].shape, int(rank), results[rows], largest)
    return results
