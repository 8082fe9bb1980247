"""What a sample was taken from, which tells its trajectories apart and has the transitions that confirm a finding."""

from dataclasses import dataclass, replace

import numpy as np

from ..counting.cells import CellCounts
from ..counting.transitions import Counting, count, find_fragments
from ..inputs.trajectories import Trajectories
from ..likelihood.sample import FrameSample, equally_many
from ..numerics.arrays import Ints
from .local import Transitions, local_preference

#: A group with fewer frames than this in the sample is not judged.
LEAST_FRAMES = 8


@dataclass(frozen=True)
class Source:
    data: Trajectories | CellCounts
    lagtime: int | None  #: None for an estimator that assumes global equilibrium
    ensembles: Ints  #: of the sample's groups, as they are given
    numbers: Ints | None = None  #: if those groups are trajectories, theirs

    @property
    def has_ttrajs(self) -> bool:
        return isinstance(self.data, Trajectories) and self.data.has_ttrajs

    @property
    def may_lack_ttrajs(self) -> bool:
        """Only the transitions need them. MBAR and WHAM give the same result for any order of the frames."""
        return isinstance(self.data, Trajectories) and not self.data.has_ttrajs and self.lagtime is not None

    def only(self, groups: Ints) -> "Source":
        numbers = None if self.numbers is None else self.numbers[groups]
        return replace(self, ensembles=self.ensembles[groups], numbers=numbers)

    def confirms(self, given: FrameSample, mended: FrameSample, inflation: float) -> bool:
        """Whether a finding about whole ensembles stands. Without equilibrium, it needs local evidence of its own."""
        preference = local_preference(given, mended, inflation, self._transitions)
        return preference >= 0 if self.lagtime is None else preference > 0

    def by_trajectory(self, sample: FrameSample) -> tuple[FrameSample, "Source"]:
        """With a group for each trajectory, unless they change their ensemble or are too many for the sample."""
        if isinstance(self.data, CellCounts):
            return sample, self
        groups, numbers = _by_trajectory(sample, self.data)
        return groups, replace(self, ensembles=groups.ensembles, numbers=numbers)

    def _transitions(self) -> Transitions | None:
        """Those of each group."""
        lagtime = self.lagtime or 1
        if isinstance(self.data, CellCounts):
            return Transitions(self.data, self.ensembles, lagtime)
        trajectories = self.data
        if trajectories.n_states == 1 or find_fragments(trajectories, join_lone=False).lengths.max() <= lagtime:
            return None
        blocks = self.ensembles
        if self.numbers is not None:
            # Each of these trajectories is counted by itself, and all the others in one more block.
            blocks = np.arange(self.numbers.size, dtype=np.int32)
            of_trajectory = np.full(trajectories.lengths.size, blocks.size, dtype=np.int32)
            of_trajectory[self.numbers] = blocks
            of_frame = np.repeat(of_trajectory, trajectories.lengths)
            trajectories = replace(trajectories, ensembles=of_frame, n_ensembles=blocks.size + 1, has_ttrajs=False)
        counts, _ = count(trajectories, Counting(lagtime, join_lone=False))
        return Transitions(counts, blocks, lagtime)


def _by_trajectory(sample: FrameSample, trajectories: Trajectories) -> tuple[FrameSample, Ints | None]:
    """The groups, and their numbers if they are trajectories."""
    if not trajectories.has_ttrajs:
        return sample, sample.ensembles
    n_frames = sample.frames.shape[1]
    trajectory = np.searchsorted(trajectories.bounds, sample.frames.ravel(), "right") - 1
    ensemble = np.repeat(sample.ensembles, n_frames)
    last_seen = np.zeros(trajectories.lengths.size, dtype=ensemble.dtype)
    last_seen[trajectory] = ensemble
    n_seen = np.count_nonzero(np.bincount(trajectory))
    if (last_seen[trajectory] != ensemble).any() or n_seen * LEAST_FRAMES > trajectory.size:
        return sample, None
    if n_seen == sample.ensembles.size:
        return sample, trajectory[::n_frames]

    chosen, sizes = equally_many(trajectory, n_frames)
    chosen = chosen[sizes >= LEAST_FRAMES]
    groups = FrameSample(
        formula=sample.formula,
        ensembles=ensemble[chosen[:, 0]],
        sizes=sizes[sizes >= LEAST_FRAMES],
        frames=sample.frames.ravel()[chosen],
        states=sample.states.ravel()[chosen],
        rows=sample.rows.reshape(trajectory.size, -1)[chosen],
    )
    return groups, trajectory[chosen[:, 0]]
