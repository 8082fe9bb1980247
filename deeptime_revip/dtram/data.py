"""dTRAM's input: counts between cells, and a bias for each cell."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from deeptime.markov import TransitionCountModel
from numpy.typing import ArrayLike
from scipy import sparse

from ..counting.cells import CellCounts
from ..counting.count_matrices import stack_counts
from ..counting.transitions import Counting, count, refuse_lone_frames
from ..ensembles.data import read_state_bias
from ..ensembles.frame_data import check_state_bias
from ..inputs.aliases import MatrixLike
from ..inputs.containers import items_of, unlabelled
from ..inputs.numbering import AS_GIVEN, Numbering
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats

#: The counts of each ensemble: one array of (ensembles, states, states), or a list.
CountMatrices: TypeAlias = ArrayLike | Iterable[MatrixLike | TransitionCountModel]


@dataclass(frozen=True)
class CountData:
    counts: CellCounts
    frames: Floats  #: (ensembles, states): all frames of each cell, counted or not
    bias: Floats  #: likewise, in kT
    counting: Counting
    numbering: Numbering = AS_GIVEN
    knows_frames: bool = True  #: if not, ``frames`` is only a guess from the counts


def count_binned(trajectories: Trajectories, bias: Floats, counting: Counting) -> CountData:
    refuse_lone_frames(trajectories)
    counts, left_over = count(trajectories, counting)
    frames = counts.frames + left_over
    check_state_bias(bias, frames)
    return CountData(counts, frames, bias, counting, trajectories.numbering)


def read_count_data(count_matrices: CountMatrices, bias_energies: ArrayLike, counting: Counting) -> CountData:
    """The count mode and the lag are those of the count models, if there are any."""
    is_one_matrix = sparse.issparse(count_matrices) or getattr(count_matrices, "ndim", None) == 2
    matrices = [] if is_one_matrix else items_of(unlabelled(count_matrices), "count_matrices")
    if not matrices:
        raise ValueError("count_matrices must be a 3-d array, or a list with one count matrix for each ensemble.")
    models = [item for item in matrices if isinstance(item, TransitionCountModel)]
    n_states = max(model.n_states_full for model in models) if models else np.shape(matrices[0])[0]
    bias = read_state_bias(bias_energies, len(matrices), n_states)
    if len(bias) != len(matrices):
        raise ValueError(
            f"There are count matrices of {len(matrices)} ensembles, but bias_energies has the shape {bias.shape}."
        )
    counting = _counting_of(models) or counting
    knows_frames = len(models) == len(matrices) and all(model.state_histogram is not None for model in models)
    counts = stack_counts(matrices, bias.shape[1])
    check_state_bias(bias, counts.frames)
    return CountData(counts, counts.frames, bias, counting, knows_frames=knows_frames)


def _counting_of(models: list[TransitionCountModel]) -> Counting | None:
    """That of the models which hold counts, if any do."""
    models = [model for model in models if model.count_matrix.sum() > 0]
    lags = sorted({int(model.lagtime) for model in models})
    if len(lags) > 1:
        raise ValueError(f"The count models have different lag times: {lags}.")
    return Counting(lags[0], models[0].counting_mode) if models else None
