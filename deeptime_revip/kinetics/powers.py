"""The powers 1, 2, 4, ... of a transition matrix. Costs are rough seconds, of which only the ratios matter.

A curve over time asks for the same powers again and again. So they are kept while their matrix lives.
"""

import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.costs import Cost
from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix, to_dense

_STEP = Cost(call=3e-6, per_entry=3e-10)
_SQUARE = Cost(call=8e-6, per_flop=4e-11)
# Up to so many states, a sparse matrix may be made dense to square it.
_DENSE_AFFORDABLE = 3000
# For all matrices together.
_MOST_KEPT_BYTES = 2**28


class _Kept(NamedTuple):
    matrix: "weakref.ref[Matrix]"  #: whose end takes the entry out
    squares: tuple[Floats, ...]  #: the first is a copy of the matrix, which shows if that has changed in place


_kept: dict[int, _Kept] = {}  # by the id of the matrix


def step_cost(n_entries: int) -> float:
    """Of a product with a vector."""
    return _STEP.of(entries=n_entries)


def square_cost(size: int) -> float:
    return _SQUARE.of(flops=size**3)


def can_square(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) or matrix.shape[0] <= _DENSE_AFFORDABLE


def squares_of(matrix: Matrix, n_squarings: int) -> Iterator[Floats]:
    """The matrix, and then so many squares. They must not be written to."""
    square = to_dense(matrix)
    kept = _kept.get(id(matrix))
    squares = kept.squares if kept is not None and np.array_equal(kept.squares[0], square) else (square.copy(),)
    for index in range(n_squarings + 1):
        if index < len(squares):
            square = squares[index]
        else:
            square = square @ square
            square /= square.sum(axis=1, keepdims=True)  # or each squaring would double the rows' error
            if (index + 1) * square.nbytes <= _MOST_KEPT_BYTES:
                squares += (square,)
                _keep(matrix, squares)
        yield square


def _keep(matrix: Matrix, squares: tuple[Floats, ...]) -> None:
    """The newest others make room. So a loop over more models than fit still finds its first ones."""
    key = id(matrix)
    _kept.pop(key, None)
    room = _MOST_KEPT_BYTES - len(squares) * squares[0].nbytes
    for other, kept in _kept.copy().items():
        room -= len(kept.squares) * kept.squares[0].nbytes
        if room < 0:
            _kept.pop(other, None)
    _kept[key] = _Kept(weakref.ref(matrix, lambda _: _kept.pop(key, None)), squares)
