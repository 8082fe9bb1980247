"""The models of resamples. Most statistics read a few energies, so the rest is built only if it is asked for."""

import copy
from collections.abc import Callable

import numpy as np

from ..biases.matrices import Biases
from ..ensembles.energies import Energies
from ..ensembles.model import SparseTRAMModel, TRAMParts
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import TINY, Floats, Ints, Mask, changes_of
from ..numerics.caching import cached_property
from ..numerics.sparsity import Sparse
from .blocks import TimeBlocks
from .recognition import BiasHeads, recognise, split_like

# So many random combinations stand for the bins of a profile, or the components of an observable.
_PROBES = 4


class ResampledFrames:
    """How often a resample counts each frame of the data, for ``compute_PMF`` and its kin.

    Without weights it serves the fit to all the data. It then records what the statistic averages, since the blocks
    must be longer than the memory of that too.
    """

    heads: BiasHeads | None = None  #: None if the fit had no biases for its frames
    #: Whether transitions fix each state's population, so that its frames tell only how that is shared among them.
    given_states = False

    def __init__(self, trajectories: Trajectories, blocks: TimeBlocks, biases: Biases | None = None) -> None:
        self.trajectories = trajectories
        self.blocks = blocks
        self.heads = None if biases is None else BiasHeads(biases)
        self.weights: Floats | None = None
        self.influences: list[Floats] = []  #: of each block, on each recorded average

    def only(self, keep: Mask) -> "ResampledFrames":
        """Those of a fit to some of the frames. The others are one block, with the weight 0."""
        bounds = np.concatenate(([0], changes_of(keep), [keep.size]))
        frames = self.weighted(np.array([0.0, 1.0]))
        frames.blocks = TimeBlocks(bounds, keep[bounds[:-1]].astype(np.intp), np.zeros(2, np.intp), np.full(2, -1))
        return frames

    def weighted(self, weights: Floats) -> "ResampledFrames":
        """The frames of the resample with these weights on the blocks."""
        frames = copy.copy(self)
        frames.weights = weights
        frames.influences = []
        return frames

    def blocks_of(self, trajectories: Trajectories, biases: Biases) -> Ints:
        own_blocks = self.trajectories.split(self.blocks.of_frames())
        trajectories, biases = split_like(trajectories, biases, self.trajectories)
        origins = recognise(trajectories, biases, self.trajectories.as_given(), self.heads)
        return np.concatenate([own_blocks[origin] for origin in origins])

    def log_weights(self, blocks: Ints) -> Floats | float:
        if self.weights is None:
            return 0.0
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(self.weights)[blocks]
        return logs

    def record_influences(self, blocks: Ints, states: Ints, logs: Floats, values: np.ndarray, binned: bool) -> None:
        rng = np.random.default_rng(0)
        used = np.flatnonzero(logs > -np.inf)
        weights = np.exp(logs[used])
        values = values[used]
        group = states[used] if self.given_states else np.zeros(used.size, dtype=np.intp)
        totals = np.maximum(np.bincount(group, weights), TINY)
        for _ in range(_PROBES if binned else min(_PROBES, values.shape[1])):
            if binned:
                series = rng.standard_normal(int(values.max()) + 1)[values]
            else:
                series = values @ rng.standard_normal(values.shape[1])
            influences = weights * (series - (np.bincount(group, weights * series) / totals)[group])
            self.influences.append(np.bincount(blocks[used], influences, self.blocks.size))


class ResampledTRAMModel(SparseTRAMModel):
    """``parts`` may be a call that makes them. Each attribute that its base class sets at once is lazy here."""

    def __init__(self, energies: Energies, parts: TRAMParts | Callable[[], TRAMParts], frames: ResampledFrames) -> None:
        self._set_energies(energies, frames.trajectories.numbering)
        self._make_parts = parts
        self._resample = frames
        frames.given_states = True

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
