"""The tests of the input for pymbar's ``u_kn``, whose columns may be in any order.

Columns that are out of order look like biases that are too large, and yet change nothing in the free energies. So a
mistake is named only if the columns evidently come in runs of one ensemble each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..exceptions import InputWarning
from ..likelihood.survey import energies_if_labelled
from ..numerics.arrays import Ints
from ..numerics.caching import cached_property
from . import messages
from .examination import Diagnosis
from .order import best_assignment
from .runs import Runs, Steps, are_replicas, entries, lacks_steps

# A run's ensemble is judged on up to so many of its frames, and on about so many biases in all.
_MOST_FRAMES = 256
_ENTRIES = 4_000_000
# In kT. Runs are in the order of the rows unless another gains this much.
_LEAST_GAIN = 1.0
# Two ensembles may change places without harm if their numbers of frames agree within this fraction.
_SAME_SIZE = 0.05


class ColumnOrder:
    """What can be told about the columns. ``potentials`` is ``u_kn`` transposed, and ``sizes`` is ``N_k``."""

    def __init__(self, potentials: Any, sizes: Ints) -> None:
        self.potentials = potentials
        self.sizes = sizes
        self.claimed = Runs.claimed_by(sizes)
        #: Whether a first look speaks against the runs that ``N_k`` suggests.
        self.is_doubtful = lacks_steps(potentials, self.claimed)

    @cached_property
    def holds_replicas(self) -> bool:
        return are_replicas(self.potentials, self.claimed)

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self.potentials, self.claimed)

    @cached_property
    def _found(self) -> Runs | None:
        """The runs that the columns show, where those can stand against the claimed ones."""
        if not self.is_doubtful or self.holds_replicas:
            return None
        bounds = self._steps.bounds(most_runs=self.sizes.size)
        if bounds is None or bounds.size < 3:
            return None
        lengths = np.diff(bounds)
        is_one_each = lengths.size == self.claimed.lengths.size
        ensembles = self.claimed.ensembles
        if not is_one_each:
            ensembles = ensembles[np.searchsorted(self.claimed.bounds, bounds[:-1] + lengths // 2, "right") - 1]

        n_frames = int(np.clip(_ENTRIES // lengths.size**2, 1, _MOST_FRAMES))
        frames = bounds[:-1, None] + np.arange(n_frames) * lengths[:, None] // n_frames
        means = entries(self.potentials, frames[:, :, None], ensembles).mean(axis=1)
        order, gain = best_assignment(means, np.arange(lengths.size))
        if gain < _LEAST_GAIN:
            return Runs(ensembles, lengths)
        # More runs than ensembles, in another order than theirs, are repeats of the simulations.
        return Runs(ensembles[order], lengths) if is_one_each else None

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
        return self.holds_replicas or (self.is_doubtful and not self._steps.are_evident(self.claimed))

    def warnings(self, examine: Callable[[Runs], Diagnosis]) -> list[Warning]:
        """``examine`` takes a sample of the frames as if they came in these runs, and tests that."""
        found = self._found
        if found is not None and self._steps.within(self.runs).any() and lacks_steps(self.potentials, self.runs):
            return [InputWarning(messages.wrong_lengths(found, self.runs))]
        if self.claimed.lengths.size < 2 or (self.is_doubtful and not self.is_sorted):
            return []

        warnings, mended = examine(self.runs)
        if not warnings or not self.is_sorted or energies_if_labelled(mended) is None:
            return []
        fitting = mended.ensembles
        given = np.sort(fitting)
        if np.array_equal(given, fitting):
            return [InputWarning(f"{warning} {messages.SORTED_COLUMNS}") for warning in warnings]
        # Unlike trajectories, runs may be in any order, as long as each ensemble gets its number of frames.
        if np.allclose(self.sizes[given], self.sizes[fitting], rtol=_SAME_SIZE):
            return []
        return [InputWarning(messages.misplaced_sizes(given, fitting))]
