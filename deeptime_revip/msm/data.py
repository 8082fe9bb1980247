"""An MSM's input: counts, or discrete trajectories with a lag. ``fit`` takes both, and has to tell them apart."""

from typing import TypeAlias

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from scipy import sparse

from .._messages import warn
from ..counting.count_matrices import CountsLike
from ..counting.transitions import Counting
from ..exceptions import InputWarning
from ..inputs.aliases import PerTrajectory
from ..inputs.checks import whole_number
from ..inputs.trajectories import Trajectories, read_trajectories
from ..inputs.unassigned import apply_rule

#: What ``fit`` takes.
MarkovInput: TypeAlias = CountsLike | PerTrajectory

# A square array is judged by a corner of this size, and only if it has at least so many rows.
_JUDGED_CORNER = 300
_FEWEST_JUDGED_ROWS = 4
# Labels take at least a quarter of the values up to their largest, which counts seldom do.
_LABEL_DENSITY = 4
# Counts have a diagonal of at least so many times their mean, or at least this correlation with their transpose.
_HEAVY_DIAGONAL = 2.0
_SYMMETRY = 0.5


def is_count_data(data: object) -> bool:
    """deeptime's rule, by which a square array is a count matrix, extended to sparse and labelled ones."""
    shape = getattr(data, "shape", ())
    is_square = isinstance(shape, tuple) and len(shape) == 2 and shape[0] == shape[1]
    return is_square or sparse.issparse(data) or isinstance(data, TransitionCountModel | TransitionCountEstimator)


def holds_counts(data: MarkovInput, lagtime: object) -> bool:
    """Whether the data of ``fit`` are counts. If not, they are trajectories, and there is a lag for them."""
    if is_count_data(data):
        if lagtime is not None:
            _warn_if_trajectories(data, whole_number(lagtime, "lagtime", 0))
        return True
    if lagtime is None:
        message = "To fit discrete trajectories, a lagtime must be provided."
        if hasattr(data, "shape"):
            message += f" An array of the shape {data.shape} is not a square count matrix."
        raise ValueError(message)
    return False


def read_timeseries(
    dtrajs: PerTrajectory, lagtime: object, count_mode: str, unassigned: str | None
) -> tuple[Trajectories, Counting]:
    counting = Counting.checked(lagtime, count_mode)
    trajectories = read_trajectories(dtrajs, one_ensemble=True)
    return apply_rule(trajectories, unassigned, counting.lagtime), counting


def _warn_if_trajectories(data: CountsLike, lagtime: int) -> None:
    """As many trajectories as each has frames are a square array too."""
    if sparse.issparse(data) or np.ndim(data) != 2:
        return
    array = np.asarray(data)
    if len(array) >= max(lagtime + 1, _FEWEST_JUDGED_ROWS) and _looks_like_labels(array):
        message = (
            f"This square array of {len(array)} x {len(array)} integers is read as a count matrix, as in deeptime, "
            "but it looks like stacked trajectories. If it is, pass list(array)."
        )
        warn(InputWarning(message))


def _looks_like_labels(array: np.ndarray) -> bool:
    """Counts have a heavy diagonal, or resemble their transpose. Rows of labels do neither, and fill their range."""
    corner = array[:_JUDGED_CORNER, :_JUDGED_CORNER]
    if array.dtype.kind not in "iu" or corner.min() > 1 or _LABEL_DENSITY * np.unique(corner).size < corner.max():
        return False
    upper = np.triu_indices(len(corner), 1)
    above = corner[upper].astype(np.float64)
    below = corner.T[upper].astype(np.float64)
    mean = 0.5 * (above.mean() + below.mean())
    has_light_diagonal = corner.diagonal().mean() < _HEAVY_DIAGONAL * mean
    is_asymmetric = (above - mean) @ (below - mean) < _SYMMETRY * above.size * above.var()
    return bool(has_light_diagonal and is_asymmetric)
