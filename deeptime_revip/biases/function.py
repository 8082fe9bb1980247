"""Biases from a function of the user's, which is trusted with nothing: it may raise, or return anything.

The last column of a row is the frame's number among all trajectories, so that every fault is reported with its place.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..exceptions import FunctionFault
from ..numerics.arrays import Floats, Ints
from .formulas import Formula

# The function is asked for about so many biases at a time, but for no fewer frames than this.
_BATCH_ENTRIES = 2**17
_LEAST_BATCH_FRAMES = 64
# In kT, and relative. Products in single precision may round differently in a batch of another size.
_SAME_BIAS = 1e-3
# So many frames are evaluated a second time, in other company.
_REPEATED_FRAMES = 3


def batches(n_frames: int, n_ensembles: int) -> Iterator[slice]:
    """Slices of the frames whose biases in all ensembles fit the processor's cache."""
    size = max(_BATCH_ENTRIES // n_ensembles, _LEAST_BATCH_FRAMES)
    return (slice(first, first + size) for first in range(0, n_frames, size))


class Function(Formula):
    """``function`` gets the coordinates with the ``frame_shape`` and the ``dtype`` in which they were given.

    ``bounds`` holds the number of each trajectory's first frame, and the number of all frames.
    """

    is_finite = False

    def __init__(
        self,
        function: Callable[[Any], ArrayLike],
        n_ensembles: int,
        frame_shape: tuple[int, ...],
        dtype: np.dtype[Any],
        bounds: Ints,
    ) -> None:
        self.function = function
        self.n_ensembles = n_ensembles
        self.frame_shape = frame_shape
        self.dtype = dtype
        self.bounds = bounds
        self.row_size = int(np.prod(frame_shape)) + 1

    def evaluate(self, rows: Floats, columns: Ints | None = None) -> Floats:
        n_groups, n_frames, _ = rows.shape
        width = self.n_ensembles if columns is None else columns.shape[1]
        in_a_line = rows.reshape(-1, self.row_size)
        group = np.repeat(np.arange(n_groups), n_frames)

        # The function gives all ensembles, of which each batch keeps only those that are wanted.
        biases = np.empty((len(in_a_line), width))
        for batch in batches(len(in_a_line), self.n_ensembles):
            values = self._of_batch(in_a_line[batch])
            if columns is None:
                biases[batch] = values
            elif n_groups == 1:
                biases[batch] = values[:, columns[0]]
            else:
                biases[batch] = np.take_along_axis(values, columns[group[batch]], axis=1)
        return biases.reshape(n_groups, n_frames, width).transpose(0, 2, 1)

    def check(self, rows: Floats) -> None:
        """Refuse a function that looks at other frames, as one does that subtracts a mean or unwraps an angle."""
        together = self.evaluate_rows(rows)
        chosen = np.unique(np.linspace(0, len(rows) - 1, _REPEATED_FRAMES).astype(np.intp))[::-1]
        apart = self.evaluate_rows(rows[chosen])
        agrees = np.isclose(apart, together[:, chosen], _SAME_BIAS, _SAME_BIAS, equal_nan=True).all(axis=0)
        if not agrees.all():
            raise ValueError(
                f"The function of a FunctionBias gives {self._place(rows[chosen[~agrees][:1]])} other biases in "
                "another batch of frames. A frame's biases must depend on its own coordinates alone. If they depend "
                "on the time, make that one of the coordinates."
            )

    def _of_batch(self, rows: Floats) -> Floats:
        """From (frames, row) to (frames, ensembles)."""
        if np.isfinite(rows).all():
            return self._call_or_explain(rows)
        # Only unassigned frames may have such coordinates, and the function need not cope with them.
        usable = np.isfinite(rows).all(axis=1)
        values = np.full((len(rows), self.n_ensembles), np.nan)
        if usable.any():
            values[usable] = self._call_or_explain(rows[usable])
        return values

    def _call_or_explain(self, rows: Floats) -> Floats:
        try:
            return self._call(rows)
        except FunctionFault as fault:
            culprits, cause = self._narrowed(rows, fault)
        message = f"For {self._place(culprits)}, the function of a FunctionBias {cause}"
        raise ValueError(message) from cause.__cause__

    def _call(self, rows: Floats) -> Floats:
        # This is a copy, so the function may write to it.
        coordinates = rows[:, :-1].astype(self.dtype).reshape(len(rows), *self.frame_shape)
        try:
            returned = self.function(coordinates)
        except Exception as error:
            raise FunctionFault(f"raised {type(error).__name__}: {error}") from error

        expected = (len(rows), self.n_ensembles)
        try:
            values = np.asarray(returned)
        except ValueError:  # rows of unequal length
            values = np.array(None)
        if values.dtype.kind not in "biuf":
            raise FunctionFault(f"returned a {type(returned).__name__} that is no array of real numbers.")
        if values.shape == expected[:1] and self.n_ensembles == 1:
            values = values[:, None]
        if values.shape != expected:
            hint = " It looks transposed." if values.shape[::-1] == expected else ""
            raise FunctionFault(
                f"returned the shape {values.shape}, and not (frames, ensembles), which is {expected}.{hint}"
            )
        if isinstance(returned, np.ma.MaskedArray):  # as np.ma.log leaves it where a table is empty
            return np.where(np.ma.getmaskarray(returned).reshape(expected), np.nan, values)
        return values

    def _narrowed(self, rows: Floats, fault: FunctionFault) -> tuple[Floats, FunctionFault]:
        """Some of these frames on which the function still fails: those of one trajectory, or a single one."""
        rows = rows[np.argsort(rows[:, -1])]
        while True:
            trajectory = self._trajectories(rows)
            if trajectory[0] != trajectory[-1]:
                middle = trajectory[len(rows) // 2]
                cut = np.searchsorted(trajectory, max(middle, trajectory[0] + 1))
            elif len(rows) > 1 and fault.__cause__ is not None:  # a wrong shape is no single frame's fault
                cut = len(rows) // 2
            else:
                return rows, fault
            for part in (rows[:cut], rows[cut:]):
                try:
                    self._call(part)
                except FunctionFault as narrower:
                    rows = part
                    fault = narrower
                    break
            else:
                return rows, fault

    def _trajectories(self, rows: Floats) -> Ints:
        return np.searchsorted(self.bounds, rows[:, -1], "right") - 1

    def _place(self, rows: Floats) -> str:
        """Of some frames in order, for a message."""
        ends = rows[[0, -1]]
        trajectory = self._trajectories(ends)
        first, last = ends[:, -1].astype(np.int64) - self.bounds[trajectory]
        if trajectory[0] != trajectory[1]:
            return f"trajectory {trajectory[0]}, frame {first} to trajectory {trajectory[1]}, frame {last}"
        frames = f"frame {first}" if first == last else f"frames {first} to {last}"
        return f"trajectory {trajectory[0]}, {frames}"
