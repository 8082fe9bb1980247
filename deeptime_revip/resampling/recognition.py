"""Which of the fitted trajectories a statistic has passed to a resample's model.

Their frames must get the resample's weights, or the error bar lacks their noise. They may be copies, in any order,
and may leave out frames as unassigned. Their states tell them apart, and so do their first biases.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..biases.matrices import Biases, Layer
from ..inputs.containers import is_dask
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints

_HEAD_FRAMES = 32
# In kT, and relative. A copy in single precision is still the same trajectory.
_SAME_BIAS = 1e-3


class BiasHeads:
    """The biases of the first frames of each trajectory. Each is read once, and only if it is needed."""

    def __init__(self, biases: Biases) -> None:
        self._biases: Biases | None = biases
        self._heads: dict[int, Floats] = {}

    def __getstate__(self) -> dict[str, object]:
        """A stored model must not hold all the biases, nor an open file."""
        if self._biases is not None and self._biases.portable:
            for index in range(len(self._biases.arrays)):
                self._head(index)
        return {"_biases": None, "_heads": self._heads}

    def _head(self, index: int) -> Floats | None:
        if index not in self._heads and self._biases is not None:
            one = Biases([self._biases.arrays[index]], self._biases.formula)
            rows = np.asarray(one.matrices()[0][:_HEAD_FRAMES], dtype=np.float64)
            with np.errstate(invalid="ignore"):  # a constant in a frame's row changes nothing
                self._heads[index] = rows - rows.min(axis=1, keepdims=True)
        return self._heads.get(index)

    def is_same_array(self, index: int, other: "BiasHeads", other_index: int) -> bool:
        if self._biases is None or other._biases is None:
            return False
        own = self._biases.arrays[index]
        given = other._biases.arrays[other_index]
        if isinstance(own, Layer) and isinstance(given, Layer):
            return own.stack is given.stack and own.index == given.index
        if is_dask(own) and is_dask(given):
            return getattr(own, "name", 0) == getattr(given, "name", 1)
        return own is given

    def may_equal(self, index: int, other: "BiasHeads", other_index: int) -> bool:
        if self.is_same_array(index, other, other_index):
            return True
        own = self._head(index)
        given = other._head(other_index)
        if own is None or given is None:
            return True
        return np.allclose(own, given, rtol=_SAME_BIAS, atol=_SAME_BIAS, equal_nan=True)

    def varies(self, index: int) -> bool:
        head = self._head(index)
        return head is not None and bool((head != head[:1]).any())


def split_like(given: Trajectories, biases: Biases, own: Trajectories) -> tuple[Trajectories, Biases]:
    """All frames as one trajectory, as in ``u_kn``, are cut like the fitted ones. Only their first biases are kept."""
    if given.lengths.size > 1 or own.lengths.size == 1 or given.states.size != own.states.size:
        return given, biases
    (array,) = biases.arrays
    heads = [array[start : min(start + _HEAD_FRAMES, stop)] for start, stop in pairwise(own.bounds.tolist())]
    return replace(given, bounds=own.bounds), Biases(heads, biases.formula)


def recognise(given: Trajectories, biases: Biases, own: Trajectories, own_heads: BiasHeads | None) -> list[int]:
    """For each given trajectory, its index among the fitted ones."""
    paths = given.split(given.states)
    own_paths = own.split(own.states)
    heads = BiasHeads(biases)
    has_states = min(given.n_states, own.n_states) > 1
    has_all_lengths = np.array_equal(given.lengths, own.lengths)

    def same_states(k: int, candidate: int) -> bool:
        return not has_states or _agree_where_assigned(paths[k], own_paths[candidate])

    def same_biases(k: int, candidate: int) -> bool:
        return own_heads is None or own_heads.may_equal(candidate, heads, k)

    def matches(k: int) -> list[int]:
        if has_all_lengths and same_states(k, k) and same_biases(k, k):
            return [k]
        candidates = np.flatnonzero(own.lengths == paths[k].size).tolist()
        by_states = [candidate for candidate in candidates if same_states(k, candidate)]
        by_both = [candidate for candidate in by_states if same_biases(k, candidate)]
        if by_both:
            return [c for c in by_both if own_heads is not None and own_heads.is_same_array(c, heads, k)] or by_both
        # Either may have been changed, as MBAR's states can be. The other then tells by itself, if it varies.
        if by_states and has_states and np.ptp(paths[k]) > 0:
            return by_states
        if own_heads is not None and heads.varies(k):
            return [candidate for candidate in candidates if same_biases(k, candidate)]
        return []

    origins = []
    for k in np.flatnonzero(given.lengths).tolist():
        found = matches(k)
        if len(found) != 1:
            raise _not_recognised(k, paths[k].size, len(found))
        origins.append(found[0])
    return origins


def _agree_where_assigned(path: Ints, own_path: Ints) -> bool:
    return bool(((path == own_path) | (path < 0) | (own_path < 0)).all())


def _not_recognised(index: int, n_frames: int, n_matches: int) -> ValueError:
    problem = "could be any of several fitted ones" if n_matches else "is none of the fitted ones"
    return ValueError(
        f"The statistic's trajectory {index}, of {n_frames:,} frames, {problem}. So its frames cannot get the "
        "resample's weights, and the error bar would lack their noise. Pass all the trajectories that bootstrap got, "
        "whole. To leave frames out by their time, such as the first of each run, mask them in dtrajs or cut them off "
        "before bootstrap. To leave them out by their value, mask their values or bins with numpy.ma."
    )
