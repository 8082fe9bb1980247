"""Whether two ensembles overlap within a state, judged from the biases of both cells' frames.

Both tests need only ``bias[first] - bias[second]`` of each frame, and treat all pairs of cells at once.
"""

from typing import NamedTuple

import numpy as np

from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..numerics.arrays import Floats, Ints, Mask, logsumexp_by, stable_order, sum_by

_FAR = 1e9  # kT; stands in for an infinite bias
_MAX_GAP = 60.0


class _Samples(NamedTuple):
    pair: Ints
    from_second: Mask
    difference: Floats


class CellOverlap:
    """The tests ``"post_hoc_RE"`` and ``"BAR_variance"``. A larger ``factor`` joins more.

    The variance is that of Bennett's estimate at a first guess of the free energy difference. PyEMMA's guess is
    right only near zero, so its answer changes with a constant added to a bias; ``pyemma_guess`` selects it.
    """

    def __init__(
        self, store: FrameStore, n_states: int, mode: str, factor: float = 1.0, pyemma_guess: bool = False
    ) -> None:
        self.store, self.n_states, self.mode, self.factor, self.pyemma_guess = (
            store,
            n_states,
            mode,
            factor,
            pyemma_guess,
        )

    def __call__(self, first: Ints, second: Ints) -> Mask:
        parts = self.store.reduce(_differences, joined, first, second, self.n_states)
        samples = _Samples(*map(np.concatenate, zip(*parts, strict=True)))
        side = 2 * samples.pair + samples.from_second
        sizes = np.bincount(side, minlength=2 * first.size).reshape(-1, 2).T.astype(np.float64)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if self.mode == "post_hoc_RE":
                return (
                    sizes.sum(axis=0) * _accepted_swaps(samples, first.size) / sizes.prod(axis=0) * self.factor >= 1.0
                )
            return self._variance(samples, side, sizes) < self.factor

    def _variance(self, samples: _Samples, side: Ints, sizes: Floats) -> Floats:
        work = np.where(samples.from_second, samples.difference, -samples.difference)
        sums = (
            logsumexp_by(side, np.minimum(work, 0.0) if self.pyemma_guess else -0.5 * work, sizes.size).reshape(-1, 2).T
        )
        ratio = np.log(sizes[0] / sizes[1])
        centre = sums[1] - sums[0] + (-ratio if self.pyemma_guess else 0.0)
        information = sum_by(samples.pair, 0.5 / (1.0 + np.cosh(centre[samples.pair] + samples.difference)), ratio.size)
        return 1.0 / information - sizes.sum(axis=0) / sizes.prod(axis=0)


def _accepted_swaps(samples: _Samples, n_pairs: int) -> Floats:
    """For each pair, the sum of ``min(1, exp(a - b))`` over all ``a`` of one cell and ``b`` of the other."""
    order = np.argsort(samples.difference)
    order = order[stable_order(samples.pair[order], n_pairs)]
    pair, second, value = (array[order] for array in samples)
    # One axis for all pairs, on which gaps too wide to matter are shortened.
    axis = np.cumsum(
        np.where(np.diff(pair, prepend=-1) != 0, _MAX_GAP, np.minimum(np.diff(value, prepend=0.0), _MAX_GAP))
    )
    above = np.exp(axis + np.logaddexp.accumulate(np.where(second, -axis, -np.inf)[::-1])[::-1])
    below = np.cumsum(second) - second
    below -= below[np.searchsorted(pair, np.arange(n_pairs))][pair]
    return sum_by(pair[~second], (above + below)[~second], n_pairs)


def _differences(chunk: Chunk, first: Ints, second: Ints, n_states: int) -> list[_Samples]:
    labels = chunk.labels
    cell = np.where(labels.states >= 0, labels.ensembles.astype(np.intp) * n_states + labels.states, -1)
    result, rows = [], None
    for from_second, cells in enumerate((first, second)):
        pair_of = np.full(cells.max() + 2, -1)
        pair_of[cells] = np.arange(cells.size)
        pair = pair_of[np.minimum(cell, pair_of.size - 1)]
        frames = np.flatnonzero(pair >= 0)
        pair, difference = pair[frames], np.empty(0)
        if frames.size:
            rows = chunk.read() if rows is None else rows
            columns = np.column_stack((first[pair], second[pair])) // n_states
            biases = chunk.formula.evaluate(rows[frames, None], columns)[:, :, 0]
            difference = biases[:, 0] - biases[:, 1]
        result.append(_Samples(pair, np.full(pair.size, bool(from_second)), np.clip(difference, -_FAR, _FAR)))
    return result
