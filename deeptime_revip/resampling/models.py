"""The models of resamples. Most statistics read a few energies, so the rest is built only if it is asked for."""

from collections.abc import Callable

import numpy as np

from ..ensembles.model import Energies, SparseTRAMModel, TRAMParts
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from .blocks import Blocks

_PROBES = 4


class ResampledFrames:
    """How often a resample counts each frame of the data, for ``compute_PMF`` and its kin.

    Without weights it serves the fit to all the data, and notes which series the statistic averages.
    """

    def __init__(self, trajectories: Trajectories, blocks: Blocks, weights: Floats | None = None) -> None:
        self.trajectories, self.blocks, self.weights = trajectories, blocks, weights
        self.influences: list[Floats] = []

    def _blocks_of(self, given: Trajectories) -> Ints:
        """For each frame. The given trajectories may be some of ours in any order; a foreign one gets -1."""
        own = self.trajectories

        def agree(first: Ints, second: Ints) -> bool:
            alike = min(given.n_states, own.n_states) == 1
            return first.size == second.size and (alike or bool(((first == second) | (second < 0)).all()))

        if agree(given.states, own.states):
            return self.blocks.of_frames()
        ours = list(zip(own.split(own.states), own.split(self.blocks.of_frames()), strict=True))
        found = (
            next((b for states, b in ours if agree(path, states)), np.full(path.size, -1))
            for path in given.split(given.states)
        )
        return np.concatenate(list(found))

    def log_weights(self, trajectories: Trajectories) -> Floats | float:
        return 0.0 if self.weights is None else np.log(np.append(self.weights, 1.0))[self._blocks_of(trajectories)]

    def note(self, trajectories: Trajectories, logs: Floats, values: np.ndarray, binned: bool) -> None:
        if self.weights is not None:
            return
        used, rng = np.flatnonzero(logs > -np.inf), np.random.default_rng(0)
        blocks, weights, values = self._blocks_of(trajectories)[used] + 1, np.exp(logs[used]), values[used]
        for _ in range(_PROBES if binned or values.ndim > 1 else 1):
            if binned:
                series = rng.standard_normal(int(values.max()) + 1)[values]
            else:
                series = values.reshape(used.size, -1) @ rng.standard_normal(values[0].size)
            self.influences.append(np.bincount(blocks, weights * (series - weights @ series), self.blocks.size + 1)[1:])


class ResampledTRAMModel(SparseTRAMModel):
    def __init__(self, energies: Energies, parts: TRAMParts | Callable[[], TRAMParts], frames: ResampledFrames) -> None:
        self._set_energies(energies)
        self._make_parts, self._resample = parts, frames

    @cached_property
    def _parts(self) -> TRAMParts:
        return self._make_parts() if callable(self._make_parts) else self._make_parts

    @cached_property
    def _counts(self) -> Sparse:  # type: ignore[override]
        return self._parts.counts.matrix

    @cached_property
    def _frames(self) -> Floats:  # type: ignore[override]
        return self._parts.histograms()

    @cached_property
    def _matrix(self) -> Sparse:  # type: ignore[override]
        return self._parts.matrix()

    @cached_property
    def _counting(self) -> tuple[str | None, int]:  # type: ignore[override]
        return self._parts.counting.mode, self._parts.counting.lagtime
