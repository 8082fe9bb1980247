"""Count matrices, distributions, settings and sizes: checked once, with errors that name the cause.

Sizes are checked before anything is allocated, since one stray label can ask for terabytes.
"""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix, Sparse, to_sparse
from .aliases import MatrixLike, SparseMatrix
from .containers import loaded, scalar

#: The highest number of states, and of ensembles x states. A fit keeps a few arrays of that size.
MAX_STATES = 50_000_000
MAX_CELLS = 100_000_000
#: The most states for which a dense matrix is made: 7.2 GB.
MAX_DENSE_STATES = 30_000
# Up to so many states, dense counts are analysed as they are. Making them sparse would cost more than it saves.
_FEW_STATES = 64


def check_size(n_states: int, n_ensembles: int = 1) -> None:
    if n_states > MAX_STATES or n_states * n_ensembles > MAX_CELLS:
        raise ValueError(
            f"The highest state label is {n_states - 1:,}, with {n_ensembles:,} ensemble(s). The limits are "
            f"{MAX_STATES:,} states and {MAX_CELLS:,} ensembles x states. Look for a stray label, or number the "
            "states consecutively."
        )


def check_dense_size(n_states: int) -> None:
    if n_states > MAX_DENSE_STATES:
        raise ValueError(
            f"A dense matrix of {n_states:,} states would take {8e-9 * n_states**2:,.0f} GB; the limit is "
            f"{MAX_DENSE_STATES:,} states. Pass sparse=True, or look for a stray state label."
        )


def whole_number(value: object, name: str, least: int) -> int:
    """Accepts 1e6 as well as 1000000."""
    number = scalar(value)
    is_number = isinstance(number, int | float | np.integer | np.floating) and not isinstance(number, bool)
    # Written so that NaN fails too.
    if not (is_number and number >= least and number % 1 == 0):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {number!r}.")
    return int(number)


def not_negative(value: object, name: str) -> float:
    number = scalar(value)
    if not (isinstance(number, Real) and float(number) >= 0):
        raise ValueError(f"{name} must be a number that is not negative, not {number!r}.")
    return float(number)


def real_array(values: object, name: str) -> Floats:
    """As float64, without a copy where none is needed."""
    try:
        array = loaded(values)
        if array.dtype.kind in "biufO" and not np.ma.is_masked(array):
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if np.ma.is_masked(array):
        place = np.argwhere(np.ma.getmaskarray(array))[0].tolist()
        raise ValueError(f"{name} has a masked entry at {place}, which has no meaning here. Fill it in.")
    raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")


def clean_counts(counts: MatrixLike, name: str = "The count matrix") -> Matrix:
    """Valid counts as float64: a small ndarray, or else a CSR array without duplicates or stored zeros.

    The result may share memory with the input, and is never written to.
    """
    matrix: Matrix = counts if sparse.issparse(counts) else real_array(counts, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} must be square and not empty, but has the shape {matrix.shape}.")
    check_size(matrix.shape[0])
    if sparse.issparse(matrix):
        matrix = _canonical(matrix, name)
    elif len(matrix) > _FEW_STATES:
        matrix = to_sparse(matrix)
    _check_entries(matrix, name)
    return matrix


def _canonical(counts: SparseMatrix, name: str) -> Sparse:
    # SciPy's own conversions add duplicates in the stored type, which can overflow, and some do so in place.
    if counts.format == "csr":
        matrix = sparse.csr_array((real_array(counts.data, name), counts.indices, counts.indptr), shape=counts.shape)
        if matrix.has_canonical_format and matrix.data.all():
            return matrix
        matrix = matrix.copy()
        matrix.sum_duplicates()
    else:
        entries = counts.tocoo(copy=False)
        matrix = sparse.csr_array((real_array(entries.data, name), (entries.row, entries.col)), shape=counts.shape)
    matrix.eliminate_zeros()
    return matrix


def _check_entries(counts: Matrix, name: str) -> None:
    values = counts if isinstance(counts, np.ndarray) else counts.data
    if not values.size or (values.min() >= 0 and values.max() < np.inf):
        return
    entries = sparse.coo_array(counts)
    is_valid = (entries.data >= 0) & (entries.data < np.inf)
    first = int(is_valid.argmin())
    value = entries.data[first]
    if np.isnan(value):
        kind = "a NaN"
    elif value < 0:
        kind = "a negative count"
    else:
        kind = "an infinite count"
    raise ValueError(
        f"{name} has {kind} ({value}) from state {entries.row[first]} to state {entries.col[first]}. "
        "Counts must be finite and non-negative."
    )


def clean_distribution(values: ArrayLike, size: int | None, name: str, unknown_allowed: bool) -> Floats:
    """A vector of non-negative weights. With ``unknown_allowed``, NaN or a mask marks an unknown entry."""
    if unknown_allowed and isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    vector = real_array(values, name)
    if vector.ndim != 1 or (size is not None and vector.size != size):
        wanted = "" if size is None else f" of length {size}, the number of states"
        raise ValueError(f"{name} must be a vector{wanted}, but has the shape {vector.shape}.")
    wrong = (vector < 0) | np.isinf(vector)
    if not unknown_allowed:
        wrong |= np.isnan(vector)
    if wrong.any():
        state = int(wrong.argmax())
        raise ValueError(f"{name} is {vector[state]} at state {state}: it must be finite and not negative.")
    if not vector.any():
        raise ValueError(f"{name} is zero on every state.")
    return vector
