"""Systems with one ensemble."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._messages import describe
from .._public import public_in
from ..numerics.arrays import Floats, Ints, sum_by
from ..numerics.sparsity import Sparse, components
from ._sampling import bin_index, draw, metropolis, quadrature

_BOTTLENECK = 1e-3
_INVERSE_TEMPERATURE = 1.67  # of the three wells
_TRIAL_STEP = 0.1
_PEPTIDE_WALKERS = 200


@public_in("deeptime_revip.datasets")
@dataclass(frozen=True, repr=False)
class MarkovData:
    """Data of one ensemble.

    Attributes
    ----------
    counts : scipy.sparse.csr_array
        The transition counts on their largest strongly connected set.
    states : ndarray
        The labels of that set's states in ``dtrajs``.
    stationary_distribution : ndarray
        The exact distribution, over all labels.
    lagtime : int
        The lag of ``counts``, in frames.
    dtrajs : list of ndarray, or None
        The discrete trajectories, unless the counts were drawn directly.
    transition_matrix : scipy.sparse.csr_array, or None
        The exact transition matrix, where there is one.
    """

    counts: Sparse
    states: Ints
    stationary_distribution: Floats
    lagtime: int = 1
    dtrajs: list[Ints] | None = None
    transition_matrix: Sparse | None = None

    def __repr__(self) -> str:
        source = "drawn directly" if self.dtrajs is None else f"from {len(self.dtrajs):,} trajectories"
        return describe(
            f"MarkovData of {self.states.size:,} connected states",
            f"{self.counts.sum():,.0f} counts at the lag {self.lagtime}, {source}, and the exact distribution",
        )


def _largest_set(counts: Sparse) -> tuple[Sparse, Ints]:
    counts.eliminate_zeros()
    _, set_of_state = components(counts, directed=True)
    states = np.flatnonzero(set_of_state == np.bincount(set_of_state).argmax())
    return counts[states][:, states], states


def _from_trajectories(dtrajs: Ints, lagtime: int, distribution: Floats) -> MarkovData:
    rows = dtrajs[:, :-lagtime].ravel()
    columns = dtrajs[:, lagtime:].ravel()
    counts = sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=(distribution.size,) * 2)
    return MarkovData(*_largest_set(counts), distribution / distribution.sum(), lagtime, list(dtrajs))


@public_in("deeptime_revip.datasets")
def birth_death(n_states: int = 1000, counts_per_state: int = 10_000, seed: int = 0) -> MarkovData:
    """A chain with steps of one to either side, and a bottleneck.

    A step off either end stays put. The two neighbours of the middle state step towards it with probability 1e-3.

    Parameters
    ----------
    n_states : int, default=1000
        At least 5.
    counts_per_state : int, default=10000
        The transitions that are drawn from each state.
    seed : int, default=0
        One seed always gives the same data.

    Returns
    -------
    MarkovData
        With the exact transition matrix, and without trajectories.

    Examples
    --------
    >>> from deeptime_revip.datasets import birth_death
    >>> birth_death(100).counts.shape
    (100, 100)
    """
    if n_states < 5:
        raise ValueError(f"The chain needs at least 5 states, not {n_states}.")
    up = np.full(n_states, 0.5)
    up[n_states // 2 - 1] = _BOTTLENECK
    up[n_states // 2 + 1] = 1.0 - _BOTTLENECK
    # All steps up, and then all steps down.
    states = np.arange(n_states, dtype=np.int32)
    targets = np.clip(np.concatenate((states + 1, states - 1)), 0, n_states - 1)
    places = (np.tile(states, 2), targets)
    ups = np.random.default_rng(seed).binomial(counts_per_state, up).astype(float)
    counts = sparse.csr_array((np.concatenate((ups, counts_per_state - ups)), places))
    exact = sparse.csr_array((np.concatenate((up, 1.0 - up)), places))
    weights = np.concatenate(([1.0], np.cumprod(up[:-1] / (1.0 - up[1:]))))  # by detailed balance
    return MarkovData(*_largest_set(counts), weights / weights.sum(), transition_matrix=exact)


def _three_well_energy(position: Floats) -> Floats:
    x, y = position[..., 0], position[..., 1]
    upper = 3.0 * np.exp(-x * x) * (np.exp(-((y - 1 / 3) ** 2)) - np.exp(-((y - 5 / 3) ** 2)))
    lower = 5.0 * np.exp(-y * y) * (np.exp(-((x - 1.0) ** 2)) + np.exp(-((x + 1.0) ** 2)))
    potential: Floats = upper - lower + 0.2 * (x * x) ** 2 + 0.2 * ((y - 1 / 3) ** 2) ** 2
    return _INVERSE_TEMPERATURE * potential


@public_in("deeptime_revip.datasets")
def three_well(n_bins: int = 60, n_frames: int = 2_000_000, n_walkers: int = 200, seed: int = 0) -> MarkovData:
    """Metropolis walkers in the three-well potential of Metzner, Schütte and Vanden-Eijnden (2006), at the lag 2.

    Parameters
    ----------
    n_bins : int, default=60
        Along each axis of a grid over [-2.2, 2.2] x [-1.7, 2.7]. The states are ``n_bins * ix + iy``, of which the
        default visits about 2,500.
    n_frames : int, default=2000000
        Of all walkers together.
    n_walkers : int, default=200
        Each gives a trajectory, and starts in equilibrium.
    seed : int, default=0
        One seed always gives the same data.

    Returns
    -------
    MarkovData
    """
    rng = np.random.default_rng(seed)
    edges = np.linspace(-2.2, 2.2, n_bins + 1)
    points, bins = quadrature(edges, max(2, 480 // n_bins), margin=1.0)
    origin = np.array([0.0, 0.5])
    grid = np.stack(np.meshgrid(points, points, indexing="ij"), axis=-1).reshape(-1, 2) + origin
    energies = _three_well_energy(grid)
    state_of_point = (n_bins * bins[:, None] + bins).ravel()
    exact = sum_by(state_of_point, np.exp(-energies), n_bins**2)

    starts = grid[draw(energies, n_walkers, rng)]
    paths = metropolis(_three_well_energy, starts, n_frames // n_walkers, _TRIAL_STEP, rng)
    path_bins = bin_index(paths - origin, edges)
    return _from_trajectories(n_bins * path_bins[..., 0] + path_bins[..., 1], lagtime=2, distribution=exact)


@public_in("deeptime_revip.datasets")
def fast_mixing(n_states: int = 1000, n_dimensions: int = 4, n_frames: int = 400_000, seed: int = 0) -> MarkovData:
    """A stand-in for a small peptide: k-means states in a harmonic well, with about 100 neighbours each.

    The walkers follow an Ornstein-Uhlenbeck process. The exact distribution is a Monte Carlo integral over a million
    independent points.

    Parameters
    ----------
    n_states : int, default=1000
        The number of k-means centres.
    n_dimensions : int, default=4
        Of the well.
    n_frames : int, default=400000
        Of all 200 walkers together.
    seed : int, default=0
        One seed always gives the same data.

    Returns
    -------
    MarkovData
    """
    from sklearn.cluster import KMeans

    rng = np.random.default_rng(seed)
    sample = rng.normal(size=(20 * n_states, n_dimensions))
    clustering = KMeans(n_states, init="random", n_init=1, max_iter=10, random_state=seed).fit(sample)
    centres = KDTree(clustering.cluster_centers_)

    # A step reaches across a few states, however many there are.
    kick = min(2.5 * n_states ** (-1.0 / n_dimensions), 0.9)
    path = rng.normal(size=(n_frames // _PEPTIDE_WALKERS, _PEPTIDE_WALKERS, n_dimensions))
    for step in range(1, len(path)):
        path[step] = np.sqrt(1.0 - kick**2) * path[step - 1] + kick * path[step]
    _, states = centres.query(path)

    _, independent_states = centres.query(rng.normal(size=(1_000_000, n_dimensions)))
    exact = np.bincount(independent_states, minlength=n_states).astype(float)
    return _from_trajectories(np.ascontiguousarray(states.T, np.int32), lagtime=1, distribution=exact)
