"""An MSM's input: counts, or discrete trajectories with a lag."""

from typing import Any

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from scipy import sparse

from .._messages import warn
from ..counting.transitions import Counting
from ..exceptions import InputWarning
from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories, read_trajectories
from ..inputs.unassigned import apply_rule


def is_count_data(data: Any) -> bool:
    """deeptime's rule, by which a square array is a count matrix, extended to sparse and labelled ones."""
    shape = getattr(data, "shape", ())
    square = isinstance(shape, tuple) and len(shape) == 2 and shape[0] == shape[1]
    return square or sparse.issparse(data) or isinstance(data, TransitionCountModel | TransitionCountEstimator)


def warn_if_trajectories(data: Any, lagtime: int) -> None:
    """Counts have a heavy diagonal, or resemble their transpose. Rows of labels do neither, and fill their range."""
    if sparse.issparse(data) or np.ndim(data) != 2 or len(array := np.asarray(data)) < max(lagtime + 1, 4):
        return
    corner = array[:300, :300]
    if array.dtype.kind not in "iu" or corner.min() > 1 or 4 * np.unique(corner).size < corner.max():
        return
    above, below = (half[np.triu_indices(len(corner), 1)].astype(np.float64) for half in (corner, corner.T))
    mean = 0.5 * (above.mean() + below.mean())
    if corner.diagonal().mean() < 2.0 * mean and (above - mean) @ (below - mean) < 0.5 * above.size * above.var():
        warn(
            InputWarning(
                f"This square array of {len(array)} x {len(array)} integers is read as a count matrix, as in deeptime, "
                "but it looks like stacked trajectories. If it is, pass list(array)."
            )
        )


def holds_counts(data: Any, lagtime: Any) -> bool:
    """Whether the data of ``fit`` are counts. If not, they are trajectories, and there is a lag for them."""
    if is_count_data(data):
        if lagtime is not None:
            warn_if_trajectories(data, whole_number(lagtime, "lagtime", 0))
        return True
    if lagtime is None:
        shape = f" An array of the shape {data.shape} is not a square count matrix." if hasattr(data, "shape") else ""
        raise ValueError(f"To fit discrete trajectories, a lagtime must be provided.{shape}")
    return False


def read_timeseries(
    dtrajs: Any, lagtime: Any, count_mode: str, unassigned: str | None
) -> tuple[Trajectories, Counting]:
    counting = Counting.checked(lagtime, count_mode)
    return apply_rule(read_trajectories(dtrajs, one_ensemble=True), unassigned, counting.lagtime), counting
