"""Steps of the Lanczos method on a dense symmetric matrix. ``lanczos.c`` has the formula."""

import numpy as np

from .edges import Edges, fill_matrix
from .library import MOST_LANES, Array, call, doubles, row_slices, scratch

# C's BLOCK, for the widest vectors.
_BLOCK = 4 * MOST_LANES


class Krylov:
    """An orthonormal basis in which a matrix is tridiagonal. It has these ``entries`` on the edges, and this diagonal.

    ``first_rows`` is (2, size), and orthonormal: a known eigenvector, which the basis avoids, and its start.
    """

    def __init__(self, edges: Edges, entries: Array, diagonal: Array, first_rows: Array, most_steps: int) -> None:
        self._size = size = edges.size
        self._stride = stride = -(-size // _BLOCK) * _BLOCK
        self._matrix = scratch(size * stride).reshape(size, stride)
        self._matrix.fill(0.0)
        fill_matrix(edges, entries, entries, diagonal, self._matrix)
        self._rows = scratch((most_steps + 2) * stride).reshape(-1, stride)
        self._rows[:2, :size] = doubles(first_rows, 2, size)
        self._rows[:2, size:] = 0.0
        self._tridiagonal = np.empty((2, most_steps))
        self._n_steps = 0

    def extend(self, n_steps: int, breakdown: float) -> bool:
        """To so many steps in all. False if a new direction is shorter than ``breakdown``."""
        if n_steps > len(self._rows) - 2:
            raise IndexError(f"A kernel has room for {len(self._rows) - 2} steps, not {n_steps}.")
        diagonal, lengths = self._tridiagonal
        arrays = self._matrix, self._size, self._stride, self._rows, diagonal, lengths
        steps = range(self._n_steps, n_steps)
        for some in row_slices(len(steps), self._matrix.size // _BLOCK):
            self._n_steps = call("extend_lanczos", *arrays, steps[some].start, steps[some].stop, float(breakdown))
            if self._n_steps < steps[some].stop:
                return False
        return True

    @property
    def basis(self) -> Array:
        """(steps, size)"""
        return self._rows[1 : self._n_steps + 1, : self._size]

    @property
    def tridiagonal(self) -> Array:
        """(2, steps): the diagonal, and the length of each new direction, which is the entry beside the diagonal."""
        return self._tridiagonal[:, : self._n_steps]


def tridiagonal_eigenvalues(diagonal: Array, beside: Array, ranks: Array) -> Array:
    """Those of these ranks, from 0 for the lowest. All eigenvalues must lie within -4 and 4."""
    size = diagonal.size
    values = ranks.astype(np.float64).ravel()
    call("bisect_tridiagonal", doubles(diagonal, size), doubles(beside, size - 1), size, values, values.size)
    return values
