"""The ways into the tests that a fit of several ensembles runs on its input."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..biases.formulas import Table
from ..biases.matrices import Biases
from ..counting.cells import CellCounts
from ..inputs.trajectories import Trajectories
from ..likelihood.sample import FrameSample, sample_in_memory, sample_of_histograms
from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix
from .examination import Diagnosis, examine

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


def diagnosis(sample: FrameSample, data: Trajectories | CellCounts, lagtime: int | None) -> Diagnosis:
    """``lagtime`` is that of an estimator that uses transitions."""
    if is_checked() or not sample.ensembles.size:
        return Diagnosis([], sample)
    return examine(sample, data, lagtime)


def consistency_warnings(sample: FrameSample, trajectories: Trajectories, lagtime: int | None = None) -> list[Warning]:
    """One for each mistake that is found."""
    return diagnosis(sample, trajectories, lagtime).warnings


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
    return diagnosis(sample_of_histograms(counts.outgoing, bias), counts, lagtime).warnings
