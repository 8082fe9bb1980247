"""TRAM's input: trajectories, a bias for each frame in each ensemble, and how to count."""

from dataclasses import dataclass, replace

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import TRAMDataset

from ..counting.cells import CellCounts
from ..counting.count_matrices import stack_counts
from ..counting.transitions import Counting, count
from ..ensembles.data import FrameInput, read_frames
from ..ensembles.frame_data import FrameData
from ..inputs.unused_labels import renumbered
from ..numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class TRAMData(FrameData):
    counting: Counting
    count_models: list[TransitionCountModel] | None = None  #: those of a dataset, which are used as they are
    kept: Mask | None = None  #: the states that are left, if some were taken out

    def count(self) -> tuple[CellCounts, Floats]:
        """The counts, and the frames that are left over from their fragments."""
        if self.count_models is None:
            return count(self.trajectories, self.counting)
        # Only the frames are wanted from this count, so the cheapest mode will do.
        own, left_over = count(self.trajectories, replace(self.counting, mode="sliding"))
        counts = CellCounts(stack_counts(self.count_models, own.n_states).matrix, own.frames)
        return counts if self.kept is None else counts.restricted(self.kept), left_over

    def renumbered(self) -> "TRAMData":
        """Without the unused labels, unless a dataset has counted with them or a fit has chosen among them."""
        if self.count_models is not None or self.kept is not None:
            return self
        return replace(self, trajectories=renumbered(self.trajectories))

    def only(self, keep: Mask) -> "TRAMData":
        """With the frames of all other states unassigned. A dataset's counts lose those states."""
        kept = keep if self.kept is None else keep & self.kept
        return replace(self, trajectories=self.trajectories.only(keep), kept=kept)

    def only_frames(self, keep: Mask) -> "TRAMData":
        """With all other frames unassigned. The states keep their numbers, and a dataset is counted anew."""
        kept = np.ones(self.trajectories.n_states, dtype=bool) if self.kept is None else self.kept
        return replace(self, trajectories=self.trajectories.unassigned(~keep), count_models=None, kept=kept)


def read_tram_data(data: FrameInput, lagtime: object, count_mode: str, n_states: int | None = None) -> TRAMData:
    """A dataset brings its own lag and mode, which replace these."""
    frames = read_frames(data, n_states)
    if isinstance(data, TRAMDataset):
        counting = Counting.checked(data.lagtime, data.count_mode)
        return TRAMData(frames.trajectories, frames.biases, counting, list(data.count_models))
    return TRAMData(frames.trajectories, frames.biases, Counting.checked(lagtime, count_mode))
