"""Our versions of the functions of ``deeptime.markov.tools.analysis``, with their signatures and conventions.

Each returns None where the call is one that deeptime would refuse or warn of, or where it needs the spectrum of a
matrix that is not reversible. The caller then runs deeptime's own.
"""

from typing import TypeAlias, cast

import numpy as np
from deeptime.markov import PCCAModel, ReactiveFlux
from deeptime.markov.tools.analysis import timescales_from_eigenvalues
from deeptime.util.types import ensure_array
from numpy.typing import ArrayLike
from scipy import sparse

from ..inputs.aliases import States
from ..inputs.host_containers import HOST_USES_MATRICES
from ..kernels.edges import fill_matrix
from ..numerics.arrays import Floats
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix, Sparse
from . import modes, passage, propagation
from .chain import read_chain, read_network
from .metastable import metastable_sets
from .network import Network
from .stationary import stationary_of

# A distribution counts as normalised within this much.
_NORMALISED = 1e-5

#: Right eigenvectors as columns, a diagonal matrix of eigenvalues, and left eigenvectors as rows.
Decomposition: TypeAlias = tuple[Floats, Floats, Floats]
#: Timescales and their amplitudes.
Fingerprint: TypeAlias = tuple[Floats, Floats]


def _connected(T: Matrix, mu: object = None) -> Network | None:
    network = None if isinstance(T, list) else read_network(T, mu)
    return network if network is not None and network.graph.is_connected else None


def _n_modes(T: Matrix, k: object) -> int | None:
    """None where deeptime would ask for a number, or cut it down with a warning."""
    size: int = T.shape[0]
    if k is None:
        return size if isinstance(T, np.ndarray) else None
    return int(k) if isinstance(k, int | np.integer) and 1 <= k <= size else None


def _eigenproblem(T: Matrix, k: object, mu: object) -> tuple[Network, int] | None:
    network = _connected(T, mu)
    if network is None:
        return None
    count = _n_modes(T, k)
    return None if count is None else (network, count)


def _modes(T: Matrix, k: object, mu: object = None) -> modes.Modes | None:
    problem = _eigenproblem(T, k, mu)
    return None if problem is None else modes.modes(*problem)


def stationary_distribution(
    T: Matrix, ncv: int | None = None, mode: str = "fallback", check_inputs: bool = True, tol: float = 1e-12
) -> Floats | None:
    chain = read_chain(T) if mode == "fallback" else None
    if chain is None or not chain.graph.is_connected:
        return None
    # deeptime's eigenvector needs no factor.
    return stationary_of(chain) if chain.network is not None or chain.pattern.plan is not None else None


def pcca(P: Matrix, m: object, stationary_distribution: Floats | None = None) -> PCCAModel | None:
    network = _connected(P, stationary_distribution)
    if network is None or not (isinstance(m, int | np.integer) and 1 < m <= network.graph.size):
        return None
    return metastable_sets(P, network, int(m))


def eigenvalues(
    T: Matrix, k: int | None = None, ncv: int | None = None, reversible: bool = False, mu: Floats | None = None
) -> np.ndarray | None:
    problem = _eigenproblem(T, k, mu)
    if problem is None:
        return None
    values = modes.eigenvalues(*problem)
    return values if reversible else values.astype(complex)


def timescales(
    T: Matrix,
    tau: float = 1,
    k: int | None = None,
    ncv: int | None = None,
    reversible: bool = False,
    mu: Floats | None = None,
) -> Floats | None:
    values = eigenvalues(T, k, ncv, reversible, mu)
    return None if values is None else np.asarray(timescales_from_eigenvalues(values, tau))


def eigenvectors(
    T: Matrix,
    k: int | None = None,
    right: bool = True,
    ncv: int | None = None,
    reversible: bool = False,
    mu: Floats | None = None,
) -> Floats | None:
    """Without ``reversible``, each has the length 1."""
    found = _modes(T, k, mu)
    if found is None:
        return None
    if reversible:
        return found.right if right else found.left
    return _unit_columns(found.right) if right else _unit_columns(found.left.T).T


def _unit_columns(vectors: Floats) -> Floats:
    scaled: Floats = vectors / _column_lengths(vectors)
    return scaled


def _column_lengths(vectors: Floats) -> Floats:
    peaks = np.abs(vectors).max(axis=0)
    lengths: Floats = peaks * np.linalg.norm(vectors / peaks, axis=0)  # so that the squares cannot overflow
    return lengths


def rdl_decomposition(
    T: Matrix,
    k: int | None = None,
    norm: str = "auto",
    ncv: int | None = None,
    reversible: bool = False,
    mu: Floats | None = None,
) -> Decomposition | None:
    """The standard norm is served too, so that eigenvalues of equal magnitude have one order in all these functions."""
    found = _modes(T, k, mu) if norm in ("auto", "reversible", "standard") else None
    if found is None:
        return None
    values, right, left = found
    if norm == "standard":
        # All right eigenvectors but the first have the length 1.
        lengths = _column_lengths(right)
        lengths[0] = 1.0
        right = right / lengths
        left = left * lengths[:, None]
    return right, np.diag(values), left


