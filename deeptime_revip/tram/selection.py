"""The part of TRAM's data that is fitted: counted, checked, and cut down to a connected set of states."""

from dataclasses import dataclass, replace

from deeptime.markov import TransitionCountModel

from ..biases.matrices import Biases
from ..biases.stores.chunks import FrameStore
from ..counting.cells import CellCounts
from ..counting.connectivity import check_mode, connected_cells, connected_states
from ..counting.transitions import Counting, count_frames
from ..ensembles.support import check_biases, misplaced_windows
from ..inputs.trajectories import Trajectories
from ..numerics.arrays import Floats, Mask
from .cell_overlap import CellOverlap
from .data import TRAMData

MODES = (None, "summed_count_matrix", "reversible_pathways", "post_hoc_RE", "BAR_variance")


@dataclass(frozen=True)
class Selection:
    """The connected part of the data, counted. All arrays over cells are (ensembles, states)."""

    trajectories: Trajectories  #: with the frames of all other cells unassigned
    biases: Biases
    store: FrameStore
    counting: Counting
    counts: CellCounts
    left_over: Floats  #: frames that are reweighted, but counted in no cell
    visited: Mask  #: before any cell was dropped
    ensemble_energies: Floats  #: rough ones
    count_models: list[TransitionCountModel] | None = None
    equilibrium: Floats | None = None  #: frames that are samples from equilibrium, and are not in ``counts``
    weight: float = 1.0  #: of ``counts`` against those
    notices: tuple[Warning, ...] = ()


def select(data: TRAMData, connectivity: str | None, threads: int) -> Selection:
    check_mode(connectivity, MODES)
    counts, left_over = data.count()
    visited = counts.frames + left_over > 0
    store = data.biases.open(data.trajectories.labels, threads)
    rough, notices = check_biases(store, data.trajectories, counts.frames.sum(axis=1)), tuple(misplaced_windows(store))
    if connectivity is not None:
        keep = connected(data, counts, store, connectivity)
        if visited[:, ~keep].any():
            data = replace(data, trajectories=data.trajectories.only(keep))
            counts, left_over = data.count()
            counts, store = counts.restricted(keep), data.biases.open(data.trajectories.labels, threads)
            data = replace(data, count_models=None)
    given = data.trajectories, data.biases, store, data.counting
    return Selection(*given, counts, left_over, visited, rough, data.count_models, notices=notices)


def connected(data: TRAMData, counts: CellCounts, store: FrameStore, mode: str) -> Mask:
    if mode in ("post_hoc_RE", "BAR_variance"):
        # Overlap is a matter of the ensemble in which a frame was sampled, whichever fragment it joined.
        sampled = CellCounts(counts.matrix, count_frames(data.trajectories))
        return connected_cells(sampled, CellOverlap(store, counts.n_states, mode)).max(axis=0)
    return connected_states(counts, mode)
