"""The *level* of a set of ``y``: the ``logsumexp`` of its members, each with a shift. All sets are taken at once."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, offsets
from ..numerics.sparsity import Matrix, to_dense

# Sets that hold more than this share of all y on average have dense gradients, whose products are ten times faster.
_DENSE = 0.2


class Sets:
    """From the members and the shifts of each. None is empty."""

    def __init__(self, sets: list[tuple[Ints, Floats]], n_y: int) -> None:
        self._each = sets
        self._n_y = n_y
        self._sizes = np.array([members.size for members, _ in sets], dtype=np.intp)
        self._starts = offsets(self._sizes)
        self._members = np.concatenate([np.zeros(0, dtype=np.intp), *(members for members, _ in sets)])
        self._shifts = np.concatenate([np.zeros(0), *(shifts for _, shifts in sets)])

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, index: int) -> tuple[Ints, Floats]:
        return self._each[index]

    def __iter__(self) -> Iterator[tuple[Ints, Floats]]:
        return iter(self._each)

    def largest(self, values: Floats) -> Floats:
        """Of each set's members."""
        return np.maximum.reduceat(values[self._members], self._starts[:-1])

    def _weights(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The levels, the members' weights in units of their set's largest, and each set's sum of those."""
        logs = y[self._members]
        logs += self._shifts
        tops = np.maximum.reduceat(logs, self._starts[:-1])
        logs -= np.repeat(tops, self._sizes)
        weights = np.exp(logs, out=logs)
        sums = np.add.reduceat(weights, self._starts[:-1])
        return tops + np.log(sums), weights, sums

    def levels(self, y: Floats) -> Floats:
        """Those of the single ``y``, and then those of the sets."""
        return np.concatenate((y, self._weights(y)[0]))

    def with_gradients(self, y: Floats) -> tuple[Floats, Matrix]:
        """The same, and as (sets, y) each member's fraction of its set's weight."""
        levels, fractions, sums = self._weights(y)
        fractions /= np.repeat(sums, self._sizes)
        gradients = sparse.csr_array((fractions, self._members, self._starts), shape=(len(self), self._n_y))
        is_dense = fractions.size >= _DENSE * len(self) * self._n_y
        return np.concatenate((y, levels)), gradients.toarray() if is_dense else gradients


def combined_gradients(of_sets: Matrix, rows: Ints, levels: Ints, factors: Floats) -> Floats:
    """A dense matrix, in which each of some ``rows`` gets a level's gradient times a factor."""
    n_y = of_sets.shape[1]
    n_rows = int(rows.max()) + 1
    is_set = levels >= n_y
    used, column = np.unique(levels[is_set] - n_y, return_inverse=True)
    of_used = np.zeros((n_rows, used.size))
    np.add.at(of_used, (rows[is_set], column), factors[is_set])
    gradients: Floats = of_used @ to_dense(of_sets[used])
    np.add.at(gradients, (rows[~is_set], levels[~is_set]), factors[~is_set])
    return gradients
