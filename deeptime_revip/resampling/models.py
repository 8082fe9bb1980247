"""The models of resamples. Most statistics read a few energies, so the rest is built only if it is asked for."""

from collections.abc import Callable

import numpy as np

from ..ensembles.model import Energies, SparseTRAMModel, TRAMParts
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from .blocks import TimeBlocks

# So many random combinations stand for the bins of a profile, or the components of an observable.
_PROBES = 4


class ResampledFrames:
    """How often a resample counts each frame of the data, for ``compute_PMF`` and its kin.

    Without weights it serves the fit to all the data. It then records what the statistic averages, since the blocks
    must be longer than the memory of that too.
    """

    def __init__(self, trajectories: Trajectories, blocks: TimeBlocks, weights: Floats | None = None) -> None:
        self.trajectories = trajectories
        self.blocks = blocks
        self.weights = weights
        self.influences: list[Floats] = []  #: of each block, on each recorded average

    def log_weights(self, trajectories: Trajectories) -> Floats | float:
        if self.weights is None:
            return 0.0
        logs: Floats = np.log(np.append(self.weights, 1.0))  # the last is for frames in no block
        return logs[self._blocks_of(trajectories)]

    def record_influences(self, trajectories: Trajectories, logs: Floats, values: np.ndarray, binned: bool) -> None:
        if self.weights is not None:
            return
        rng = np.random.default_rng(0)
        used = np.flatnonzero(logs > -np.inf)
        blocks = self._blocks_of(trajectories)[used]
        weights = np.exp(logs[used])
        values = values[used]
        for _ in range(_PROBES if binned or values.ndim > 1 else 1):
            if binned:
                series = rng.standard_normal(int(values.max()) + 1)[values]
            else:
                series = values.reshape(used.size, -1) @ rng.standard_normal(values[0].size)
            influences = weights * (series - weights @ series)
            self.influences.append(np.bincount(blocks + 1, influences, self.blocks.size + 1)[1:])

    def _blocks_of(self, given: Trajectories) -> Ints:
        """For each frame. The given trajectories may be some of ours in any order; a foreign one gets -1."""
        own = self.trajectories
        own_blocks = self.blocks.of_frames()
        only_lengths_tell = min(given.n_states, own.n_states) == 1

        def is_same(path: Ints, own_path: Ints) -> bool:
            if path.size != own_path.size:
                return False
            # The fit may have unassigned some frames.
            return only_lengths_tell or bool(((path == own_path) | (own_path < 0)).all())

        if is_same(given.states, own.states):
            return own_blocks
        candidates = list(zip(own.split(own.states), own.split(own_blocks), strict=True))
        found = []
        for path in given.split(given.states):
            matches = (blocks for own_path, blocks in candidates if is_same(path, own_path))
            found.append(next(matches, np.full(path.size, -1)))
        return np.concatenate(found)


class ResampledTRAMModel(SparseTRAMModel):
    """``parts`` may be a call that makes them. Each attribute that its base class sets at once is lazy here."""

    def __init__(self, energies: Energies, parts: TRAMParts | Callable[[], TRAMParts], frames: ResampledFrames) -> None:
        self._set_energies(energies)
        self._make_parts = parts
        self._resample = frames

    def __getstate__(self) -> dict[str, object]:
        """The call that makes the parts holds the whole fit, which is not worth storing."""
        return {**super().__getstate__(), "_make_parts": self._parts}

    @cached_property
    def _parts(self) -> TRAMParts:
        return self._make_parts() if callable(self._make_parts) else self._make_parts

    @cached_property
    def _counts(self) -> Sparse:
        return self._parts.counts.matrix

    @cached_property
    def _frames(self) -> Floats:  # type: ignore[override]
        return self._parts.histograms()

    @cached_property
    def _matrix(self) -> Sparse:
        return self._parts.matrix()

    @cached_property
    def _counting(self) -> tuple[str | None, int]:  # type: ignore[override]
        return self._parts.counting.mode, self._parts.counting.lagtime
