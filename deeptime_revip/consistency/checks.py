"""The tests that a fit of several ensembles runs on its input, in the order in which their mistakes hide each other.

Sound data pay only for a first look of each test. A closer one follows where that finds something.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from ..biases.formulas import Table
from ..biases.matrices import Biases
from ..counting.cells import CellCounts
from ..counting.transitions import Counting, count, find_fragments
from ..inputs.trajectories import Trajectories
from ..likelihood.sample import FrameSample, equally_many, sample_in_memory, sample_of_histograms
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Matrix
from . import messages
from .local import Reading, Transitions, local_preference
from .order import fitting_order
from .statistics import mean_biases
from .units import wrong_scale
from .windows import windows_of

# A group with fewer frames than this in the sample is not judged.
_LEAST_FRAMES = 8
# A first look evaluates up to so many frames of each group in all ensembles, and with many ensembles fewer.
_FIRST_LOOK_FRAMES = 16
_LEAST_FIRST_LOOK_FRAMES = 4
_FIRST_LOOK_ENTRIES = 50_000
# Where the frames give no upper bound on the slope, this one stands for "too steep".
_STEEP_SLOPE = 4.0

_is_checked = ContextVar("is_checked", default=False)


@contextmanager
def already_checked() -> Iterator[None]:
    """No tests in this thread, for a caller that has run them on better data: on the frames, before it binned them."""
    token = _is_checked.set(True)
    try:
        yield
    finally:
        _is_checked.reset(token)


def is_checked() -> bool:
    return _is_checked.get()


@dataclass(frozen=True)
class _Source:
    """What a sample was taken from."""

    data: Trajectories | CellCounts
    lagtime: int | None  #: None for an estimator that assumes global equilibrium
    numbers: Ints | None = None  #: if the sample's groups are trajectories, theirs

    def confirms(self, sample: FrameSample, other: Reading, inflation: float) -> bool:
        """Whether a finding about whole ensembles stands. Without equilibrium, it needs local evidence of its own."""
        preference = local_preference(sample, other, inflation, lambda: self._transitions(sample))
        return preference >= 0 if self.lagtime is None else preference > 0

    def _transitions(self, sample: FrameSample) -> Transitions | None:
        """Those of each group."""
        lagtime = self.lagtime or 1
        if isinstance(self.data, CellCounts):
            return Transitions(self.data, sample.ensembles, lagtime)
        trajectories = self.data
        if trajectories.n_states == 1 or find_fragments(trajectories, join_lone=False).lengths.max() <= lagtime:
            return None
        blocks = sample.ensembles
        if self.numbers is not None:
            # Each of these trajectories is counted by itself, and all the others in one more block.
            blocks = np.arange(self.numbers.size, dtype=np.int32)
            of_trajectory = np.full(trajectories.lengths.size, blocks.size, dtype=np.int32)
            of_trajectory[self.numbers] = blocks
            of_frame = np.repeat(of_trajectory, trajectories.lengths)
            trajectories = replace(trajectories, ensembles=of_frame, n_ensembles=blocks.size + 1, has_ttrajs=False)
        counts, _ = count(trajectories, Counting(lagtime, join_lone=False))
        return Transitions(counts, blocks, lagtime)


def consistency_warnings(sample: FrameSample, trajectories: Trajectories, lagtime: int | None = None) -> list[Warning]:
    """At most one, for the first mistake that is found. ``lagtime`` is that of an estimator that uses transitions."""
    return _warnings(sample, _Source(trajectories, lagtime))


def binned_warnings(trajectories: Trajectories, frames: Matrix, bias: Floats, lagtime: int | None) -> list[Warning]:
    """The same with one bias for each state. ``frames`` and ``bias`` are (ensembles, states)."""
    if is_checked() or len(bias) == 1:
        return []
    sample = sample_in_memory(trajectories, Biases([], Table(bias)), frames.sum(axis=1))
    return consistency_warnings(sample, trajectories, lagtime)


def count_warnings(counts: CellCounts, bias: Floats, lagtime: int) -> list[Warning]:
    """The same from counts alone."""
    if len(bias) == 1 or not counts.matrix.nnz:
        return []
    return _warnings(sample_of_histograms(counts.outgoing, bias), _Source(counts, lagtime))


def _warnings(sample: FrameSample, source: _Source) -> list[Warning]:
    if is_checked() or not sample.ensembles.size:
        return []
    first = next(filter(None, _findings(sample, source)), None)
    return [] if first is None else [first]


def _findings(sample: FrameSample, source: _Source) -> Iterator[Warning | None]:
    """A wrong period looks like a wrong order, that looks like wrong units, and all put frames far up their bias."""
    windows = windows_of(sample)
    for term in windows:
        yield term.period_warning()

    if sample.sizes.min() < _LEAST_FRAMES:
        sample = sample.only(np.flatnonzero(sample.sizes >= _LEAST_FRAMES))
    if sample.ensembles.size > 1:
        means = _first_look(sample)
        yield _order_warning(sample, means, source)
        yield _units_warning(sample, means, source)

    for term in windows:
        yield term.far_up_warning()


def _first_look(sample: FrameSample) -> Floats:
    n_groups, n_frames = sample.frames.shape
    affordable = _FIRST_LOOK_ENTRIES // (n_groups * sample.formula.n_ensembles)
    wanted = min(max(affordable, _LEAST_FIRST_LOOK_FRAMES), _FIRST_LOOK_FRAMES)
    return mean_biases(sample, stride=max(n_frames // wanted, 1))


def _order_warning(sample: FrameSample, means: Floats, source: _Source) -> Warning | None:
    if isinstance(source.data, Trajectories):
        groups, numbers = _by_trajectory(sample, source.data)
        source = replace(source, numbers=numbers)
        if groups is not sample:
            sample = groups
            means = _first_look(sample)
    found = fitting_order(sample, means)
    if found is None or not source.confirms(sample, Reading(found.ensembles, 1.0), found.inflation):
        return None
    if source.numbers is None or isinstance(source.data, CellCounts):
        return messages.ensemble_order_warning(found, sample.ensembles, sample.formula.n_ensembles)
    return messages.trajectory_order_warning(found, sample.ensembles, source.numbers, source.data.lengths.size)


def _by_trajectory(sample: FrameSample, trajectories: Trajectories) -> tuple[FrameSample, Ints | None]:
    """With a group for each trajectory, and their numbers. Trajectories that change their ensemble, or that are too
    many for the sample, stay grouped by ensemble and have no numbers."""
    if not trajectories.has_ttrajs:
        return sample, sample.ensembles
    n_frames = sample.frames.shape[1]
    trajectory = np.searchsorted(trajectories.bounds, sample.frames.ravel(), "right") - 1
    ensemble = np.repeat(sample.ensembles, n_frames)
    last_seen = np.zeros(trajectories.lengths.size, dtype=ensemble.dtype)
    last_seen[trajectory] = ensemble
    n_seen = np.count_nonzero(np.bincount(trajectory))
    if (last_seen[trajectory] != ensemble).any() or n_seen * _LEAST_FRAMES > trajectory.size:
        return sample, None
    if n_seen == sample.ensembles.size:
        return sample, trajectory[::n_frames]

    chosen, sizes = equally_many(trajectory, n_frames)
    chosen = chosen[sizes >= _LEAST_FRAMES]
    groups = FrameSample(
        formula=sample.formula,
        ensembles=ensemble[chosen[:, 0]],
        sizes=sizes[sizes >= _LEAST_FRAMES],
        frames=sample.frames.ravel()[chosen],
        states=sample.states.ravel()[chosen],
        rows=sample.rows.reshape(trajectory.size, -1)[chosen],
    )
    return groups, trajectory[chosen[:, 0]]


def _units_warning(sample: FrameSample, means: Floats, source: _Source) -> Warning | None:
    found = wrong_scale(sample, means)
    if found is None:
        return None
    # Frames that ignore their biases have one usual cause, and it takes ttrajs.
    if found.slope == 0 and not (isinstance(source.data, Trajectories) and source.data.has_ttrajs):
        return None
    slope = _STEEP_SLOPE if found.slope == np.inf else found.slope
    if not source.confirms(sample, Reading(sample.ensembles, slope), found.inflation):
        return None
    return messages.scale_warning(found, sample.formula)
