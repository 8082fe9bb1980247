"""Whether two ensembles overlap within a state, judged from the biases of both cells' frames.

- ``"post_hoc_RE"`` asks whether replica exchange between the two cells would have swapped at least once.
- ``"BAR_variance"`` asks whether Bennett's estimate of their free energy difference has a variance below 1.

Both tests need only ``bias[first] - bias[second]`` of each frame, and treat all pairs of cells at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..biases.stores.chunks import Chunk, FrameStore, joined
from ..kernels.sorting import sort_by_key
from ..numerics.arrays import Floats, Ints, Mask, logsumexp_by, sum_by

# In kT. It stands in for an infinite bias.
_FAR = 1e9
# In kT. A swap across a wider gap has no chance, so the gap may be shortened to this.
_MAX_GAP = 60.0


class _Samples(NamedTuple):
    """An entry for each frame of each pair of cells."""

    pair: Ints
    from_second: Mask
    difference: Floats


@dataclass(frozen=True)
class CellOverlap:
    """An :data:`OverlapTest` for one of the two modes."""

    store: FrameStore
    n_states: int
    mode: str
    factor: float = 1.0  #: a larger one joins more
    #: The variance is taken at a first guess of the difference. PyEMMA's guess is right only near zero, so its answer
    #: changes with a constant added to a bias.
    pyemma_guess: bool = False

    def __call__(self, first: Ints, second: Ints) -> Mask:
        parts = self.store.reduce(_differences, joined, first, second, self.n_states)
        samples = _Samples(*map(np.concatenate, zip(*parts, strict=True)))
        side = 2 * samples.pair + samples.from_second
        sizes = np.bincount(side, minlength=2 * first.size).reshape(-1, 2).T.astype(np.float64)  # (2, pairs)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if self.mode == "post_hoc_RE":
                return _expected_swaps(samples, sizes) * self.factor >= 1.0
            return self._variance(samples, side, sizes) < self.factor

    def _variance(self, samples: _Samples, side: Ints, sizes: Floats) -> Floats:
        """Bennett's asymptotic one (Shirts and others, 2003)."""
        work = np.where(samples.from_second, samples.difference, -samples.difference)
        exponents = np.minimum(work, 0.0) if self.pyemma_guess else -0.5 * work
        of_first, of_second = logsumexp_by(side, exponents, sizes.size).reshape(-1, 2).T
        centre = of_second - of_first
        if self.pyemma_guess:
            centre -= np.log(sizes[0] / sizes[1])
        information = 0.5 / (1.0 + np.cosh(centre[samples.pair] + samples.difference))
        variance: Floats = 1.0 / sum_by(samples.pair, information, centre.size) - sizes.sum(axis=0) / sizes.prod(axis=0)
        return variance


def _expected_swaps(samples: _Samples, sizes: Floats) -> Floats:
    """For each pair: its frames, times the mean of ``min(1, exp(a - b))`` over ``a`` and ``b`` of its two cells.

    In sorted order, each ``b`` below ``a`` gives 1, and those above give a running sum of exponentials.
    """
    n_pairs = sizes.shape[1]
    order, _ = sort_by_key(samples.pair, np.argsort(samples.difference))
    pair = samples.pair[order]
    is_b = samples.from_second[order]

    # All pairs go on one axis, on which gaps too wide to matter are shortened.
    gaps = np.minimum(np.diff(samples.difference[order], prepend=0.0), _MAX_GAP)
    axis = np.cumsum(np.where(np.diff(pair, prepend=-1) != 0, _MAX_GAP, gaps))
    log_sums_above = np.logaddexp.accumulate(np.where(is_b, -axis, -np.inf)[::-1])[::-1]
    n_below = np.cumsum(is_b) - is_b
    n_below -= n_below[np.searchsorted(pair, np.arange(n_pairs))][pair]

    accepted = sum_by(pair[~is_b], (np.exp(axis + log_sums_above) + n_below)[~is_b], n_pairs)
    swaps: Floats = sizes.sum(axis=0) * accepted / sizes.prod(axis=0)
    return swaps


def _differences(chunk: Chunk, first: Ints, second: Ints, n_states: int) -> list[_Samples]:
    labels = chunk.labels
    cell = np.where(labels.states >= 0, labels.ensembles.astype(np.intp) * n_states + labels.states, -1)
    rows = None  # read only if a frame is wanted
    result = []
    for from_second, cells in ((False, first), (True, second)):
        # The last entry serves all higher cells, and the unassigned frames.
        pair_of_cell = np.full(cells.max() + 2, -1)
        pair_of_cell[cells] = np.arange(cells.size)
        pair_of_frame = pair_of_cell[np.minimum(cell, pair_of_cell.size - 1)]
        frames = np.flatnonzero(pair_of_frame >= 0)
        pair = pair_of_frame[frames]
        difference = np.empty(0)
        if frames.size:
            rows = chunk.read() if rows is None else rows
            ensembles = np.column_stack((first[pair], second[pair])) // n_states
            biases = chunk.formula.evaluate_each(rows[frames], ensembles)
            difference = np.clip(biases[:, 0] - biases[:, 1], -_FAR, _FAR)
        result.append(_Samples(pair, np.full(pair.size, from_second), difference))
    return result