def mfpt(
    T: Matrix, target: States, origin: States | None = None, tau: float = 1, mu: Floats | None = None
) -> Floats | np.float64 | None:
    chain = read_chain(T, mu)
    if chain is None:
        return None
    size = chain.graph.size
    targets = passage.read_states(target, "of targets", size)
    if origin is None:
        return tau * passage.passage_times(chain, targets, slice(None))
    return np.float64(tau * passage.mean_passage_time(chain, targets, passage.read_states(origin, "of origins", size)))


def committor(T: Matrix, A: States, B: States, forward: bool = True, mu: Floats | None = None) -> Floats | None:
    chain = read_chain(T, mu)
    if chain is None:
        return None
    source = passage.read_states(A, "A", chain.graph.size)
    target = passage.read_states(B, "B", chain.graph.size)
    if not forward:
        return passage.backward_committor(chain, source, target)
    to_target: Floats = passage.ending_chances(chain, source, target)[0]
    return to_target


def reactive_flux(
    transition_matrix: Matrix,
    source_states: States,
    target_states: States,
    stationary_distribution: Floats | None = None,
    qminus: Floats | None = None,
    qplus: Floats | None = None,
    transition_matrix_tolerance: float | None = None,
) -> ReactiveFlux | None:
    has_committors = qminus is not None or qplus is not None
    chain = None if has_committors else read_chain(transition_matrix, stationary_distribution)
    if chain is None:
        return None
    # deeptime scales the flux by a distribution that is not normalised.
    if stationary_distribution is not None and not abs(np.sum(stationary_distribution) - 1.0) < _NORMALISED:
        return None
    graph = chain.graph
    source = passage.read_states(source_states, "A", graph.size)
    target = passage.read_states(target_states, "B", graph.size)
    flux = passage.reactive_flux(chain, source, target)
    net_flux = _flux_matrix(graph, flux.net, like=transition_matrix)
    return ReactiveFlux(
        source,
        target,
        # deeptime's pathways need this very container.
        net_flux=sparse.coo_matrix(net_flux) if sparse.issparse(net_flux) else net_flux,
        stationary_distribution=flux.stationary,
        qminus=flux.backward,
        qplus=flux.forward,
        gross_flux=_flux_matrix(graph, flux.gross, like=transition_matrix),
    )


def _flux_matrix(graph: Graph, fluxes: Floats, like: Matrix) -> Matrix:
    along, against = fluxes
    if not sparse.issparse(like):
        return fill_matrix(graph.edges, along, against, None, np.zeros((graph.size, graph.size)))
    container = type(cast(Sparse, like).tocsr())  # a sparse matrix or a sparse array
    rows = container(graph.matrix(along, against))
    return rows.tocoo() if HOST_USES_MATRICES else rows


def _vector(values: ArrayLike, T: Matrix) -> Floats:
    """With deeptime's own errors for a wrong shape."""
    vector: Floats = ensure_array(values, ndim=1, size=T.shape[0], dtype=np.number)
    return vector


def _means(
    T: Matrix, network: Network, start: Floats, observable: Floats, times: ArrayLike, k: int | None
) -> Floats | None:
    steps = ensure_array(times, ndim=1, dtype=np.integer)
    if not steps.size or steps.min() < 0 or np.iscomplexobj(start) or np.iscomplexobj(observable):
        return None
    count = _n_modes(T, k)
    if count is None and steps.max() >= network.graph.size:
        return None
    return propagation.means_over_time(T, network, start, observable, steps, count or 1)


def correlation(
    T: Matrix,
    obs1: ArrayLike,
    obs2: ArrayLike | None = None,
    times: ArrayLike = (1,),
    k: int | None = None,
    ncv: int | None = None,
) -> Floats | None:
    network = _connected(T)
    if network is None:
        return None
    first = _vector(obs1, T)
    second = first if obs2 is None else _vector(obs2, T)
    return _means(T, network, network.stationary * first, second, times, k)


def relaxation(
    T: Matrix, p0: ArrayLike, obs: ArrayLike, times: ArrayLike = (1,), k: int | None = None
) -> Floats | None:
    network = _connected(T)
    return None if network is None else _means(T, network, _vector(p0, T), _vector(obs, T), times, k)


def fingerprint_correlation(
    T: Matrix,
    obs1: ArrayLike,
    obs2: ArrayLike | None = None,
    tau: float = 1,
    k: int | None = None,
    ncv: int | None = None,
) -> Fingerprint | None:
    found = _modes(T, k)
    if found is None:
        return None
    first = _vector(obs1, T)
    second = first if obs2 is None else _vector(obs2, T)
    return timescales_from_eigenvalues(found.values, tau), (found.left @ first) * (found.left @ second)


def fingerprint_relaxation(
    T: Matrix, p0: ArrayLike, obs: ArrayLike, tau: float = 1, k: int | None = None, ncv: int | None = None
) -> Fingerprint | None:
    found = _modes(T, k)
    if found is None:
        return None
    amplitudes = (_vector(p0, T) @ found.right) * (found.left @ _vector(obs, T))
    return timescales_from_eigenvalues(found.values, tau), amplitudes
