"""The tests of the input for pymbar's ``u_kn``, whose columns may be in any order.

Columns that are out of order look like biases that are too large, and yet change nothing in the free energies. So a
mistake is named only if the columns evidently come in runs of one ensemble each.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..exceptions import InputWarning
from ..likelihood.sample import FrameSample
from ..likelihood.survey import label_fit
from ..numerics.arrays import Ints
from ..numerics.caching import cached_property
from . import messages
from .examination import Diagnosis
from .order import best_assignment
from .runs import Runs, Steps, are_replicas, entries, look_at_borders, moved_to_steps

# A run's ensemble is judged on up to so many of its frames, and on about so many biases in all.
_MOST_FRAMES = 256
_ENTRIES = 4_000_000
# In kT. Runs are in the order of the rows unless another gains this much.
_LEAST_GAIN = 1.0
# Runs are equally long if they are so within this fraction.
_SAME_LENGTH = 0.1
# A remedy has worked if the frames' labels then cost no more log-likelihood than this for each.
_LABEL_COST = 0.12
# No more than this share of its runs may still have a step inside, as slow changes of conformation make.
_WITH_STEPS = 0.25
# Runs with fewer independent frames have not seen the width of their ensembles, and their steps are mere chance.
_LEAST_INDEPENDENT_FRAMES = 40.0


class ColumnOrder:
    """What can be told about the columns. ``potentials`` is ``u_kn`` transposed, and ``sizes`` is ``N_k``."""

    def __init__(self, potentials: Any, sizes: Ints) -> None:
        self.potentials = potentials
        self.sizes = sizes
        self.claimed = Runs.claimed_by(sizes)
        borders = look_at_borders(potentials, self.claimed)
        #: Whether a first look speaks against the runs that ``N_k`` suggests...
        self.is_doubtful = borders.is_doubtful
        #: ...and whether it does so at a border. A step inside a run may be a slow change of conformation.
        self.lacks_steps = bool(borders.lack_steps.any())

    @cached_property
    def holds_replicas(self) -> bool:
        return are_replicas(self.potentials, self.claimed)

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self.potentials, self.claimed)

    @cached_property
    def _found(self) -> Runs | None:
        """The runs that the columns show, if there is one for each sampled ensemble, or for each row."""
        may_have_more_runs = self.is_doubtful and not self.sizes.all()
        if not (self.lacks_steps or may_have_more_runs) or self.holds_replicas:
            return None
        bounds = self._steps.bounds(most_runs=self.sizes.size)
        if bounds is None or bounds.size - 1 not in (self.claimed.lengths.size, self.sizes.size):
            return None
        lengths = np.diff(bounds)
        ensembles = np.arange(lengths.size) if lengths.size == self.sizes.size else self.claimed.ensembles

        n_frames = int(np.clip(_ENTRIES // lengths.size**2, 1, _MOST_FRAMES))
        frames = bounds[:-1, None] + np.arange(n_frames) * lengths[:, None] // n_frames
        means = entries(self.potentials, frames[:, :, None], ensembles).mean(axis=1)
        order, gain = best_assignment(means, np.arange(lengths.size))
        return Runs(ensembles if gain < _LEAST_GAIN else ensembles[order], lengths)

    @cached_property
    def runs(self) -> Runs:
        """With the lengths of ``N_k``, in the order of the ensembles that the columns show."""
        found = self._found
        if found is None or found.lengths.size != self.claimed.lengths.size:
            return self.claimed
        return Runs(found.ensembles, self.sizes[found.ensembles])

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the columns evidently come in those runs."""
        return not self.holds_replicas and self._steps.are_evident(self.runs)

    @property
    def is_mixed(self) -> bool:
        """Whether the runs that ``N_k`` suggests evidently hold the frames of several ensembles."""
        if self.holds_replicas or (self.lacks_steps and self._steps.within(self.claimed).any()):
            return True
        return self.is_doubtful and not self._steps.are_evident(self.claimed)

    def warnings(self, examine: Callable[[Runs], Diagnosis]) -> list[Warning]:
        """``examine`` takes a sample of the frames as if they came in some runs, and tests that."""
        if self.claimed.lengths.size < 2:
            return []
        for other in self._other_lengths():
            if self._is_remedy(other, examine):
                return [InputWarning(messages.wrong_lengths(other, self.sizes))]
        if self.lacks_steps and not self.is_sorted:
            return []

        # If the runs are the same either way, the tests can tell a wrong row from a run that is out of order.
        is_same = np.array_equal(self.runs.lengths, self.claimed.lengths)
        warnings, mended = examine(self.claimed if is_same else self.runs)
        findings = [str(warning) for warning in warnings]
        has_unknown_order = self.lacks_steps and self._found is None
        if has_unknown_order or not is_same or (np.diff(mended.ensembles) < 0).any():
            # Unlike trajectories, runs may be in any order. But one that we have misplaced would look like a wrong row.
            findings = [finding for finding in findings if finding.startswith(messages.WRONG_SCALE)]
        if not findings or not self.is_sorted or not _fits(mended):
            return []
        return [InputWarning(f"{finding} {messages.SORTED_COLUMNS}") for finding in findings]

    def _other_lengths(self) -> Iterator[Runs]:
        """Runs that contradict ``N_k``."""
        found = self._found
        # Runs in another order than the rows are a mistake only if N_k has followed them.
        if found is not None and (np.diff(found.ensembles) < 0).any() and not self._has_claimed_lengths(found):
            found = None
        if found is not None and found.lengths.size > self.claimed.lengths.size:
            yield found
        if not self.lacks_steps or self.holds_replicas:
            return
        if not look_at_borders(self.potentials, self.runs).lack_steps.any():  # the runs were only out of order
            return
        if found is not None and self._steps.within(self.runs).any():
            yield found
        if self._steps.differ(self.claimed):  # shuffled columns are spared the search
            moved = moved_to_steps(self.potentials, self.claimed)
            if not np.array_equal(moved, self.claimed):
                yield moved

    def _has_claimed_lengths(self, runs: Runs) -> bool:
        claimed = self.claimed.lengths
        return runs.lengths.size == claimed.size and np.allclose(runs.lengths, claimed, rtol=_SAME_LENGTH)

    def _is_remedy(self, found: Runs, examine: Callable[[Runs], Diagnosis]) -> bool:
        borders = look_at_borders(self.potentials, found)
        if borders.lack_steps.any() or borders.n_independent < _LEAST_INDEPENDENT_FRAMES:
            return False
        if np.mean(self._steps.within(found) > 0) > _WITH_STEPS:
            return False
        warnings, sample = examine(found)
        return not warnings and _fits(sample)


def _fits(sample: FrameSample) -> bool:
    """Whether a remedy has worked."""
    fit = label_fit(sample)
    return fit is not None and fit.cost <= _LABEL_COST
